//! Whose held mail a daemon has yet to judge again.
//!
//! The backlog is in memory only. A daemon that starts judges all held mail, and so does the purge, so a crash loses
//! nothing.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::base::sync::{Bell, Mutex};
use crate::mail::{Address, identity};
use crate::store::list_rules;

/// Beyond this many people, it takes less memory to look at all mail.
const MOST_PEOPLE: usize = 50_000;

/// The people whose held mail a change of rules may bear on.
#[derive(Default)]
pub struct Affected {
    pub everyone: bool,
    /// Identities without their tags, since a rule for an address is also one for its tagged forms. A list
    /// counts as a person, under `list_rules::key`.
    pub people: BTreeSet<String>,
}

impl Affected {
    pub fn everyone() -> Affected {
        Affected { everyone: true, people: BTreeSet::new() }
    }

    pub fn people<S: AsRef<str>>(identities: impl IntoIterator<Item = S>) -> Affected {
        let people = identities.into_iter().map(|identity| identity::without_tag(identity.as_ref()).into_owned());
        Affected { everyone: false, people: people.collect() }
    }

    pub fn lists<S: AsRef<str>>(ids: impl IntoIterator<Item = S>) -> Affected {
        Affected::people(ids.into_iter().map(|id| list_rules::key(id.as_ref())))
    }

    /// By rules for these addresses or patterns, as an operator wrote them.
    pub fn by_rules_for<S: AsRef<str>>(texts: &[S], are_patterns: bool) -> Affected {
        let identity = |text: &S| Address::however_written(text.as_ref()).identity().into_owned();
        if are_patterns { Affected::everyone() } else { Affected::people(texts.iter().map(identity)) }
    }

    pub fn add(&mut self, other: Affected) {
        self.everyone |= other.everyone;
        self.people.extend(other.people);
        if self.people.len() > MOST_PEOPLE {
            *self = Affected::everyone();
        }
    }

    pub fn is_empty(&self) -> bool {
        !self.everyone && self.people.is_empty()
    }
}

#[derive(Default)]
pub struct Backlog {
    affected: Mutex<Affected>,
    changes: AtomicU64,
    pub bell: Bell,
}

impl Backlog {
    pub fn add(&self, affected: Affected) {
        self.affected.lock().add(affected);
        self.bell.ring();
    }

    /// For a change of rules that memory has just taken in.
    pub fn add_change(&self, affected: Affected) {
        self.changes.fetch_add(1, SeqCst);
        self.add(affected);
    }

    /// How many changes of rules there have been. If this count moves while a message is arriving, the message may be
    /// held on old rules, and too late for the judging that the change set off.
    pub fn changes(&self) -> u64 {
        self.changes.load(SeqCst)
    }

    pub fn take(&self) -> Affected {
        std::mem::take(&mut *self.affected.lock())
    }
}
