//! The decision for one protected recipient, whose own rules and profile may differ from the others'.

use super::decision::{Decision, Verdict, can_split, has_others};
use super::facts::{Facts, Terms};
use super::reason::Reason;
use crate::auth::{Backing, Class};
use crate::config::Settings;
use crate::config::auth::Unverified;
use crate::config::challenge::Treatment;
use crate::confirm::Scoped;
use crate::store::senders::State;

pub struct Recipient<'a> {
    pub facts: &'a Facts,
    pub settings: &'a Settings,
    /// In the envelope.
    pub place: usize,
}

impl Recipient<'_> {
    pub fn decide(&self) -> Decision {
        self.on_refused_sender()
            .or_else(|| self.on_forgery())
            .or_else(|| self.on_welcome_sender())
            .unwrap_or_else(|| self.on_stranger())
    }

    /// This recipient's rule for an author, or else for the envelope sender. A refusal for the whole site beats it.
    fn scoped(&self, author: Option<usize>) -> Option<Scoped> {
        let person = self.facts.person(author);
        person.scoped.get(self.place).copied().flatten().filter(|_| !person.standing.is_refused())
    }

    fn state(&self, author: Option<usize>) -> State {
        self.scoped(author).map_or(self.facts.person(author).standing.state, |rule| rule.state)
    }

    fn accepts(&self, author: Option<usize>) -> bool {
        self.state(author) == State::Accept
    }

    fn accepted_author(&self) -> Option<usize> {
        self.facts.proved_author_place().filter(|&place| self.accepts(Some(place)))
    }

    /// A decision that follows from that person's state.
    fn by_rule(&self, verdict: Verdict, reason: Reason, author: Option<usize>) -> Decision {
        Decision { is_scoped: self.scoped(author).is_some(), ..Decision::new(verdict, reason).about(author) }
    }

    /// A rule that refuses the envelope sender, or an author whose domain stands behind the message, refuses it.
    fn on_refused_sender(&self) -> Option<Decision> {
        let refusal = |author: Option<usize>| match self.state(author) {
            State::Reject => Some(self.by_rule(Verdict::Reject, Reason::SenderRejected, author)),
            State::Discard => Some(self.by_rule(Verdict::Discard, Reason::SenderDiscarded, author)),
            _ if self.facts.person(author).standing.never_allow => {
                Some(self.by_rule(Verdict::Discard, Reason::NeverAllow, author))
            }
            _ => None,
        };
        let backed = self.facts.authors.iter().enumerate().filter(|(_, author)| author.backing >= Backing::Spoiled);
        let people = [None].into_iter().chain(backed.map(|(place, _)| Some(place)));
        people.filter_map(refusal).min_by_key(|refusal| refusal.is_scoped)
    }

    /// Mail that the domain of its sender or author does not stand behind.
    fn on_forgery(&self) -> Option<Decision> {
        let facts = self.facts;
        let (evidence, auth) = facts.evidence().zip(self.settings.auth.as_ref())?;
        if facts.is_in_pass_networks || evidence.forwarder.is_some() {
            return None;
        }
        let (forged, proved) = (self.treat(auth.forged, Reason::Forged), facts.proved_author());
        let is_crowd = evidence.authors.len() > 1;
        let disowned = (0..facts.authors.len()).find(|&at| facts.authors[at].is_disowned && self.accepts(Some(at)));
        let is_in_doubt = disowned.is_some_and(|place| facts.authors[place].backing == Backing::InDoubt);
        let author = match () {
            _ if evidence.fails_dmarc && !evidence.awaits_key => return Some(forged),
            _ if auth.check_author && evidence.has_more_authors || is_crowd && disowned.is_some() => {
                return Some(forged);
            }
            _ if self.accepted_author().is_some() && !evidence.fails_dmarc => return None,
            _ if evidence.awaits_key || is_in_doubt => return Some(Decision::refusal(Reason::DnsTrouble)),
            _ if disowned.is_some() => disowned,
            _ if evidence.is_disowned => None,
            _ => return None,
        };
        let person = facts.person(author);
        let decision = match () {
            _ if !self.accepts(author) => forged,
            _ if evidence.is_route_in_doubt => Decision::refusal(Reason::DnsTrouble),
            _ if person.knows_route || self.scoped(author).is_some_and(|rule| rule.knows_route) => {
                self.by_rule(Verdict::Accept, Reason::SenderAccepted, author)
            }
            // A proved author is someone else, so there is nothing to ask the owner of the envelope. And a route that
            // a sender vouches for holds everywhere, so only those whom the whole site accepts are asked.
            _ if evidence.route.is_none() || proved.is_some() || !person.is_accepted() => forged,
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

    fn on_welcome_sender(&self) -> Option<Decision> {
        let (facts, author) = (self.facts, self.accepted_author());
        let is_disowned = facts.evidence().is_some_and(|evidence| evidence.is_disowned);
        let accepted = |author| Some(self.by_rule(Verdict::Accept, Reason::SenderAccepted, author));
        let reason = match () {
            _ if self.accepts(None) && !(is_disowned && author.is_some()) => return accepted(None),
            _ if author.is_some() => return accepted(author),
            _ if facts.is_logged_in && self.settings.challenge.pass_logged_in => Reason::LoggedIn,
            _ if facts.is_in_pass_networks => Reason::PassNetwork,
            _ if facts.is_list_mail => Reason::ListMail,
            _ if facts.checks.as_ref()?.reputation.skips_challenge => Reason::DomainWhitelisted,
            _ => return None,
        };
        Some(Decision::new(Verdict::Accept, reason))
    }

    /// The mail is held under its author if one is proved, since a bounce address has no reader.
    fn on_stranger(&self) -> Decision {
        let (facts, settings) = (self.facts, self.settings);
        let (author, class) = (facts.proved_author_place(), facts.class());
        let terms = facts.terms.get(self.place).copied().unwrap_or(Terms::of(settings.profiles.site()));
        let is_author_in_doubt = facts.authors.iter().any(|author| author.backing == Backing::InDoubt);
        // From a forwarder this is not called forged, but its supposed sender must not be pestered either.
        let may_be_forged = facts.evidence().is_some_and(|evidence| evidence.is_disowned || evidence.fails_dmarc);
        let holds_unverified = settings.auth.as_ref().is_some_and(|auth| auth.unverified == Unverified::Hold);
        let hold = |reason| Decision::new(Verdict::Hold, reason);
        let decision = match () {
            _ if class == Some(Class::DnsTrouble) || is_author_in_doubt => Decision::refusal(Reason::DnsTrouble),
            _ if terms.is_answered && !may_be_forged => Decision::new(Verdict::Accept, Reason::AnswerToUser),
            _ if facts.is_marked_as_spam => hold(Reason::Spam),
            _ if facts.automatic.is_some() => self.treat(terms.automatic_mail, Reason::Automatic),
            _ if !facts.has_valid_domain => hold(Reason::InvalidDomain),
            _ if may_be_forged || holds_unverified && class == Some(Class::Unverified) && author.is_none() => {
                hold(Reason::Unverified)
            }
            _ => hold(Reason::awaiting(facts.person(author).standing.state)),
        };
        decision.about(author)
    }

    /// A treatment is for the protected recipients. Where it cannot be given to them alone, the message is held, since
    /// dropping anyone's copy unasked would lose it.
    fn treat(&self, treatment: Treatment, reason: Reason) -> Decision {
        let verdict = match treatment {
            Treatment::Accept => Verdict::Accept,
            Treatment::Discard if self.facts.is_removal_sure || !has_others(self.facts, reason) => Verdict::Discard,
            Treatment::Reject if !can_split(self.facts, reason) => Verdict::Reject,
            Treatment::Discard | Treatment::Reject | Treatment::Hold => Verdict::Hold,
        };
        Decision::new(verdict, reason)
    }
}
