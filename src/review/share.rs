//! One owner's share of a held message: the copies for their mailboxes.

use crate::confirm::held::stored_facts::StoredFacts;
use crate::mail::identity;
use crate::reason::HoldReason;
use crate::store::copies::{HeldCopy, HoldState, Message};

pub struct Share<'a> {
    /// There is at least one.
    pub copies: Vec<&'a HeldCopy>,
    pub stored_facts: Option<&'a str>,
}

impl<'a> Share<'a> {
    /// The copies that `is_theirs` picks, less those that are on their way. None when there are none.
    pub fn of(message: &'a Message, is_theirs: impl Fn(&HeldCopy) -> bool) -> Option<Share<'a>> {
        let copies = message.copies.iter().filter(|copy| copy.state != HoldState::Releasing && is_theirs(copy));
        Some(Share { copies: copies.collect(), stored_facts: message.stored_facts.as_deref() })
            .filter(|share| !share.copies.is_empty())
    }

    /// Whom the message is held under.
    pub fn sender(&self) -> &'a str {
        &self.copies[0].sender
    }

    pub fn route(&self) -> Option<&'a str> {
        self.copies[0].route.as_deref()
    }

    /// Recipients whose rules differ can have their copies held under different people.
    pub fn has_one_sender(&self) -> bool {
        self.copies.iter().all(|copy| copy.sender == self.sender() && copy.route.as_deref() == self.route())
    }

    pub fn may_be_forged(&self) -> bool {
        self.copies.iter().any(|copy| copy.reason.is_some_and(HoldReason::may_be_forged))
    }

    /// Whether the address that it is held under also brings other people's mail: a list's or a forwarding address.
    pub fn is_under_carrier(&self) -> bool {
        let is_lists = |facts: StoredFacts| {
            facts.list.is_some() && facts.sender == self.sender() && facts.sole_author.as_ref() != Some(&facts.sender)
        };
        identity::is_forwarding(self.sender())
            || self.stored_facts.and_then(StoredFacts::from_json).is_some_and(is_lists)
    }

    pub fn has_failed(&self) -> bool {
        self.copies.iter().any(|copy| copy.state == HoldState::Failed)
    }

    /// In order, and each once.
    pub fn mailboxes(&self) -> Vec<&'a str> {
        let mut mailboxes: Vec<_> = self.copies.iter().filter_map(|copy| copy.mailbox.as_deref()).collect();
        mailboxes.sort();
        mailboxes.dedup();
        mailboxes
    }
}
