//! Judging held mail again. A copy is released when the same message, arriving now, would pass on a rule about who
//! sent it. So the stored facts and today's rules go through `decide`, the function that judges new mail.
//!
//! There are five exceptions. Each is a function below, in the order of postconfirm(8).

use super::message::{
    Author, Checks, Choices, Decision, Facts, Hinge, List, Person, Removal, Role, RuleScope, Ruling, Who, decide,
};
use crate::auth::{Backing, Evidence};
use crate::config::auth::Unverified;
use crate::config::challenge::{HoldScope, Treatment};
use crate::confirm::ListRule;
use crate::confirm::held::stored_facts::{Mark, StoredAuthor, StoredFacts};
use crate::confirm::held::{HeldMessage, Occasion, Prospect, Rulebook, Trust};
use crate::mail::Address;
use crate::reason::{DiscardReason, HoldReason, Implication, PassReason, RefusalReason};
use crate::store::copies::{Cause, HeldCopy, HoldState};
use crate::store::senders::State;

/// The `Decider` for all held mail.
pub fn prospects(message: &HeldMessage, occasion: Occasion) -> Vec<Prospect> {
    let of_copy = |copy: &HeldCopy| match occasion {
        Occasion::Release(places, cause) => on_release(places.contains(&copy.place), cause),
        Occasion::Rules(_) if copy.state != HoldState::Held => Prospect::Stays,
        Occasion::Rules(rules) => match &message.facts {
            Some(facts) => by_rules(facts, copy, rules),
            None => by_rules(&facts_by_recorded_reason(message, copy), copy, rules),
        },
    };
    with_unprotected_copies(message, message.copies.iter().map(of_copy).collect())
}

fn by_rules(stored: &StoredFacts, copy: &HeldCopy, rules: &Rulebook) -> Prospect {
    let judge = |trust| {
        let facts = facts_today(stored, copy, rules, trust);
        let ruling = decide(&facts, WITHOUT_SETTINGS).leading;
        match ruling.decision {
            Decision::Accept(PassReason::SenderAccepted | PassReason::ListAccepted) => {
                let rule = deciding_rule(ruling, &facts, copy.mailbox.as_deref().unwrap_or_default(), rules, trust);
                Prospect::Release(rule.unwrap_or_else(|| Cause::new("a rule accepts it", Cause::POSTCONFIRM)))
            }
            Decision::Refuse(RefusalReason::SenderRejected)
            | Decision::Discard(DiscardReason::SenderDiscarded | DiscardReason::NeverAllow)
            | Decision::Discard(DiscardReason::ListDiscarded) => Prospect::Refused,
            Decision::Hold { why, .. } if why.may_be_forged() && copy.reason == Some(HoldReason::Unconfirmed) => {
                Prospect::Forged
            }
            _ => Prospect::Stays,
        }
    };
    match judge(Trust::AnyRule) {
        Prospect::Release(_) if needs_deliberate_rule(stored) => match judge(Trust::DeliberateRule) {
            Prospect::Refused | Prospect::Forged => Prospect::Stays,
            prospect => prospect,
        },
        prospect => prospect,
    }
}

/// Exception 1: an operator's or owner's Release always delivers, whatever the rules say.
fn on_release(is_chosen: bool, cause: &Cause) -> Prospect {
    if is_chosen { Prospect::Release(cause.clone()) } else { Prospect::Stays }
}

/// Exception 2: the sender may never have seen spam in their name, or a forgery that a forwarder brought. Such mail
/// needs an operator's or owner's rule for that very address, or for the list.
fn needs_deliberate_rule(facts: &StoredFacts) -> bool {
    facts.has(Mark::Spam) || facts.forwarder.is_some() && facts.may_be_forged()
}

/// Exception 3: a change of settings, or of which addresses are protected, releases nothing. So no setting reaches the
/// decision, and `facts_today` takes every recipient for a protected one.
const WITHOUT_SETTINGS: Choices = Choices {
    hold_scope: HoldScope::Message,
    pass_logged_in: false,
    automatic_mail: Treatment::Hold,
    forged: Treatment::Hold,
    unverified: Unverified::Hold,
    ask_new_route: false,
};

/// Exception 4: an unprotected recipient's copy goes out with the first copy that is released.
fn with_unprotected_copies(message: &HeldMessage, mut prospects: Vec<Prospect>) -> Vec<Prospect> {
    let first = message.copies.iter().zip(&prospects).find_map(|(copy, prospect)| match prospect {
        Prospect::Release(cause) if copy.state == HoldState::Held => {
            Some(Cause::new(format!("it goes with the copy for {}", copy.recipient), &cause.by))
        }
        _ => None,
    });
    for (copy, prospect) in message.copies.iter().zip(&mut prospects) {
        let follows = copy.is_protected == Some(false) && copy.state == HoldState::Held;
        if let Some(cause) = first.as_ref().filter(|_| follows && !matches!(prospect, Prospect::Release(_))) {
            *prospect = Prospect::Release(cause.clone());
        }
    }
    prospects
}

/// Exception 5: mail that an older release or the Python postconfirm held has few stored facts. These are the worst
/// facts that could have given its reason.
fn facts_by_recorded_reason(message: &HeldMessage, copy: &HeldCopy) -> StoredFacts {
    let implication = copy.reason.map_or(Implication::Anything, HoldReason::implies);
    let marks = match implication {
        Implication::Nothing => vec![],
        Implication::Suspect => vec![Mark::Spam],
        Implication::Disowned => vec![Mark::Disowned],
        Implication::DisownedAndSuspect => vec![Mark::Disowned, Mark::Spam],
        Implication::Anything => vec![Mark::FailsDmarc],
    };
    // A rule that refuses the envelope sender always counts. One that accepts them cannot vouch for a disowned author.
    let backing = if marks.contains(&Mark::Disowned) { Backing::Spoiled } else { Backing::Proved };
    let other = |identity: &String| StoredAuthor { identity: identity.clone(), backing, is_disowned: false };
    StoredFacts {
        sender: copy.sender.clone(),
        authors: message.other_sender.iter().map(other).collect(),
        route: copy.route.clone(),
        marks,
        ..StoredFacts::default()
    }
}

/// The facts of the message if it arrived now, for this copy's recipient alone.
fn facts_today(stored: &StoredFacts, copy: &HeldCopy, rules: &Rulebook, trust: Trust) -> Facts {
    let route = stored.route.as_deref();
    let person = |identity: &str| Person {
        address: Address::new(identity),
        standing: rules.standing(identity, route, trust),
        vouching: rules.vouching(identity, route, trust),
        // An unprotected recipient's own rules have no effect on new mail either.
        scoped: vec![copy.is_protected.filter(|it| *it).and_then(|_| rules.scoped(identity, copy, route, trust))],
        is_presumed_stranger: false,
    };
    let author = |author: &StoredAuthor| Author {
        person: person(&author.identity),
        backing: author.backing,
        is_disowned: author.is_disowned,
    };
    let evidence = Evidence {
        is_disowned: stored.has(Mark::Disowned),
        fails_dmarc: stored.has(Mark::FailsDmarc),
        awaits_key: stored.has(Mark::AwaitsKey),
        is_route_in_doubt: stored.has(Mark::RouteInDoubt),
        route: stored.route.clone(),
        forwarder: stored.forwarder.clone(),
        ..Evidence::default()
    };
    let who = |identity: &String| {
        let place = stored.authors.iter().position(|author| author.identity == *identity);
        place.map_or(Who::Sender, Who::Author)
    };
    let facts = Facts {
        roles: vec![Role::Protected(String::new())],
        removal: Removal::OfAny,
        addresses_usable: true,
        sender: person(&stored.sender),
        authors: stored.authors.iter().map(author).collect(),
        sole_author: stored.sole_author.as_ref().map(who),
        from_field: stored.from_field,
        is_in_pass_networks: stored.has(Mark::InPassNetworks),
        is_marked_as_spam: stored.has(Mark::Spam),
        automatic: stored.has(Mark::Automatic).then_some("marked on arrival"),
        checks: Some(Checks { evidence, ..Checks::default() }),
        ..Facts::default()
    };
    let list = |id: &String| List {
        id: id.clone(),
        rules: vec![rules.list_rule(facts.list_claim(id), copy).map(ListRule::from)],
    };
    Facts { list: stored.list.as_ref().map(list), ..facts }
}

/// Names the rule about a sender or a list that a ruling for this mailbox rests on. None when it rests on none.
pub fn deciding_rule(ruling: Ruling, facts: &Facts, mailbox: &str, rules: &Rulebook, trust: Trust) -> Option<Cause> {
    let identity = facts.person(ruling.who).address.identity();
    let route = facts.route();
    let state = match ruling.decision {
        _ if ruling.hinge == Hinge::List => {
            return rules.cause_by_list(facts.list_claim(&facts.list.as_ref()?.id), mailbox);
        }
        Decision::Accept(PassReason::SenderAccepted) => State::Accept,
        Decision::Refuse(RefusalReason::SenderRejected) | Decision::Hold { why: HoldReason::Rejected, .. } => {
            State::Reject
        }
        Decision::Discard(DiscardReason::SenderDiscarded) => State::Discard,
        Decision::Discard(DiscardReason::NeverAllow) => {
            return Some(Cause::new(format!("{identity} is in never_allow"), Cause::OPERATOR));
        }
        _ => return None,
    };
    let by_route = || rules.cause_by_route(&identity, route, trust);
    let at_recipient = || rules.cause_at_recipient(&identity, state, mailbox, route, trust);
    match (ruling.hinge, ruling.scope) {
        (Hinge::Route, _) => by_route().or_else(at_recipient),
        (_, RuleScope::Recipient) => at_recipient(),
        (_, RuleScope::Site) => rules.cause_site_wide(&identity, trust).or_else(by_route),
    }
}
