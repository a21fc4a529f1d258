//! Removing held mail that nobody came for. It works in small transactions, so mail keeps flowing.

use std::time::Duration;

use super::copies::{BATCH, Batch};
use super::{Db, Record, args, notices};
use crate::base::error::Result;
use crate::reason::{HoldReason, Question};

/// That no challenge to `who` keeps the message `m`, whose time to live is `$2` seconds. A sender whose challenge was
/// kept back for over a minute, by a rate or by the relay, has that long from when the challenge went out.
const HAS_NO_LATE_CHALLENGE: &str = "NOT EXISTS (
    SELECT FROM challenge_refs r
    WHERE r.identity = who COLLATE \"C\" AND NOT r.is_repeat AND r.failure IS NULL
      AND r.created <= m.created + $2 * interval '1 s'
      AND coalesce(r.sent, now()) >= greatest(r.created + interval '1 minute', now() - $2 * interval '1 s'))";

/// That the copy `c` need not be kept for an owner. It is kept for `$3` seconds after they were told, or for three
/// times that if they never were. Mail that a challenge covers is not for owners, if its reason is among `$4`.
const IS_REVIEWED: &str = "now() >= coalesce(
    told_at(m.id, c.mailbox, m.created) + $3 * interval '1 s',
    CASE WHEN c.reason <> ALL ($4) OR unasked_since(who, c.route, m.created, $2) IS NOT NULL
         THEN m.created + 3 * $3 * interval '1 s' ELSE now() END)";

/// How long mail is kept for its owners.
#[derive(Clone, Copy)]
pub struct ForReview {
    pub keep: Duration,
    pub includes_pending: bool,
}

/// Locks the messages of a batch whose held copies have all had their time, and gives a record of each for the log.
/// A message that someone else has locked is left out.
pub fn lock_due(db: &mut Db, batch: &Batch, time_to_live: Duration, review: Option<ForReview>) -> Result<Vec<Record>> {
    let sql = match batch.imported {
        true => format!(
            "SELECT id, sender FROM stash_static m, sender_identity(sender) AS who
             WHERE id = ANY ($1) AND created < now() - $2 * interval '1 s' AND {HAS_NO_LATE_CHALLENGE}
             FOR UPDATE OF m SKIP LOCKED"
        ),
        false => format!(
            "SELECT id, coalesce(envelope_sender, sender) AS sender, queue_id FROM stash m
             WHERE id = ANY ($1) AND CASE WHEN created < now() - $2 * interval '1 s' THEN (
                 SELECT bool_and({HAS_NO_LATE_CHALLENGE} AND ($3 IS NULL OR {IS_REVIEWED}))
                 FROM (SELECT *, sender AS who FROM stash_copies) AS c WHERE c.stash_id = m.id AND c.state = 'held') END
             FOR UPDATE SKIP LOCKED"
        ),
    };
    let is_for_owners_anyway = review.is_some_and(|review| review.includes_pending);
    let challenged = HoldReason::names_where(|reason| reason.question().is_some() && !is_for_owners_anyway);
    db.records(&sql, args![batch.numbers.clone(), time_to_live, review.map(|review| review.keep), challenged])
}

/// That the row `s` is a pending sender's, who has no mail left for one of the reasons `$1`, and no challenge that
/// outlives it. `OFFSET 0` has each sender looked up by index, where a join would read all held mail for each batch.
const NOTHING_LEFT: &str = "lower(btrim(action)) = 'confirm' AND type IS DISTINCT FROM 'P' AND (
    SELECT NOT EXISTS (SELECT FROM stash_copies c WHERE c.person = untagged(who) AND c.sender = who AND c.reason = ANY ($1))
       AND NOT EXISTS (SELECT FROM stash_static m WHERE sender_identity(m.sender) = who)
       AND CASE WHEN EXISTS (SELECT FROM challenge_refs r WHERE r.identity = who AND r.sent > now() - $2 * interval '1 s')
                THEN NOT challenge_outlives_mail(who, NULL, $2) ELSE true END
    FROM (SELECT sender_identity(s.sender) AS who OFFSET 0) AS identity)";

/// Moves pending senders with no mail left to `expired`, and returns how many.
pub fn expire_senders(db: &mut Db, time_to_live: Duration, dry_run: bool) -> Result<usize> {
    let reasons = || HoldReason::names_where(|reason| reason.awaits() == Some(Question::Address));
    let idle = |table| format!("SELECT sender_identity(sender) FROM {table} s WHERE {NOTHING_LEFT}");
    let all_idle = format!("{} UNION {}", idle("senders"), idle("senders_static"));
    let candidates: Vec<String> = db.by_index(|db| db.column(&all_idle, args![reasons(), time_to_live]))?;
    if dry_run {
        return Ok(candidates.len());
    }
    let expire = |table| {
        format!(
            "UPDATE {table} s SET action = 'expired', updated = now()
             WHERE sender_identity(sender) = ANY ($3) AND {NOTHING_LEFT} RETURNING sender_identity(sender)"
        )
    };
    let sql = format!("WITH a AS ({}), b AS ({}) TABLE a UNION TABLE b", expire("senders"), expire("senders_static"));
    let mut expired = 0;
    for batch in candidates.chunks(BATCH) {
        // A sender whose lock is taken is having mail held right now. The others are looked at again under the lock.
        expired += db.by_index(|db| {
            let batch: Vec<_> = batch.iter().map(String::as_str).collect();
            let lock = "SELECT who FROM unnest($1) AS who WHERE pg_try_advisory_xact_lock(sender_lock(who))";
            let locked: Vec<String> = db.column(lock, args![batch])?;
            Ok(db
                .query(&sql, args![reasons(), time_to_live, locked.iter().map(String::as_str).collect::<Vec<_>>()])?
                .len())
        })?;
    }
    Ok(expired)
}

/// Removes our own mail that the relay refused, the records of challenges that no answer will come to, and those of
/// old notices.
pub fn delete_leftovers(db: &mut Db, time_to_live: Duration) -> Result<()> {
    let sql =
        "WITH refused AS (DELETE FROM outbox WHERE next_attempt IS NULL AND created < now() - $1 * interval '1 s')
               DELETE FROM challenge_refs r WHERE coalesce(sent, failed) < now() - $1 * interval '1 s' - interval '30 days'
                 AND NOT EXISTS (SELECT FROM stash_copies WHERE person = untagged(r.identity))";
    db.execute(sql, args![time_to_live])?;
    notices::delete_old(db)
}

/// Forgets senders whom we challenged in vain this long ago. Rows that a site's own programs made are left alone.
pub fn delete_expired_senders(db: &mut Db, after: Duration) -> Result<()> {
    let sql = "DELETE FROM senders WHERE sender IN (
                   SELECT sender FROM senders
                   WHERE action = 'expired' AND source = 'postconfirm' AND updated < now() - $1 * interval '1 s'
                   FOR UPDATE SKIP LOCKED)";
    db.execute(sql, args![after]).map(drop)
}
