//! The decision: facts go in, a verdict and its reason come out.

use super::facts::{Conclusive, Facts};
use super::reason::Reason;
use crate::auth::{Evidence, Sanction};
use crate::base::named::named;
use crate::config::Settings;
use crate::config::auth::Unverified;
use crate::config::challenge::{HoldScope, Treatment};
use crate::confirm::{Effect, Response, Standing};
use crate::milter::Excess;
use crate::store::senders::State;
use crate::store::stash::HoldReason;

named! {
    pub enum Verdict {
        Accept = "accept",
        Hold = "hold",
        Discard = "discard",
        Reject = "reject",
        Defer = "defer",
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    pub verdict: Verdict,
    pub reason: Reason,
    /// The verdict is for the protected recipients alone; the others get the message now.
    pub protected_only: bool,
}

impl Decision {
    /// Rejects or defers, as the reason's reply says.
    pub fn refusal(reason: Reason) -> Decision {
        let verdict = if reason.reply().starts_with('5') { Verdict::Reject } else { Verdict::Defer };
        Decision { verdict, reason, protected_only: false }
    }

    pub fn hold_reason(&self) -> HoldReason {
        match self.reason {
            Reason::Automatic => HoldReason::Automatic,
            Reason::Forged => HoldReason::Forged,
            Reason::Unverified => HoldReason::Unverified,
            _ => HoldReason::Unconfirmed,
        }
    }

    /// Whether a challenge goes with the hold, unless one is pending.
    pub fn may_challenge(&self) -> bool {
        matches!(self.reason, Reason::SenderUnknown | Reason::SenderExpired | Reason::SenderPending)
    }
}

pub fn decide(facts: &Facts, settings: &Settings) -> Decision {
    if let Some(conclusive) = &facts.conclusive {
        return on_conclusive(conclusive);
    }
    let (verdict, reason) =
        on_response(facts).or_else(|| on_sanction(facts)).unwrap_or_else(|| on_ordinary_mail(facts, settings));
    if verdict == Verdict::Hold && !facts.addresses_usable {
        return Decision::refusal(Reason::BadAddress);
    }
    let may_split = match reason {
        Reason::Automatic | Reason::Forged | Reason::Unverified => true,
        Reason::Confirmed | Reason::ResponseAutomatic | Reason::ResponseBlocked | Reason::ResponseRepeated => false,
        Reason::ActionHeader => false,
        _ => settings.challenge.hold_scope == HoldScope::Recipient,
    };
    let protected_only = may_split && facts.can_split && matches!(verdict, Verdict::Hold | Verdict::Discard);
    Decision { verdict, reason, protected_only }
}

fn on_conclusive(fact: &Conclusive) -> Decision {
    match fact {
        Conclusive::OwnMail => Decision { verdict: Verdict::Accept, reason: Reason::OwnMail, protected_only: false },
        Conclusive::OverLimit(Excess::Recipients) => Decision::refusal(Reason::TooManyRecipients),
        Conclusive::OverLimit(Excess::HeaderBytes) => Decision::refusal(Reason::HeaderTooLarge),
        Conclusive::OverLimit(Excess::Memory) => Decision::refusal(Reason::BuffersFull),
        Conclusive::UserBlocked => Decision::refusal(Reason::UserBlocked),
        Conclusive::Trouble(_) => Decision::refusal(Reason::Trouble),
    }
}

fn on_response(facts: &Facts) -> Option<(Verdict, Reason)> {
    let challenged = match facts.response {
        Response::Valid { standing, .. } => standing,
        Response::Wrong if facts.sender.state == State::Confirm => {
            return Some((Verdict::Reject, Reason::ResponseWrong));
        }
        Response::Wrong | Response::None => return None,
    };
    let never_allow = challenged.never_allow || facts.sender.never_allow;
    Some(match (Standing { never_allow, ..challenged }).effect_of_response() {
        _ if facts.automatic.is_some() => (Verdict::Discard, Reason::ResponseAutomatic),
        Effect::Confirms => (Verdict::Discard, Reason::Confirmed),
        Effect::Repeated => (Verdict::Discard, Reason::ResponseRepeated),
        Effect::Rejected => (Verdict::Reject, Reason::SenderRejected),
        Effect::Blocked => (Verdict::Discard, Reason::ResponseBlocked),
        Effect::Expired => (Verdict::Reject, Reason::ResponseExpired),
    })
}

fn on_sanction(facts: &Facts) -> Option<(Verdict, Reason)> {
    match facts.sanction()? {
        Sanction::DmarcReject => Some((Verdict::Reject, Reason::Dmarc)),
        Sanction::NoSuchAuthor => Some((Verdict::Reject, Reason::NoSuchAuthor)),
        Sanction::MarkedDrop => Some((Verdict::Discard, Reason::ActionHeader)),
        Sanction::MarkedReject => Some((Verdict::Reject, Reason::ActionHeader)),
        Sanction::ShootOnSight => Some((Verdict::Reject, Reason::ShootOnSight)),
        Sanction::Unsure => Some((Verdict::Defer, Reason::WhitelistUnavailable)),
        Sanction::DnsTrouble if !facts.any_protected() => Some((Verdict::Defer, Reason::DnsTrouble)),
        // Such mail also has the evidence `dns_trouble` or `forged`, which decides for protected recipients.
        Sanction::DnsTrouble | Sanction::DmarcQuarantine => None,
    }
}

fn on_ordinary_mail(facts: &Facts, settings: &Settings) -> (Verdict, Reason) {
    let shows = |evidence| facts.evidence() == Some(evidence);
    let is_whitelisted = facts.checks.as_ref().is_some_and(|checks| checks.reputation.skips_challenge);
    let (forged, unverified) =
        settings.auth.as_ref().map_or((Treatment::Hold, Unverified::Challenge), |auth| (auth.forged, auth.unverified));
    match facts.sender.state {
        _ if !facts.any_protected() => (Verdict::Accept, Reason::Unprotected),
        State::Reject => (Verdict::Reject, Reason::SenderRejected),
        State::Discard => (Verdict::Discard, Reason::SenderDiscarded),
        _ if facts.sender.never_allow => (Verdict::Discard, Reason::NeverAllow),
        _ if shows(Evidence::Forged) => (treat(forged, facts), Reason::Forged),
        State::Accept => (Verdict::Accept, Reason::SenderAccepted),
        _ if is_whitelisted => (Verdict::Accept, Reason::DomainWhitelisted),
        _ if shows(Evidence::DnsTrouble) => (Verdict::Defer, Reason::DnsTrouble),
        _ if facts.automatic.is_some() => (treat(settings.challenge.automatic_mail, facts), Reason::Automatic),
        _ if shows(Evidence::Unverified) && unverified == Unverified::Hold => (Verdict::Hold, Reason::Unverified),
        state => (Verdict::Hold, Reason::awaiting(state)),
    }
}

fn treat(treatment: Treatment, facts: &Facts) -> Verdict {
    match treatment {
        Treatment::Accept => Verdict::Accept,
        Treatment::Discard => Verdict::Discard,
        Treatment::Reject if !facts.can_split => Verdict::Reject,
        // SMTP cannot refuse a message for only some recipients, and dropping their copy would lose it unannounced.
        Treatment::Reject | Treatment::Hold => Verdict::Hold,
    }
}
