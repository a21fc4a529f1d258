//! The rule that an owner's Allow makes: the narrowest that will match the next message of its kind.

use super::share::Share;
use crate::auth::Backing;
use crate::confirm::held::stored_facts::StoredFacts;
use crate::dns::name;
use crate::mail::{Address, domain};
use crate::store::list_rules::{self, ListMail};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Allowance {
    List(ListMail),
    Sender {
        identity: String,
        /// Set when the rule is only for mail by way of this domain.
        route: Option<String>,
    },
}

impl Allowance {
    /// None when no rule could tell the next message from a forgery.
    pub fn of(share: &Share) -> Option<Allowance> {
        let facts = share.stored_facts.and_then(StoredFacts::from_json);
        let by_facts = |facts: StoredFacts| of_list(&facts, share).or_else(|| of_author(&facts, share));
        facts.and_then(by_facts).or_else(|| of_held_sender(share))
    }

    /// What the held mail that the rule may release is found by.
    pub fn key(&self) -> String {
        match self {
            Allowance::List(mail) => list_rules::key(&mail.id),
            Allowance::Sender { identity, .. } => identity.clone(),
        }
    }

    /// The mail that the rule is about. `quote` is given each piece of a stranger's text.
    pub fn in_words(&self, quote: impl Fn(&str) -> String) -> String {
        match self {
            Allowance::List(ListMail { id, route, is_proved: true }) => {
                format!("mail of the list {} that comes by way of {}", quote(id), quote(route))
            }
            Allowance::List(ListMail { id, route, is_proved: false }) => {
                format!("mail of the list {} that claims to come from {}", quote(id), quote(route))
            }
            Allowance::Sender { identity, route: Some(route) } => {
                format!("mail from {} that comes by way of {}", quote(identity), quote(route))
            }
            Allowance::Sender { identity, route: None } => format!("mail from {}", quote(identity)),
        }
    }
}

fn of_list(facts: &StoredFacts, share: &Share) -> Option<Allowance> {
    let id = facts.list.clone()?;
    let sender = Address::new(&facts.sender);
    let claimed = sender.domain();
    // A list that changes nothing leaves each author's signature valid. That route is the author's, and not the list's.
    let is_related = |route: &str, domain: &str| name::is_within(domain, route) || name::is_within(route, domain);
    let is_authors =
        |route: &str| facts.authors.iter().any(|author| is_related(route, Address::new(&author.identity).domain()));
    let mail = match facts.route.clone().filter(|route| is_related(route, claimed) || !is_authors(route)) {
        Some(route) => ListMail { id, route, is_proved: true },
        None if facts.may_be_forged() || share.may_be_forged() => return None,
        None => ListMail { id, route: domain::plain(claimed)?, is_proved: false },
    };
    Some(Allowance::List(mail))
}

fn of_author(facts: &StoredFacts, share: &Share) -> Option<Allowance> {
    let identity = facts.sole_author.clone().filter(|identity| Address::written(identity).is_ok())?;
    let needs_no_route = match facts.authors.first() {
        Some(author) => author.backing == Backing::Proved,
        None => !share.may_be_forged(),
    };
    let route = if needs_no_route { None } else { Some(facts.route.clone()?) };
    Some(Allowance::Sender { identity, route })
}

fn of_held_sender(share: &Share) -> Option<Allowance> {
    let is_safe = share.has_one_sender() && (!share.may_be_forged() || share.route().is_some());
    let allowance = Allowance::Sender { identity: share.sender().into(), route: share.route().map(String::from) };
    (is_safe && Address::written(share.sender()).is_ok()).then_some(allowance)
}
