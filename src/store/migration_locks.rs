//! Taking the locks that a migration needs, without harm to the daemons that are running.
//!
//! A migration that asks for each lock as it goes can deadlock with a daemon. The daemon may then be the one that is
//! rolled back, just after the relay has taken a message. And while a migration waits for a lock, so does everyone who
//! asks for that table after it. So the locks are taken first, and given up if they do not all come quickly.

use std::time::{Duration, Instant};

use super::{Db, args};
use crate::base::error::{Error, Kind, Result};

/// For all the locks that keep a daemon out. It is half of PostgreSQL's usual `deadlock_timeout`, so the migration
/// lets go before the server looks for a daemon's transaction to roll back.
const WAIT_WHILE_BLOCKING: Duration = Duration::from_millis(500);
/// For a lock that keeps no daemon out. Autovacuum gives way to a session that has waited for a second.
const WAIT_WITHOUT_BLOCKING: Duration = Duration::from_secs(2);

/// The tables that holding, confirming and sending write to, in the order in which holding a message takes them.
const MAIL_TABLES: &[&str] = &[
    "stash_pieces",
    "senders",
    "senders_static",
    "never_allow",
    "stash_copies",
    "stash",
    "stash_history",
    "stash_static",
    "sender_routes",
    "scoped_rules",
    "list_rules",
    "muted_senders",
    "notices",
    "challenge_refs",
    "confirmations",
    "digests",
    "digest_entries",
    "outbox",
];

/// Locks the tables of mail until the transaction ends. Fails with `Kind::Busy` when they are not to be had now.
/// `is_waiting` is told of a wait that goes on within this call.
pub(super) fn take(db: &mut Db, is_waiting: &mut dyn FnMut(&Error)) -> Result<()> {
    let existing = "SELECT name FROM unnest($1) AS name WHERE to_regclass(name) IS NOT NULL";
    let tables: Vec<String> = db.column(existing, args![MAIL_TABLES.to_vec()])?;
    for table in &tables {
        lock(db, table, "SHARE UPDATE EXCLUSIVE", WAIT_WITHOUT_BLOCKING)?;
    }
    if tables.iter().any(|table| table == "outbox") {
        pause_deliveries(db, is_waiting)?;
    }
    let deadline = Instant::now() + WAIT_WHILE_BLOCKING;
    for table in &tables {
        lock(db, table, "ACCESS EXCLUSIVE", deadline.saturating_duration_since(Instant::now()))?;
    }
    // For any other table that a migration changes.
    limit_waiting(db, WAIT_WHILE_BLOCKING)
}

/// Locks the rows of the outbox, so that no daemon starts to send one, and waits for those that are being sent.
///
/// A delivery takes the outbox and then the stash, and holding a message takes them the other way round. With both
/// going on, no order of table locks would ever succeed.
fn pause_deliveries(db: &mut Db, is_waiting: &mut dyn FnMut(&Error)) -> Result<()> {
    const WAITING_MAIL: &str = "SELECT FROM outbox WHERE next_attempt IS NOT NULL FOR UPDATE";
    limit_waiting(db, WAIT_WITHOUT_BLOCKING)?;
    // While this lock is held, no new challenge is given its turn.
    db.script("SELECT pg_advisory_xact_lock(1999, 2)").map_err(|error| busy(error, "the outbox"))?;
    loop {
        db.script(&format!("{WAITING_MAIL} SKIP LOCKED; SAVEPOINT deliveries"))?;
        match db.script(WAITING_MAIL).map_err(|error| busy(error, "mail that is being sent")) {
            Err(error) if error.kind == Kind::Busy => {
                db.script("ROLLBACK TO deliveries")?;
                is_waiting(&error);
            }
            result => return result,
        }
    }
}

fn lock(db: &mut Db, table: &str, mode: &str, longest: Duration) -> Result<()> {
    limit_waiting(db, longest)?;
    let user = oldest_user(db, table)?.map(|user| format!(", which {user} is using")).unwrap_or_default();
    db.script(&format!("LOCK {table} IN {mode} MODE")).map_err(|error| busy(error, &format!("the table {table}{user}")))
}

/// The session that has had a lock on this table for longest, in words.
fn oldest_user(db: &mut Db, table: &str) -> Result<Option<String>> {
    let sql = "SELECT concat('process ', pid, ' (' || nullif(application_name, '') || ')')
               FROM pg_locks LEFT JOIN pg_stat_activity USING (pid)
               WHERE relation = to_regclass($1) AND granted AND pid <> pg_backend_pid()
                 AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
               ORDER BY xact_start NULLS FIRST LIMIT 1";
    Ok(db.column(sql, args![table])?.pop())
}

fn limit_waiting(db: &mut Db, longest: Duration) -> Result<()> {
    // Zero would mean no limit.
    db.script(&format!("SET LOCAL lock_timeout = {}", longest.as_millis().max(1)))
}

fn busy(error: Error, subject: &str) -> Error {
    if error.kind == Kind::Busy { Kind::Busy.error(subject) } else { error }
}
