//! Rules for one recipient, in memory.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use super::memo::Memo;
use super::recipient_rules::key;
use crate::base::error::Result;
use crate::base::pattern::PatternSet;
use crate::base::sync::RwLock;
use crate::mail::identity;
use crate::store::Db;
use crate::store::changes::Change;
use crate::store::list_sources::SOURCE_START;
use crate::store::scoped_rules::{self, Entry};
use crate::store::senders::State;

/// What a recipient's own rules say of a sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scoped {
    pub state: State,
    /// They are accepted by the route that the message came by.
    pub knows_route: bool,
    /// No rule here names their address; only a pattern matches it.
    pub is_by_pattern: bool,
}

/// Names are kept as secret hashes, since a list server has a rule for every membership.
#[derive(Clone, Copy, Hash)]
struct Rule {
    recipient: u64,
    route: u64,
    state: State,
    /// It is a list manager's, and gives way to any other.
    is_membership: bool,
}

impl Rule {
    fn of(entry: &Entry, secret: &RandomState) -> Rule {
        Rule {
            recipient: secret.hash_one(key(&entry.recipient)),
            route: secret.hash_one(entry.route.as_deref()),
            state: entry.state,
            is_membership: entry.source.starts_with(SOURCE_START),
        }
    }
}

#[derive(Default)]
pub struct ScopedRules {
    secret: RandomState,
    exact: Memo<Rule>,
    patterns: RwLock<Arc<PatternSet<Rule>>>,
    pattern_checksum: RwLock<u64>,
}

impl ScopedRules {
    pub fn follow(&self, db: &mut Db, change: Option<&Change>, longest_pattern: usize) -> Result<()> {
        let rule = |entry: &Entry| Rule::of(entry, &self.secret);
        self.exact.follow(change, |among, note| {
            scoped_rules::each_exact(db, among, &mut |entry| note(&entry.sender, rule(&entry)))
        })?;
        if change.is_some() {
            let mut patterns = Vec::new();
            scoped_rules::each_pattern(db, &mut |entry| patterns.push((entry.sender.to_owned(), rule(&entry))))?;
            *self.pattern_checksum.write() =
                patterns.iter().map(|one| self.secret.hash_one(one)).fold(0, u64::wrapping_add);
            *self.patterns.write() = Arc::new(PatternSet::new(patterns, longest_pattern, "scoped_rules"));
        }
        Ok(())
    }

    /// Differs whenever the patterns do.
    pub fn pattern_checksum(&self) -> u64 {
        *self.pattern_checksum.read()
    }

    /// None for a sender of whom no recipient says anything, as most are.
    pub fn about(&self, identity: &str) -> Option<SendersRules<'_>> {
        let untagged = identity::untagged(identity);
        let patterns = self.patterns.read().clone();
        let by_pattern = [identity].into_iter().chain(untagged.as_deref()).flat_map(|form| patterns.matching(form));
        let ranks = [
            self.exact.all(identity),
            untagged.as_ref().map(|untagged| self.exact.all(untagged)).unwrap_or_default(),
            by_pattern.map(|&(_, rule)| rule).collect(),
        ];
        ranks.iter().any(|rules| !rules.is_empty()).then_some(SendersRules { secret: &self.secret, ranks })
    }
}

pub struct SendersRules<'a> {
    secret: &'a RandomState,
    /// Those for the address, for the address without its tag, and the patterns. The first that answers counts.
    ranks: [Vec<Rule>; 3],
}

impl<'a> SendersRules<'a> {
    /// From rows of the table, in three ranks. None when there are no rows.
    pub fn of<'e>(secret: &'a RandomState, ranks: [impl Iterator<Item = &'e Entry>; 3]) -> Option<SendersRules<'a>> {
        let ranks = ranks.map(|rank| rank.map(|entry| Rule::of(entry, secret)).collect::<Vec<_>>());
        ranks.iter().any(|rules| !rules.is_empty()).then_some(SendersRules { secret, ranks })
    }

    /// For the mailbox with these names, and mail by this route.
    pub fn at(&self, names: &[String], route: Option<&str>) -> Option<Scoped> {
        let names: Vec<_> = names.iter().map(|name| self.secret.hash_one(name)).collect();
        let [any_route, this_route] = [None, route].map(|route| self.secret.hash_one(route));
        let applies = |rule: &&Rule| names.contains(&rule.recipient) && [any_route, this_route].contains(&rule.route);
        let strongest = |rules: &Vec<Rule>| {
            rules.iter().filter(applies).filter(|rule| !rule.is_membership).map(|rule| rule.state).max()
        };
        let state =
            self.ranks.iter().find_map(strongest).or_else(|| Some(self.ranks.iter().flatten().find(applies)?.state))?;
        Some(Scoped {
            state,
            knows_route: self.ranks.iter().flatten().filter(applies).any(|rule| rule.route != any_route),
            is_by_pattern: !self.ranks[..2].iter().flatten().any(|rule| applies(&rule)),
        })
    }
}
