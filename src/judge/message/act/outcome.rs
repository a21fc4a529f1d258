//! What was done about a message.

use crate::base::error::Error;
use crate::confirm::Response;
use crate::judge::message::decide::{Decision, MessageRuling};
use crate::judge::message::gather::{Conclusive, Facts};
use crate::reason::{HoldReason, RefusalReason};
use crate::store::senders::State;

pub enum Acted {
    Done(Outcome),
    /// Nothing was done, because the database has a rule that the facts lacked.
    FactsAreStale,
}

pub struct Outcome {
    /// The ruling that was carried out. A message that could not be stored has a refusal here.
    pub ruling: MessageRuling,
    pub held: Option<Held>,
    /// How many messages a confirmation or an owner released.
    pub released: Option<i64>,
    pub trouble: Option<Error>,
}

pub struct Held {
    /// The state that the database had for the sender. Memory cannot tell a new stranger from a pending one.
    pub sender_was: State,
    /// The reference of the challenge, if one was queued.
    pub reference: Option<String>,
}

impl Outcome {
    /// With nothing changed in the database.
    pub fn of(ruling: MessageRuling) -> Outcome {
        Outcome { ruling, held: None, released: None, trouble: None }
    }

    pub fn of_refusal(reason: RefusalReason) -> Outcome {
        Outcome::of(Decision::Refuse(reason).into())
    }

    pub fn of_trouble(error: Error) -> Outcome {
        Outcome { trouble: Some(error), ..Outcome::of_refusal(RefusalReason::Trouble) }
    }
}

pub struct Judgement {
    pub facts: Facts,
    pub outcome: Outcome,
}

impl Judgement {
    pub fn decision(&self) -> Decision {
        self.outcome.ruling.leading.decision
    }

    /// The reason as the log and `explain` give it. For two kinds of held mail, the facts make it more exact.
    pub fn reason(&self) -> &'static str {
        let known_state = self.facts.person(self.outcome.ruling.leading.who).standing.state;
        let state = self.outcome.held.as_ref().map_or(known_state, |held| held.sender_was);
        match self.decision() {
            Decision::Hold { why: HoldReason::Unconfirmed, .. } if state == State::Confirm => "sender_pending",
            Decision::Hold { why: HoldReason::Unconfirmed, .. } if state == State::Expired => "sender_expired",
            Decision::Hold { why: HoldReason::Unverified, .. } if !self.facts.has_valid_domain => "invalid_domain",
            decision => decision.reason(),
        }
    }

    /// What the client is told, when the message is rejected or deferred.
    pub fn reply(&self) -> Option<&'static str> {
        let Decision::Refuse(why) = self.decision() else { return None };
        match &self.facts.response {
            Response::Valid(valid) if why == RefusalReason::ResponseExpired => Some(valid.fate.reply_when_expired()),
            // The usual advice is to reply again with the subject kept, and that would vouch for the route.
            Response::Unproved { is_about_route: true, .. } if why == RefusalReason::ResponseWithoutToken => Some(
                "550 5.7.1 This reply was not posted and confirms nothing; if that message was not yours, do nothing",
            ),
            _ => Some(why.reply()),
        }
    }

    /// What went wrong, when the reason is `trouble`.
    pub fn trouble(&self) -> Option<&Error> {
        match &self.facts.conclusive {
            Some(Conclusive::Trouble(error)) => Some(error),
            _ => self.outcome.trouble.as_ref(),
        }
    }
}
