//! A held message in an owner's words.

use super::share::Share;
use super::{Action, Allowance};
use crate::base::clock;
use crate::store::digests::Entry;

/// `sender`, `subject` and `allowance` hold a stranger's text.
pub struct Shown {
    pub id: i64,
    /// Empty for the null sender.
    pub sender: String,
    pub subject: String,
    /// The reader's own, and nobody else's.
    pub recipients: Vec<String>,
    pub time: String,
    pub why: &'static str,
    /// What Allow would do, unless that is simply to accept `sender`.
    pub allowance: Option<Allowance>,
    pub actions: Vec<Action>,
}

impl Shown {
    /// `mailboxes` are the reader's. None when their copies have just gone.
    pub fn of(entry: &Entry, mailboxes: &[String]) -> Option<Shown> {
        let is_theirs = |mailbox: &String| mailboxes.contains(mailbox);
        let share = Share::of(&entry.message, |copy| !copy.is_refused && copy.mailbox.as_ref().is_some_and(is_theirs))?;
        let actions = Action::offered_for(&share);
        let plain = Allowance::Sender { identity: share.sender().into(), route: None };
        Some(Shown {
            id: entry.message.id.number,
            sender: share.sender().into(),
            subject: entry.subject.clone(),
            recipients: share.mailboxes().into_iter().map(String::from).collect(),
            time: clock::to_the_minute(entry.arrived),
            why: entry.cause.in_words(),
            allowance: Allowance::of(&share).filter(|it| actions.contains(&Action::Allow) && *it != plain),
            actions,
        })
    }
}
