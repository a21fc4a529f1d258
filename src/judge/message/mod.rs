//! Judging one message. It goes through four stages, each a type:
//!
//! | Stage | Type | Made by |
//! |---|---|---|
//! | What arrived | [`Arrival`] | the milter, or `explain` |
//! | What we know about it | [`Facts`] | asking the features; this changes nothing |
//! | The verdict and its reason | `Ruling`, of a `Decision` for each recipient | a pure function of the facts and the settings |
//! | What was done | [`Outcome`] | holding the message, confirming a sender, or doing what an owner asks |
//!
//! A new rule is a field of `Facts`, a `Reason`, a line in `recipient.rs` or `decision.rs`, and a file in `tests/cases`.

mod answer;
mod arrival;
mod checks;
mod decision;
#[cfg(test)]
mod decision_tests;
mod facts;
mod outcome;
mod people;
mod reason;
mod recipient;
mod removal;
mod report;
mod ruling;
mod spool;

use super::Services;
use crate::base::error::Error;
pub use arrival::Arrival;
pub use decision::Verdict;
use facts::Conclusive;
pub use facts::Facts;
pub use outcome::Outcome;
pub use people::Author;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Live,
    /// The verdict is logged, and nothing else is done.
    DryRun,
    /// Nothing is done or logged.
    Explain,
}

pub struct Judgement {
    pub facts: Facts,
    pub outcome: Outcome,
}

impl Judgement {
    /// What went wrong, when the reason is `trouble`.
    pub fn trouble(&self) -> Option<&Error> {
        match &self.facts.conclusive {
            Some(Conclusive::Trouble(error)) => Some(error),
            _ => self.outcome.trouble.as_ref(),
        }
    }
}

/// The whole way of a message. Whatever goes wrong on it defers the message.
pub fn judge(services: &Services, arrival: &mut Arrival, purpose: Purpose) -> Judgement {
    let mut facts = Facts::gather(services, arrival, purpose);
    let ruling = decision::decide(&facts, &services.settings);
    let outcome = match purpose {
        Purpose::Live => outcome::carry_out(services, arrival, &mut facts, ruling),
        Purpose::DryRun => Outcome::of(ruling),
        Purpose::Explain => outcome::foresee(services, arrival, &facts, ruling),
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
