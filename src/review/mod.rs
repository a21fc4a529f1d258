//! Review: telling owners of the mail that no challenge covers, and doing what they say about it.

mod action;
mod allowance;
mod digest;
mod digest_text;
mod entry;
mod share;
pub mod token;
mod visit;

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::base::error::Result;
use crate::base::key::Key;
use crate::config::{self, Settings};
use crate::confirm::held::HeldMail;
use crate::confirm::{Owners, recipient_key};
use crate::store::digests::Scope;
use crate::store::{Db, Store, mailboxes};
pub use action::{Action, Done, Obstacle, Order};
pub use allowance::Allowance;
pub use entry::Shown;
#[cfg(any(test, feature = "fuzzing"))]
pub use visit::first_words;
pub use visit::{ENTRIES_A_PAGE, Visit};

#[derive(Clone)]
pub struct Review {
    settings: Arc<Settings>,
    own: config::review::Review,
    key: Key,
    store: Store,
    held: HeldMail,
}

impl Review {
    pub fn new(settings: &Arc<Settings>, key: &Key, store: &Store, held: HeldMail) -> Option<Review> {
        let own = settings.review.clone()?;
        Some(Review { settings: settings.clone(), own, key: key.clone(), store: store.clone(), held })
    }

    /// The owner of what nobody else owns.
    fn default_owner(&self) -> String {
        recipient_key(self.own.address.as_str())
    }

    /// From the database and not from memory, so that a former owner can do nothing from the moment that they are one.
    fn load_owners(&self, db: &mut Db) -> Result<Owners> {
        Owners::load(db, self.settings.limits.pattern_size)
    }

    /// A mailbox's owners, and the address that their rules are set for.
    fn ownership(&self, owners: &Owners, mailbox: &str) -> (Vec<String>, String) {
        let ownership = owners.of(&self.held.recipients.names(mailbox));
        let mut named: Vec<_> = ownership.owners.into_iter().map(String::from).collect();
        named.extend(named.is_empty().then(|| self.default_owner()));
        (named, ownership.name.unwrap_or(mailbox).to_owned())
    }

    /// For each owner who is wanted, their mailboxes that have mail held.
    fn mailboxes_by_owner(
        &self,
        db: &mut Db,
        owners: &Owners,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<BTreeMap<String, Vec<String>>> {
        let mut by_owner = BTreeMap::<_, Vec<_>>::new();
        mailboxes::each(db, |mailbox| {
            for owner in self.ownership(owners, mailbox).0.into_iter().filter(|owner| is_wanted(owner)) {
                by_owner.entry(owner).or_default().push(mailbox.to_owned());
            }
        })?;
        Ok(by_owner)
    }

    fn scope<'a>(&self, owner: &'a str, mailboxes: &'a [String]) -> Scope<'a> {
        Scope { owner, mailboxes, time_to_live: self.settings.time_to_live, includes_pending: self.own.include_pending }
    }
}
