//! The decision: facts go in, a verdict and its reason come out.

use super::facts::{Conclusive, Facts, Role};
use super::reason::Reason;
use super::recipient::Recipient;
use super::ruling::Ruling;
use crate::auth::Sanction;
use crate::base::named::named;
use crate::config::Settings;
use crate::config::challenge::HoldScope;
use crate::confirm::{Challenged, Effect, Response, Standing};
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
    /// Set when it is about one of the facts' authors, not the envelope sender. Held mail is held under them.
    pub author: Option<usize>,
    /// Whether that person's route decided.
    pub by_route: bool,
    /// Whether a rule for one recipient decided.
    pub is_scoped: bool,
    /// Whether that person is to be challenged, unless they have been already.
    pub challenges: bool,
}

impl Decision {
    pub(super) fn new(verdict: Verdict, reason: Reason) -> Decision {
        let challenges = reason.awaits_confirmation();
        Decision { verdict, reason, protected_only: false, author: None, by_route: false, is_scoped: false, challenges }
    }

    /// Rejects or defers, as the reason's reply says.
    pub fn refusal(reason: Reason) -> Decision {
        Decision::new(if reason.reply().starts_with('5') { Verdict::Reject } else { Verdict::Defer }, reason)
    }

    pub(super) fn about(self, author: Option<usize>) -> Decision {
        Decision { author, ..self }
    }

    pub fn route(self, facts: &Facts) -> Option<&str> {
        facts.route().filter(|_| self.by_route)
    }

    pub fn hold_reason(&self) -> HoldReason {
        match self.reason {
            Reason::Automatic => HoldReason::Automatic,
            Reason::Forged => HoldReason::Forged,
            Reason::Unverified | Reason::InvalidDomain => HoldReason::Unverified,
            Reason::Spam => HoldReason::Spam,
            Reason::NewRoute => HoldReason::NewRoute,
            Reason::SenderRejected => HoldReason::Rejected,
            Reason::MixedRules => HoldReason::Mixed,
            _ => HoldReason::Unconfirmed,
        }
    }
}

pub fn decide(facts: &Facts, settings: &Settings) -> Ruling {
    if let Some(conclusive) = &facts.conclusive {
        return on_conclusive(conclusive).into();
    }
    let for_all = match on_order(facts).or_else(|| on_response(facts)).or_else(|| on_sanction(facts)) {
        Some((verdict, reason)) => Decision::new(verdict, reason),
        None => {
            let of_recipient = |(place, role): (usize, &Role)| {
                matches!(role, Role::Protected(_)).then(|| Recipient { facts, settings, place }.decide())
            };
            let wanted: Vec<_> = facts.roles.iter().enumerate().map(of_recipient).collect();
            let first = wanted.iter().flatten().next().copied();
            let first = first.unwrap_or(Decision::new(Verdict::Accept, Reason::Unprotected));
            // One recipient's refusal must not reach the unprotected, as the whole site's does.
            if first.is_scoped || wanted.iter().flatten().any(|other| *other != first) {
                return Ruling::of_differing(&wanted, facts, settings.challenge.hold_scope);
            }
            first
        }
    };
    with_scope(for_all, facts, settings).into()
}

/// Settles whether a decision that all protected recipients share is for the unprotected too.
fn with_scope(decision: Decision, facts: &Facts, settings: &Settings) -> Decision {
    let Decision { verdict, reason, .. } = decision;
    if verdict == Verdict::Hold && !facts.addresses_usable {
        return Decision::refusal(Reason::BadAddress);
    }
    let may_split = match reason {
        Reason::Automatic
        | Reason::Forged
        | Reason::NewRoute
        | Reason::Unverified
        | Reason::Spam
        | Reason::InvalidDomain => true,
        Reason::ActionHeader => false,
        // A token must not carry a message past a sanction to the other recipients.
        _ if reason.swallows_response() => match on_sanction(facts) {
            Some((Verdict::Defer, delay)) if can_split(facts, reason) => return Decision::refusal(delay),
            sanction => sanction.is_none(),
        },
        _ => settings.challenge.hold_scope == HoldScope::Recipient,
    };
    let protected_only = may_split && can_split(facts, reason) && matches!(verdict, Verdict::Hold | Verdict::Discard);
    Decision { protected_only, ..decision }
}

/// Whether a verdict for this reason is about the recipient, when the message is split.
pub(super) fn concerns(reason: Reason, role: &Role) -> bool {
    match role {
        Role::Protected(_) => true,
        Role::Ours => reason.swallows_response(),
        Role::Unprotected => false,
    }
}

pub(super) fn has_others(facts: &Facts, reason: Reason) -> bool {
    !facts.roles.iter().all(|role| concerns(reason, role))
}

pub(super) fn can_split(facts: &Facts, reason: Reason) -> bool {
    facts.is_removal_sure && has_others(facts, reason)
}

fn on_conclusive(fact: &Conclusive) -> Decision {
    match fact {
        Conclusive::OwnMail => Decision::new(Verdict::Accept, Reason::OwnMail),
        Conclusive::OverLimit(Excess::Recipients) => Decision::refusal(Reason::TooManyRecipients),
        Conclusive::OverLimit(Excess::HeaderBytes) => Decision::refusal(Reason::HeaderTooLarge),
        Conclusive::OverLimit(Excess::Memory) => Decision::refusal(Reason::BuffersFull),
        Conclusive::UserBlocked => Decision::refusal(Reason::UserBlocked),
        Conclusive::Trouble(_) => Decision::refusal(Reason::Trouble),
    }
}

fn on_order(facts: &Facts) -> Option<(Verdict, Reason)> {
    Some(match facts.order.as_ref()? {
        Ok(_) => (Verdict::Discard, Reason::OwnerAction),
        Err(obstacle) => (Verdict::Reject, Reason::of_obstacle(*obstacle)),
    })
}

fn on_response(facts: &Facts) -> Option<(Verdict, Reason)> {
    match &facts.response {
        Response::Valid(challenged) => on_valid_token(challenged, facts),
        Response::Unproved { needs_link: true, .. } => on_vain_reply(Reason::ResponseNeedsLink, facts),
        Response::Unproved { has_token: true, .. } => on_vain_reply(Reason::ResponseWrong, facts),
        Response::Unproved { has_token: false, .. } => on_vain_reply(Reason::ResponseWithoutToken, facts),
        // Another site's challenge has the shape of ours.
        Response::Wrong if facts.terms.iter().any(|terms| terms.is_answered) => None,
        Response::Wrong if facts.person(facts.proved_author_place()).standing.state == State::Confirm => {
            Some((Verdict::Reject, Reason::ResponseWrong))
        }
        Response::Wrong | Response::None => None,
    }
}

fn on_valid_token(challenged: &Challenged, facts: &Facts) -> Option<(Verdict, Reason)> {
    let never_allow = challenged.standing.never_allow || facts.sender.standing.never_allow;
    Some(match (Standing { never_allow, ..challenged.standing }).effect_of_response() {
        // In these two cases the token is only being quoted, in a post.
        Effect::Repeated if challenged.is_long_accepted && !challenged.is_reply => return None,
        Effect::Rejected | Effect::Blocked if facts.sender.is_accepted() || has_accepted_author(facts) => return None,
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
        _ if facts.sender.standing.state.is_settled()
            || facts.sender.standing.never_allow
            || has_accepted_author(facts) =>
        {
            None
        }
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

fn has_accepted_author(facts: &Facts) -> bool {
    facts.proved_author().is_some_and(|author| author.person.is_accepted())
}
