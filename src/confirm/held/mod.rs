//! Held mail: judging it again when rules change, and releasing or deleting it on an order.
//!
//! This finds the mail, reads the rules and stores the result. The deciding is done by the function that judges new
//! mail. That function belongs to the layer above, which hands it down as a `Decider`.

mod again;
mod backlog;
mod orders;
mod rulebook;
pub mod stored_facts;

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use super::Recipients;
use super::recipient_rules::key;
use crate::base::error::Result;
use crate::config::Settings;
use crate::mail::Address;
use crate::store::copies::{self, Batch, Cause, HeldCopy, Message};
use crate::store::{Db, mailboxes};
pub use again::Judged;
pub use backlog::{Affected, Backlog};
pub use orders::Deed;
use rulebook::PatternCache;
pub use rulebook::{Rulebook, Trust};
use stored_facts::StoredFacts;

/// A message in the stash. Each of its copies has a mailbox, and says whether that is protected.
pub struct HeldMessage {
    pub id: copies::Id,
    /// The envelope sender's identity, when the message is held under its author.
    pub other_sender: Option<String>,
    /// None for mail that an older release or another program stored.
    pub facts: Option<StoredFacts>,
    pub copies: Vec<HeldCopy>,
}

impl HeldMessage {
    /// The identities of everyone whom it is from, and the key of its list. One may come twice.
    pub fn people(&self) -> impl Iterator<Item = Cow<'_, str>> {
        let held_under = self.copies.iter().map(|copy| copy.sender.as_str());
        held_under
            .chain(self.other_sender.as_deref())
            .map(Cow::from)
            .chain(self.facts.iter().flat_map(StoredFacts::people))
    }
}

/// Why a message is being looked at.
pub enum Occasion<'a> {
    /// A rule may have changed.
    Rules(&'a Rulebook),
    /// An operator or an owner has said Release, for the copies at these places.
    Release(&'a [i32], &'a Cause),
}

/// What is to become of one copy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Prospect {
    Release(Cause),
    /// It stays, and no owner is shown it.
    Refused,
    /// It was held for a confirmation, but now counts as forged. No answer can release it, so its owners must see it.
    Forged,
    Stays,
}

/// Gives a prospect for each of a message's copies.
pub type Decider = fn(&HeldMessage, Occasion) -> Vec<Prospect>;

#[derive(Clone)]
pub struct HeldMail {
    settings: Arc<Settings>,
    pub recipients: Arc<Recipients>,
    patterns: Arc<PatternCache>,
    decider: Decider,
}

impl HeldMail {
    pub fn new(settings: Arc<Settings>, recipients: Arc<Recipients>, decider: Decider) -> HeldMail {
        HeldMail { settings, recipients, patterns: Arc::default(), decider }
    }

    /// Completes the copies that an older release or another program has stored.
    pub fn assign_mailboxes(&self, db: &mut Db) -> Result<()> {
        mailboxes::assign_missing(db, |typed| self.mailbox_of(typed))
    }

    /// The address that a recipient stands for, and whether it is protected.
    fn mailbox_of(&self, typed: &str) -> Result<(String, bool)> {
        let rule = self.recipients.rule(&Address::new(typed))?.filter(|rule| rule.protects());
        Ok(rule.map_or((key(typed), false), |rule| (rule.address, true)))
    }

    pub(super) fn read(&self, db: &mut Db, batch: &Batch) -> Result<Vec<HeldMessage>> {
        let mut messages = copies::read(db, batch.imported, &batch.numbers)?;
        let mut mailboxes = HashMap::new();
        let all_copies = messages.iter_mut().flat_map(|message| &mut message.copies);
        for copy in all_copies.filter(|copy| copy.is_protected.is_none()) {
            if !mailboxes.contains_key(&copy.recipient) {
                mailboxes.insert(copy.recipient.clone(), self.mailbox_of(&copy.recipient)?);
            }
            let (mailbox, is_protected) = &mailboxes[&copy.recipient];
            copy.mailbox.get_or_insert_with(|| mailbox.clone());
            copy.is_protected = Some(*is_protected);
        }
        let with_facts = |Message { id, other_sender, stored_facts, copies }| HeldMessage {
            id,
            other_sender,
            facts: stored_facts.as_deref().and_then(StoredFacts::from_json),
            copies,
        };
        Ok(messages.into_iter().map(with_facts).collect())
    }

    pub(super) fn keeps_history(&self) -> bool {
        self.settings.keep_history.is_some()
    }
}
