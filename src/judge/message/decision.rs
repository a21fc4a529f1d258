//! The decision: facts go in, a verdict and its reason come out.

use super::facts::{Conclusive, Facts, Role};
use super::reason::Reason;
use crate::auth::{Evidence, Sanction};
use crate::base::named::named;
use crate::config::Settings;
use crate::config::auth::Unverified;
use crate::config::challenge::{HoldScope, Treatment};
use crate::confirm::{Challenged, Effect, Response, Standing};
use crate::mail::{Address, Envelope};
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

    /// Those whom the verdict is for.
    pub fn recipients<'a>(self, facts: &'a Facts, envelope: &'a Envelope) -> impl Iterator<Item = &'a Address> {
        let roles = envelope.recipients.iter().zip(&facts.roles);
        roles
            .filter(move |(_, role)| !self.protected_only || concerns(self.reason, role))
            .map(|(recipient, _)| recipient)
    }

    pub fn hold_reason(&self) -> HoldReason {
        match self.reason {
            Reason::Automatic => HoldReason::Automatic,
            Reason::Forged => HoldReason::Forged,
            Reason::Unverified | Reason::InvalidDomain => HoldReason::Unverified,
            Reason::Spam => HoldReason::Spam,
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
        Reason::Automatic | Reason::Forged | Reason::Unverified | Reason::Spam | Reason::InvalidDomain => true,
        Reason::ActionHeader => false,
        // A token must not carry a message past a sanction to the other recipients.
        _ if reason.swallows_response() => match on_sanction(facts) {
            Some((Verdict::Defer, delay)) if can_split(facts, reason) => return Decision::refusal(delay),
            sanction => sanction.is_none(),
        },
        _ => settings.challenge.hold_scope == HoldScope::Recipient,
    };
    let protected_only = may_split && can_split(facts, reason) && matches!(verdict, Verdict::Hold | Verdict::Discard);
    Decision { verdict, reason, protected_only }
}

/// Whether a verdict for this reason is about the recipient, when the message is split.
fn concerns(reason: Reason, role: &Role) -> bool {
    match role {
        Role::Protected(_) => true,
        Role::RemailSender => reason.swallows_response(),
        Role::Unprotected => false,
    }
}

fn has_others(facts: &Facts, reason: Reason) -> bool {
    !facts.roles.iter().all(|role| concerns(reason, role))
}

fn can_split(facts: &Facts, reason: Reason) -> bool {
    facts.is_removal_sure && has_others(facts, reason)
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
    match &facts.response {
        Response::Valid(challenged) => on_valid_token(challenged, facts),
        Response::Unproved { has_token: true, .. } => on_vain_reply(Reason::ResponseWrong, facts),
        Response::Unproved { has_token: false, .. } => on_vain_reply(Reason::ResponseWithoutToken, facts),
        Response::Wrong if facts.sender.state == State::Confirm => Some((Verdict::Reject, Reason::ResponseWrong)),
        Response::Wrong | Response::None => None,
    }
}

fn on_valid_token(challenged: &Challenged, facts: &Facts) -> Option<(Verdict, Reason)> {
    let never_allow = challenged.standing.never_allow || facts.sender.never_allow;
    Some(match (Standing { never_allow, ..challenged.standing }).effect_of_response() {
        // In these two cases the token is only being quoted, in a post.
        Effect::Repeated if challenged.is_long_accepted && !challenged.is_reply => return None,
        Effect::Rejected | Effect::Blocked if facts.sender.state == State::Accept => return None,
        Effect::Repeated if challenged.is_long_accepted => return on_vain_reply(Reason::ResponseExpired, facts),
        _ if facts.automatic.is_some() => (Verdict::Discard, Reason::ResponseAutomatic),
        Effect::Confirms => (Verdict::Discard, Reason::Confirmed),
        Effect::Repeated => (Verdict::Discard, Reason::ResponseRepeated),
        Effect::Rejected => (Verdict::Reject, Reason::SenderRejected),
        Effect::Blocked => (Verdict::Discard, Reason::ResponseBlocked),
        Effect::Expired => (Verdict::Reject, Reason::ResponseExpired),
    })
}

/// A reply to a challenge that confirms nobody. Holding it would challenge a responder again, without end.
fn on_vain_reply(refusal: Reason, facts: &Facts) -> Option<(Verdict, Reason)> {
    match facts.automatic {
        _ if facts.sender.state.is_settled() || facts.sender.never_allow => None,
        Some(_) => facts.any_protected().then_some((Verdict::Discard, Reason::ResponseAutomatic)),
        None => Some((Verdict::Reject, refusal)),
    }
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
        _ if facts.is_in_pass_networks && shows(Evidence::Forged) => (Verdict::Accept, Reason::PassNetwork),
        _ if shows(Evidence::Forged) => treat(forged, Reason::Forged, facts),
        State::Accept => (Verdict::Accept, Reason::SenderAccepted),
        _ if facts.is_logged_in && settings.challenge.pass_logged_in => (Verdict::Accept, Reason::LoggedIn),
        _ if facts.is_in_pass_networks => (Verdict::Accept, Reason::PassNetwork),
        _ if is_whitelisted => (Verdict::Accept, Reason::DomainWhitelisted),
        _ if shows(Evidence::DnsTrouble) => (Verdict::Defer, Reason::DnsTrouble),
        _ if facts.is_marked_as_spam => (Verdict::Hold, Reason::Spam),
        _ if facts.automatic.is_some() => treat(settings.challenge.automatic_mail, Reason::Automatic, facts),
        _ if !facts.has_valid_domain => (Verdict::Hold, Reason::InvalidDomain),
        _ if shows(Evidence::Unverified) && unverified == Unverified::Hold => (Verdict::Hold, Reason::Unverified),
        state => (Verdict::Hold, Reason::awaiting(state)),
    }
}

/// A treatment is for the protected recipients. Where it cannot be given to them alone, the message is held, since
/// dropping anyone's copy unasked would lose it.
fn treat(treatment: Treatment, reason: Reason, facts: &Facts) -> (Verdict, Reason) {
    let verdict = match treatment {
        Treatment::Accept => Verdict::Accept,
        Treatment::Discard if facts.is_removal_sure || !has_others(facts, reason) => Verdict::Discard,
        Treatment::Reject if !can_split(facts, reason) => Verdict::Reject,
        Treatment::Discard | Treatment::Reject | Treatment::Hold => Verdict::Hold,
    };
    (verdict, reason)
}
