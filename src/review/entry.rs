//! A held message in an owner's words.

use super::Action;
use super::share::Share;
use crate::base::clock;
use crate::store::digests::Entry;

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
    /// `mailboxes` are the reader's. None when their copies have just gone.
    pub fn of(entry: &Entry, mailboxes: &[String]) -> Option<Shown> {
        let is_theirs = |mailbox: &String| mailboxes.contains(mailbox);
        let share = Share::of(&entry.message, |copy| !copy.is_refused && copy.mailbox.as_ref().is_some_and(is_theirs))?;
        Some(Shown {
            id: entry.message.id.number,
            sender: share.sender().into(),
            subject: entry.subject.clone(),
            recipients: share.mailboxes().into_iter().map(String::from).collect(),
            time: clock::to_the_minute(entry.arrived),
            why: entry.cause.in_words(),
            route: share.route().map(String::from),
            actions: Action::offered_for(&share),
        })
    }
}
