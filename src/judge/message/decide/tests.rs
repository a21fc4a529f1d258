//! The promises of the decision, for any facts about one sender. `tests/suite/promises.rs` tries authors and routes.

use super::{Choices, Decision, Verdict, decide};
use crate::auth::{Class, Evidence, Sanction};
use crate::base::named::Named;
use crate::base::testing::Rng;
use crate::config::auth::Unverified;
use crate::config::challenge::{HoldScope, Treatment};
use crate::confirm::{Challenged, Response, Scoped, Standing};
use crate::judge::message::gather::{Checks, Facts, Person, Removal, Role};
use crate::ledger::Reputation;
use crate::reason::{DiscardReason, HoldReason, RefusalReason};
use crate::store::senders::State;

fn any_standing(rng: &mut Rng) -> Standing {
    let state = rng.pick(State::ALL);
    Standing { state, never_allow: !state.is_settled() && rng.one_in(4), is_by_pattern: false }
}

fn any_facts(rng: &mut Rng) -> Facts {
    let standing = any_standing(rng);
    let is_old = standing.state == State::Accept && rng.one_in(2);
    let response = match rng.below(6) {
        0 => Response::Wrong,
        1 => Response::Unproved {
            sender: String::new(),
            has_token: rng.one_in(2),
            needs_link: rng.one_in(4),
            is_about_route: false,
        },
        2 => Response::Valid(Challenged {
            challenge: Default::default(),
            standing,
            is_old,
            fate: Default::default(),
            is_reply: rng.one_in(2),
        }),
        _ => Response::None,
    };
    let sanction = rng.one_in(3).then(|| rng.pick(Sanction::ALL));
    let reputation = Reputation { sanction, skips_challenge: rng.one_in(6), ..Reputation::default() };
    let class = rng.pick(Class::ALL);
    let (is_disowned, fails_dmarc) =
        if class == Class::Forged { rng.pick(&[(true, false), (false, true), (true, true)]) } else { (false, false) };
    let evidence = Evidence { class, is_disowned, fails_dmarc, ..Evidence::default() };
    let checks = Checks { evidence, reputation, ..Checks::default() };
    let roles = [Role::Protected(String::new()), Role::Ours, Role::Unprotected];
    Facts {
        roles: (0..=rng.below(3)).map(|_| roles[rng.pick(&[0, 0, 1, 2])].clone()).collect(),
        removal: rng.pick(&[Removal::Unsure, Removal::OfProtected, Removal::OfAny, Removal::OfAny]),
        addresses_usable: !rng.one_in(8),
        sender: Person { standing: any_standing(rng), ..Person::default() },
        has_valid_domain: !rng.one_in(8),
        is_logged_in: rng.one_in(8),
        is_in_pass_networks: rng.one_in(8),
        is_marked_as_spam: rng.one_in(8),
        response,
        automatic: rng.one_in(4).then_some("a sign"),
        checks: (!rng.one_in(4)).then_some(checks),
        ..Facts::default()
    }
}

fn for_any_facts(seed: u64, check: impl Fn(&Facts, Choices) -> bool) {
    let mut rng = Rng::new(seed);
    for _ in 0..30_000 {
        let choices = Choices {
            hold_scope: rng.pick(HoldScope::ALL),
            pass_logged_in: rng.one_in(2),
            automatic_mail: rng.pick(Treatment::ALL),
            forged: rng.pick(&[Treatment::Hold, Treatment::Discard, Treatment::Reject]),
            unverified: rng.pick(Unverified::ALL),
            ask_new_route: true,
        };
        let facts = any_facts(&mut rng);
        assert!(check(&facts, choices), "{facts:?} {:?}", decide(&facts, choices));
    }
}

fn is_forged(facts: &Facts) -> bool {
    facts.class() == Some(Class::Forged)
}

#[test]
fn mail_is_dropped_only_on_an_order_or_as_a_reply() {
    for_any_facts(10, |facts, choices| {
        let ruling = decide(facts, choices);
        let decision = ruling.leading.decision;
        let by_rule = facts.sender.standing.state == State::Discard
            || facts.sender.standing.never_allow
            || facts.sanction() == Some(Sanction::MarkedDrop);
        let by_treatment = facts.automatic.is_some() && choices.automatic_mail == Treatment::Discard
            || is_forged(facts) && choices.forged == Treatment::Discard;
        let spares_others = ruling.is_split() || !facts.roles.contains(&Role::Unprotected);
        match decision.verdict() {
            Verdict::Discard => by_rule || by_treatment && spares_others || facts.response.challenged().is_some(),
            Verdict::Hold => facts.any_protected() && facts.addresses_usable,
            Verdict::Accept | Verdict::Reject | Verdict::Defer => !ruling.is_split(),
        }
    });
}

#[test]
fn no_stranger_or_forger_gets_through_unless_the_operator_said_so() {
    for_any_facts(11, |facts, choices| {
        let ruling = decide(facts, choices);
        let decision = ruling.leading.decision;
        let is_let_in = facts.sender.standing.state == State::Accept
            || facts.is_logged_in && choices.pass_logged_in
            || facts.automatic.is_some() && choices.automatic_mail == Treatment::Accept
            || facts.checks.as_ref().is_some_and(|checks| checks.reputation.skips_challenge);
        let may_pass = !facts.any_protected() || facts.is_in_pass_networks || is_let_in && !is_forged(facts);
        let goes_on = decision.verdict() == Verdict::Accept || ruling.is_split();
        (decision.verdict() != Verdict::Accept || may_pass)
            && (!ruling.is_split() || facts.removal > Removal::Unsure)
            && !(goes_on && facts.sanction().is_some_and(Sanction::is_final))
            && (decision.verdict() != Verdict::Hold
                || is_forged(facts) == (decision == Decision::hold_unasked(HoldReason::Forged)))
    });
}

#[test]
fn only_a_person_who_may_have_sent_the_mail_is_challenged() {
    for_any_facts(12, |facts, choices| {
        let is_doubted = match facts.class() {
            Some(Class::Forged | Class::DnsTrouble) => true,
            Some(Class::Unverified) => choices.unverified == Unverified::Hold,
            _ => false,
        };
        let is_person = facts.automatic.is_none() && !facts.is_marked_as_spam && facts.has_valid_domain;
        let is_stranger = !facts.sender.standing.state.is_settled() && !facts.sender.standing.never_allow;
        decide(facts, choices).leading.decision.question().is_none() || is_person && is_stranger && !is_doubted
    });
}

#[test]
fn a_reply_confirms_only_with_a_token_and_a_strangers_is_never_held_or_posted() {
    for_any_facts(13, |facts, choices| {
        let ruling = decide(facts, choices);
        let decision = ruling.leading.decision;
        let (is_reply, is_awaited) = match &facts.response {
            Response::Valid(valid) => {
                (valid.is_reply, valid.standing == Standing { state: State::Confirm, ..Standing::default() })
            }
            response => (response.challenged().is_some(), false),
        };
        let is_posted =
            decision.verdict() == Verdict::Hold || decision.verdict() == Verdict::Accept && facts.any_protected();
        let is_let_in = facts.is_logged_in && choices.pass_logged_in
            || facts.is_in_pass_networks
            || facts.checks.as_ref().is_some_and(|checks| checks.reputation.skips_challenge);
        let is_stranger = facts.sender.standing.state != State::Accept && !(is_let_in && facts.automatic.is_none());
        (decision != Decision::Discard(DiscardReason::Confirmed) || is_awaited && facts.automatic.is_none())
            && !(is_reply && is_posted && is_stranger)
    });
}

#[test]
fn a_rule_for_one_recipient_decides_there_and_costs_nobody_else_their_mail() {
    let mut rng = Rng::new(14);
    let choices = Choices::of(&crate::config::parse("").unwrap());
    let mut differing = 0;
    for _ in 0..30_000 {
        let mut facts = Facts { response: Response::None, checks: None, ..any_facts(&mut rng) };
        let without_rules = decide(&facts, choices);
        let any_rule = |role: &Role| {
            let state = rng.pick(&[State::Accept, State::Reject, State::Discard]);
            role.protected().filter(|_| rng.one_in(2)).map(|_| Scoped {
                state,
                knows_route: false,
                is_by_pattern: false,
            })
        };
        facts.sender.scoped = facts.roles.iter().map(any_rule).collect();
        let ruling = decide(&facts, choices);
        differing += usize::from(ruling.verdicts().is_some());
        if facts.sender.standing.is_refused() {
            assert_eq!(ruling, without_rules, "{facts:?}");
        }
        if facts.sender.standing.is_refused()
            || [ruling.leading.decision, without_rules.leading.decision]
                .contains(&Decision::Refuse(RefusalReason::BadAddress))
        {
            continue;
        }
        let held: Vec<_> = ruling.holds(&facts).into_iter().map(|(place, ..)| place).collect();
        for (place, role) in facts.roles.iter().enumerate() {
            let now = ruling.at(place, role).map(|ruling| ruling.decision);
            let before = without_rules.at(place, role);
            let verdict = now.map_or(Verdict::Accept, Decision::verdict);
            let is_right = match facts.sender.scoped[place].map(|rule| rule.state) {
                Some(State::Discard) => matches!(verdict, Verdict::Discard | Verdict::Reject),
                Some(State::Reject) => {
                    now.is_some_and(|it| it.reason() == "sender_rejected" && it.question().is_none())
                }
                Some(_) => now.is_none_or(|it| it.reason() == "mixed_rules" && facts.removal < Removal::OfAny),
                None if verdict == Verdict::Accept => before.is_none() || role.protected().is_none(),
                None => verdict == Verdict::Hold,
            };
            assert!(is_right && held.contains(&place) == (verdict == Verdict::Hold), "{place} {facts:?} {ruling:?}");
        }
        assert!(!ruling.is_split() || ruling.verdicts().is_none() || facts.removal == Removal::OfAny);
    }
    assert!(differing > 2000);
}
