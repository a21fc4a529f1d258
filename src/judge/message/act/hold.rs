//! Holding a message.

use super::outcome::{Acted, Held, Outcome};
use super::report;
use crate::auth::{Class, results};
use crate::base::error::{Kind, Result};
use crate::confirm::{Hold, recipient_key};
use crate::judge::Services;
use crate::judge::message::decide::{Decision, Hinge, MessageRuling, Ruling};
use crate::judge::message::gather::{Arrival, Facts, Spool, Who};
use crate::mailer::wire;
use crate::reason::RefusalReason;
use crate::store::holding::Stored;

pub fn hold(services: &Services, arrival: &mut Arrival, facts: &Facts, ruling: MessageRuling) -> Result<Acted> {
    let mut held = None::<Held>;
    for share in ruling.holds(facts) {
        let (stored, reference) = match prepare(services, arrival, facts, share)? {
            Ok(hold) => services.confirm.hold(&hold)?,
            Err(_) if facts.has_presumed_stranger() => return Ok(Acted::FactsAreStale),
            Err(reason) => return Ok(Acted::Done(Outcome::of_refusal(reason))),
        };
        match stored {
            Stored::Held { challenged, sender_was } => {
                if challenged {
                    services.shared.outbox_bell.ring();
                }
                held.get_or_insert(Held { sender_was, reference });
            }
            Stored::TooManyHeld => return Ok(Acted::Done(Outcome::of_refusal(RefusalReason::TooManyHeld))),
            Stored::SenderHasRule if held.is_some() => {
                return Err(Kind::Unavailable.error("the sender's state is changing"));
            }
            Stored::SenderHasRule => return Ok(Acted::FactsAreStale),
        }
    }
    Ok(Acted::Done(Outcome { held, ..Outcome::of(ruling) }))
}

/// What holding would come to, as far as the limits on held mail go. It changes nothing.
pub fn foresee(services: &Services, arrival: &mut Arrival, facts: &Facts, ruling: MessageRuling) -> Result<Outcome> {
    let Some(leading) = ruling.holds(facts).into_iter().next() else { return Ok(Outcome::of(ruling)) };
    let refusal = match prepare(services, arrival, facts, leading)? {
        Ok(hold) => services.confirm.is_full(&hold)?.then_some(RefusalReason::TooManyHeld),
        Err(reason) => Some(reason),
    };
    Ok(refusal.map_or(Outcome::of(ruling), Outcome::of_refusal))
}

/// Fetches the body. `places` are those of the recipients. The inner error is why it cannot be held.
fn prepare<'a>(
    services: &Services,
    arrival: &'a mut Arrival,
    facts: &'a Facts,
    (ruling, places): (Ruling, Vec<usize>),
) -> Result<Result<Hold<'a>, RefusalReason>> {
    let Decision::Hold { why, ask } = ruling.decision else { return Ok(Err(RefusalReason::Trouble)) };
    arrival.keep_body(&facts.false_results, &services.settings.limits)?;
    let own_fields =
        facts.results_field().map(|value| format!("{}: {}\r\n", results::FIELD, value.replace('\n', "\r\n")));
    let content = match arrival.spool().map_or(Err(RefusalReason::Trouble), Spool::content) {
        Ok(content) if wire::hides_final_dot(content) => Err(RefusalReason::BareCr),
        content => content,
    };
    let with_mailbox = |&place: &usize| {
        let recipient = &arrival.envelope.recipients[place];
        (recipient, recipient_key(facts.roles[place].protected().unwrap_or(recipient.as_str())))
    };
    Ok(content.map(|content| Hold {
        envelope: &arrival.envelope,
        headers: &arrival.headers,
        sender: &facts.person(ruling.who).address,
        route: ruling.route(facts),
        content,
        own_fields: own_fields.unwrap_or_default(),
        protected: places.iter().filter_map(|&place| facts.roles[place].protected()).collect(),
        recipients: places.iter().map(with_mailbox).collect(),
        reason: why,
        facts: report::summary(facts, arrival, why, &services.settings),
        is_verified: ruling.who != Who::Sender
            || ruling.hinge == Hinge::Route
            || facts.class() == Some(Class::Verified),
        may_challenge: ask.is_some(),
        is_presumed_stranger: facts.person(ruling.who).is_presumed_stranger,
    }))
}
