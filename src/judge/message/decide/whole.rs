//! The rules that are about a whole message: limits, owners' actions, replies to challenges, and sanctions.

use super::decision::Decision::{self, Accept, Discard, Refuse};
use crate::auth::Sanction;
use crate::confirm::{Challenged, Effect, Response, Standing};
use crate::judge::message::gather::{Conclusive, Facts};
use crate::milter::Excess;
use crate::reason::{DiscardReason, MailFate, PassReason, RefusalReason};
use crate::store::senders::State;

pub fn on_conclusive(fact: &Conclusive) -> Decision {
    match fact {
        Conclusive::OwnMail => Accept(PassReason::OwnMail),
        Conclusive::OverLimit(Excess::Recipients) => Refuse(RefusalReason::TooManyRecipients),
        Conclusive::OverLimit(Excess::HeaderBytes) => Refuse(RefusalReason::HeaderTooLarge),
        Conclusive::OverLimit(Excess::Memory) => Refuse(RefusalReason::BuffersFull),
        Conclusive::UserBlocked => Refuse(RefusalReason::UserBlocked),
        Conclusive::Trouble(_) => Refuse(RefusalReason::Trouble),
    }
}

pub fn on_order(facts: &Facts) -> Option<Decision> {
    Some(match facts.order.as_ref()? {
        Ok(_) => Discard(DiscardReason::OwnerAction),
        Err(obstacle) => Refuse(obstacle.refusal()),
    })
}

pub fn on_response(facts: &Facts) -> Option<Decision> {
    match &facts.response {
        Response::Valid(challenged) => on_valid_token(challenged, facts),
        Response::Unproved { needs_link: true, .. } => on_vain_reply(RefusalReason::ResponseNeedsLink, facts),
        Response::Unproved { has_token: true, .. } => on_vain_reply(RefusalReason::ResponseWrong, facts),
        Response::Unproved { has_token: false, .. } => on_vain_reply(RefusalReason::ResponseWithoutToken, facts),
        // Another site's challenge has the shape of ours.
        Response::Wrong if facts.terms.iter().any(|terms| terms.is_answered) => None,
        Response::Wrong if facts.person(facts.author_or_sender()).standing.state == State::Confirm => {
            Some(Refuse(RefusalReason::ResponseWrong))
        }
        Response::Wrong | Response::None => None,
    }
}

fn on_valid_token(challenged: &Challenged, facts: &Facts) -> Option<Decision> {
    let never_allow = challenged.standing.never_allow || facts.sender.standing.never_allow;
    Some(match (Standing { never_allow, ..challenged.standing }).effect_of_response() {
        // In these two cases the token is only being quoted, in a post.
        Effect::Repeated if challenged.is_long_accepted && !challenged.is_reply => return None,
        Effect::Rejected | Effect::Blocked if facts.sender.is_accepted() || has_accepted_author(facts) => return None,
        Effect::Repeated if challenged.is_long_accepted => return on_vain_reply(RefusalReason::ResponseExpired, facts),
        _ if facts.automatic.is_some() => Discard(DiscardReason::ResponseAutomatic),
        Effect::Confirms => Discard(DiscardReason::Confirmed),
        // They were accepted only after their mail had gone, and must learn that.
        Effect::Repeated if challenged.fate == MailFate::NotDelivered => Refuse(RefusalReason::ResponseExpired),
        Effect::Repeated => Discard(DiscardReason::ResponseRepeated),
        Effect::Rejected => Refuse(RefusalReason::SenderRejected),
        Effect::Blocked => Discard(DiscardReason::ResponseBlocked),
        Effect::Expired => Refuse(RefusalReason::ResponseExpired),
    })
}

/// A reply to a challenge that confirms nobody. Holding it would challenge a responder again, without end.
fn on_vain_reply(refusal: RefusalReason, facts: &Facts) -> Option<Decision> {
    let standing = facts.sender.standing;
    if standing.state.is_settled() || standing.never_allow || has_accepted_author(facts) {
        return None;
    }
    match facts.automatic {
        Some(_) => facts.any_protected().then_some(Discard(DiscardReason::ResponseAutomatic)),
        None => Some(Refuse(refusal)),
    }
}

pub fn on_sanction(facts: &Facts) -> Option<Decision> {
    match facts.sanction()? {
        Sanction::DmarcReject => Some(Refuse(RefusalReason::Dmarc)),
        Sanction::NoSuchAuthor => Some(Refuse(RefusalReason::NoSuchAuthor)),
        Sanction::MarkedDrop => Some(Discard(DiscardReason::ActionHeader)),
        Sanction::MarkedReject => Some(Refuse(RefusalReason::ActionHeader)),
        Sanction::ShootOnSight => Some(Refuse(RefusalReason::ShootOnSight)),
        Sanction::Unsure => Some(Refuse(RefusalReason::WhitelistUnavailable)),
        Sanction::DnsTrouble if !facts.any_protected() => Some(Refuse(RefusalReason::DnsTrouble)),
        // Such mail also has the evidence `dns_trouble` or `forged`, which decides for protected recipients.
        Sanction::DnsTrouble | Sanction::DmarcQuarantine => None,
    }
}

fn has_accepted_author(facts: &Facts) -> bool {
    facts.proved_author().is_some_and(|author| facts.person(author).is_accepted())
}
