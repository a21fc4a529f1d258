//! What follows from the relay's answers: done, to be tried again, or given up. The outbox and the log are told.

use std::time::Duration;

use log::Level;

use crate::base::error::Result;
use crate::base::named::{Named, named};
use crate::config::relay::Relay;
use crate::logging::{Line, counters};
use crate::mailer::Fate;
use crate::store::Db;
use crate::store::outbox::{self, Attempt, Item};

/// Each may have delivered a copy.
const MOST_UNKNOWN_OUTCOMES: i32 = 3;

named! {
    enum Status {
        Sent = "sent",
        Deferred = "deferred",
        Refused = "refused",
        GivenUp = "given_up",
    }
}

/// One second, doubling to five minutes.
pub fn back_off(earlier_failures: u32) -> Duration {
    Duration::from_secs(2u64.saturating_pow(earlier_failures).min(300))
}

/// Each recipient with their status and its cause.
fn statuses<'a>(item: &'a Item, fates: &[Fate], relay: &Relay) -> Vec<(&'a str, Status, String)> {
    // A challenge may have waited out a mute, so its first failure is never its last.
    let is_overdue = item.attempts > 0 && relay.give_up.is_some_and(|limit| item.age >= limit);
    let status = |fate: &Fate| match fate {
        Fate::Sent => (Status::Sent, String::new()),
        Fate::Refused(reply) => (Status::Refused, reply.clone()),
        Fate::Unknown(cause) if item.unknown_outcomes + 1 >= MOST_UNKNOWN_OUTCOMES => (
            Status::GivenUp,
            format!("{cause} after the final dot, {MOST_UNKNOWN_OUTCOMES} times; it may have been delivered"),
        ),
        Fate::Deferred(cause) | Fate::RecipientDeferred(cause) | Fate::Unknown(cause) => {
            (if is_overdue { Status::GivenUp } else { Status::Deferred }, cause.clone())
        }
    };
    let recipients = item.recipients.iter().map(String::as_str);
    recipients.zip(fates.iter().map(status)).map(|(to, (status, cause))| (to, status, cause)).collect()
}

pub fn record(db: &mut Db, item: &Item, fates: &[Fate], relay: &Relay, keeps_history: bool) -> Result<()> {
    let statuses = statuses(item, fates, relay);
    let with =
        |wanted| statuses.iter().filter(|(_, status, _)| *status == wanted).map(|(to, ..)| *to).collect::<Vec<_>>();
    let failures = statuses.iter().filter(|(_, status, _)| *status != Status::Sent);
    let attempt = Attempt {
        deferred: with(Status::Deferred),
        replies: failures.map(|(to, _, cause)| (*to, cause.as_str())).collect(),
        is_put_off_by_recipient: !fates.iter().any(|fate| matches!(fate, Fate::Deferred(_) | Fate::Unknown(_))),
        is_outcome_unknown: fates.iter().any(|fate| matches!(fate, Fate::Unknown(_))),
        is_given_up: !with(Status::GivenUp).is_empty(),
        retry_in: back_off(item.attempts.unsigned_abs()),
    };
    outbox::record_attempt(db, item, &attempt, keeps_history)
}

/// Whether some recipient will never get the mail. After an unknown outcome they may have got it already.
pub fn has_surely_failed(item: &Item, fates: &[Fate], relay: &Relay) -> bool {
    let is_known = item.unknown_outcomes == 0 && !fates.iter().any(|fate| matches!(fate, Fate::Unknown(_)));
    is_known
        && statuses(item, fates, relay).iter().any(|(_, status, _)| matches!(status, Status::Refused | Status::GivenUp))
}

pub fn report(item: &Item, fates: &[Fate], relay: &Relay) {
    for alike in statuses(item, fates, relay).chunk_by(|a, b| (a.1, &a.2) == (b.1, &b.2)) {
        let (_, status, cause) = &alike[0];
        counters::count(("outbox", status.name(), item.kind.name()));
        Line::about(&item.queue_id)
            .field("mail", item.kind)
            .field("status", status)
            .address("from", &item.sender)
            .addresses("to", alike.iter().map(|(to, ..)| *to))
            .optional("stash", item.stash_id)
            .optional("ref", item.reference.as_ref())
            .text("detail", cause)
            .log(match status {
                Status::Sent => Level::Info,
                Status::Deferred => Level::Warn,
                Status::Refused | Status::GivenUp => Level::Error,
            });
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn retries_double_from_a_second_to_five_minutes() {
        assert_eq!([0, 1, 8, 9, 4000].map(|failures| super::back_off(failures).as_secs()), [1, 2, 256, 300, 300]);
    }
}
