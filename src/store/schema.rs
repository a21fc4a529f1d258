//! The schema's version, and the migrations that raise it.

use std::time::{Duration, Instant};

use super::{Db, args, hand_back, migration_locks};
use crate::base::error::{Error, Kind, Result};

/// Schema N is the first N of these. A released one is never edited.
const MIGRATIONS: &[&str] = &[
    include_str!("../../sql/0001_senders_and_stash.sql"),
    include_str!("../../sql/0002_never_allow.sql"),
    include_str!("../../sql/0003_holding_and_outbox.sql"),
    include_str!("../../sql/0004_change_log.sql"),
    include_str!("../../sql/0005_policy.sql"),
    super::ledger::TABLES,
    include_str!("../../sql/0007_blocks_and_reports.sql"),
    include_str!("../../sql/0008_muted_senders.sql"),
    include_str!("../../sql/0009_identities.sql"),
    include_str!("../../sql/0010_authors_and_routes.sql"),
    include_str!("../../sql/0011_outcomes.sql"),
    include_str!("../../sql/0012_owners.sql"),
    include_str!("../../sql/0013_list_managers.sql"),
    include_str!("../../sql/0014_bursts_and_publications.sql"),
    include_str!("../../sql/0015_holding_and_claiming.sql"),
    include_str!("../../sql/0016_rows_of_any_size.sql"),
    include_str!("../../sql/0017_copies_and_history.sql"),
    include_str!("../../sql/0018_lists_and_notices.sql"),
];

pub const CURRENT: usize = MIGRATIONS.len();
const LAST_OF_PYTHON: usize = 2;
/// A shorter wait for locks is usual on a busy site, and not worth a word.
const WAIT_IN_SILENCE: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);

/// 0 for an empty database.
fn version(db: &mut Db) -> Result<usize> {
    let tables = db.row("SELECT to_regclass('config') IS NOT NULL, to_regclass('outbox') IS NOT NULL", args![])?;
    if !tables.get::<_, bool>(0) {
        return Ok(0);
    }
    let stored: Vec<Option<String>> = db.column("SELECT value FROM config WHERE name = 'schema'", args![])?;
    let stored = stored.into_iter().flatten().next().unwrap_or("0".into());
    match stored.trim().parse() {
        // Later Python releases have a schema 3 of their own, which only adds two indexes to 2.
        Ok(3) if !tables.get::<_, bool>(1) => Ok(2),
        Ok(version) if version <= CURRENT => Ok(version),
        Ok(version) => Err(Kind::Config.error(format_args!(
            "the database has schema {version}, which is too new: this postconfirm knows up to {CURRENT}; upgrade postconfirm"
        ))),
        Err(_) => Err(Kind::Config.error(format_args!("table config has the schema '{stored}', which is no number"))),
    }
}

pub fn require_current(db: &mut Db) -> Result<()> {
    match version(db)? {
        CURRENT if hand_back::is_in_force(db)? => Err(Kind::Config.error(
            "the database is handed back to the Python postconfirm; stop that, and run 'postconfirm migrate'",
        )),
        CURRENT => Ok(()),
        version => Err(Kind::Config.error(format_args!(
            "the database has schema {version}, which is too old: this postconfirm needs {CURRENT}; run 'postconfirm migrate'"
        ))),
    }
}

/// Whether the Python postconfirm may be running on this database.
pub fn is_pythons(db: &mut Db) -> Result<bool> {
    Ok((1..=LAST_OF_PYTHON).contains(&version(db)?) || hand_back::is_in_force(db)?)
}

pub fn require_writable(db: &mut Db) -> Result<()> {
    match db.value("SELECT current_setting('transaction_read_only')::boolean", args![])? {
        true => Err(Kind::Unavailable.error("database: it is read-only")),
        false => Ok(()),
    }
}

/// Any other encoding lacks some characters, or lets in bytes that are none.
pub fn require_utf8(db: &mut Db) -> Result<()> {
    match db.value::<String>("SELECT current_setting('server_encoding')", args![])?.as_str() {
        "UTF8" => Ok(()),
        other => Err(Kind::Config.error(format_args!(
            "the database's encoding is {other}, in which some mail is deferred for ever; \
             copy it into a UTF8 one with pg_dump, as postconfirm-setup(7) shows"
        ))),
    }
}

/// Applies all that is missing, or nothing. Returns the version that it found.
///
/// While a table is in use it tries again and again, with pauses in which mail flows.
pub fn migrate(db: &mut Db, dry_run: bool) -> Result<usize> {
    let start = Instant::now();
    let mut last_said = String::new();
    let mut is_waiting = |subject: &Error| {
        if start.elapsed() >= WAIT_IN_SILENCE && subject.to_string() != last_said {
            log::warn!("migrate is waiting for {subject}; it keeps trying");
            last_said = subject.to_string();
        }
    };
    let mut pause = FIRST_PAUSE;
    loop {
        match db.attempt(dry_run, |db| try_to_migrate(db, &mut is_waiting)) {
            Err(error) if error.kind == Kind::Busy => is_waiting(&error),
            result => return result,
        }
        std::thread::sleep(pause);
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}

fn try_to_migrate(db: &mut Db, is_waiting: &mut dyn FnMut(&Error)) -> Result<usize> {
    // Functions keep this search path, and must not be led astray by a caller's temporary tables.
    db.script(
        "SELECT pg_advisory_xact_lock(1999, 1);
         SELECT set_config('search_path', current_setting('search_path') || ', pg_temp', true)",
    )?;
    let found = version(db)?;
    // Another encoding defers some mail. That is no reason to refuse an upgrade to a site that runs on us already.
    if found <= LAST_OF_PYTHON {
        require_utf8(db)?;
    }
    if found < CURRENT {
        migration_locks::take(db, is_waiting)?;
    }
    hand_back::undo(db)?;
    for (sql, number) in MIGRATIONS.iter().zip(1usize..).skip(found) {
        db.script(sql).map_err(|error| match error.kind {
            Kind::Busy => Kind::Busy.error(format_args!("a table that migration {number} changes")),
            _ => error.during(format_args!("migration {number}")),
        })?;
        let record = "INSERT INTO config VALUES ('schema', $1) ON CONFLICT (name) DO UPDATE SET value = excluded.value";
        db.execute(record, args![&number.to_string()])?;
    }
    Ok(found)
}
