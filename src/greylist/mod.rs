//! Greylisting: the first attempt from a network, a sender and a recipient is told to come back later.

mod decision;
mod key;
mod memory;
pub mod operations;
mod whitelist;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use crate::base::clock;
use crate::base::error::Result;
use crate::config::{Settings, greylist};
use crate::mail::Address;
use crate::policy::fill;
use crate::store::Store;
use crate::store::greylist::{Details, Key};
pub use decision::{Decision, Reason};
pub use memory::Memory;
pub use whitelist::Whitelist;

/// Of a name as it is kept for people to read. The key covers all of it.
const LONGEST_NAME: usize = 255;

pub struct Greylist {
    settings: Arc<Settings>,
    store: Store,
    memory: Arc<Memory>,
    clients: Whitelist,
    recipients: Whitelist,
}

pub struct Attempt<'a> {
    pub client: IpAddr,
    pub sender: &'a Address,
    pub recipient: &'a Address,
    /// A domain that vouches for the client, and stands in for its network.
    pub proven_domain: Option<&'a str>,
    /// Whether another recipient of the message has passed.
    pub has_passed: bool,
}

/// A decision that has changed nothing yet.
pub struct Judgement {
    pub decision: Decision,
    /// Of the triplet and of the client.
    keys: [Key; 2],
    names: [[String; 4]; 2],
}

impl Greylist {
    /// Reads the whitelist files, unless no listener greylists.
    pub fn new(settings: Arc<Settings>, store: Store, memory: Arc<Memory>) -> Result<Greylist> {
        let (clients, recipients) = match &settings.policy {
            policy if policy.may_greylist() => {
                (Whitelist::of_clients(&policy.greylist)?, Whitelist::of_recipients(&policy.greylist)?)
            }
            _ => Default::default(),
        };
        clients.complaints.iter().chain(&recipients.complaints).for_each(|complaint| log::warn!("{complaint}"));
        Ok(Greylist { settings, store, memory, clients, recipients })
    }

    fn settings(&self) -> &greylist::Greylist {
        &self.settings.policy.greylist
    }

    pub fn whitelisted(&self, client: IpAddr, client_name: &str, recipient: &Address) -> Option<Reason> {
        if self.clients.has_client(&client_name.to_lowercase(), client) {
            return Some(Reason::ClientWhitelisted);
        }
        self.recipients.has_recipient(recipient.folded()).then_some(Reason::RecipientWhitelisted)
    }

    pub fn judge(&self, attempt: &Attempt) -> Result<Judgement> {
        let settings = self.settings();
        let (source, network) = match (attempt.proven_domain, key::network(attempt.client, settings)) {
            (Some(domain), network) => (domain.to_owned(), network),
            (None, network) => (network, String::new()),
        };
        let (sender, recipient, client) =
            (key::sender(attempt.sender, settings), attempt.recipient.folded(), attempt.client.to_string());
        let keys = [key::of(&[&source, &sender, recipient]), key::of(&[&client])];
        let [triplet, tally] = self.memory.get(keys, &self.store, settings)?;
        let decide = |triplet| decision::decide(triplet, tally, !attempt.has_passed, clock::now() as u32, settings);
        let mut decision = decide(triplet);
        // The triplet may be known by its network, from a time when SPF was not checked or did not pass.
        if decision.defers() && !network.is_empty() {
            let by_network = [key::of(&[&network, &sender, recipient]), keys[1]];
            let earlier = decide(self.memory.get(by_network, &self.store, settings)?[0]);
            decision = if earlier.defers() { decision } else { earlier };
        }
        let names =
            [[source, sender, recipient.into(), network], [client, String::new(), String::new(), String::new()]];
        Ok(Judgement { decision, keys, names })
    }

    /// In a dry run only memory learns of it.
    pub fn remember(&self, Judgement { decision, keys, names }: Judgement) -> Result<()> {
        for ((key, mut names), entry) in keys.into_iter().zip(names).zip([decision.triplet, decision.client]) {
            let Some(entry) = entry else { continue };
            for name in &mut names {
                name.truncate(if self.settings().privacy { 0 } else { name.floor_char_boundary(LONGEST_NAME) });
                name.shrink_to(LONGEST_NAME);
            }
            if !self.settings.dry_run {
                let micros = UNIX_EPOCH.elapsed().unwrap_or_default().subsec_micros();
                self.memory.write_later(key, entry, Details { names, micros }, &self.store)?;
            }
            self.memory.note(key, entry, self.settings());
        }
        Ok(())
    }

    /// The action that turns an attempt away. Some versions of Exchange give up on Postfix's default, 4.7.1.
    pub fn deferral(&self, seconds_left: u32, recipient: &Address) -> String {
        let greylist::Greylist { action, text, .. } = self.settings();
        let has_code = text.starts_with(|c: char| c.is_ascii_digit()) || action.contains(" 4.");
        let text = fill(text, &[("%s", &seconds_left.to_string()), ("%r", recipient.domain())]);
        [action.as_str(), if has_code { " " } else { " 4.2.0 " }, &text].concat()
    }

    pub fn header(&self, seconds_waited: u32) -> Option<String> {
        let (waited, date) = (seconds_waited.to_string(), clock::rfc5322(clock::now()));
        let values = [
            ("%t", &*waited),
            ("%v", env!("CARGO_PKG_VERSION")),
            ("%h", &self.settings.policy.hostname),
            ("%d", &date),
        ];
        Some(fill(self.settings().header.as_ref()?, &values))
    }
}
