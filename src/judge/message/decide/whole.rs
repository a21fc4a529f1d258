//! The rules that are about a whole message: limits, owners' actions and sanctions.

use super::decision::Decision::{self, Accept, Discard, Refuse};
use crate::auth::Sanction;
use crate::judge::message::gather::{Conclusive, Facts};
use crate::milter::Excess;
use crate::reason::{DiscardReason, PassReason, RefusalReason};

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
