//! The tables `digests` and `digest_entries`: what each owner has been told of, and what they have done about it.

use std::collections::HashMap;
use std::time::Duration;

use super::copies::{self, Message};
use super::stash::{SUBJECT, subject_in_words};
use super::{Argument, Db, args};
use crate::base::error::Result;
use crate::reason::{HoldReason, Waiting};

/// Which held mail is one owner's to see.
pub struct Scope<'a> {
    pub owner: &'a str,
    pub mailboxes: &'a [String],
    pub time_to_live: Duration,
    pub includes_pending: bool,
}

impl Scope<'_> {
    /// `$1` to `$7`, and then `more`.
    fn arguments(&self, more: Vec<Argument>) -> Vec<Argument> {
        let mailboxes: Vec<_> = self.mailboxes.iter().map(String::as_str).collect();
        let causes = || Waiting::all().into_iter();
        let in_order: Vec<_> = causes().map(Waiting::name).collect();
        let unwanted: Vec<_> = causes().filter(|cause| cause.is_likely_unwanted()).map(Waiting::name).collect();
        let own =
            args![mailboxes, self.time_to_live, self.includes_pending, in_order, self.owner, challenged(), unwanted];
        [own, more].concat()
    }
}

/// The reasons of the mail that a challenge may cover.
fn challenged() -> Vec<&'static str> {
    HoldReason::names_where(|reason| reason.question().is_some())
}

fn cause_named(name: &str) -> Waiting {
    Waiting::all().into_iter().find(|cause| cause.name() == name).unwrap_or(Waiting::Held(HoldReason::Unverified))
}

/// The copies in a scope. `OFFSET 0` has each cause worked out once.
const WAITING_COPIES: &str = "SELECT * FROM (
        SELECT c.stash_id AS id, c.mailbox, c.sender, m.created, c.evidence = 'verified' IS TRUE AS is_verified,
               CASE WHEN c.state = 'failed' THEN 'failed'
                    WHEN c.reason <> ALL ($6) THEN c.reason
                    WHEN unasked_since(c.sender, c.route, m.created, $2) IS NULL THEN 'pending' ELSE c.reason END AS cause
        FROM stash_copies c, LATERAL (SELECT created FROM stash WHERE id = c.stash_id OFFSET 0) AS m
        WHERE c.mailbox = ANY ($1) AND c.state <> 'releasing' AND NOT c.is_refused OFFSET 0) AS held
    WHERE $3 OR cause <> 'pending'";

/// The messages in a scope, each with the cause of the copy that ranks first.
fn waiting() -> String {
    format!("SELECT DISTINCT ON (id) * FROM ({WAITING_COPIES}) AS copies ORDER BY id, array_position($4, cause)")
}

/// The `id`, `cause` and `place` of each of `rows`: in the order of `first`, and then the likeliest to be honest first.
/// One sender's sixth message comes after other senders' first.
fn ranked(rows: &str, first: &str) -> String {
    format!(
        "SELECT id, cause, row_number() OVER (
             ORDER BY {first} cause <> 'failed', cause = ANY ($7), nth > 5, cause = 'pending',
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
    /// With all its copies, whoever owns them.
    pub message: Message,
    pub cause: Waiting,
    pub subject: String,
    pub arrived: i64,
}

/// The entries for the `id` and `cause` of each row of `chosen`, in the order of its `place`.
fn entries(db: &mut Db, chosen: &str, arguments: Vec<Argument>) -> Result<Vec<Entry>> {
    let sql = format!(
        "SELECT id, cause, {SUBJECT}, coalesce(extract(epoch FROM m.created), 0)::bigint
         FROM ({chosen}) AS chosen JOIN stash m USING (id) ORDER BY place"
    );
    let rows = db.query(&sql, arguments)?;
    let numbers: Vec<i64> = rows.iter().map(|row| row.get(0)).collect();
    let messages = copies::read(db, false, &numbers)?.into_iter();
    let mut messages: HashMap<_, _> = messages.map(|message| (message.id.number, message)).collect();
    let entry = |row: &postgres::Row| {
        Some(Entry {
            message: messages.remove(&row.get(0))?,
            cause: cause_named(row.get(1)),
            subject: subject_in_words(row.get(2)),
            arrived: row.get(3),
        })
    };
    Ok(rows.iter().filter_map(entry).collect())
}

pub fn page(db: &mut Db, scope: &Scope, skip: usize, most: usize) -> Result<Vec<Entry>> {
    entries(db, &format!("{} OFFSET $8 LIMIT $9", ranked(&waiting(), "")), scope.arguments(args![skip, most]))
}

pub fn count(db: &mut Db, scope: &Scope) -> Result<usize> {
    db.value(&format!("SELECT count(*) FROM ({}) AS w", waiting()), scope.arguments(args![]))
        .map(|count: i64| count as usize)
}

/// What one digest says.
pub struct Contents {
    pub listed: Vec<Entry>,
    /// What waits besides, and no digest has listed.
    pub counted: Vec<(Waiting, i64)>,
    /// How many that an earlier digest listed are still there.
    pub listed_before: i64,
}

/// Starts a digest, unless the owner has been told of everything. Another run waits for this transaction.
pub fn compile(db: &mut Db, scope: &Scope, reference: &str, most: usize) -> Result<Option<Contents>> {
    db.execute("SELECT pg_advisory_xact_lock(hashtextextended($1, 2001))", args![scope.owner])?;
    let sql = format!(
        "INSERT INTO digest_entries (stash_id, mailbox, digest)
         SELECT DISTINCT id, mailbox, $8 FROM ({WAITING_COPIES}) AS w WHERE NOT {}",
        was_told("e.mailbox = w.mailbox")
    );
    if db.execute(&sql, scope.arguments(args![reference]))? == 0 {
        return Ok(None);
    }
    db.execute("INSERT INTO digests (ref, owner) VALUES ($1, $2)", args![reference, scope.owner])?;

    let is_new = was_told("e.digest = $8");
    let was_listed = was_told("e.is_listed AND e.mailbox = ANY ($1)");
    let marked = format!("SELECT *, {is_new} AS is_new, {was_listed} AS was_listed FROM ({}) AS w OFFSET 0", waiting());
    let unlisted = format!("SELECT * FROM ({marked}) AS marked WHERE is_new OR NOT was_listed");
    let chosen = format!("{} LIMIT $9", ranked(&unlisted, "NOT is_new,"));
    let listed = entries(db, &chosen, scope.arguments(args![reference, most]))?;

    let ids = || listed.iter().map(|entry| entry.message.id.number).collect::<Vec<_>>();
    let sql = format!(
        "SELECT CASE WHEN NOT {was_listed} THEN cause END, count(*) FROM ({}) AS w WHERE id <> ALL ($8) GROUP BY 1",
        waiting()
    );
    let mut counted = Vec::new();
    let mut listed_before = 0;
    for row in db.query(&sql, scope.arguments(args![ids()]))? {
        match row.get::<_, Option<&str>>(0) {
            Some(cause) => counted.push((cause_named(cause), row.get(1))),
            None => listed_before = row.get(1),
        }
    }
    counted.sort_by_key(|(cause, _)| cause.rank());
    let sql = "INSERT INTO digest_entries (stash_id, mailbox, digest, is_listed)
               SELECT DISTINCT stash_id, mailbox, $2, true FROM stash_copies
               WHERE stash_id = ANY ($3) AND mailbox = ANY ($1) AND state <> 'releasing' AND NOT is_refused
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

/// Makes the copies at these places news again.
pub(super) fn forget_entries(db: &mut Db, id: i64, places: Vec<i64>) -> Result<()> {
    let sql = "DELETE FROM digest_entries
               WHERE stash_id = $1 AND mailbox IN (SELECT mailbox FROM stash_copies WHERE stash_id = $1 AND place = ANY ($2))";
    db.execute(sql, args![id, places]).map(drop)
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
    let sql = "SELECT count(DISTINCT m.id) FROM stash m JOIN stash_copies c ON c.stash_id = m.id
               WHERE c.state = 'held' AND NOT c.is_refused AND m.created < now() - $2 * interval '1 s'
                 AND CASE WHEN told_at(m.id, c.mailbox, m.created) IS NOT NULL THEN false
                          WHEN c.reason <> ALL ($3) THEN true
                          ELSE unasked_since(c.sender, c.route, m.created, $1) < now() - $2 * interval '1 s' END";
    db.value(sql, args![time_to_live, longer_than, challenged()])
}
