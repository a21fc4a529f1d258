//! The table `outbox`: mail that is to be sent. Every function that takes an `Item` runs in the
//! transaction that claimed it.

use std::time::{Duration, SystemTime};

use super::values::{json_list, limit, string_list};
use super::{Db, args, stash};
use crate::base::error::Result;
use crate::base::named::{Named, named};
use crate::config::Limits;

named! {
    /// In the order of sending.
    pub enum MailKind {
        Release = "release",
        Challenge = "challenge",
        Report = "report",
    }
}

pub struct Item {
    pub id: i64,
    pub kind: MailKind,
    pub attempts: i32,
    pub sender: String,
    /// Those not settled yet.
    pub recipients: Vec<String>,
    pub queue_id: String,
    pub smtputf8: bool,
    pub stash_id: Option<i64>,
    reference: Option<String>,
    /// The whole of our own mail, or the fields that go on top of held mail.
    head: Vec<u8>,
    /// For a release: all who have not received it, refused ones too.
    undelivered: Vec<String>,
    created: SystemTime,
}

/// The oldest mail of a kind that is due and that no other daemon is sending.
pub fn claim(db: &mut Db, kind: MailKind) -> Result<Option<Item>> {
    let rows = db.query(
        "SELECT o.id, o.attempts, coalesce(o.sender, s.envelope_sender, s.sender, ''), coalesce(o.recipients, s.recipients, ''),
                coalesce(o.queue_id, s.queue_id, ''), s.smtputf8 IS NOT FALSE, o.stash_id, o.ref,
                coalesce(o.message, convert_to(s.trace, 'UTF8'), ''), coalesce(s.recipients, ''), o.created
         FROM (SELECT * FROM outbox WHERE kind = $1 AND next_attempt <= now()
               ORDER BY next_attempt, id LIMIT 1 FOR UPDATE SKIP LOCKED) AS o
         LEFT JOIN stash s ON s.id = o.stash_id",
        args![kind.name()],
    )?;
    Ok(rows.first().map(|row| Item {
        id: row.get(0),
        kind,
        attempts: row.get(1),
        sender: row.get(2),
        recipients: string_list(row.get(3)),
        queue_id: row.get(4),
        smtputf8: row.get(5),
        stash_id: row.get(6),
        reference: row.get(7),
        head: row.get(8),
        undelivered: string_list(row.get(9)),
        created: row.get(10),
    }))
}

/// Claims an item once more, unless it has changed. An id alone can come again after a failover.
pub fn claim_again(db: &mut Db, item: &Item) -> Result<bool> {
    let sql = "SELECT created FROM outbox WHERE id = $1 AND attempts = $2 FOR UPDATE";
    Ok(db.column::<SystemTime>(sql, args![item.id, i64::from(item.attempts)])? == [item.created])
}

/// None when held mail has been deleted since it was queued.
pub fn content(db: &mut Db, item: &Item) -> Result<Option<Vec<u8>>> {
    let mut message = item.head.clone();
    let Some(number) = item.stash_id else { return Ok(Some(message)) };
    Ok(stash::read(db, stash::Id { number, imported: false }, &mut message)?.then_some(message))
}

/// Marks a delivery as in flight, for every daemon to see, until the transaction ends.
pub fn begin_flight(db: &mut Db, flight: i64) -> Result<()> {
    db.execute("SELECT pg_advisory_xact_lock($1)", args![flight]).map(drop)
}

pub fn is_in_flight(db: &mut Db, flight: i64) -> Result<bool> {
    db.value("SELECT NOT pg_try_advisory_xact_lock_shared($1)", args![flight])
}

/// What one attempt came to. Recipients in neither list were refused for good.
pub struct Attempt<'a> {
    pub delivered: Vec<&'a str>,
    pub deferred: Vec<&'a str>,
    pub error: Option<&'a str>,
    pub retry_in: Duration,
}

pub fn settle(db: &mut Db, item: &Item, attempt: &Attempt) -> Result<()> {
    let (finished, all_delivered) = (attempt.deferred.is_empty(), attempt.error.is_none());
    if let Some(stash_id) = item.stash_id {
        let left: Vec<_> =
            item.undelivered.iter().map(String::as_str).filter(|to| !attempt.delivered.contains(to)).collect();
        if left.is_empty() && all_delivered {
            let sql = "WITH sent AS (DELETE FROM outbox WHERE id = $1) DELETE FROM stash WHERE id = $2";
            return db.execute(sql, args![item.id, stash_id]).map(drop);
        }
        let sql = "UPDATE stash SET recipients = coalesce($2, recipients), error = coalesce($3, error),
                                    state = CASE WHEN $4 THEN 'failed' ELSE state END WHERE id = $1";
        let narrowed = (!attempt.delivered.is_empty()).then(|| json_list(left));
        db.execute(sql, args![stash_id, narrowed.as_ref(), attempt.error, finished])?;
    }
    if let Some(reference) = item.reference.as_ref().filter(|_| finished) {
        db.execute("UPDATE challenge_refs SET sent = clock_timestamp() WHERE ref = $1", args![reference])?;
    }
    if finished && (all_delivered || item.stash_id.is_some()) {
        return db.execute("DELETE FROM outbox WHERE id = $1", args![item.id]).map(drop);
    }
    let sql = "UPDATE outbox SET recipients = coalesce($2, recipients), error = $3, attempts = attempts + 1,
                                 next_attempt = clock_timestamp() + $4 * interval '1 s' WHERE id = $1";
    let again = (!finished).then(|| json_list(attempt.deferred.iter().copied()));
    db.execute(sql, args![item.id, again.as_ref(), attempt.error, (!finished).then_some(attempt.retry_in)]).map(drop)
}

/// Removes mail that there is no longer any reason to send.
pub fn withdraw(db: &mut Db, item: &Item) -> Result<()> {
    let sql = "WITH unsent AS (DELETE FROM outbox WHERE id = $1) DELETE FROM challenge_refs WHERE ref = $2";
    db.execute(sql, args![item.id, item.reference.as_ref()]).map(drop)
}

/// When a window over these challenges has room again: the time of the `limit`th last one, plus its length.
fn room_at(challenges: &str, window: &str, limit: &str) -> String {
    format!(
        "(SELECT sent + interval '{window}' FROM (SELECT sent FROM challenge_refs {challenges}) AS counted
          WHERE sent > now() - interval '{window}' AND {limit} IS NOT NULL
          ORDER BY sent DESC OFFSET {limit} - 1 LIMIT 1)"
    )
}

/// Whether the hourly rate allows a challenge. One daemon at a time may send them, so the rates are exact.
pub fn take_challenge_turn(db: &mut Db, limits: &Limits) -> Result<bool> {
    let has_room = format!("SELECT {} IS NULL", room_at("", "1 hour", "$1"));
    Ok(db.value("SELECT pg_try_advisory_xact_lock(1999, 2)", args![])?
        && db.value(&has_room, args![limit(limits.challenges_per_hour)])?)
}

pub enum Turn {
    Now,
    Postponed,
    NoLongerPending,
}

/// Postpones a challenge that is over its domain's or its sender's rate, or whose sender is muted. For a muted
/// sender only the first one waits.
pub fn challenge_turn(db: &mut Db, item: &Item, limits: &Limits) -> Result<Turn> {
    let sql = format!(
        "WITH turn AS (
             SELECT greatest({}, {}, muted.until) AS at,
                    NOT (r.is_repeat AND muted.until IS NOT NULL) AND
                    CASE WHEN r.route IS NULL THEN
                        (SELECT bool_or(lower(btrim(action)) = 'confirm')
                                AND NOT bool_or(origin = 'never_allow' OR is_settled(action)) FROM sender_rows(r.identity))
                    ELSE EXISTS (SELECT FROM stash s WHERE reason = 'new_route' AND state = 'held' AND s.route = r.route
                                                       AND s.sender = r.identity COLLATE \"default\") END AS pending
             FROM challenge_refs r LEFT JOIN muted_senders muted ON muted.identity = r.identity AND muted.until > now()
             WHERE ref = $1),
         postponed AS (UPDATE outbox SET next_attempt = at FROM turn WHERE id = $2 AND pending AND at IS NOT NULL)
         SELECT at IS NULL FROM turn WHERE pending",
        room_at("WHERE domain = r.domain", "1 hour", "$3"),
        // The offset keeps the planner from reading all of the day's challenges in order of time.
        room_at(
            "WHERE identity = untagged(r.identity) OR strpos(identity, '+') > 0 AND untagged(identity) = untagged(r.identity) OFFSET 0",
            "1 day",
            "$4"
        ),
    );
    let (per_domain, per_sender) =
        (limit(limits.challenges_per_domain_per_hour), limit(limits.challenges_per_sender_per_day));
    Ok(match db.column(&sql, args![item.reference.as_ref(), item.id, per_domain, per_sender])?[..] {
        [true] => Turn::Now,
        [false] => Turn::Postponed,
        _ => Turn::NoLongerPending,
    })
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

/// How many are waiting, and the age of the oldest in seconds. The age leaves out a challenge that a rate has postponed.
pub fn census(db: &mut Db) -> Result<(i64, i64)> {
    let sql = "SELECT count(*),
                      coalesce(extract(epoch FROM now() - min(CASE WHEN attempts > 0 THEN created
                                                                   ELSE least(next_attempt, now()) END)), 0)::bigint
               FROM outbox WHERE next_attempt IS NOT NULL";
    db.row(sql, args![]).map(|row| (row.get(0), row.get(1)))
}
