//! The tables `senders`, `senders_static` and `never_allow`.

use std::fmt;
use std::time::Duration;

use super::values::string_list;
use super::{Db, Page, Store, Visit, args};
use crate::base::error::Result;
use crate::base::named::{Named, named};

/// The `source` of rows that an operator made. No list file has this name.
pub const OPERATOR: &str = "(operator)";
/// The `source` of rows that a sender's answer to a challenge made.
pub const CONFIRMATION: &str = "postconfirm";
/// The `source` of rows for people whom our users wrote to.
pub const CORRESPONDENT: &str = "correspondent";

named! {
    /// Between rows of equal rank, the later state wins.
    #[derive(Default)]
    pub enum State {
        #[default]
        Unknown = "unknown",
        Expired = "expired",
        Confirm = "confirm",
        Accept = "accept",
        Reject = "reject",
        Discard = "discard",
    }
}

impl State {
    pub fn is_settled(self) -> bool {
        self >= State::Accept
    }
}

named! {
    /// Between settled exact rows, the later table wins.
    pub enum Table {
        NeverAllow = "never_allow",
        Static = "senders_static",
        Senders = "senders",
    }
}

#[derive(Clone)]
pub struct Entry {
    pub table: Table,
    /// As it is spelled in the table.
    pub sender: String,
    pub state: State,
    pub source: String,
    pub refs: Vec<String>,
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} in {}", self.sender, self.table)?;
        if self.source.is_empty() { Ok(()) } else { write!(f, ", source {}", self.source) }
    }
}

/// From the columns origin, sender, action, source and ref.
pub(super) fn entry(row: &postgres::Row) -> Entry {
    let text = |at| row.get::<_, Option<&str>>(at).unwrap_or_default();
    Entry {
        table: Table::from_name(text(0)).unwrap_or(Table::Senders),
        sender: text(1).into(),
        state: State::from_name(text(2)).unwrap_or(State::Unknown),
        source: text(3).into(),
        refs: string_list(text(4)),
    }
}

fn entries(db: &mut Db, sql: &str, arguments: Vec<super::Argument>) -> Result<Vec<Entry>> {
    Ok(db.query(sql, arguments)?.iter().map(entry).collect())
}

const BOTH_TABLES: &str =
    "(SELECT 'senders' AS origin, sender, action, source, ref, type, updated FROM senders UNION ALL
    SELECT 'senders_static', sender, action, source, ref, type, updated FROM senders_static) AS both_tables";

/// The exact rows for one identity, and for that identity without its tag.
pub fn rows(db: &mut Db, identity: &str) -> Result<Vec<Entry>> {
    entries(db, "SELECT * FROM sender_rules($1)", args![identity])
}

/// The same, in one statement with what other threads are asking for.
pub fn rows_in_batch(store: &Store, identity: &str) -> Result<Vec<Entry>> {
    store.batchers.look_ups.send(identity.into(), |identities| {
        let sql = "SELECT r.*, place FROM unnest($1) WITH ORDINALITY AS asked (who, place), sender_rules(who) AS r";
        let rows = store.connect()?.query(sql, args![identities.iter().map(String::as_str).collect::<Vec<_>>()])?;
        let rows_at = |place| rows.iter().filter(|row| row.get::<_, i64>(5) == place).map(entry).collect();
        Ok((1..=identities.len() as i64).map(rows_at).collect())
    })
}

/// The exact rows for these very identities.
pub fn rows_of_many(db: &mut Db, identities: Vec<&str>) -> Result<Vec<Entry>> {
    entries(db, "SELECT r.* FROM unnest($1) AS who, sender_rows(who) AS r", args![identities])
}

pub fn patterns(db: &mut Db) -> Result<Vec<Entry>> {
    entries(
        db,
        &format!("SELECT * FROM {BOTH_TABLES} WHERE type = 'P' AND is_settled(action) ORDER BY sender"),
        args![],
    )
}

/// The next exact rows of one table, in the order of its key.
pub fn page(db: &mut Db, table: Table, after: &str, most: usize) -> Result<Vec<Entry>> {
    let sql = format!(
        "SELECT '{table}', sender, CASE WHEN type = 'P' THEN NULL ELSE action END, NULL::text, NULL::text
         FROM {table} WHERE sender > $1 ORDER BY sender LIMIT $2"
    );
    entries(db, &sql, args![after, most])
}

/// Rows that may list a reference of the Python postconfirm's, which can hold spaces and JSON escapes.
pub fn mentioning(db: &mut Db, reference: &str) -> Result<Vec<Entry>> {
    let longest_plain_run =
        reference.split(|c: char| !c.is_ascii_graphic() || "\"\\".contains(c)).max_by_key(|run| run.len());
    let sql = format!(
        "SELECT * FROM {BOTH_TABLES} WHERE ref IS NOT NULL AND strpos(ref, $1) > 0 ORDER BY length(ref) LIMIT 200"
    );
    entries(db, &sql, args![longest_plain_run.unwrap_or_default()])
}

/// Whether the sender was challenged or settled this recently. Importing a list file again does not count.
pub fn has_changed_within(db: &mut Db, identity: &str, time: Duration) -> Result<bool> {
    let sql = format!(
        "SELECT EXISTS (SELECT FROM {BOTH_TABLES} WHERE sender_identity(sender) = $1
                          AND (origin = 'senders' OR ref IS NOT NULL) AND updated > now() - $2 * interval '1 s')"
    );
    db.value(&sql, args![identity, time])
}

/// Keeps others from this sender's state until the transaction ends. Addresses that differ in their tag share a lock.
pub fn lock(db: &mut Db, identity: &str) -> Result<()> {
    db.execute("SELECT pg_advisory_xact_lock(sender_lock($1))", args![identity]).map(drop)
}

/// Gives the state to every spelling of the sender in `senders`, adding a row when there is none.
pub fn set(db: &mut Db, identity: &str, state: State, source: &str) -> Result<()> {
    let sql = "WITH changed AS (
                   UPDATE senders SET action = $2, source = $3, ref = NULL, updated = now()
                   WHERE sender_identity(sender) = $1 AND type IS DISTINCT FROM 'P' RETURNING 1)
               INSERT INTO senders (sender, action, source, type) SELECT $1, $2, $3, 'E' WHERE NOT EXISTS (TABLE changed)
               ON CONFLICT (sender) DO UPDATE SET action = $2, source = $3, type = 'E', updated = now()";
    db.execute(sql, args![identity, state.name(), source]).map(drop)
}

pub fn set_pattern(db: &mut Db, pattern: &str, state: State) -> Result<()> {
    let sql = "INSERT INTO senders (sender, action, source, type) VALUES ($1, $2, $3, 'P')
               ON CONFLICT (sender) DO UPDATE SET action = $2, source = $3, type = 'P', ref = NULL, updated = now()";
    db.execute(sql, args![pattern, state.name(), OPERATOR]).map(drop)
}

/// Removes an identity or a pattern from every table, and returns the source of each row that went.
pub fn forget(db: &mut Db, key: &str, is_pattern: bool) -> Result<Vec<String>> {
    let which = if is_pattern {
        "type = 'P' AND sender = $1"
    } else {
        "type IS DISTINCT FROM 'P' AND sender_identity(sender) = $1"
    };
    let sql = format!(
        "WITH a AS (DELETE FROM senders WHERE {which} RETURNING source),
              b AS (DELETE FROM senders_static WHERE {which} RETURNING source),
              c AS (DELETE FROM never_allow WHERE sender_identity(email) = $1 AND NOT $2 RETURNING NULL::text),
              unmuted AS (DELETE FROM muted_senders WHERE identity = $1 AND NOT $2)
         SELECT coalesce(source, '') FROM (TABLE a UNION ALL TABLE b UNION ALL TABLE c) AS gone"
    );
    db.column(&sql, args![key, is_pattern])
}

pub fn never_allow(db: &mut Db, identity: &str, reason: Option<&str>) -> Result<()> {
    let sql = "INSERT INTO never_allow (email, reason) VALUES ($1, left($2, 255))
               ON CONFLICT (email) DO UPDATE SET reason = coalesce(excluded.reason, never_allow.reason)";
    db.execute(sql, args![identity, reason]).map(drop)
}

/// Visits every address in `never_allow`, or those of these identities.
pub fn each_never_allowed(db: &mut Db, among: Option<Vec<&str>>, visit: &mut dyn FnMut(&str)) -> Result<()> {
    db.each_row(
        "SELECT email FROM never_allow WHERE $1 IS NULL OR sender_identity(email) = ANY ($1)",
        args![among],
        |row| {
            visit(row.get(0));
            Ok(())
        },
    )
}

#[derive(Default)]
pub struct Filter {
    /// A state's name, or `never_allow`.
    pub state: Option<String>,
    pub source: Option<String>,
    /// Text that the entry contains, in any case.
    pub containing: Option<String>,
}

pub fn list(db: &mut Db, filter: &Filter, page: Page, visit: Visit) -> Result<()> {
    let sql = format!(
        r#"SELECT * FROM (
               SELECT sender, lower(btrim(action)) AS state, CASE WHEN type = 'P' THEN 'pattern' ELSE 'address' END AS type,
                      origin AS "table", source, updated
               FROM {BOTH_TABLES}
               UNION ALL SELECT email, 'never_allow', 'address', 'never_allow', reason, created FROM never_allow) AS listed
           WHERE ($1 IS NULL OR state = $1) AND ($2 IS NULL OR source = $2)
             AND ($3 IS NULL OR strpos(lower(sender), lower($3)) > 0)
           ORDER BY sender, "table" OFFSET $4 LIMIT $5"#
    );
    let arguments =
        args![filter.state.as_ref(), filter.source.as_ref(), filter.containing.as_ref(), page.skip, page.limit];
    db.each_record(&sql, arguments, visit)
}

/// Senders who answered a challenge, or came from a list with one of the names in `$1` and were not turned away since.
pub(super) const CONFIRMED: &str = "SELECT sender FROM (
        SELECT sender, action, type FROM senders WHERE source = 'postconfirm'
        UNION ALL
        SELECT sender, action, type FROM senders_static l WHERE source = ANY ($1) AND NOT EXISTS (
            SELECT FROM senders s WHERE sender_identity(s.sender) = sender_identity(l.sender)
                                    AND lower(btrim(s.action)) IN ('reject', 'discard'))) AS settled
    WHERE lower(btrim(action)) = 'accept' AND type IS DISTINCT FROM 'P'";

pub fn each_confirmed(db: &mut Db, list_names: Vec<&str>, mut visit: impl FnMut(&str) -> Result<()>) -> Result<()> {
    let sql = format!(
        "SELECT DISTINCT ON (sender_identity(sender)) sender FROM ({CONFIRMED}) AS confirmed ORDER BY sender_identity(sender), sender"
    );
    db.each_row(&sql, args![list_names], |row| visit(row.get(0)))
}

/// How many rows have each state.
pub fn census(db: &mut Db) -> Result<Vec<(State, i64)>> {
    let rows =
        db.query(&format!("SELECT coalesce(action, ''), count(*) FROM {BOTH_TABLES} GROUP BY action"), args![])?;
    let count = |state| {
        rows.iter().filter(|row| State::from_name(row.get(0)) == Some(state)).map(|row| row.get::<_, i64>(1)).sum()
    };
    Ok(State::ALL.iter().rev().filter(|&&state| state != State::Unknown).map(|&state| (state, count(state))).collect())
}
