//! Removing held mail that nobody came for. It works in small transactions, so mail keeps flowing.

use std::time::Duration;

use super::{Db, Record, args};
use crate::base::error::Result;
use crate::reason::HoldReason;

const BATCH: usize = 500;

/// Held mail older than `$1` seconds. A sender whose challenge was kept back for over a minute, by a
/// rate or by the relay, has that long from when it went out.
const TOO_OLD: &str = "m.created < now() - $1 * interval '1 s' AND NOT EXISTS (
    SELECT FROM challenge_refs r
    WHERE r.identity = sender_identity(m.sender) COLLATE \"C\" AND NOT r.is_repeat AND r.failure IS NULL
      AND r.created <= m.created + $1 * interval '1 s'
      AND coalesce(r.sent, now()) >= greatest(r.created + interval '1 minute', now() - $1 * interval '1 s'))";

/// That the row `m` of `stash` need not be kept for an owner: `$3` seconds after they were told, or three times that
/// if they never were. `$4` says that mail which a challenge covers is for owners too.
const IS_REVIEWED: &str = "NOT EXISTS (
    SELECT FROM unnest(coalesce(m.mailboxes, '{\"\"}')) AS whose
    WHERE now() < coalesce(told_at(m.id, whose, m.created) + $3 * interval '1 s',
                           CASE WHEN $4 OR unasked_since(m.sender, m.reason, m.route, m.created, $1) IS NOT NULL
                                THEN m.created + 3 * $3 * interval '1 s' END))";

/// How long mail is kept for its owners.
#[derive(Clone, Copy)]
pub struct ForReview {
    pub keep: Duration,
    pub includes_pending: bool,
}

/// Deletes old mail a batch at a time, and visits a record of each message that went.
pub fn delete_old_mail(
    db: &mut Db,
    time_to_live: Duration,
    review: Option<ForReview>,
    mut visit: impl FnMut(&Record),
) -> Result<()> {
    let is_due = format!("state = 'held' AND ($3 IS NULL OR {IS_REVIEWED})");
    for (table, condition, columns) in [
        ("stash", &*is_due, "id::text, queue_id, reason, coalesce(envelope_sender, sender) AS sender"),
        ("stash_static", "true", "'s' || id AS id, 'unconfirmed' AS reason, sender"),
    ] {
        // Going by ids, mail that stays is looked at once and not again for each batch.
        let last_of_batch =
            format!("SELECT max(id) FROM (SELECT id FROM {table} WHERE id > $1 ORDER BY id LIMIT {BATCH}) AS batch");
        let delete = format!(
            "DELETE FROM {table} WHERE id = ANY (ARRAY(
                 SELECT id FROM {table} m WHERE id > $2 AND id <= $5 AND CASE WHEN {TOO_OLD} THEN {condition} END
                 FOR UPDATE SKIP LOCKED))
             RETURNING {columns}, to_json(string_list(recipients)) AS recipients"
        );
        let (mut after, end) = (i64::MIN, db.value::<Option<i64>>(&format!("SELECT max(id) FROM {table}"), args![])?);
        while Some(after) < end
            && let Some(last) = db.value::<Option<i64>>(&last_of_batch, args![after])?
        {
            let (keep, includes_pending) = review.map(|review| (review.keep, review.includes_pending)).unzip();
            let arguments = args![time_to_live, after, keep, includes_pending, last];
            db.by_index(|db| db.records(&delete, arguments))?.iter().for_each(&mut visit);
            after = last;
        }
    }
    Ok(())
}

/// `OFFSET 0` has each sender looked up by index, where a join would read all held mail for each batch.
const NOTHING_LEFT: &str = "lower(btrim(action)) = 'confirm' AND type IS DISTINCT FROM 'P' AND NOT EXISTS (
    SELECT FROM held_mail m WHERE sender_identity(m.sender) = sender_identity(s.sender) AND reason = ANY ($1) OFFSET 0)";

/// Moves pending senders with no mail left to `expired`, and returns how many.
pub fn expire_senders(db: &mut Db, dry_run: bool) -> Result<usize> {
    let reasons = || HoldReason::list(HoldReason::AWAITING_SENDER);
    let idle = |table| format!("SELECT sender_identity(sender) FROM {table} s WHERE {NOTHING_LEFT}");
    let candidates: Vec<String> =
        db.column(&format!("{} UNION {}", idle("senders"), idle("senders_static")), args![reasons()])?;
    if dry_run {
        return Ok(candidates.len());
    }
    let expire = |table| {
        format!(
            "UPDATE {table} s SET action = 'expired', updated = now()
             WHERE sender_identity(sender) = ANY ($2) AND {NOTHING_LEFT} RETURNING sender_identity(sender)"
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
            Ok(db.query(&sql, args![reasons(), locked.iter().map(String::as_str).collect::<Vec<_>>()])?.len())
        })?;
    }
    Ok(expired)
}

/// Removes our own mail that the relay refused, and the records of challenges that no answer will come to.
pub fn delete_leftovers(db: &mut Db, time_to_live: Duration) -> Result<()> {
    let sql =
        "WITH refused AS (DELETE FROM outbox WHERE next_attempt IS NULL AND created < now() - $1 * interval '1 s')
               DELETE FROM challenge_refs r WHERE coalesce(sent, failed) < now() - $1 * interval '1 s' - interval '30 days'
                 AND NOT EXISTS (SELECT FROM stash WHERE sender_identity(sender) = r.identity COLLATE \"default\")";
    db.execute(sql, args![time_to_live]).map(drop)
}

/// Forgets senders whom we challenged in vain this long ago. Rows that a site's own programs made are left alone.
pub fn delete_expired_senders(db: &mut Db, after: Duration) -> Result<()> {
    let sql = "DELETE FROM senders WHERE sender IN (
                   SELECT sender FROM senders
                   WHERE action = 'expired' AND source = 'postconfirm' AND updated < now() - $1 * interval '1 s'
                   FOR UPDATE SKIP LOCKED)";
    db.execute(sql, args![after]).map(drop)
}
