//! What other connections have changed, for those who keep copies in memory.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use postgres::fallible_iterator::FallibleIterator;

use super::{Db, args};
use crate::base::error::Result;
use crate::base::named::{Named, named};
use crate::mail::Address;

/// A change stays in the log at least this long after its commit.
pub const KEPT: Duration = Duration::from_secs(120);
const MOST_KEYS: usize = 20_000;

named! {
    pub enum Topic {
        Senders = "senders",
        SenderPatterns = "sender_patterns",
        NeverAllow = "never_allow",
        Routes = "routes",
        ScopedRules = "scoped_rules",
        ListRules = "list_rules",
        Recipients = "recipients",
        Owners = "owners",
        BlockedUsers = "blocked_users",
        Accounts = "accounts",
        Greylist = "greylist",
    }
}

pub enum Change {
    Keys(Vec<String>),
    Everything,
}

impl Change {
    /// For a topic whose keys are senders. None when anyone may have changed.
    pub fn identities(&self) -> Option<Vec<String>> {
        let Change::Keys(senders) = self else { return None };
        Some(senders.iter().map(|sender| Address::new(sender).identity().into_owned()).collect())
    }
}

pub type Changes = HashMap<Topic, Change>;

/// Which transactions had committed at some moment. Unlike a sequence number, this cannot miss a
/// transaction that began early and committed late.
pub struct Mark {
    snapshot: String,
    taken: Instant,
}

pub fn mark(db: &mut Db) -> Result<Mark> {
    Ok(Mark { taken: Instant::now(), snapshot: db.value("SELECT pg_current_snapshot()::text", args![])? })
}

pub fn everything() -> Changes {
    Topic::ALL.iter().map(|&topic| (topic, Change::Everything)).collect()
}

/// Without a recent mark, anything may have changed.
pub fn since(db: &mut Db, last: Option<Mark>) -> Result<(Changes, Mark)> {
    let Some(last) = last.filter(|last| last.taken.elapsed() < KEPT / 2) else { return Ok((everything(), mark(db)?)) };
    let taken = Instant::now();
    // Going by the oldest transaction instead would read the whole log at each poll while any long one lasts. So
    // would `=` in place of BETWEEN, after one transaction has filled the log.
    let rows = db.query(
        "SELECT pg_current_snapshot()::text, topic, key,
                pg_snapshot_xmax(pg_current_snapshot()) < pg_snapshot_xmax($1::pg_snapshot)
         FROM (SELECT) AS always LEFT JOIN (
             SELECT topic, key FROM change_log
             WHERE xid >= pg_snapshot_xmax($1::pg_snapshot) AND xid < pg_snapshot_xmax(pg_current_snapshot())
             UNION ALL
             SELECT late.* FROM pg_snapshot_xip($1::pg_snapshot) AS running,
                 LATERAL (SELECT topic, key FROM change_log WHERE xid BETWEEN running AND running OFFSET 0) AS late
         ) AS news ON true
         LIMIT $2",
        args![&last.snapshot, MOST_KEYS],
    )?;
    let mark = Mark { snapshot: rows[0].get(0), taken };
    let server_went_back: bool = rows[0].get(3);
    if rows.len() == MOST_KEYS || server_went_back {
        return Ok((everything(), mark));
    }
    let mut changes = Changes::new();
    for row in rows {
        let Some(topic) = row.get::<_, Option<&str>>(1).and_then(Topic::from_name) else { continue };
        match (changes.entry(topic).or_insert(Change::Keys(Vec::new())), row.get(2)) {
            (Change::Keys(keys), Some(key)) => keys.push(key),
            (change, _) => *change = Change::Everything,
        }
    }
    Ok((changes, mark))
}

/// Forgets what had committed at a mark that is `KEPT` old, and what a dump brought from another server's future.
pub fn prune(db: &mut Db, before: &Mark) -> Result<()> {
    let sql = "DELETE FROM change_log
               WHERE pg_visible_in_snapshot(xid, $1::pg_snapshot) OR xid >= pg_snapshot_xmax(pg_current_snapshot())";
    db.execute(sql, args![&before.snapshot]).map(drop)
}

/// Waits up to a second for a notification, and says whether one came.
pub fn listen(db: &mut Db) -> Result<bool> {
    db.call(|client| {
        client.batch_execute("LISTEN postconfirm")?;
        let notified = client.notifications().timeout_iter(Duration::from_secs(1)).next()?.is_some();
        client.notifications().iter().count().map(|_| notified)
    })
}
