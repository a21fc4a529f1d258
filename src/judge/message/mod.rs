//! Judging one message. It goes through four stages, each a type:
//!
//! | Stage | Type | Made by |
//! |---|---|---|
//! | What arrived | [`Arrival`] | the milter, or `explain` |
//! | What we know about it | [`Facts`] | asking the features; this changes nothing |
//! | The verdict and its reason | `Decision` | a pure function of the facts and the settings |
//! | What was done | [`Outcome`] | holding the message, or confirming a sender |
//!
//! A new rule is a field of `Facts`, a `Reason`, a line in `decision.rs` and a file in `tests/cases`.

mod answer;
mod arrival;
mod checks;
mod decision;
#[cfg(test)]
mod decision_tests;
mod facts;
mod outcome;
mod reason;
mod report;
mod spool;
mod stranger;

use super::Services;
pub use arrival::Arrival;
pub use decision::Verdict;
pub use facts::{Conclusive, Facts};
pub use outcome::Outcome;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Live,
    /// The verdict is logged, and nothing else is done.
    DryRun,
    /// Not even that.
    Explain,
}

pub struct Judgement {
    pub facts: Facts,
    pub outcome: Outcome,
}

/// The whole way of a message. Whatever goes wrong on it defers the message.
pub fn judge(services: &Services, arrival: &mut Arrival, purpose: Purpose) -> Judgement {
    let mut facts = Facts::gather(services, arrival, purpose);
    let decision = decision::decide(&facts, &services.settings);
    let outcome = match purpose {
        Purpose::Live => outcome::carry_out(services, arrival, &mut facts, decision),
        Purpose::DryRun | Purpose::Explain => Outcome::of(decision),
    };
    let judgement = Judgement { facts, outcome };
    if purpose != Purpose::Explain && !arrival.is_abandoned() {
        report::log(&judgement, arrival, purpose);
    }
    if purpose == Purpose::Live {
        report::record(&judgement, arrival, services);
    }
    judgement
}
