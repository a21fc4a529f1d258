//! A set of rules for recipients, ready to be asked.

use std::collections::HashMap;
use std::sync::Arc;

use crate::base::pattern::PatternSet;
use crate::mail::{Address, address, domain};
use crate::store::list_sources::SOURCE_START;
use crate::store::recipients::Entry;

#[derive(Default)]
pub struct Rules {
    exact: HashMap<String, Arc<Entry>>,
    patterns: PatternSet<Arc<Entry>>,
}

impl Rules {
    pub fn new(mut entries: Vec<Entry>, longest_pattern: usize, origin: &str) -> Rules {
        // Of two spellings of one address, the map keeps the later: the stronger action.
        entries.sort_by_key(|entry| entry.action);
        let (patterns, exact): (Vec<_>, Vec<_>) = entries.into_iter().map(Arc::new).partition(|entry| entry.is_pattern);
        Rules {
            exact: exact.into_iter().map(|entry| (key(&entry.recipient), entry)).collect(),
            patterns: PatternSet::new(
                patterns.into_iter().map(|entry| (entry.recipient.clone(), entry)),
                longest_pattern,
                origin,
            ),
        }
    }

    /// `address` is folded, with its domain in punycode.
    pub fn exact(&self, address: &str) -> Option<Arc<Entry>> {
        self.exact.get(address).cloned()
    }

    /// Whether a list manager has this as one of its own addresses.
    pub fn is_list_managers(&self, address: &str) -> bool {
        let mut entries =
            self.exact.get(address).into_iter().chain(self.patterns.matching(address).map(|(_, entry)| entry));
        entries.any(|entry| entry.source.starts_with(SOURCE_START))
    }

    pub fn pattern(&self, address: &str) -> Option<Arc<Entry>> {
        self.patterns.matching(address).map(|(_, entry)| entry).max_by_key(|entry| entry.action).cloned()
    }
}

/// Folded, with its domain in punycode.
pub fn key(recipient: &str) -> String {
    let address = Address::new(recipient);
    let (local, domain) = address::split(address.folded());
    domain::canonical(domain).map_or_else(|| address.folded().to_owned(), |domain| format!("{local}@{domain}"))
}
