//! The schema's version, and the migrations that raise it.

use super::{Db, args, hand_back};
use crate::base::error::{Kind, Result};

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
];

pub const CURRENT: usize = MIGRATIONS.len();
const LAST_OF_PYTHON: usize = 2;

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
pub fn migrate(db: &mut Db) -> Result<usize> {
    db.transaction(|db| {
        // Functions keep this search path, and must not be led astray by a caller's temporary tables.
        db.script(
            "SELECT pg_advisory_xact_lock(1999, 1);
             SELECT set_config('search_path', current_setting('search_path') || ', pg_temp', true)",
        )?;
        let found = version(db)?;
        // A site that runs on us already must not lose all mail to an upgrade over what costs it some.
        if found <= LAST_OF_PYTHON {
            require_utf8(db)?;
        }
        hand_back::undo(db)?;
        for (sql, number) in MIGRATIONS.iter().zip(1usize..).skip(found) {
            db.script(sql).map_err(|error| error.during(format_args!("migration {number}")))?;
            let record =
                "INSERT INTO config VALUES ('schema', $1) ON CONFLICT (name) DO UPDATE SET value = excluded.value";
            db.execute(record, args![&number.to_string()])?;
        }
        Ok(found)
    })
}
