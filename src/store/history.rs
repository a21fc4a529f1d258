//! The table `stash_history`: each change of a copy's state, with when, why and by whom. It outlasts the message.

use std::time::Duration;

use serde_json::json;

use super::challenges::Challenge;
use super::copies::Cause;
use super::stash::subject_in_words;
use super::{Argument, Db, Record, args};
use crate::base::error::Result;
use crate::base::named::{Named, named};
use crate::reason::HoldReason;

/// A sender's story is told with this many changes at most.
const MOST_CHANGES: usize = 100;

named! {
    /// Every state that a copy can be in.
    pub enum CopyState {
        Held = "held",
        Releasing = "releasing",
        Delivered = "delivered",
        Failed = "failed",
        Deleted = "deleted",
        Purged = "purged",
    }
}

/// The latest changes to the mail that is held under this identity, or that has it as its envelope sender.
pub fn of_sender(db: &mut Db, identity: &str) -> Result<Vec<Record>> {
    story(db, "sender = $1 OR other_sender = $1", args![identity])
}

/// The changes to the messages that have this queue id or Message-ID.
pub fn mentioning(db: &mut Db, queue_id: &str, message_id: &str) -> Result<Vec<Record>> {
    story(db, "queue_id = $1 OR message_id = $2", args![queue_id, message_id])
}

pub fn of_message(db: &mut Db, number: i64) -> Result<Vec<Record>> {
    story(db, "stash_id = $1", args![number])
}

/// The changes that meet a condition, oldest first. Each copy's first one is preceded by its arrival.
fn story(db: &mut Db, condition: &str, arguments: Vec<Argument>) -> Result<Vec<Record>> {
    let sql = format!(
        "SELECT stash_id::text AS id, sender AS held_under, envelope_sender AS sender, queue_id, message_id, subject,
                recipient, state, changed, cause AS why, actor AS by, arrived, reason
         FROM (SELECT * FROM (SELECT * FROM stash_history WHERE {condition} OFFSET 0) AS found
               ORDER BY id DESC LIMIT {MOST_CHANGES}) AS latest
         ORDER BY latest.id"
    );
    let mut story = Vec::<Record>::new();
    for mut change in db.records(&sql, arguments)? {
        let mut take = |key| change.as_object_mut().and_then(|fields| fields.remove(key)).unwrap_or_default();
        let arrived = take("arrived");
        let reason = take("reason");
        change["subject"] = subject_in_words(change["subject"].as_str().unwrap_or_default()).into();
        let is_same_copy = |other: &Record| ["id", "queue_id", "recipient"].iter().all(|key| other[key] == change[key]);
        if !story.iter().any(is_same_copy) {
            let mut arrival = change.clone();
            arrival["state"] = json!(CopyState::Held.name());
            arrival["changed"] = arrived;
            arrival["why"] = reason;
            arrival["by"] = json!(Cause::POSTCONFIRM);
            story.push(arrival);
        }
        story.push(change);
    }
    // The times are in UTC and of one length, so they sort as text.
    story.sort_by(|one, other| one["changed"].as_str().cmp(&other["changed"].as_str()));
    Ok(story)
}

/// Where one copy stands now.
pub struct CopyFate {
    pub number: i64,
    pub subject: String,
    pub recipient: String,
    /// None when another program removed the copy, which may have delivered it.
    pub state: Option<CopyState>,
    /// In seconds since 1970.
    pub since: i64,
}

/// The fate of the copies that a challenge was about: those that were held when it was written, or have come since.
pub fn since_challenge(db: &mut Db, challenge: &Challenge) -> Result<Vec<CopyFate>> {
    // Mail that drew no challenge counts only once it has been released, since someone else may have sent it.
    let sql = format!(
        "SELECT stash_id, coalesce(subject, ''), recipient, CASE WHEN actor <> $5 THEN state END,
                coalesce(extract(epoch FROM changed), 0)::bigint
         FROM (SELECT DISTINCT ON (stash_id, recipient) * FROM (
                   SELECT id, stash_id, subject, recipient, state, changed, actor, route, reason FROM stash_history
                   WHERE sender = $1 AND changed >= coalesce((SELECT created FROM challenge_refs WHERE ref = $2), '-infinity')
                   UNION ALL
                   SELECT NULL, stash_id, subject, recipient, state, arrived, '', route, reason FROM copies_for_history
                   WHERE sender = $1 AND stash_id = ANY (ARRAY(SELECT stash_id FROM stash_copies WHERE person = untagged($1)))
                     AND state = 'held'
               ) AS changes ORDER BY stash_id, recipient, id DESC NULLS FIRST) AS latest
         WHERE route IS NOT DISTINCT FROM $3 AND (reason = ANY ($4) OR state IN ('releasing', 'delivered', 'failed'))
         ORDER BY stash_id DESC, recipient DESC LIMIT {MOST_CHANGES}"
    );
    let reasons = HoldReason::names_where(|reason| reason.question().is_some());
    let arguments =
        args![&challenge.identity(), &challenge.reference, challenge.route.as_ref(), reasons, Cause::ANOTHER_PROGRAM];
    let fate = |row: &postgres::Row| CopyFate {
        number: row.get(0),
        subject: subject_in_words(row.get(1)),
        recipient: row.get(2),
        state: row.get::<_, Option<&str>>(3).and_then(CopyState::from_name),
        since: row.get(4),
    };
    Ok(db.query(&sql, arguments)?.iter().rev().map(fate).collect())
}

/// Forgets the changes that are older than this, except those of messages that are still in the stash.
pub fn forget_old(db: &mut Db, keep: Duration) -> Result<()> {
    let sql = "DELETE FROM stash_history h WHERE changed < clock_timestamp() - $1 * interval '1 s'
                 AND NOT EXISTS (SELECT FROM stash WHERE id = h.stash_id OFFSET 0)";
    db.execute(sql, args![keep]).map(drop)
}
