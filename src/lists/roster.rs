//! Takes what a source says of its lists, and turns it into rows that override no operator's rule.

use std::collections::HashSet;

use crate::base::error::Result;
use crate::base::pattern::PatternSet;
use crate::config::Settings;
use crate::config::list_managers::{ListManager, Members};
use crate::confirm::{SenderPatterns, recipient_key};
use crate::mail::{Address, spelling};
use crate::store::Db;
use crate::store::list_sources::{Fact, Reading, SOURCE_START};
use crate::store::recipients::{self, Action};

/// The width of the column that holds a recipient's rule.
const LONGEST_RULE: usize = 255;

/// An operator's patterns. A row for an address would beat them, and so must not be made.
pub struct Rules {
    senders: SenderPatterns,
    exemptions: PatternSet<()>,
    /// Whether `wg+x` counts as `wg` anyway.
    pub(super) knows_plus: bool,
}

impl Rules {
    pub fn load(db: &mut Db, settings: &Settings) -> Result<Rules> {
        let is_exemption = |entry: &recipients::Entry| {
            entry.is_pattern && entry.action == Action::Ignore && !entry.source.starts_with(SOURCE_START)
        };
        let exemptions = recipients::all(db)?.into_iter().filter(is_exemption).map(|entry| (entry.recipient, ()));
        Ok(Rules {
            senders: SenderPatterns::load(db, settings.limits.pattern_size)?,
            exemptions: PatternSet::new(exemptions, settings.limits.pattern_size, "challenges"),
            knows_plus: settings.challenge.recipient_delimiter.contains('+'),
        })
    }
}

#[derive(Clone, Copy)]
pub enum Role {
    Member,
    /// Moderators and editors too.
    Owner,
}

/// A posting address, folded.
pub struct List(String);

impl List {
    pub fn domain(&self) -> &str {
        spelling::split(&self.0).1
    }

    fn name(&self) -> &str {
        spelling::split(&self.0).0
    }
}

pub struct Roster<'a> {
    manager: &'a ListManager,
    pub rules: &'a Rules,
    reading: Reading,
    /// So that an address on many lists is reported once.
    reported: HashSet<String>,
}

impl<'a> Roster<'a> {
    pub fn new(manager: &'a ListManager, rules: &'a Rules) -> Result<Roster<'a>> {
        Ok(Roster { manager, rules, reading: Reading::begin()?, reported: HashSet::new() })
    }

    pub fn finish(self) -> Reading {
        self.reading
    }

    /// `place` says where it was found.
    fn address(&mut self, text: &str, place: &str) -> Option<Address> {
        Address::written(text).map_err(|cause| self.report(place, cause)).ok()
    }

    fn report(&mut self, place: &str, cause: String) {
        const MOST_REPORTED: usize = 1000;
        if self.reported.len() < MOST_REPORTED && self.reported.insert(cause.clone()) {
            log::warn!("{}: {}: {cause}; skipped", self.manager.name, crate::base::text::one_line(place, 300));
        }
    }

    /// None for a bad address.
    pub fn list(&mut self, text: &str, place: &str) -> Option<List> {
        self.address(text, place).map(|address| List(recipient_key(address.as_str())))
    }

    fn is_exempted(&self, list: &List) -> bool {
        self.rules.exemptions.matching(&list.0).next().is_some()
    }

    pub fn protect(&mut self, list: &List) -> Result<()> {
        if self.is_exempted(list) { Ok(()) } else { self.reading.add(Fact::Protected, &list.0, "E") }
    }

    /// Protects the list's name with whatever matches `suffix`, a pattern.
    pub fn protect_matching(&mut self, list: &List, suffix: &str) -> Result<()> {
        if self.is_exempted(list) { Ok(()) } else { self.add_pattern(Fact::Protected, list, list.name(), suffix) }
    }

    /// Exempts the list's name with each of these after a dash.
    pub fn exempt_suffixes(&mut self, list: &List, suffixes: &[&str]) -> Result<()> {
        suffixes.iter().try_for_each(|suffix| self.exempt(list, &format!("{}-{suffix}", list.name())))
    }

    /// Exempts a name in the list's domain.
    pub fn exempt(&mut self, list: &List, name: &str) -> Result<()> {
        self.add_rule(Fact::Exempt, list, format!("{name}@{}", list.domain()), "E")
    }

    /// Exempts a name, by default the list's, with whatever matches `suffix`.
    pub fn exempt_matching(&mut self, list: &List, name: Option<&str>, suffix: &str) -> Result<()> {
        self.add_pattern(Fact::Exempt, list, name.unwrap_or(list.name()), suffix)
    }

    fn add_pattern(&mut self, fact: Fact, list: &List, name: &str, suffix: &str) -> Result<()> {
        self.add_rule(fact, list, format!("{}{suffix}@{}", regex::escape(name), regex::escape(list.domain())), "P")
    }

    fn add_rule(&mut self, fact: Fact, list: &List, rule: String, kind: &str) -> Result<()> {
        if rule.chars().count() <= LONGEST_RULE {
            return self.reading.add(fact, &rule, kind);
        }
        self.report(&list.0, format!("the rule {rule} is too long"));
        Ok(())
    }

    pub fn add(&mut self, list: &List, role: Role, text: &str) -> Result<()> {
        let Some(address) = self.address(text, &list.0) else { return Ok(()) };
        let identity = address.identity();
        match (role, self.manager.members) {
            (Role::Owner, _) => self.reading.add(Fact::Owner, address.folded(), &list.0),
            (Role::Member, Members::OwnLists) => self.reading.add(Fact::MemberOf, &identity, &list.0),
            (Role::Member, Members::Site) if self.rules.senders.standing(&identity, &[]).is_refused() => Ok(()),
            (Role::Member, Members::Site) => self.reading.add(Fact::Member, &identity, ""),
        }
    }

    /// A member of the `confirmed_list`.
    pub fn add_enrolled(&mut self, text: &str) -> Result<()> {
        let address = self.address(text, "confirmed_list");
        address.map_or(Ok(()), |address| self.reading.add(Fact::Enrolled, &address.identity(), text))
    }
}
