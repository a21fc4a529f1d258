//! The tables `digests` and `digest_entries`: what each owner has been told of, and what they have done about it.

use std::time::Duration;

use super::mailboxes::{HELD_COLUMNS, Held, IS_FOR};
use super::stash::{SUBJECT, subject_in_words};
use super::{Argument, Db, args};
use crate::base::error::Result;
use crate::base::named::{Named, named};

named! {
    /// Why a message waits, with the likeliest to be honest first. Most are the reason that it is held for.
    pub enum Cause {
        Failed = "failed",
        Mixed = "mixed",
        /// Its challenge was refused, given up or withdrawn.
        Unasked = "unconfirmed",
        Automatic = "automatic",
        NewRoute = "new_route",
        Unverified = "unverified",
        /// A challenge covers it.
        Pending = "pending",
        Forged = "forged",
        Spam = "spam",
        Rejected = "rejected",
    }
}

/// Which held mail is one owner's to see.
pub struct Scope<'a> {
    pub owner: &'a str,
    pub mailboxes: &'a [String],
    pub time_to_live: Duration,
    pub includes_pending: bool,
}

impl Scope<'_> {
    /// `$1` to `$5`, and then `more`.
    fn arguments(&self, more: Vec<Argument>) -> Vec<Argument> {
        let mailboxes: Vec<_> = self.mailboxes.iter().map(String::as_str).collect();
        args![mailboxes, self.time_to_live, self.includes_pending, Cause::names(), self.owner]
            .into_iter()
            .chain(more)
            .collect()
    }
}

/// The mail in a scope. `OFFSET 0` has each cause worked out once.
fn waiting() -> String {
    format!(
        r#"SELECT * FROM (
               SELECT id, created, sender, mailboxes, strpos(facts, '"evidence":"verified"') > 0 IS TRUE AS is_verified,
                      CASE WHEN state = 'failed' THEN 'failed'
                           WHEN reason NOT IN ('unconfirmed', 'new_route') THEN reason
                           WHEN unasked_since(sender, reason, route, created, $2) IS NULL THEN 'pending' ELSE reason END AS cause
               FROM stash m WHERE {IS_FOR} AND state <> 'releasing' OFFSET 0) AS held
           WHERE $3 OR cause <> 'pending'"#
    )
}

/// The `id`, `cause` and `place` of each of `rows`: in the order of `first`, and then the likeliest to be honest first.
/// One sender's sixth message comes after other senders' first.
fn ranked(rows: &str, first: &str) -> String {
    format!(
        "SELECT id, cause, row_number() OVER (
             ORDER BY {first} cause <> 'failed', cause IN ('forged', 'spam', 'rejected'), nth > 5, cause = 'pending',
                      NOT is_verified, array_position($4, cause), created DESC, id) AS place
         FROM (SELECT *, row_number() OVER (PARTITION BY sender ORDER BY created DESC) AS nth FROM ({rows}) AS w) AS counted
         ORDER BY place"
    )
}

/// Whether one of the owner's digests has an entry for the row `w` that meets a condition.
fn was_told(condition: &str) -> String {
    format!(
        "EXISTS (SELECT FROM digest_entries e WHERE e.stash_id = w.id AND {condition}
                   AND (SELECT owner = $5 AND coalesce(sent, now()) >= w.created FROM digests WHERE ref = e.digest) OFFSET 0)"
    )
}

pub struct Entry {
    pub held: Held,
    pub cause: Cause,
    pub subject: String,
    pub arrived: i64,
}

/// The entries for the `id` and `cause` of each row of `chosen`, in the order of its `place`.
fn entries(db: &mut Db, chosen: &str, arguments: Vec<Argument>) -> Result<Vec<Entry>> {
    let sql = format!(
        "SELECT {HELD_COLUMNS}, cause, {SUBJECT}, coalesce(extract(epoch FROM m.created), 0)::bigint
         FROM ({chosen}) AS chosen JOIN stash m USING (id) ORDER BY place"
    );
    let entry = |row: &postgres::Row| Entry {
        held: Held::of(row),
        cause: Cause::from_name(row.get(7)).unwrap_or(Cause::Unverified),
        subject: subject_in_words(row.get(8)),
        arrived: row.get(9),
    };
    Ok(db.query(&sql, arguments)?.iter().map(entry).collect())
}

pub fn page(db: &mut Db, scope: &Scope, skip: usize, most: usize) -> Result<Vec<Entry>> {
    entries(db, &format!("{} OFFSET $6 LIMIT $7", ranked(&waiting(), "")), scope.arguments(args![skip, most]))
}

pub fn count(db: &mut Db, scope: &Scope) -> Result<usize> {
    db.value(&format!("SELECT count(*) FROM ({}) AS w", waiting()), scope.arguments(args![]))
        .map(|count: i64| count as usize)
}

/// What one digest says.
pub struct Contents {
    pub listed: Vec<Entry>,
    /// What waits besides, and no digest has listed.
    pub counted: Vec<(Cause, i64)>,
    /// How many that an earlier digest listed are still there.
    pub listed_before: i64,
}

/// Starts a digest, unless the owner has been told of everything. Another run waits for this transaction.
pub fn compile(db: &mut Db, scope: &Scope, reference: &str, most: usize) -> Result<Option<Contents>> {
    db.execute("SELECT pg_advisory_xact_lock(hashtextextended($1, 2001))", args![scope.owner])?;
    let sql = format!(
        "INSERT INTO digest_entries (stash_id, mailbox, digest)
         SELECT DISTINCT id, whose, $6 FROM ({}) AS w, unnest(mailboxes) AS whose WHERE whose = ANY ($1) AND NOT {}",
        waiting(),
        was_told("e.mailbox = whose")
    );
    if db.execute(&sql, scope.arguments(args![reference]))? == 0 {
        return Ok(None);
    }
    db.execute("INSERT INTO digests (ref, owner) VALUES ($1, $2)", args![reference, scope.owner])?;

    let (is_new, was_listed) = (was_told("e.digest = $6"), was_told("e.is_listed AND e.mailbox = ANY ($1)"));
    let marked = format!("SELECT *, {is_new} AS is_new, {was_listed} AS was_listed FROM ({}) AS w OFFSET 0", waiting());
    let unlisted = format!("SELECT * FROM ({marked}) AS marked WHERE is_new OR NOT was_listed");
    let chosen = format!("{} LIMIT $7", ranked(&unlisted, "NOT is_new,"));
    let listed = entries(db, &chosen, scope.arguments(args![reference, most]))?;

    let ids = || listed.iter().map(|entry| entry.held.id).collect::<Vec<_>>();
    let sql = format!(
        "SELECT CASE WHEN NOT {was_listed} THEN cause END, count(*) FROM ({}) AS w WHERE id <> ALL ($6) GROUP BY 1",
        waiting()
    );
    let (mut counted, mut listed_before) = (Vec::new(), 0);
    for row in db.query(&sql, scope.arguments(args![ids()]))? {
        match row.get::<_, Option<&str>>(0) {
            Some(cause) => counted.push((Cause::from_name(cause).unwrap_or(Cause::Unverified), row.get(1))),
            None => listed_before = row.get(1),
        }
    }
    counted.sort();
    let sql = "INSERT INTO digest_entries (stash_id, mailbox, digest, is_listed)
               SELECT DISTINCT id, whose, $2, true FROM stash, unnest(mailboxes) AS whose WHERE id = ANY ($3) AND whose = ANY ($1)
               ON CONFLICT (stash_id, mailbox, digest) DO UPDATE SET is_listed = true";
    db.execute(sql, args![scope.mailboxes.iter().map(String::as_str).collect::<Vec<_>>(), reference, ids()])?;
    Ok(Some(Contents { listed, counted, listed_before }))
}

/// A digest that the relay did not take has told nobody, and is forgotten.
pub(super) fn record_sending(db: &mut Db, reference: &str, was_taken: bool) -> Result<()> {
    let sql = match was_taken {
        true => "UPDATE digests SET sent = clock_timestamp() WHERE ref = $1",
        false => "DELETE FROM digests WHERE ref = $1",
    };
    db.execute(sql, args![reference]).map(drop)
}

/// A digest's owner, and how long ago it went out.
pub fn find(db: &mut Db, reference: &str) -> Result<Option<(String, Duration)>> {
    let sql = "SELECT owner, extract(epoch FROM now() - coalesce(sent, created))::bigint FROM digests WHERE ref = $1";
    let found = |row: &postgres::Row| (row.get(0), Duration::from_secs(row.get::<_, i64>(1).max(0).unsigned_abs()));
    Ok(db.query(sql, args![reference])?.first().map(found))
}

/// The mailboxes for which a digest told of a message, each with whether that copy has been acted on.
pub fn told_of(db: &mut Db, reference: &str, id: i64) -> Result<Vec<(String, bool)>> {
    let sql = "SELECT mailbox, action IS NOT NULL FROM digest_entries WHERE stash_id = $2 AND digest = $1
                 AND NOT EXISTS (SELECT FROM stash m, digests d WHERE m.id = $2 AND d.ref = $1 AND m.created > coalesce(d.sent, now())
                                   AND action IS NULL)";
    Ok(db.query(sql, args![reference, id])?.iter().map(|row| (row.get(0), row.get(1))).collect())
}

/// Notes an action under this digest, and under every other that told of these copies.
pub fn note_action(db: &mut Db, reference: &str, id: i64, mailboxes: Vec<&str>, action: &str) -> Result<()> {
    let sql = "INSERT INTO digest_entries (stash_id, mailbox, digest, action)
               SELECT $2, unnest($3), $1, $4 UNION
               SELECT $2, mailbox, digest, $4 FROM digest_entries WHERE stash_id = $2 AND mailbox = ANY ($3)
               ON CONFLICT (stash_id, mailbox, digest) DO UPDATE SET action = $4";
    db.execute(sql, args![reference, id, mailboxes, action]).map(drop)
}

/// Makes a message news again.
pub(super) fn forget_entries(db: &mut Db, id: i64) -> Result<()> {
    db.execute("DELETE FROM digest_entries WHERE stash_id = $1", args![id]).map(drop)
}

/// Entries that were acted on stay as long as their digest, so that a used token is known as such.
pub fn forget_old(db: &mut Db, keep: Duration) -> Result<()> {
    let sql = "DELETE FROM digests WHERE created < now() - $1 * interval '1 s' - interval '30 days'";
    db.execute(sql, args![4 * keep])?;
    let sql = "DELETE FROM digest_entries e WHERE NOT EXISTS (SELECT FROM digests WHERE ref = e.digest)";
    db.execute(sql, args![])?;
    let sql =
        "DELETE FROM digest_entries e WHERE action IS NULL AND NOT EXISTS (SELECT FROM stash WHERE id = e.stash_id)";
    db.execute(sql, args![]).map(drop)
}

/// How many messages have been without a challenge for this long, with some owner not told.
pub fn count_untold(db: &mut Db, time_to_live: Duration, longer_than: Duration) -> Result<i64> {
    let sql = "SELECT count(*) FROM stash
               WHERE state = 'held' AND created < now() - $2 * interval '1 s'
                 AND CASE WHEN EXISTS (SELECT FROM unnest(coalesce(mailboxes, '{\"\"}')) AS whose WHERE told_at(id, whose, created) IS NULL)
                          THEN unasked_since(sender, reason, route, created, $1) < now() - $2 * interval '1 s' END";
    db.value(sql, args![time_to_live, longer_than])
}
