//! The table `outbox`: mail that is to be sent. Every function that takes an `Item` runs in the
//! transaction that claimed it.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use super::challenges::{self, Failure};
use super::copies::{self, Cause, Change, Id, Transition};
use super::values::{json_list, string_list};
use super::{Db, args, digests, notices, stash};
use crate::base::error::Result;
use crate::base::named::{Named, named};
use crate::base::random;
use crate::mail::dsn::Dsn;

named! {
    pub enum MailKind {
        Release = "release",
        Challenge = "challenge",
        Notice = "notice",
        Digest = "digest",
        Report = "report",
    }
}

pub struct Item {
    pub id: i64,
    pub kind: MailKind,
    pub attempts: i32,
    /// How many of those got no answer to the final dot.
    pub unknown_outcomes: i32,
    pub age: Duration,
    pub sender: String,
    /// Those who are still to get it.
    pub recipients: Vec<String>,
    /// For a release: the place of each recipient's copy.
    places: Vec<i32>,
    pub dsn: Dsn,
    pub queue_id: String,
    pub smtputf8: bool,
    pub stash_id: Option<i64>,
    /// That of a challenge, a notice or a digest.
    pub reference: Option<String>,
    /// A release's sender, whose releases keep their order.
    pub sender_queue: Option<String>,
    /// Marks the delivery as under way, for every daemon to see, until the transaction ends.
    pub delivery_id: i64,
    /// Held mail that was small enough to come along.
    held: Option<Vec<u8>>,
    /// The whole of our own mail, or the fields that go on top of held mail.
    head: Vec<u8>,
    created: SystemTime,
}

/// The next release of `queue`, or else the oldest mail that is due and that nobody else is sending, of the first of
/// `kinds` that has any. It is none of `taken_queues`. Notices wait for a turn as challenges do, and are claimed with them.
pub fn claim(db: &mut Db, queue: Option<&str>, kinds: &[MailKind], taken_queues: Vec<&str>) -> Result<Option<Item>> {
    let delivery_id = i64::from_be_bytes(random::bytes());
    let kinds: Vec<_> = kinds.iter().map(|kind| kind.name()).collect();
    let rows =
        db.query("SELECT * FROM claim_outgoing($1, $2, $3, $4)", args![queue, kinds, taken_queues, delivery_id])?;
    Ok(rows.first().map(|row| Item {
        id: row.get("id"),
        kind: MailKind::from_name(row.get("kind")).unwrap_or(MailKind::Release),
        attempts: row.get("attempts"),
        unknown_outcomes: row.get("unknown_outcomes"),
        age: row.get::<_, SystemTime>("claimed").duration_since(row.get("created")).unwrap_or_default(),
        sender: row.get("sender"),
        recipients: string_list(row.get("recipients")),
        dsn: Dsn::from_json(row.get("dsn")),
        queue_id: row.get("queue_id"),
        smtputf8: row.get("smtputf8"),
        stash_id: row.get("stash_id"),
        reference: row.get("ref"),
        sender_queue: row.get("sender_queue"),
        delivery_id,
        held: row.get("small_content"),
        head: row.get("head"),
        places: row.get("places"),
        created: row.get("created"),
    }))
}

pub fn queue_digest(db: &mut Db, reference: &str, from: &str, to: &str, message: &[u8]) -> Result<()> {
    let sql = "INSERT INTO outbox (kind, ref, sender, recipients, content) VALUES ($1, $2, $3, $4, $5)";
    db.execute(sql, args![MailKind::Digest.name(), reference, from, &json_list([to]), message]).map(drop)
}

/// Claims an item once more, unless it has changed. An id alone can come again after a failover.
pub fn claim_again(db: &mut Db, item: &Item) -> Result<bool> {
    let sql = "SELECT created FROM outbox WHERE id = $1 AND attempts = $2 FOR UPDATE";
    Ok(db.column::<SystemTime>(sql, args![item.id, i64::from(item.attempts)])? == [item.created])
}

/// None when held mail has been deleted since it was queued.
pub fn content(db: &mut Db, item: &Item) -> Result<Option<Vec<u8>>> {
    if item.kind == MailKind::Release && item.places.is_empty() {
        return Ok(None);
    }
    if let Some(held) = &item.held {
        return Ok(Some([&item.head[..], held].concat()));
    }
    let mut message = item.head.clone();
    let Some(number) = item.stash_id else { return Ok(Some(message)) };
    Ok(stash::read(db, Id { number, imported: false }, &mut message)?.then_some(message))
}

pub fn is_being_sent(db: &mut Db, delivery_id: i64) -> Result<bool> {
    db.value("SELECT NOT pg_try_advisory_xact_lock_shared($1)", args![delivery_id])
}

/// What one attempt came to.
#[derive(Default)]
pub struct Attempt<'a> {
    /// To be tried again. Other recipients who have a reply have failed for good.
    pub deferred: Vec<&'a str>,
    /// For each recipient who was not delivered to.
    pub replies: Vec<(&'a str, &'a str)>,
    pub is_put_off_by_recipient: bool,
    pub is_outcome_unknown: bool,
    pub is_given_up: bool,
    pub retry_in: Duration,
}

/// Without `keeps_history`, a message's record goes with its last copy.
pub fn record_attempt(db: &mut Db, item: &Item, attempt: &Attempt, keeps_history: bool) -> Result<()> {
    let is_finished = attempt.deferred.is_empty();
    let error = attempt.replies.first().map(|(_, reply)| *reply);
    if let Some(number) = item.stash_id {
        record_copies(db, number, item, attempt, keeps_history)?;
    }
    if let Some(reference) = item.reference.as_ref().filter(|_| is_finished) {
        let failure = if attempt.is_given_up { Failure::GivenUp } else { Failure::Refused };
        match item.kind {
            MailKind::Digest => digests::record_sending(db, reference, error.is_none())?,
            MailKind::Notice => notices::record_sending(db, reference)?,
            _ => challenges::record_sending(db, reference, error.map(|error| (failure, error)))?,
        }
    }
    if is_finished && (error.is_none() || item.stash_id.is_some()) {
        return db.execute("DELETE FROM outbox WHERE id = $1", args![item.id]).map(drop);
    }
    // The rest of its queue cannot go before it, and is put off too so that nobody looks at it meanwhile.
    let sql = "WITH put_off AS (
                   UPDATE outbox SET recipients = coalesce($2, recipients), error = $3, attempts = attempts + 1,
                                     next_attempt = clock_timestamp() + $4 * interval '1 s', has_turn = false,
                                     is_put_off_by_recipient = $5, unknown_outcomes = unknown_outcomes + $6::integer
                   WHERE id = $1 RETURNING next_attempt)
               UPDATE outbox SET next_attempt = (TABLE put_off)
               WHERE id IN (SELECT id FROM outbox WHERE sender_queue = $7 AND id > $1 FOR UPDATE SKIP LOCKED)";
    let again = (!is_finished).then(|| json_list(attempt.deferred.iter().copied()));
    let retry_in = (!is_finished).then_some(attempt.retry_in);
    let by_recipient = attempt.is_put_off_by_recipient;
    db.execute(
        sql,
        args![
            item.id,
            again.as_ref(),
            error,
            retry_in,
            by_recipient,
            attempt.is_outcome_unknown,
            item.sender_queue.as_ref()
        ],
    )
    .map(drop)
}

/// Gives each copy of a release the state that the relay's answer for its recipient calls for.
fn record_copies(db: &mut Db, number: i64, item: &Item, attempt: &Attempt, keeps_history: bool) -> Result<()> {
    let id = Id { number, imported: false };
    let replies: HashMap<_, _> = attempt.replies.iter().copied().collect();
    let mut delivered = Vec::new();
    let mut deferred = Vec::new();
    let mut failed = Vec::new();
    for (recipient, &place) in item.recipients.iter().zip(&item.places) {
        let change = |why| Change { id, place, cause: Cause::new(why, Cause::RELAY) };
        match replies.get(recipient.as_str()) {
            None => delivered.push(change("the relay took it")),
            Some(reply) if attempt.deferred.contains(&recipient.as_str()) => deferred.push((place, *reply)),
            Some(reply) => failed.push(change(reply)),
        }
    }
    copies::change(db, &delivered, Transition::Deliver, keeps_history)?;
    if copies::change(db, &failed, Transition::Fail, keeps_history)? > 0 {
        digests::forget_entries(db, number, failed.iter().map(|change| change.place.into()).collect())?;
    }
    if deferred.is_empty() { Ok(()) } else { copies::note_replies(db, number, &deferred) }
}

/// Removes mail that there is no longer any reason to send.
pub fn withdraw(db: &mut Db, id: i64) -> Result<()> {
    let sql = "WITH unsent AS (DELETE FROM outbox WHERE id = $1 RETURNING ref)
               UPDATE challenge_refs SET failure = $2, failed = now() WHERE ref = (TABLE unsent)";
    db.execute(sql, args![id, Failure::Withdrawn.name()]).map(drop)
}

/// Has mail wait without counting that as an attempt.
pub fn put_off(db: &mut Db, item: &Item, time: Duration) -> Result<()> {
    db.execute("UPDATE outbox SET next_attempt = now() + $2 * interval '1 s' WHERE id = $1", args![item.id, time])
        .map(drop)
}

/// Has a challenge wait for another turn.
pub fn take_turn_back(db: &mut Db, item: &Item) -> Result<()> {
    db.execute("UPDATE outbox SET has_turn = false WHERE id = $1 AND has_turn", args![item.id]).map(drop)
}

/// Makes all waiting mail due, in its first order.
pub fn retry_now(db: &mut Db) -> Result<()> {
    let sql = "UPDATE outbox SET next_attempt = created
               WHERE id IN (SELECT id FROM outbox WHERE next_attempt > created FOR UPDATE SKIP LOCKED)";
    db.execute(sql, args![]).map(drop)
}

pub fn has_mail_due(db: &mut Db) -> Result<bool> {
    db.value(
        "SELECT EXISTS (SELECT FROM outbox WHERE kind = ANY ($1) AND next_attempt <= now())",
        args![MailKind::names()],
    )
}

/// How many are waiting, and the age of the oldest in seconds. The age leaves out mail of our own that waits through no
/// fault of this site: for a rate, or because the relay defers its recipient.
pub fn census(db: &mut Db) -> Result<(i64, i64)> {
    let sql = "SELECT count(*), coalesce(extract(epoch FROM now() - min(
                   CASE WHEN is_put_off_by_recipient AND stash_id IS NULL THEN now()
                        WHEN attempts > 0 THEN created ELSE least(next_attempt, now()) END)), 0)::bigint
               FROM outbox WHERE next_attempt IS NOT NULL";
    db.row(sql, args![]).map(|row| (row.get(0), row.get(1)))
}
