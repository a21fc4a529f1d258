//! Housekeeping: giving challenges up, and deleting held mail that nobody came for.

use std::time::Duration;

use log::Level;

use super::{Scoping, operations};
use crate::base::error::Result;
use crate::config::Settings;
use crate::logging::{Line, counters};
use crate::store::outbox::MailKind;
use crate::store::purge::{self, ForReview};
use crate::store::{Db, Record, challenges, digests, sent_ids};

pub struct Purged {
    pub messages: u64,
    pub senders: usize,
}

/// `time_to_live` stands in for the setting, and for `review.keep`. `progress` is told how many messages have gone so far.
pub fn run(
    db: &mut Db,
    settings: &Settings,
    time_to_live: Option<Duration>,
    dry_run: bool,
    mut progress: impl FnMut(u64),
) -> Result<Purged> {
    let review = settings.review.as_ref().filter(|_| time_to_live.is_none());
    let review = review.map(|review| ForReview { keep: review.keep, includes_pending: review.include_pending });
    let time_to_live = time_to_live.unwrap_or(settings.time_to_live);
    let mut work = |db: &mut Db| {
        // With no daemon running, an accepted sender's mail would still look unanswered.
        operations::release_all_accepted(db, &settings.limits)?;
        Scoping::load(db, settings)?.release_accepted(db, None)?;
        give_up_challenges(db, settings, !dry_run)?;
        let mut messages = 0;
        purge::delete_old_mail(db, time_to_live, review, |message| {
            if !dry_run {
                log_purged(message);
            }
            messages += 1;
            progress(messages);
        })?;
        sent_ids::forget_old(db)?;
        digests::forget_old(db, settings.review.as_ref().map(|review| review.keep).unwrap_or_default())?;
        let senders = purge::expire_senders(db, dry_run)?;
        settings.keep_expired.map_or(Ok(()), |after| purge::delete_expired_senders(db, after))?;
        purge::delete_leftovers(db, time_to_live).map(|()| Purged { messages, senders })
    };
    if dry_run { db.attempt(true, work) } else { work(db) }
}

fn log_purged(message: &Record) {
    let text = |key: &str| message[key].as_str().unwrap_or_default();
    let recipients: Vec<_> =
        message["recipients"].as_array().into_iter().flatten().filter_map(Record::as_str).collect();
    Line::about(text("queue_id"))
        .field("event", "purged")
        .text("detail", text("reason"))
        .address("from", text("sender"))
        .addresses("to", recipients.into_iter())
        .field("stash", text("id"))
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
