//! The decision: facts go in, a verdict and its reason come out.

use super::facts::{Conclusive, Facts, Role};
use super::people::Person;
use super::reason::Reason;
use crate::auth::{Backing, Class, Sanction};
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
    /// Set when it is about one of the facts' authors, not the envelope sender. Held mail is held under them.
    pub author: Option<usize>,
    /// Whether that person's route decided.
    pub by_route: bool,
    /// Whether that person is to be challenged, unless they have been already.
    pub challenges: bool,
}

impl Decision {
    fn new(verdict: Verdict, reason: Reason) -> Decision {
        let challenges = reason.awaits_confirmation();
        Decision { verdict, reason, protected_only: false, author: None, by_route: false, challenges }
    }

    /// Rejects or defers, as the reason's reply says.
    pub fn refusal(reason: Reason) -> Decision {
        Decision::new(if reason.reply().starts_with('5') { Verdict::Reject } else { Verdict::Defer }, reason)
    }

    fn about(self, author: Option<usize>) -> Decision {
        Decision { author, ..self }
    }

    pub fn route(self, facts: &Facts) -> Option<&str> {
        facts.route().filter(|_| self.by_route)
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
            Reason::NewRoute => HoldReason::NewRoute,
            _ => HoldReason::Unconfirmed,
        }
    }
}

pub fn decide(facts: &Facts, settings: &Settings) -> Decision {
    if let Some(conclusive) = &facts.conclusive {
        return on_conclusive(conclusive);
    }
    let decision = match on_response(facts).or_else(|| on_sanction(facts)) {
        Some((verdict, reason)) => Decision::new(verdict, reason),
        None if !facts.any_protected() => Decision::new(Verdict::Accept, Reason::Unprotected),
        None => on_refused_sender(facts)
            .or_else(|| on_forgery(facts, settings))
            .or_else(|| on_welcome_sender(facts, settings))
            .unwrap_or_else(|| on_stranger(facts, settings)),
    };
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
        Conclusive::OwnMail => Decision::new(Verdict::Accept, Reason::OwnMail),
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
        Response::Wrong if facts.person(proved_author(facts)).standing.state == State::Confirm => {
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

/// A rule that refuses the envelope sender, or an author whose domain stands behind the message, refuses it.
fn on_refused_sender(facts: &Facts) -> Option<Decision> {
    let refusal = |person: &Person| match person.standing.state {
        State::Reject => Some(Decision::new(Verdict::Reject, Reason::SenderRejected)),
        State::Discard => Some(Decision::new(Verdict::Discard, Reason::SenderDiscarded)),
        _ => person.standing.never_allow.then(|| Decision::new(Verdict::Discard, Reason::NeverAllow)),
    };
    let mut backed = facts.authors.iter().enumerate().filter(|(_, author)| author.backing >= Backing::Spoiled);
    refusal(&facts.sender)
        .or_else(|| backed.find_map(|(place, author)| Some(refusal(&author.person)?.about(Some(place)))))
}

/// Mail that the domain of its sender or author does not stand behind.
fn on_forgery(facts: &Facts, settings: &Settings) -> Option<Decision> {
    let (evidence, auth) = facts.evidence().zip(settings.auth.as_ref())?;
    if facts.is_in_pass_networks || evidence.forwarder.is_some() {
        return None;
    }
    let (forged, proved) = (treat(auth.forged, Reason::Forged, facts), facts.proved_author());
    let is_crowd = evidence.authors.len() > 1;
    let disowned = facts.authors.iter().position(|author| author.is_disowned);
    let is_in_doubt = disowned.is_some_and(|place| facts.authors[place].backing == Backing::InDoubt);
    let author = match () {
        _ if evidence.fails_dmarc && !evidence.awaits_key => return Some(forged),
        _ if auth.check_author && evidence.has_more_authors || is_crowd && disowned.is_some() => return Some(forged),
        _ if has_accepted_author(facts) && !evidence.fails_dmarc => return None,
        _ if evidence.awaits_key || is_in_doubt => return Some(Decision::refusal(Reason::DnsTrouble)),
        _ if disowned.is_some() => disowned,
        _ if evidence.is_disowned => None,
        _ => return None,
    };
    let person = facts.person(author);
    let decision = match () {
        _ if !person.is_accepted() => forged,
        _ if evidence.is_route_in_doubt => Decision::refusal(Reason::DnsTrouble),
        _ if person.knows_route => Decision::new(Verdict::Accept, Reason::SenderAccepted),
        // A proved author is someone else, so there is nothing to ask the owner of the envelope.
        _ if evidence.route.is_none() || proved.is_some() => forged,
        _ => Decision {
            challenges: auth.ask_new_route && facts.automatic.is_none() && !facts.is_marked_as_spam,
            ..Decision::new(Verdict::Hold, Reason::NewRoute)
        },
    };
    Some(Decision {
        by_route: evidence.route.is_some() && decision.verdict != Verdict::Defer,
        ..decision.about(author)
    })
}

fn on_welcome_sender(facts: &Facts, settings: &Settings) -> Option<Decision> {
    let author = proved_author(facts).filter(|&place| facts.person(Some(place)).is_accepted());
    let is_disowned = facts.evidence().is_some_and(|evidence| evidence.is_disowned);
    let (reason, author) = match () {
        _ if facts.sender.is_accepted() && !(is_disowned && author.is_some()) => (Reason::SenderAccepted, None),
        _ if author.is_some() => (Reason::SenderAccepted, author),
        _ if facts.is_logged_in && settings.challenge.pass_logged_in => (Reason::LoggedIn, None),
        _ if facts.is_in_pass_networks => (Reason::PassNetwork, None),
        _ if facts.checks.as_ref()?.reputation.skips_challenge => (Reason::DomainWhitelisted, None),
        _ => return None,
    };
    Some(Decision::new(Verdict::Accept, reason).about(author))
}

/// The mail is held under its author if one is proved, since a bounce address has no reader.
fn on_stranger(facts: &Facts, settings: &Settings) -> Decision {
    let (author, class) = (proved_author(facts), facts.class());
    let is_author_in_doubt = facts.authors.iter().any(|author| author.backing == Backing::InDoubt);
    // From a forwarder this is not called forged, but its supposed sender must not be pestered either.
    let may_be_forged = facts.evidence().is_some_and(|evidence| evidence.is_disowned || evidence.fails_dmarc);
    let holds_unverified = settings.auth.as_ref().is_some_and(|auth| auth.unverified == Unverified::Hold);
    let hold = |reason| Decision::new(Verdict::Hold, reason);
    let decision = match () {
        _ if class == Some(Class::DnsTrouble) || is_author_in_doubt => Decision::refusal(Reason::DnsTrouble),
        _ if facts.is_marked_as_spam => hold(Reason::Spam),
        _ if facts.automatic.is_some() => treat(settings.challenge.automatic_mail, Reason::Automatic, facts),
        _ if !facts.has_valid_domain => hold(Reason::InvalidDomain),
        _ if may_be_forged || holds_unverified && class == Some(Class::Unverified) && author.is_none() => {
            hold(Reason::Unverified)
        }
        _ => hold(Reason::awaiting(facts.person(author).standing.state)),
    };
    decision.about(author)
}

fn has_accepted_author(facts: &Facts) -> bool {
    facts.proved_author().is_some_and(|author| author.person.is_accepted())
}

fn proved_author(facts: &Facts) -> Option<usize> {
    facts.authors.iter().position(|author| author.backing == Backing::Proved)
}

/// A treatment is for the protected recipients. Where it cannot be given to them alone, the message is held, since
/// dropping anyone's copy unasked would lose it.
fn treat(treatment: Treatment, reason: Reason, facts: &Facts) -> Decision {
    let verdict = match treatment {
        Treatment::Accept => Verdict::Accept,
        Treatment::Discard if facts.is_removal_sure || !has_others(facts, reason) => Verdict::Discard,
        Treatment::Reject if !can_split(facts, reason) => Verdict::Reject,
        Treatment::Discard | Treatment::Reject | Treatment::Hold => Verdict::Hold,
    };
    Decision::new(verdict, reason)
}
