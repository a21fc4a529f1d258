//! Who looks after the mail that is held for each address.

use std::collections::{BTreeSet, HashMap};

use super::recipient_rules::key;
use crate::base::error::Result;
use crate::base::pattern::PatternSet;
use crate::store::{Db, owners};

#[derive(Default)]
pub struct Owners {
    exact: HashMap<String, Vec<String>>,
    patterns: PatternSet<String>,
}

/// A mailbox's owners.
pub struct Ownership<'a> {
    /// Folded. Empty when none has been named.
    pub owners: BTreeSet<&'a str>,
    /// The name of the mailbox under which they own it, when that is not by a pattern.
    pub name: Option<&'a str>,
}

impl Owners {
    pub fn load(db: &mut Db, longest_pattern: usize) -> Result<Owners> {
        let (mut exact, mut patterns) = (HashMap::<_, Vec<_>>::new(), Vec::new());
        for entry in owners::all(db)? {
            match entry.is_pattern {
                true => patterns.push((entry.recipient, key(&entry.owner))),
                false => exact.entry(key(&entry.recipient)).or_default().push(key(&entry.owner)),
            }
        }
        Ok(Owners { exact, patterns: PatternSet::new(patterns, longest_pattern, "recipient_owners") })
    }

    pub fn has_exact(&self, address: &str) -> bool {
        self.exact.contains_key(address)
    }

    /// The owners of the first name that has any of its own, or else those of every pattern that matches a name.
    pub fn of(&self, names: &[String]) -> Ownership<'_> {
        if let Some((name, owners)) = names.iter().find_map(|name| self.exact.get_key_value(name)) {
            return Ownership { owners: owners.iter().map(String::as_str).collect(), name: Some(name) };
        }
        let matching = names.iter().flat_map(|name| self.patterns.matching(name));
        Ownership { owners: matching.map(|(_, owner)| owner.as_str()).collect(), name: None }
    }

    pub fn includes(&self, owner: &str) -> bool {
        self.exact.values().flatten().chain(self.patterns.values()).any(|other| other == owner)
    }
}
