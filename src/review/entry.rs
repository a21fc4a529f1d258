//! A held message in an owner's words.

use super::Action;
use crate::base::clock;
use crate::store::digests::{Cause, Entry};

/// `sender`, `subject` and `route` are a stranger's text.
pub struct Shown {
    pub id: i64,
    /// Empty for the null sender.
    pub sender: String,
    pub subject: String,
    /// The reader's own, and nobody else's.
    pub recipients: Vec<String>,
    pub time: String,
    pub why: &'static str,
    pub route: Option<String>,
    pub actions: Vec<Action>,
}

impl Shown {
    /// `mailboxes` are the reader's.
    pub fn of(entry: &Entry, mailboxes: &[String]) -> Shown {
        let held = &entry.held;
        let mut recipients: Vec<_> =
            held.mailboxes.iter().filter(|mailbox| mailboxes.contains(mailbox)).cloned().collect();
        recipients.sort();
        recipients.dedup();
        Shown {
            id: held.id,
            sender: held.sender.clone(),
            subject: entry.subject.clone(),
            recipients,
            time: clock::to_the_minute(entry.arrived),
            why: in_words(entry.cause),
            route: held.route.clone(),
            actions: Action::offered_for(held),
        }
    }
}

pub fn in_words(cause: Cause) -> &'static str {
    match cause {
        Cause::Failed => "It was released, but could not be delivered.",
        Cause::Mixed => "It also went to someone whose rules differ.",
        Cause::Unasked => "Our request to confirm did not reach the sender.",
        Cause::Automatic => "A program sent it, so nobody could be asked to confirm.",
        Cause::NewRoute => "The sender is known, but it came a new way and may be forged.",
        Cause::Unverified => "We could not tell whether the sender's address is real.",
        Cause::Pending => "The sender has been asked to confirm, and has not yet.",
        Cause::Forged => "The sender's address is probably forged.",
        Cause::Spam => "The spam filter marked it.",
        Cause::Rejected => "The sender is blocked at this address.",
    }
}
