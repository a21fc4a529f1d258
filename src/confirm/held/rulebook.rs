//! Today's rules about the senders of some held mail.
//!
//! They come from the database, all at one moment. Memory can be a second behind, and a release cannot be taken back.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};
use std::hash::RandomState;
use std::sync::Arc;

use crate::base::error::{Kind, Result};
use crate::base::pattern::PatternSet;
use crate::base::sync::Mutex;
use crate::config::Settings;
use crate::confirm::list_rules::ListRules;
use crate::confirm::scoped_rules::SendersRules;
use crate::confirm::{ListClaim, Recipients, Scoped, SenderPatterns, Standing, Vouching, recipient_key};
use crate::mail::{Address, identity};
use crate::store::challenges::Challenge;
use crate::store::copies::{Cause, HeldCopy};
use crate::store::list_sources::SOURCE_START;
use crate::store::routes::Route;
use crate::store::rules::{self, Rules};
use crate::store::senders::{self, CONFIRMATION, CORRESPONDENT, OPERATOR, State, Table};
use crate::store::{Db, list_rules, scoped_rules};

/// Each further reading is needed only when the patterns have changed meanwhile.
const MOST_READINGS: usize = 5;

/// Which of the rules that accept a sender count. Rules that refuse one always do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trust {
    AnyRule,
    /// Only a rule that an operator or an owner made for that very address.
    DeliberateRule,
}

struct Patterns {
    checksum: String,
    site: SenderPatterns,
    scoped: PatternSet<scoped_rules::Entry>,
}

/// The patterns as they were last compiled.
#[derive(Default)]
pub struct PatternCache(Mutex<Option<Arc<Patterns>>>);

/// The rules for one very address.
#[derive(Default)]
struct OwnRules {
    site: Vec<senders::Entry>,
    routes: Vec<Route>,
    scoped: Vec<scoped_rules::Entry>,
}

pub struct Rulebook {
    by_identity: HashMap<String, OwnRules>,
    lists: ListRules,
    patterns: Arc<Patterns>,
    recipients: Arc<Recipients>,
    /// The list files whose entries count as confirmations.
    confirmed_sources: Vec<String>,
    secret: RandomState,
}

impl Rulebook {
    pub(super) fn read<'a>(
        db: &mut Db,
        identities: impl Iterator<Item = Cow<'a, str>>,
        cache: &PatternCache,
        settings: &Settings,
        recipients: Arc<Recipients>,
    ) -> Result<Rulebook> {
        let forms: BTreeSet<_> = identities
            .flat_map(|identity| [identity::untagged(&identity).map(Cow::from), Some(identity)])
            .flatten()
            .collect();
        for _ in 0..MOST_READINGS {
            let mut rules = rules::about(db, forms.iter().map(|form| &**form).collect())?;
            let cached = cache.0.lock().clone();
            let Some(patterns) = cached.filter(|patterns| patterns.checksum == rules.pattern_checksum) else {
                let patterns = Patterns::load(db, rules.pattern_checksum, settings.limits.pattern_size)?;
                *cache.0.lock() = Some(Arc::new(patterns));
                continue;
            };
            return Ok(Rulebook {
                lists: ListRules::new(std::mem::take(&mut rules.lists)),
                by_identity: by_identity(rules),
                patterns,
                recipients,
                confirmed_sources: settings.lists.confirmed_sources(),
                secret: RandomState::new(),
            });
        }
        Err(Kind::Unavailable.error("the patterns for senders keep changing"))
    }

    /// Adds the rule that an answer to this challenge would make.
    pub(super) fn assume_answer(&mut self, challenge: &Challenge) {
        let sender = challenge.identity();
        let source = CONFIRMATION.into();
        let own = self.by_identity.entry(sender.clone()).or_default();
        match challenge.route.clone() {
            Some(domain) => own.routes.push(Route { sender, domain, source }),
            None => own.site.push(senders::Entry {
                table: Table::Senders,
                sender,
                state: State::Accept,
                source,
                refs: Vec::new(),
            }),
        }
    }

    /// `route` is the one that the message came by.
    pub fn standing(&self, identity: &str, route: Option<&str>, trust: Trust) -> Standing {
        let standing = self.patterns.site.standing(identity, &self.site_rows(identity));
        let counts = trust == Trust::AnyRule
            || standing.state != State::Accept
            || self.deliberate_row(identity).is_some()
            || self.route(identity, route, trust).is_some();
        if counts { standing } else { Standing::default() }
    }

    /// The strongest row by which a sender's mail may come by this route.
    fn route(&self, identity: &str, route: Option<&str>, trust: Trust) -> Option<&Route> {
        let counts = |row: &&Route| trust == Trust::AnyRule || self.is_deliberate(&row.source);
        let rows = self.rules_of(identity, trust).flat_map(|own| &own.routes).filter(counts);
        rows.filter(|row| Some(row.domain.as_str()) == route).max_by_key(|row| Vouching::by_source(&row.source))
    }

    pub fn vouching(&self, identity: &str, route: Option<&str>, trust: Trust) -> Vouching {
        self.route(identity, route, trust).map_or(Vouching::Nobody, |row| Vouching::by_source(&row.source))
    }

    /// The rule for a list's mail to a copy's recipient. As in `scoped`, one that accepts must hold under the names that
    /// the mailbox had on arrival, too. An unprotected recipient has no rules of their own.
    pub fn list_rule(&self, claim: ListClaim, copy: &HeldCopy) -> Option<&list_rules::Entry> {
        let Some(mailbox) = copy.mailbox.as_deref().filter(|_| copy.is_protected == Some(true)) else {
            return self.lists.at(claim, &[]);
        };
        let today = self.lists.at(claim, &self.recipients.names(mailbox));
        let on_arrival = copy.names.as_ref().map_or(today, |names| self.lists.at(claim, names));
        let refusal = [today, on_arrival].into_iter().flatten().find(|rule| rule.state != State::Accept);
        refusal.or(on_arrival.and(today))
    }

    /// What the rules of a copy's recipient say of a sender.
    ///
    /// Settings and protection decide which names a mailbox has, and changing them must release nothing. So a rule
    /// that accepts must hold under the names that the mailbox had on arrival, too.
    pub fn scoped(&self, identity: &str, copy: &HeldCopy, route: Option<&str>, trust: Trust) -> Option<Scoped> {
        let ranks = self.scoped_ranks(identity, trust);
        let rules = SendersRules::of(&self.secret, ranks.each_ref().map(|rank| rank.iter().copied()))?;
        let today = rules.at(&self.recipients.names(copy.mailbox.as_deref()?), route);
        let on_arrival = copy.names.as_ref().map_or(today, |names| rules.at(names, route));
        let refusal = [today, on_arrival].into_iter().flatten().find(|rule| rule.state != State::Accept);
        let agreed =
            |(one, other): (Scoped, Scoped)| Scoped { knows_route: one.knows_route && other.knows_route, ..one };
        refusal.or(today.zip(on_arrival).map(agreed))
    }

    pub(super) fn has_refusal_for_a_recipient(&self, identity: &str) -> bool {
        self.scoped_ranks(identity, Trust::AnyRule).iter().flatten().any(|rule| rule.state != State::Accept)
    }

    /// Names the rule by which a mailbox gives a sender this state.
    pub fn cause_at_recipient(
        &self,
        identity: &str,
        state: State,
        mailbox: &str,
        route: Option<&str>,
        trust: Trust,
    ) -> Option<Cause> {
        let names = self.recipients.names(mailbox);
        let applies = |rule: &&scoped_rules::Entry| {
            rule.state == state
                && names.contains(&recipient_key(&rule.recipient))
                && (rule.route.is_none() || rule.route.as_deref() == route)
        };
        let rule = self.scoped_ranks(identity, trust).into_iter().flatten().find(applies)?;
        let by_route = rule.route.as_ref().map(|route| format!(" by way of {route}")).unwrap_or_default();
        Some(cause(format!("{} is {} for {}{by_route}", rule.sender, in_words(state), rule.recipient), &rule.source))
    }

    /// Names the rule that vouches for a route.
    pub fn cause_by_route(&self, identity: &str, route: Option<&str>, trust: Trust) -> Option<Cause> {
        let row = self.route(identity, route, trust)?;
        Some(cause(format!("{} is accepted by way of {}", row.sender, row.domain), &row.source))
    }

    /// Names the rule that settles a sender for the whole site.
    pub fn cause_site_wide(&self, identity: &str, trust: Trust) -> Option<Cause> {
        let rows = self.site_rows(identity);
        let row = match trust {
            Trust::AnyRule => self.patterns.site.deciding(identity, &rows).filter(|row| row.state.is_settled()),
            Trust::DeliberateRule => self.deliberate_row(identity),
        };
        row.map(|row| cause(format!("{} is {}", row.sender, in_words(row.state)), &row.source))
    }

    /// Names the rule for a list's mail to a mailbox.
    pub fn cause_by_list(&self, claim: ListClaim, mailbox: &str) -> Option<Cause> {
        let list_rules::Entry { mail, recipient, state, source } =
            self.lists.at(claim, &self.recipients.names(mailbox))?;
        let at_recipient = recipient.as_ref().map(|recipient| format!(" for {recipient}")).unwrap_or_default();
        let way = if mail.is_proved { "by way of" } else { "from the unproved domain" };
        Some(cause(format!("the list {} is {}{at_recipient} {way} {}", mail.id, in_words(*state), mail.route), source))
    }

    /// The rules for the address itself and, if they count, those for the address without its tag.
    fn rules_of(&self, identity: &str, trust: Trust) -> impl Iterator<Item = &OwnRules> {
        let untagged = identity::untagged(identity).filter(|_| trust == Trust::AnyRule);
        self.by_identity.get(identity).into_iter().chain(untagged.and_then(|untagged| self.by_identity.get(&untagged)))
    }

    fn site_rows(&self, identity: &str) -> Vec<senders::Entry> {
        self.rules_of(identity, Trust::AnyRule).flat_map(|own| own.site.iter().cloned()).collect()
    }

    fn deliberate_row(&self, identity: &str) -> Option<&senders::Entry> {
        self.by_identity
            .get(identity)?
            .site
            .iter()
            .find(|row| row.state == State::Accept && self.is_deliberate(&row.source))
    }

    /// The rules for one recipient: those for the address, those for the address without its tag, and the patterns.
    fn scoped_ranks(&self, identity: &str, trust: Trust) -> [Vec<&scoped_rules::Entry>; 3] {
        let exact = |form: &str| self.by_identity.get(form).into_iter().flat_map(|own| &own.scoped);
        if trust == Trust::DeliberateRule {
            return [exact(identity).filter(|rule| self.is_deliberate(&rule.source)).collect(), Vec::new(), Vec::new()];
        }
        let untagged = identity::untagged(identity);
        let mut by_pattern = Vec::new();
        for form in [identity].into_iter().chain(untagged.as_deref()) {
            by_pattern.extend(self.patterns.scoped.matching(form).map(|(_, rule)| rule));
        }
        [exact(identity).collect(), untagged.as_deref().into_iter().flat_map(exact).collect(), by_pattern]
    }

    /// Whether a person chose to accept the address. An operator's list file or script counts as the operator.
    fn is_deliberate(&self, source: &str) -> bool {
        ![CONFIRMATION, CORRESPONDENT].contains(&source)
            && !source.starts_with(SOURCE_START)
            && !self.confirmed_sources.iter().any(|confirmed| confirmed == source)
    }
}

impl Patterns {
    fn load(db: &mut Db, checksum: String, longest: usize) -> Result<Patterns> {
        let mut scoped = Vec::new();
        scoped_rules::each_pattern(db, &mut |rule| scoped.push((rule.sender.clone(), rule)))?;
        let scoped = PatternSet::new(scoped, longest, "scoped_rules");
        Ok(Patterns { checksum, site: SenderPatterns::load(db, longest)?, scoped })
    }
}

fn by_identity(rules: Rules) -> HashMap<String, OwnRules> {
    let mut all = HashMap::<String, OwnRules>::new();
    let identity = |sender: &str| Address::new(sender).identity().into_owned();
    rules.site.into_iter().for_each(|row| all.entry(identity(&row.sender)).or_default().site.push(row));
    rules.routes.into_iter().for_each(|row| all.entry(identity(&row.sender)).or_default().routes.push(row));
    rules.scoped.into_iter().for_each(|row| all.entry(identity(&row.sender)).or_default().scoped.push(row));
    all
}

fn in_words(state: State) -> &'static str {
    match state {
        State::Accept => "accepted",
        State::Reject => "rejected",
        State::Discard => "discarded",
        State::Confirm | State::Expired | State::Unknown => "not settled",
    }
}

/// A release by a rule is the doing of whoever made the rule.
fn cause(why: String, source: &str) -> Cause {
    let by = match source {
        OPERATOR => Cause::OPERATOR,
        CONFIRMATION => Cause::SENDER,
        "" => Cause::ANOTHER_PROGRAM,
        file_owner_or_list_manager => file_owner_or_list_manager,
    };
    Cause::new(why, by)
}
