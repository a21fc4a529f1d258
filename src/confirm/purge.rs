//! Housekeeping: giving challenges up, and deleting held mail that nobody came for.

use std::collections::HashMap;
use std::time::Duration;

use log::Level;

use super::held::HeldMail;
use crate::base::error::Result;
use crate::base::named::Named;
use crate::config::Settings;
use crate::logging::{Line, counters};
use crate::store::copies::{self, Cause, Change, Cursor, HeldCopy, HoldState, Id, Transition};
use crate::store::outbox::MailKind;
use crate::store::purge::{self, ForReview};
use crate::store::{Db, Record, challenges, digests, history, sent_ids};

pub struct Purged {
    pub messages: u64,
    pub senders: usize,
}

/// `time_to_live` stands in for the setting, and for `review.keep`. `progress` is told how many messages have gone so far.
pub fn run(
    db: &mut Db,
    settings: &Settings,
    held: &HeldMail,
    time_to_live: Option<Duration>,
    dry_run: bool,
    mut progress: impl FnMut(u64),
) -> Result<Purged> {
    let review = settings.review.as_ref().filter(|_| time_to_live.is_none());
    let review = review.map(|review| ForReview { keep: review.keep, includes_pending: review.include_pending });
    let time_to_live = time_to_live.unwrap_or(settings.time_to_live);
    let mut work = |db: &mut Db| {
        give_up_challenges(db, settings, !dry_run)?;
        let mut messages = 0;
        let mut cursor = Cursor::START;
        while let Some(purged) = purge_next_batch(db, held, &mut cursor, time_to_live, review)? {
            purged.iter().filter(|_| !dry_run).for_each(log_purged);
            messages += purged.len() as u64;
            progress(messages);
        }
        sent_ids::forget_old(db)?;
        digests::forget_old(db, settings.review.as_ref().map(|review| review.keep).unwrap_or_default())?;
        let senders = purge::expire_senders(db, time_to_live, dry_run)?;
        history::forget_old(db, settings.keep_history.unwrap_or_default())?;
        settings.keep_expired.map_or(Ok(()), |after| purge::delete_expired_senders(db, after))?;
        purge::delete_leftovers(db, time_to_live).map(|()| Purged { messages, senders })
    };
    if dry_run { db.attempt(true, work) } else { work(db) }
}

/// The copies of one message that were purged.
struct PurgedMessage {
    id: Id,
    /// Has the `queue_id` and the `sender`.
    record: Record,
    copies: Vec<HeldCopy>,
}

/// Judges a batch of held mail once more, and then purges what has had its time and does not pass. None at the end.
///
/// Mail that is too young to go is judged too. With no daemon running, nobody else would release it.
fn purge_next_batch(
    db: &mut Db,
    held: &HeldMail,
    cursor: &mut Cursor,
    time_to_live: Duration,
    review: Option<ForReview>,
) -> Result<Option<Vec<PurgedMessage>>> {
    let purge_batch = |db: &mut Db| {
        let Some(batch) = cursor.next(db)? else { return Ok(None) };
        // The rules are read after the locks are taken, so a sender who has just confirmed is seen to have.
        let due = purge::lock_due(db, &batch, time_to_live, review)?;
        let mut due: HashMap<_, _> = due.into_iter().map(|record| (record["id"].as_i64(), record)).collect();
        let mut purged = Vec::new();
        let mut kept = Vec::new();
        for assessment in held.assess(db, &batch)? {
            let id = assessment.message.id;
            match due.remove(&Some(id.number)).filter(|_| assessment.releases().next().is_none()) {
                Some(record) => {
                    let copies = assessment.message.copies.into_iter().filter(|copy| copy.state == HoldState::Held);
                    purged.push(PurgedMessage { id, record, copies: copies.collect() });
                }
                None => kept.push(assessment),
            }
        }
        let changes = purged.iter().flat_map(|message| message.copies.iter().map(|copy| purging(message.id, copy)));
        copies::change(db, &changes.collect::<Vec<_>>(), Transition::Purge, held.keeps_history())?;
        Ok(Some((purged, kept)))
    };
    let Some((purged, kept)) = db.by_index(purge_batch)? else { return Ok(None) };
    held.judge_those_with_changes(db, &kept).map(|_| Some(purged))
}

fn purging(id: Id, copy: &HeldCopy) -> Change {
    let why = if copy.is_refused { "a rule refuses it, and its time was up" } else { "its time was up" };
    Change { id, place: copy.place, cause: Cause::new(why, Cause::POSTCONFIRM) }
}

fn log_purged(message: &PurgedMessage) {
    let text = |key: &str| message.record[key].as_str().unwrap_or_default();
    let reason = message.copies.iter().min_by_key(|copy| copy.is_refused).and_then(|copy| copy.reason);
    Line::about(text("queue_id"))
        .field("event", "purged")
        .text("detail", reason.map_or("", Named::name))
        .address("from", text("sender"))
        .addresses("to", message.copies.iter().map(|copy| copy.recipient.as_str()))
        .field("stash", message.id)
        .log(Level::Info);
}

/// For those that a rate or a dead relay has kept from being tried. The courier gives up the others.
pub fn give_up_challenges(db: &mut Db, settings: &Settings, is_logged: bool) -> Result<()> {
    let Some(after) = settings.relay.give_up else { return Ok(()) };
    while let given_up @ [_, ..] = &challenges::give_up(db, after)?[..] {
        for [queue_id, sender, reference] in given_up.iter().filter(|_| is_logged) {
            counters::count(("outbox", "given_up", "challenge"));
            let line = Line::about(queue_id).field("mail", MailKind::Challenge).field("status", "given_up");
            line.address("to", sender).field("ref", reference).log(Level::Info);
        }
    }
    Ok(())
}
