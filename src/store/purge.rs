//! Removing held mail that nobody came for. It works in small transactions, so mail keeps flowing.

use std::time::Duration;

use super::stash::HoldReason;
use super::{Db, Record, args};
use crate::base::error::Result;

const BATCH: usize = 500;

/// Held mail older than `$1` seconds. A sender whose challenge was kept back for over a minute, by a
/// rate or by the relay, has that long from when it went out.
const TOO_OLD: &str = "m.created < now() - $1 * interval '1 s' AND NOT EXISTS (
    SELECT FROM challenge_refs r
    WHERE r.identity = sender_identity(m.sender) COLLATE \"C\" AND NOT r.is_repeat AND r.failure IS NULL
      AND r.created <= m.created + $1 * interval '1 s'
      AND coalesce(r.sent, now()) >= greatest(r.created + interval '1 minute', now() - $1 * interval '1 s'))";

/// Deletes one batch from each table, and returns a record of each message that went.
pub fn delete_old_mail(db: &mut Db, time_to_live: Duration) -> Result<Vec<Record>> {
    let mut deleted = Vec::new();
    for (table, condition, columns) in [
        ("stash", "AND state = 'held'", "id::text, queue_id, reason, coalesce(envelope_sender, sender) AS sender"),
        ("stash_static", "", "'s' || id AS id, 'unconfirmed' AS reason, sender"),
    ] {
        let sql = format!(
            "DELETE FROM {table} WHERE id = ANY (ARRAY(
                 SELECT id FROM {table} m WHERE {TOO_OLD} {condition} LIMIT {BATCH} FOR UPDATE SKIP LOCKED))
             RETURNING {columns}, to_json(string_list(recipients)) AS recipients"
        );
        deleted.extend(db.records(&sql, args![time_to_live])?);
    }
    Ok(deleted)
}

const NOTHING_LEFT: &str = "lower(btrim(action)) = 'confirm' AND type IS DISTINCT FROM 'P' AND NOT EXISTS (
    SELECT FROM held_mail m WHERE sender_identity(m.sender) = sender_identity(s.sender) AND reason = ANY ($1))";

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
        expired += db.transaction(|db| {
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
