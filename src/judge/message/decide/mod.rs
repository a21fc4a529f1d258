//! The decision: facts go in, and a ruling for each recipient comes out. It is a pure function.

mod decision;
mod recipient;
mod reply;
mod ruling;
#[cfg(test)]
mod tests;
mod whole;

use crate::judge::message::gather::Facts;
use crate::reason::PassReason;
pub use decision::{Choices, Decision, Hinge, RuleScope, Ruling, Verdict};
use recipient::Recipient;
use reply::Reply;
pub use ruling::MessageRuling;

pub fn decide(facts: &Facts, choices: Choices) -> MessageRuling {
    if let Some(conclusive) = &facts.conclusive {
        return whole::on_conclusive(conclusive).into();
    }
    let for_recipient =
        |place: usize| facts.roles[place].protected().map(|_| Recipient { facts, choices, place }.decide());
    let wanted: Vec<_> = (0..facts.roles.len()).map(for_recipient).collect();
    let reply = Reply { facts, as_post: &wanted };
    let for_everyone = whole::on_order(facts).or_else(|| reply.decide()).or_else(|| whole::on_sanction(facts));
    if let Some(decision) = for_everyone {
        return MessageRuling::of_shared(decision.into(), facts, choices);
    }
    let first = wanted.iter().flatten().next().copied();
    let first = first.unwrap_or(Decision::Accept(PassReason::Unprotected).into());
    // One recipient's refusal must not reach the unprotected, as the whole site's does.
    if first.scope == RuleScope::Recipient || wanted.iter().flatten().any(|other| *other != first) {
        return MessageRuling::of_differing(&wanted, facts, choices);
    }
    MessageRuling::of_shared(first, facts, choices)
}
