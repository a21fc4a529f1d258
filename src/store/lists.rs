//! Replacing what came from list files. All of it runs in the caller's transaction, and writes only
//! the rows that differ, so a nightly run with few changes disturbs nothing.

use super::list_sources::SOURCE_START;
use super::senders::OPERATOR;
use super::{Db, args, copy};
use crate::base::error::Result;

/// Makes a second import wait for the first.
pub fn lock(db: &mut Db) -> Result<()> {
    db.script("SELECT pg_advisory_xact_lock(1999, 3); SET LOCAL work_mem = '64MB'")
}

#[derive(Clone, Copy)]
pub enum Set {
    Senders,
    Recipients,
}

/// Entries on their way into the database, in bounded memory.
pub struct Upload<'a> {
    db: &'a mut Db,
    set: Set,
    pending: Vec<u8>,
    count: u64,
}

/// How a set differs from what it was.
pub struct Difference {
    pub total: i64,
    pub written: i64,
    pub removed: u64,
}

impl<'a> Upload<'a> {
    pub fn begin(db: &'a mut Db, set: Set) -> Result<Upload<'a>> {
        db.script("CREATE TEMPORARY TABLE uploaded (position bigint, key text, action text, source text, type text)")?;
        Ok(Upload { db, set, pending: Vec::new(), count: 0 })
    }

    pub fn add(&mut self, key: &str, action: &str, source: &str, is_pattern: bool) -> Result<()> {
        self.count += 1;
        let kind = if is_pattern { "P" } else { "E" };
        copy::write_row(&mut self.pending, &[&self.count.to_string(), key, action, source, kind])?;
        if self.pending.len() >= copy::BATCH_BYTES { self.flush() } else { Ok(()) }
    }

    /// The rows that a file gave last time, given its source, its action and its type.
    fn stored(&self) -> String {
        let table = match self.set {
            Set::Senders => "(SELECT sender, action, source, type FROM senders_static)",
            Set::Recipients => "(SELECT challenge, action_to_take, source, challenge_type FROM challenges)",
        };
        format!(
            "FROM {table} AS stored (key, action, source, type) WHERE source = $1 AND action = $2 AND (type = 'P') = $3"
        )
    }

    pub fn count_stored(&mut self, action: &str, source: &str, is_pattern: bool) -> Result<i64> {
        self.db.value(&format!("SELECT count(*) {}", self.stored()), args![source, action, is_pattern])
    }

    /// Adds what a file gave last time, in that file's place.
    pub fn add_stored(&mut self, action: &str, source: &str, is_pattern: bool) -> Result<()> {
        self.count += 1;
        let sql = format!("INSERT INTO uploaded SELECT $4, * {}", self.stored());
        self.db.execute(&sql, args![source, action, is_pattern, self.count as i64]).map(drop)
    }

    pub fn finish(self) -> Result<Difference> {
        match self.set {
            Set::Senders => self.replace_senders(),
            Set::Recipients => self.replace_recipients(),
        }
    }

    fn flush(&mut self) -> Result<()> {
        copy::send(self.db, "uploaded", std::mem::take(&mut self.pending))
    }

    fn replace(mut self, remove: &str, write: &str) -> Result<Difference> {
        self.flush()?;
        // Where the statistics say that the table is empty, a nested loop would pass over each row that has just been
        // added, for each further one.
        self.db.script(
            "SET LOCAL enable_nestloop = off;
             CREATE TEMPORARY TABLE wanted AS
                 SELECT DISTINCT ON (key COLLATE \"C\") * FROM uploaded ORDER BY key COLLATE \"C\", position DESC;
             ANALYZE wanted (key)",
        )?;
        let difference = Difference {
            total: self.db.value("SELECT count(*) FROM wanted", args![])?,
            removed: self.db.execute(remove, args![OPERATOR, SOURCE_START])?,
            written: self.db.value(write, args![OPERATOR])?,
        };
        self.db.script("DROP TABLE uploaded, wanted; SET LOCAL enable_nestloop TO DEFAULT").map(|()| difference)
    }

    /// Pending rows belong to the imported mail, and stay unless a list settles them.
    fn replace_senders(self) -> Result<Difference> {
        self.replace(
            "DELETE FROM senders_static s
             WHERE is_settled(action) AND source IS DISTINCT FROM $1 AND starts_with(source, $2) IS NOT TRUE
               AND NOT EXISTS (SELECT FROM wanted WHERE key = s.sender)",
            "WITH changed AS (
                 UPDATE senders_static s SET action = w.action, source = w.source, type = w.type, ref = NULL, updated = now()
                 FROM wanted w WHERE key = sender AND s.source IS DISTINCT FROM $1
                   AND (s.action, s.source, s.type) IS DISTINCT FROM (w.action, w.source, w.type) RETURNING 1),
             added AS (
                 INSERT INTO senders_static (sender, action, source, type)
                 SELECT key, action, source, type FROM wanted
                 WHERE NOT EXISTS (SELECT FROM senders_static WHERE sender = key) RETURNING 1)
             SELECT (SELECT count(*) FROM changed) + (SELECT count(*) FROM added)",
        )
    }

    fn replace_recipients(self) -> Result<Difference> {
        self.replace(
            "DELETE FROM challenges c
             WHERE source IS DISTINCT FROM $1 AND starts_with(source, $2) IS NOT TRUE
               AND NOT EXISTS (SELECT FROM wanted WHERE key = c.challenge)",
            "WITH written AS (INSERT INTO challenges AS c (challenge, action_to_take, source, challenge_type)
             SELECT key, action, source, type FROM wanted
             ON CONFLICT (challenge) DO UPDATE
             SET action_to_take = excluded.action_to_take, source = excluded.source, challenge_type = excluded.challenge_type
             WHERE c.source IS DISTINCT FROM $1 AND (c.action_to_take, c.source, c.challenge_type)
                   IS DISTINCT FROM (excluded.action_to_take, excluded.source, excluded.challenge_type)
             RETURNING 1) SELECT count(*) FROM written",
        )
    }
}

/// Some address entries that hold a `*`, each after the word `sender` or `recipient`.
pub fn with_wildcards(db: &mut Db) -> Result<Vec<(String, String)>> {
    let sql = "SELECT 'sender', sender::text FROM (SELECT sender, action, type FROM senders
                   UNION ALL SELECT sender, action, type FROM senders_static) AS s
               WHERE sender LIKE '%*%' AND type IS DISTINCT FROM 'P' AND is_settled(action)
               UNION ALL SELECT 'recipient', challenge FROM challenges
               WHERE challenge LIKE '%*%' AND challenge_type IS DISTINCT FROM 'P' LIMIT 20";
    Ok(db.query(sql, args![])?.iter().map(|row| (row.get(0), row.get(1))).collect())
}
