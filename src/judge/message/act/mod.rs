//! Carrying a ruling out: holding the message, confirming a sender, or doing what an owner asks.

mod answer;
mod hold;
mod outcome;
mod report;

use crate::base::error::Result;
use crate::confirm::Response;
use crate::judge::Services;
use crate::judge::message::decide::{Decision, MessageRuling, Verdict};
use crate::judge::message::gather::{Arrival, Facts};
use crate::reason::{DiscardReason, PassReason};
pub use hold::foresee;
pub use outcome::{Acted, Judgement, Outcome};
pub use report::log;

pub fn carry_out(services: &Services, arrival: &mut Arrival, facts: &Facts, ruling: MessageRuling) -> Result<Acted> {
    let order = facts.order.as_ref().and_then(|order| order.as_ref().ok()).zip(services.review.as_ref());
    let released = match (ruling.leading.decision, &facts.response, order) {
        (Decision::Hold { .. }, ..) => return hold::hold(services, arrival, facts, ruling),
        (Decision::Discard(DiscardReason::Confirmed | DiscardReason::ResponseRepeated), Response::Valid(valid), _) => {
            services.confirm.confirm(&valid.challenge)?
        }
        (Decision::Discard(DiscardReason::OwnerAction), _, Some((order, review))) => {
            match review.carry_out(order, &arrival.envelope.queue_id)? {
                Ok(done) => done.released,
                Err(obstacle) => return Ok(Acted::Done(Outcome::of_refusal(obstacle.refusal()))),
            }
        }
        (Decision::Accept(why), ..) if why != PassReason::OwnMail => {
            services.confirm.accept_correspondents(&arrival.envelope, &arrival.headers);
            return Ok(Acted::Done(Outcome::of(ruling)));
        }
        _ => return Ok(Acted::Done(Outcome::of(ruling))),
    };
    services.shared.outbox_bell.ring();
    Ok(Acted::Done(Outcome { released: Some(released), ..Outcome::of(ruling) }))
}

/// Notes a message for later ones: for the answers that it may get, and in the ledger.
pub fn remember(judgement: &Judgement, arrival: &Arrival, services: &Services) {
    if matches!(judgement.decision().verdict(), Verdict::Accept | Verdict::Hold) {
        services.confirm.note_sent(&arrival.envelope, &arrival.headers);
    }
    report::record(judgement, arrival, services);
}
