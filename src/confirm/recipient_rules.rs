//! A set of rules for recipients, ready to be asked.

use std::collections::HashMap;
use std::sync::Arc;

use crate::base::pattern::PatternSet;
use crate::base::sync::RwLock;
use crate::mail::{Address, domain, spelling};
use crate::store::list_sources::SOURCE_START;
use crate::store::recipients::Entry;

/// Bounds what a spammer's made-up recipients can take of memory.
const MOST_REMEMBERED: usize = 4000;
const LONGEST_REMEMBERED: usize = 100;

#[derive(Default)]
pub struct Rules {
    exact: HashMap<String, Arc<Entry>>,
    patterns: PatternSet<Arc<Entry>>,
    /// What the patterns said of recent addresses. Most of a site's mail is for the same few.
    remembered: RwLock<HashMap<Box<str>, Option<Arc<Entry>>>>,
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
            remembered: RwLock::default(),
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
        if let Some(answer) = self.remembered.read().get(address) {
            return answer.clone();
        }
        let answer = self.patterns.matching(address).map(|(_, entry)| entry).max_by_key(|entry| entry.action).cloned();
        if address.len() <= LONGEST_REMEMBERED {
            let mut remembered = self.remembered.write();
            if remembered.len() >= MOST_REMEMBERED {
                remembered.clear();
            }
            remembered.insert(address.into(), answer.clone());
        }
        answer
    }
}

/// Folded, with its domain in punycode.
pub fn key(recipient: &str) -> String {
    let address = Address::new(recipient);
    let (local, domain) = spelling::split(address.folded());
    domain::canonical(domain).map_or_else(|| address.folded().to_owned(), |domain| format!("{local}@{domain}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::recipients::Action;

    #[test]
    fn made_up_recipients_do_not_fill_memory_or_change_answers() {
        let entry =
            Entry { recipient: "a.*@x".into(), action: Action::Challenge, is_pattern: true, source: String::new() };
        let rules = Rules::new(vec![entry], 255, "test");
        for number in (0..3 * MOST_REMEMBERED).map(|step| step / 2) {
            assert!(
                rules.pattern(&format!("a{number}@x")).is_some() && rules.pattern(&format!("b{number}@x")).is_none()
            );
            assert!(rules.remembered.read().len() <= MOST_REMEMBERED);
        }
    }
}
