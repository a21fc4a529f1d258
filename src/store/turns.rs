//! The rates on challenges. One that they let go has its turn, and counts against them until the relay has answered.
//! So the rates are exact over all daemons, and nobody holds a lock on them while the relay is slow.
//! A notice is treated as a challenge to a verified sender.

use super::values::limit;
use super::{Db, args, outbox};
use crate::base::error::Result;
use crate::config::Limits;

/// SQL for when a window over the challenges that meet `condition` has room again; NULL if it has now.
fn room_at(condition: &str, fence: &str, window: &str, limit: &str) -> String {
    format!(
        "(SELECT CASE WHEN {limit} IS NULL THEN NULL WHEN under_way >= {limit} THEN now() + interval '1 s' ELSE (
              SELECT sent + interval '{window}' FROM (SELECT sent FROM rated_mail WHERE {condition} {fence}) AS counted
              WHERE sent > now() - interval '{window}' ORDER BY sent DESC OFFSET {limit} - 1 - under_way LIMIT 1) END
          FROM (SELECT count(*) AS under_way FROM rated_mail
                WHERE ref = ANY (ARRAY(SELECT ref FROM outbox WHERE has_turn)) AND ({condition})) AS turns)"
    )
}

/// Gives the next challenge its turn, puts it off or withdraws it. Verified senders come first, since a flood is mostly
/// of others. Says whether there was a challenge, and room for it in the hourly rate.
pub fn consider_next(db: &mut Db, limits: &Limits) -> Result<bool> {
    db.transaction(|db| {
        // A turn that a crash forgets is simply given again, so this need not wait for the disk.
        let lock = "SELECT pg_try_advisory_xact_lock(1999, 2), set_config('synchronous_commit', 'off', true)";
        if !db.value::<bool>(lock, args![])? {
            return Ok(false);
        }
        let first = |condition| {
            format!(
                "(SELECT id FROM outbox WHERE {condition} AND next_attempt <= now() AND NOT has_turn
                      ORDER BY next_attempt, id LIMIT 1 FOR UPDATE SKIP LOCKED)"
            )
        };
        let sql = format!(
            "SELECT coalesce({}, {}) WHERE {} IS NULL",
            first("is_verified"),
            first("kind = 'challenge'"),
            room_at("true", "", "1 hour", "$1")
        );
        let next: Vec<Option<i64>> = db.column(&sql, args![limit(limits.challenges_per_hour)])?;
        next.into_iter().flatten().next().map_or(Ok(false), |id| consider(db, id, limits).map(|()| true))
    })
}

/// A challenge waits if it is over its domain's or its sender's rate, or if its sender is muted. For a muted sender
/// only the first one waits, and a notice is dropped.
fn consider(db: &mut Db, id: i64, limits: &Limits) -> Result<()> {
    let sql = format!(
        r#"WITH turn AS MATERIALIZED (
               SELECT greatest({}, {}, muted.until) AS at
               FROM rated_mail r LEFT JOIN muted_senders muted ON muted.identity = r.identity AND muted.until > now()
               WHERE r.ref = (SELECT ref FROM outbox WHERE id = $1) AND NOT ((r.is_repeat OR r.is_notice) AND muted.until IS NOT NULL)
                 AND CASE WHEN r.is_notice THEN true WHEN r.route IS NULL THEN
                     (SELECT bool_or(lower(btrim(action)) = 'confirm')
                             AND NOT bool_or(origin = 'never_allow' OR is_settled(action)) FROM sender_rows(r.identity))
                     ELSE EXISTS (SELECT FROM stash_copies c WHERE c.person = untagged(r.identity) AND c.sender = r.identity
                                                                 AND c.route = r.route AND c.state = 'held') END)
           UPDATE outbox SET has_turn = at IS NULL, next_attempt = coalesce(at, next_attempt) FROM turn WHERE id = $1"#,
        room_at("domain = r.domain", "", "1 hour", "$2"),
        // The offset keeps the planner from reading all of the day's challenges in order of time.
        room_at(
            "identity = untagged(r.identity) OR strpos(identity, '+') > 0 AND untagged(identity) = untagged(r.identity)",
            "OFFSET 0",
            "1 day",
            "$3"
        ),
    );
    let (per_domain, per_sender) =
        (limit(limits.challenges_per_domain_per_hour), limit(limits.challenges_per_sender_per_day));
    let is_still_wanted = db.execute(&sql, args![id, per_domain, per_sender])? > 0;
    if is_still_wanted { Ok(()) } else { outbox::withdraw(db, id) }
}
