//! Which of the rules for a mailing list is the one for a message.

use std::collections::HashMap;

use super::recipient_rules::key;
use crate::mail::domain;
use crate::store::list_rules::{Entry, ListMail};
use crate::store::senders::State;

/// What a message shows of the list that sent it.
#[derive(Clone, Copy)]
pub struct ListClaim<'a> {
    pub id: &'a str,
    pub route: Option<&'a str>,
    /// The envelope sender's domain. None for mail that may be forged.
    pub unproved_domain: Option<&'a str>,
}

impl ListClaim<'_> {
    fn satisfies(&self, mail: &ListMail) -> bool {
        match mail.is_proved {
            true => self.route == Some(&mail.route),
            false => self.unproved_domain.and_then(domain::plain).as_ref() == Some(&mail.route),
        }
    }
}

/// What the decision needs to know of a list's rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListRule {
    pub is_accepted: bool,
    pub is_proved: bool,
    pub is_for_one_recipient: bool,
}

impl From<&Entry> for ListRule {
    fn from(entry: &Entry) -> ListRule {
        ListRule {
            is_accepted: entry.state == State::Accept,
            is_proved: entry.mail.is_proved,
            is_for_one_recipient: entry.recipient.is_some(),
        }
    }
}

/// By the list's id.
#[derive(Default)]
pub struct ListRules(HashMap<String, Vec<Entry>>);

impl ListRules {
    pub fn new(entries: Vec<Entry>) -> ListRules {
        let mut rules = ListRules::default();
        for entry in entries {
            rules.0.entry(entry.mail.id.clone()).or_default().push(entry);
        }
        rules
    }

    pub fn knows(&self, id: &str) -> bool {
        self.0.contains_key(id)
    }

    /// The rule for the mailbox with these names. One that discards comes before one that accepts.
    pub fn at(&self, claim: ListClaim, names: &[String]) -> Option<&Entry> {
        let is_for_mailbox = |entry: &&Entry| entry.recipient.as_ref().is_none_or(|name| names.contains(&key(name)));
        let entries = self.0.get(claim.id)?.iter().filter(|entry| claim.satisfies(&entry.mail));
        entries
            .filter(is_for_mailbox)
            .max_by_key(|entry| (entry.state, entry.mail.is_proved, entry.recipient.is_none()))
    }
}
