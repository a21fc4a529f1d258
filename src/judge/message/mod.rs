//! Judging one message. It has three parts, and each imports only those before it:
//!
//! | Part | From | To |
//! |---|---|---|
//! | `gather` asks the features, and changes nothing | an [`Arrival`] | the [`Facts`] |
//! | `decide` is a pure function | the facts and the site's `Choices` | a `Ruling` for each recipient |
//! | `act` holds the message, confirms a sender, or does what an owner asks | the rulings | an [`Outcome`] |
//!
//! Only `judge` goes back from a later part to an earlier one: when the database knows more than memory did, and for
//! the facts that are needed only once a message is to be held.
//!
//! A new rule is a field of `Facts`, a reason in `src/reason`, a line in `decide`, and a file in `tests/cases`.

mod act;
mod decide;
mod gather;

use super::Services;
use crate::base::error::{Kind, Result};
use act::Acted;
pub use act::{Judgement, Outcome};
use decide::MessageRuling;
pub use decide::{Choices, Decision, Hinge, RuleScope, Ruling, decide};
pub use gather::{Arrival, Author, Checks, Facts, List, Person, Purpose, Removal, Role, Who};

/// The whole way of a message. Whatever goes wrong on it defers the message.
pub fn judge(services: &Services, arrival: &mut Arrival, purpose: Purpose) -> Judgement {
    let mut facts = gather::facts(services, arrival, purpose);
    let outcome = decide_and_act(services, arrival, &mut facts, purpose).unwrap_or_else(Outcome::of_trouble);
    let judgement = Judgement { facts, outcome };
    if purpose != Purpose::Explain && !arrival.is_abandoned() {
        act::log(&judgement, arrival, purpose);
    }
    if purpose == Purpose::Live {
        act::remember(&judgement, arrival, services);
    }
    judgement
}

fn decide_and_act(services: &Services, arrival: &mut Arrival, facts: &mut Facts, purpose: Purpose) -> Result<Outcome> {
    let choices = Choices::of(&services.settings);
    loop {
        let ruling = decide(facts, choices);
        let is_presumed = facts.has_presumed_stranger();
        let acted = match purpose {
            Purpose::DryRun => return Ok(Outcome::of(ruling)),
            Purpose::Explain => return act::foresee(services, arrival, facts, ruling),
            Purpose::Live if is_presumed && is_refused_site_wide(&ruling) => Acted::FactsAreStale,
            Purpose::Live => {
                if matches!(ruling.leading.decision, Decision::Hold { .. }) {
                    gather::complete_for_holding(services, arrival, facts);
                }
                act::carry_out(services, arrival, facts, ruling)?
            }
        };
        match acted {
            Acted::Done(outcome) => return Ok(outcome),
            Acted::FactsAreStale if facts.is_looked_up => {
                return Err(Kind::Unavailable.error("the sender's state is changing"));
            }
            Acted::FactsAreStale => gather::look_up_again(services, arrival, facts)?,
        }
    }
}

/// Nobody is turned away on a presumption: the database may have accepted them a moment ago.
fn is_refused_site_wide(ruling: &MessageRuling) -> bool {
    let is_refused = matches!(ruling.leading.decision, Decision::Discard(_) | Decision::Refuse(_));
    is_refused && ruling.leading.scope == RuleScope::Site
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_part_imports_only_those_before_it() {
        for (part, later_parts) in [("gather", &["decide::", "act::"][..]), ("decide", &["act::"])] {
            let folder = format!("{}/src/judge/message/{part}", env!("CARGO_MANIFEST_DIR"));
            for file in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
                let source = std::fs::read_to_string(&file).unwrap();
                let imports_later_part = later_parts.iter().any(|later| source.contains(&format!("message::{later}")));
                assert!(!imports_later_part && !source.contains("super::super"), "{}", file.display());
            }
        }
    }
}
