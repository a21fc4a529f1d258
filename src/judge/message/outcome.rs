//! Carrying a decision out: holding the message, confirming a sender, doing what an owner asks, accepting
//! a user's correspondents.

use super::decision::{Decision, Verdict, decide};
use super::reason::Reason;
use super::ruling::Ruling;
use super::spool::Spool;
use super::{Arrival, Facts, people, report};
use crate::auth::{Class, results};
use crate::base::error::{Error, Kind, Result};
use crate::confirm::{Hold, Response, recipient_key};
use crate::judge::Services;
use crate::mailer::wire;
use crate::store::holding::Stored;

/// What was done.
pub struct Outcome {
    /// The one that was carried out. A message that could not be stored has a refusal here.
    pub ruling: Ruling,
    pub is_held: bool,
    /// That of the challenge that was queued.
    pub reference: Option<String>,
    /// How many messages a confirmation or an owner released.
    pub released: Option<i64>,
    pub trouble: Option<Error>,
}

impl Outcome {
    /// With nothing changed in the database.
    pub(super) fn of(ruling: Ruling) -> Outcome {
        Outcome { ruling, is_held: false, reference: None, released: None, trouble: None }
    }

    fn of_refusal(reason: Reason) -> Outcome {
        Outcome::of(Decision::refusal(reason).into())
    }

    fn of_trouble(error: Error) -> Outcome {
        Outcome { trouble: Some(error), ..Outcome::of_refusal(Reason::Trouble) }
    }
}

pub fn carry_out(services: &Services, arrival: &mut Arrival, facts: &mut Facts, ruling: Ruling) -> Outcome {
    let outcome = act(services, arrival, facts, ruling).unwrap_or_else(Outcome::of_trouble);
    if matches!(outcome.ruling.decision.verdict, Verdict::Accept | Verdict::Hold) {
        services.confirm.note_sent(&arrival.envelope, &arrival.headers);
    }
    outcome
}

fn act(services: &Services, arrival: &mut Arrival, facts: &mut Facts, ruling: Ruling) -> Result<Outcome> {
    let order = facts.order.as_ref().and_then(|order| order.as_ref().ok()).zip(services.review.as_ref());
    let released = match (ruling.decision.verdict, ruling.decision.reason, &facts.response, order) {
        (Verdict::Hold, ..) => {
            return hold(services, arrival, facts, ruling)?.map_or_else(|| start_over(services, arrival, facts), Ok);
        }
        (_, Reason::Confirmed | Reason::ResponseRepeated, Response::Valid(challenged), _) => {
            services.confirm.confirm(&challenged.challenge)?
        }
        (_, Reason::OwnerAction, _, Some((order, review))) => {
            match review.carry_out(order, &arrival.envelope.queue_id)? {
                Ok(released) => released,
                Err(obstacle) => return Ok(Outcome::of_refusal(Reason::of_obstacle(obstacle))),
            }
        }
        (verdict, reason, ..) => {
            if verdict == Verdict::Accept && reason != Reason::OwnMail {
                services.confirm.accept_correspondents(&arrival.envelope, &arrival.headers);
            }
            return Ok(Outcome::of(ruling));
        }
    };
    services.shared.outbox_bell.ring();
    Ok(Outcome { released: Some(released), ..Outcome::of(ruling) })
}

/// What `carry_out` would come to, as far as the limits on held mail go. It changes nothing.
pub fn foresee(services: &Services, arrival: &mut Arrival, facts: &Facts, ruling: Ruling) -> Outcome {
    let Some(leading) = ruling.holds(facts).into_iter().next() else { return Outcome::of(ruling) };
    let mut refusal = || match prepare_hold(services, arrival, facts, leading.clone())? {
        Ok(hold) => Ok(services.confirm.is_full(&hold)?.then_some(Reason::TooManyHeld)),
        Err(reason) => Ok(Some(reason)),
    };
    match refusal() {
        Ok(refusal) => refusal.map_or(Outcome::of(ruling), Outcome::of_refusal),
        Err(error) => Outcome::of_trouble(error),
    }
}

/// Fetches the body. `places` are those of the recipients. The inner error is why it cannot be held.
fn prepare_hold<'a>(
    services: &Services,
    arrival: &'a mut Arrival,
    facts: &'a Facts,
    (decision, places): (Decision, Vec<usize>),
) -> Result<Result<Hold<'a>, Reason>> {
    arrival.keep_body(&facts.false_results, &services.settings.limits)?;
    let own_fields =
        facts.results_field().map(|value| format!("{}: {}\r\n", results::FIELD, value.replace('\n', "\r\n")));
    let content = arrival.spool().map_or(Err(Reason::Trouble), Spool::content);
    let sendable =
        content.and_then(|content| if wire::hides_final_dot(content) { Err(Reason::BareCr) } else { Ok(content) });
    let with_mailbox = |&place: &usize| {
        let recipient = &arrival.envelope.recipients[place];
        (recipient, recipient_key(facts.roles[place].protected().unwrap_or(recipient.as_str())))
    };
    Ok(sendable.map(|content| Hold {
        envelope: &arrival.envelope,
        headers: &arrival.headers,
        sender: &facts.person(decision.author).address,
        route: decision.route(facts),
        content,
        own_fields: own_fields.unwrap_or_default(),
        protected: places.iter().filter_map(|&place| facts.roles[place].protected()).collect(),
        recipients: places.iter().map(with_mailbox).collect(),
        reason: decision.hold_reason(),
        facts: report::summary(facts, arrival, decision, &services.settings),
        is_verified: decision.author.is_some() || decision.by_route || facts.class() == Some(Class::Verified),
        may_challenge: decision.challenges,
        is_presumed_stranger: facts.person(decision.author).is_presumed_stranger,
    }))
}

/// None when nothing was done, because the facts about the sender may be wrong.
fn hold(services: &Services, arrival: &mut Arrival, facts: &Facts, ruling: Ruling) -> Result<Option<Outcome>> {
    let (holds, mut outcome) = (ruling.holds(facts), Outcome::of(ruling));
    for share in holds {
        let (stored, reference) = match prepare_hold(services, arrival, facts, share)? {
            Ok(hold) => services.confirm.hold(&hold)?,
            Err(_) if facts.has_presumed_stranger() => return Ok(None),
            Err(reason) => return Ok(Some(Outcome::of_refusal(reason))),
        };
        match stored {
            Stored::Held { challenged, sender_was } => {
                if challenged {
                    services.shared.outbox_bell.ring();
                }
                let reason = &mut outcome.ruling.decision.reason;
                if reason.awaits_confirmation() && !outcome.is_held {
                    *reason = Reason::awaiting(sender_was);
                }
                (outcome.is_held, outcome.reference) = (true, outcome.reference.or(reference));
            }
            Stored::TooManyHeld => return Ok(Some(Outcome::of_refusal(Reason::TooManyHeld))),
            Stored::SenderHasRule if outcome.is_held => return Err(state_is_changing()),
            Stored::SenderHasRule => return Ok(None),
        }
    }
    Ok(Some(outcome))
}

fn state_is_changing() -> Error {
    Kind::Unavailable.error("the sender's state is changing")
}

/// The database has a rule for the sender that the facts lacked, perhaps made while the message was arriving.
fn start_over(services: &Services, arrival: &mut Arrival, facts: &mut Facts) -> Result<Outcome> {
    let was_presumed = facts.has_presumed_stranger();
    people::look_up(services, facts)?;
    facts.note_what_stops_a_challenge(services, arrival)?;
    let ruling = decide(facts, &services.settings);
    if ruling.decision.verdict == Verdict::Hold && !was_presumed {
        return Err(state_is_changing());
    }
    act(services, arrival, facts, ruling)
}
