//! Carrying a decision out: holding the message, confirming a sender, accepting a user's correspondents.

use super::decision::{Decision, Verdict, decide};
use super::reason::Reason;
use super::spool::Spool;
use super::{Arrival, Facts, people, report};
use crate::auth::{Class, results};
use crate::base::error::{Error, Kind, Result};
use crate::confirm::{Hold, Response};
use crate::judge::Services;
use crate::mailer::wire;
use crate::store::holding::Stored;

/// What was done.
pub struct Outcome {
    /// The one that was carried out. A message that could not be stored has a refusal here.
    pub decision: Decision,
    pub is_held: bool,
    /// That of the challenge that was queued.
    pub reference: Option<String>,
    /// How many messages a confirmation released.
    pub released: Option<i64>,
    pub trouble: Option<Error>,
}

impl Outcome {
    /// With nothing changed in the database.
    pub(super) fn of(decision: Decision) -> Outcome {
        Outcome { decision, is_held: false, reference: None, released: None, trouble: None }
    }

    fn of_trouble(error: Error) -> Outcome {
        Outcome { trouble: Some(error), ..Outcome::of(Decision::refusal(Reason::Trouble)) }
    }
}

pub fn carry_out(services: &Services, arrival: &mut Arrival, facts: &mut Facts, decision: Decision) -> Outcome {
    act(services, arrival, facts, decision).unwrap_or_else(Outcome::of_trouble)
}

fn act(services: &Services, arrival: &mut Arrival, facts: &mut Facts, decision: Decision) -> Result<Outcome> {
    let mut outcome = Outcome::of(decision);
    match (decision.verdict, decision.reason, &facts.response) {
        (Verdict::Hold, ..) => match hold(services, arrival, facts, decision)? {
            Some(held) => outcome = held,
            None => outcome = start_over(services, arrival, facts)?,
        },
        (_, Reason::Confirmed | Reason::ResponseRepeated, Response::Valid(challenged)) => {
            outcome.released = Some(services.confirm.confirm(&challenged.challenge)?);
            services.shared.outbox_bell.ring();
        }
        (_, Reason::OwnMail, _) => {}
        (Verdict::Accept, ..) => services.confirm.accept_correspondents(&arrival.envelope, &arrival.headers),
        _ => {}
    }
    Ok(outcome)
}

/// What `carry_out` would come to, as far as the limits on held mail go. It changes nothing.
pub fn foresee(services: &Services, arrival: &mut Arrival, facts: &Facts, decision: Decision) -> Outcome {
    let mut refusal = || match prepare_hold(services, arrival, facts, decision)? {
        Ok(hold) => Ok(services.confirm.is_full(&hold)?.then_some(Reason::TooManyHeld)),
        Err(reason) => Ok(Some(reason)),
    };
    match if decision.verdict == Verdict::Hold { refusal() } else { Ok(None) } {
        Ok(refusal) => Outcome::of(refusal.map_or(decision, Decision::refusal)),
        Err(error) => Outcome::of_trouble(error),
    }
}

/// Fetches the body. The inner error is why it cannot be held.
fn prepare_hold<'a>(
    services: &Services,
    arrival: &'a mut Arrival,
    facts: &'a Facts,
    decision: Decision,
) -> Result<Result<Hold<'a>, Reason>> {
    if arrival.has_unread_body() {
        arrival.read_body(Some(Spool::new(&arrival.headers, &facts.false_results, &services.settings.limits)), None)?;
    }
    let own_fields =
        facts.results_field().map(|value| format!("{}: {}\r\n", results::FIELD, value.replace('\n', "\r\n")));
    let content = arrival.spool().map_or(Err(Reason::Trouble), Spool::content);
    let sendable =
        content.and_then(|content| if wire::hides_final_dot(content) { Err(Reason::BareCr) } else { Ok(content) });
    Ok(sendable.map(|content| Hold {
        envelope: &arrival.envelope,
        headers: &arrival.headers,
        sender: &facts.person(decision.author).address,
        route: decision.route(facts),
        content,
        own_fields: own_fields.unwrap_or_default(),
        protected: facts.protected().collect(),
        recipients: decision.recipients(facts, &arrival.envelope).collect(),
        reason: decision.hold_reason(),
        facts: report::summary(facts, arrival, decision, &services.settings),
        is_verified: decision.author.is_some() || decision.by_route || facts.class() == Some(Class::Verified),
        may_challenge: decision.challenges,
        is_presumed_stranger: facts.person(decision.author).is_presumed_stranger,
    }))
}

/// None when nothing was done, because the facts about the sender may be wrong.
fn hold(services: &Services, arrival: &mut Arrival, facts: &Facts, decision: Decision) -> Result<Option<Outcome>> {
    let (stored, reference) = match prepare_hold(services, arrival, facts, decision)? {
        Ok(hold) => services.confirm.hold(&hold)?,
        Err(_) if facts.has_presumed_stranger() => return Ok(None),
        Err(reason) => return Ok(Some(Outcome::of(Decision::refusal(reason)))),
    };
    Ok(match stored {
        Stored::Held { challenged, sender_was } => {
            if challenged {
                services.shared.outbox_bell.ring();
            }
            let reason =
                if decision.reason.awaits_confirmation() { Reason::awaiting(sender_was) } else { decision.reason };
            Some(Outcome { is_held: true, reference, ..Outcome::of(Decision { reason, ..decision }) })
        }
        Stored::TooManyHeld => Some(Outcome::of(Decision::refusal(Reason::TooManyHeld))),
        Stored::SenderHasRule => None,
    })
}

/// The database has a rule for the sender that the facts lacked, perhaps made while the message was arriving.
fn start_over(services: &Services, arrival: &mut Arrival, facts: &mut Facts) -> Result<Outcome> {
    let was_presumed = facts.has_presumed_stranger();
    people::look_up(services, facts)?;
    facts.note_what_stops_a_challenge(services, arrival)?;
    let decision = decide(facts, &services.settings);
    if decision.verdict == Verdict::Hold && !was_presumed {
        return Err(Kind::Unavailable.error("the sender's state is changing"));
    }
    act(services, arrival, facts, decision)
}
