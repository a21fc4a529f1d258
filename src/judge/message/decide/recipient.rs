//! The decision for one protected recipient, whose own rules and profile may differ from the others'.

use super::decision::Decision::{self, Accept, Discard, Refuse};
use super::decision::{Choices, Hinge, RuleScope, Ruling, Verdict};
use crate::auth::{Backing, Class, Evidence};
use crate::config::auth::Unverified;
use crate::config::challenge::Treatment;
use crate::confirm::{ListRule, Scoped, Vouching};
use crate::judge::message::gather::{Facts, FromField, Removal, Terms, Who};
use crate::reason::{DiscardReason, HoldReason, PassReason, Question, RefusalReason};
use crate::store::senders::State;

pub struct Recipient<'a> {
    pub facts: &'a Facts,
    pub choices: Choices,
    /// In the envelope.
    pub place: usize,
}

impl Recipient<'_> {
    /// The first rule that has something to say decides.
    pub fn decide(&self) -> Ruling {
        self.on_refused_sender()
            .or_else(|| self.on_list(|rule| !rule.is_accepted))
            .or_else(|| self.on_list(|rule| rule.is_proved))
            .or_else(|| self.on_author_by_route())
            .or_else(|| self.on_forgery())
            .or_else(|| self.on_welcome_sender())
            .or_else(|| self.on_list(|rule| !rule.is_proved))
            .unwrap_or_else(|| self.on_stranger())
    }

    /// This recipient's own rule for a person. A refusal for the whole site beats it.
    fn scoped(&self, who: Who) -> Option<Scoped> {
        let person = self.facts.person(who);
        person.scoped.get(self.place).copied().flatten().filter(|_| !person.standing.is_refused())
    }

    fn state(&self, who: Who) -> State {
        self.scoped(who).map_or(self.facts.person(who).standing.state, |rule| rule.state)
    }

    fn accepts(&self, who: Who) -> bool {
        self.facts.person(who).is_accepted_at(self.place)
    }

    /// Someone's own rule accepts them, so the address is known to be real.
    fn accepts_by_own_address(&self, who: Who) -> bool {
        let person = self.facts.person(who);
        let is_site_wide = person.is_accepted() && !person.standing.is_by_pattern;
        self.accepts(who) && (is_site_wide || self.scoped(who).is_some_and(|rule| !rule.is_by_pattern))
    }

    /// Who has vouched for the route that the message came by, for this person at this recipient.
    fn vouching(&self, who: Who) -> Vouching {
        let is_scoped = self.scoped(who).is_some_and(|rule| rule.knows_route);
        if is_scoped { Vouching::OperatorOrOwner } else { self.facts.person(who).vouching }
    }

    fn accepted_author(&self) -> Option<Who> {
        self.facts.proved_author().filter(|&author| self.accepts(author))
    }

    /// A ruling that follows from a person's state.
    fn by_rule(&self, decision: Decision, who: Who) -> Ruling {
        let scope = if self.scoped(who).is_some() { RuleScope::Recipient } else { RuleScope::Site };
        Ruling { who, scope, ..decision.into() }
    }

    /// A rule that refuses the envelope sender refuses the message. So does one that refuses an author whose domain
    /// stands behind the message.
    fn on_refused_sender(&self) -> Option<Ruling> {
        let refusal = |who: Who| {
            let decision = match self.state(who) {
                State::Reject => Refuse(RefusalReason::SenderRejected),
                State::Discard => Discard(DiscardReason::SenderDiscarded),
                _ if self.facts.person(who).standing.never_allow => Discard(DiscardReason::NeverAllow),
                _ => return None,
            };
            Some(self.by_rule(decision, who))
        };
        let backed_authors = self.facts.each_author().filter(|(_, author)| author.backing >= Backing::Spoiled);
        let people = [Who::Sender].into_iter().chain(backed_authors.map(|(who, _)| who));
        people.filter_map(refusal).min_by_key(|refusal| refusal.scope)
    }

    /// The ruling of the list's rule, if the message has one and `is_meant` picks it.
    fn on_list(&self, is_meant: fn(&ListRule) -> bool) -> Option<Ruling> {
        let rule = self.facts.list.as_ref()?.rules.get(self.place).copied().flatten().filter(is_meant)?;
        let decision =
            if rule.is_accepted { Accept(PassReason::ListAccepted) } else { Discard(DiscardReason::ListDiscarded) };
        let scope = if rule.is_for_one_recipient { RuleScope::Recipient } else { RuleScope::Site };
        Some(Ruling { scope, hinge: Hinge::List, ..decision.into() })
    }

    /// An accepted author needs no proof by a route that is vouched for. Against their domain's DMARC policy, their own
    /// word is not enough: they may have given it for one message, and the route may have many users.
    fn on_author_by_route(&self) -> Option<Ruling> {
        let evidence = self.facts.evidence()?;
        let author = self.facts.sole_author.filter(|&author| self.accepts(author))?;
        let is_enough = match self.vouching(author) {
            Vouching::Nobody => false,
            Vouching::Sender => !evidence.fails_dmarc && !evidence.is_route_in_doubt,
            Vouching::OperatorOrOwner => true,
        };
        let ruling = self.by_rule(Accept(PassReason::SenderAccepted), author);
        is_enough.then_some(Ruling { hinge: Hinge::Route, ..ruling })
    }

    /// Mail that the domain of its sender or author does not stand behind.
    fn on_forgery(&self) -> Option<Ruling> {
        let facts = self.facts;
        let evidence = facts.evidence()?;
        if facts.is_in_pass_networks || evidence.forwarder.is_some() {
            return None;
        }
        let disowned_author = facts.each_author().find(|(who, author)| author.is_disowned && self.accepts(*who));
        let hides_in_a_crowd = match facts.from_field {
            FromField::OneAuthor => false,
            FromField::SeveralAuthors => disowned_author.is_some(),
            FromField::TooManyToCheck => true,
        };
        if evidence.fails_dmarc && !evidence.awaits_key || hides_in_a_crowd {
            return Some(self.as_forged().into());
        }
        if self.accepted_author().is_some() && !evidence.fails_dmarc {
            return None;
        }
        if evidence.awaits_key || disowned_author.is_some_and(|(_, author)| author.backing == Backing::InDoubt) {
            return Some(Refuse(RefusalReason::DnsTrouble).into());
        }
        let who = disowned_author.map(|(who, _)| who).or(evidence.is_disowned.then_some(Who::Sender))?;
        let ruling = self.on_disowned(who, evidence);
        let is_by_route = evidence.route.is_some() && ruling.decision.verdict() != Verdict::Defer;
        Some(Ruling { who, hinge: if is_by_route { Hinge::Route } else { Hinge::Address }, ..ruling })
    }

    /// Mail in the name of a person whose own domain disowns it. It passes only by a route that is vouched for.
    fn on_disowned(&self, who: Who, evidence: &Evidence) -> Ruling {
        let facts = self.facts;
        if !self.accepts(who) {
            return self.as_forged().into();
        }
        if evidence.is_route_in_doubt {
            return Refuse(RefusalReason::DnsTrouble).into();
        }
        if self.vouching(who) != Vouching::Nobody {
            return self.by_rule(Accept(PassReason::SenderAccepted), who);
        }
        // A proved author is someone else, so there is nothing to ask the owner of the envelope.
        if evidence.route.is_none() || facts.proved_author().is_some() {
            return self.as_forged().into();
        }
        // Under a pattern, a forger could have us write to every address that it matches.
        let may_ask = self.choices.ask_new_route
            && self.accepts_by_own_address(who)
            && facts.automatic.is_none()
            && !facts.is_marked_as_spam;
        Decision::Hold { why: HoldReason::NewRoute, ask: may_ask.then_some(Question::Route) }.into()
    }

    fn on_welcome_sender(&self) -> Option<Ruling> {
        let facts = self.facts;
        let sender = Some(Who::Sender).filter(|&sender| self.accepts(sender));
        let author = self.accepted_author();
        let is_sender_disowned = facts.evidence().is_some_and(|evidence| evidence.is_disowned);
        if let Some(who) = if is_sender_disowned { author.or(sender) } else { sender.or(author) } {
            return Some(self.by_rule(Accept(PassReason::SenderAccepted), who));
        }
        let reason = match () {
            _ if facts.is_logged_in && self.choices.pass_logged_in => PassReason::LoggedIn,
            _ if facts.is_in_pass_networks => PassReason::PassNetwork,
            _ if facts.is_list_mail => PassReason::ListMail,
            _ if facts.checks.as_ref()?.reputation.skips_challenge => PassReason::DomainWhitelisted,
            _ => return None,
        };
        Some(Accept(reason).into())
    }

    fn on_stranger(&self) -> Ruling {
        let facts = self.facts;
        let who = facts.author_or_sender();
        let usual_terms = Terms { automatic_mail: self.choices.automatic_mail, is_answered: false };
        let terms = facts.terms.get(self.place).copied().unwrap_or(usual_terms);
        let is_in_doubt = facts.class() == Some(Class::DnsTrouble)
            || facts.authors.iter().any(|author| author.backing == Backing::InDoubt);
        // From a forwarder this is not called forged, but its supposed sender must not be pestered either.
        let may_be_forged = facts.may_be_forged();
        let is_unverified = facts.class() == Some(Class::Unverified) && who == Who::Sender;
        let decision = match () {
            _ if is_in_doubt => Refuse(RefusalReason::DnsTrouble),
            _ if terms.is_answered && !may_be_forged => Accept(PassReason::AnswerToUser),
            _ if facts.is_marked_as_spam => Decision::hold_unasked(HoldReason::Spam),
            _ if facts.automatic.is_some() => self.as_automatic(terms.automatic_mail),
            _ if !facts.has_valid_domain || may_be_forged => Decision::hold_unasked(HoldReason::Unverified),
            _ if is_unverified && self.choices.unverified == Unverified::Hold => {
                Decision::hold_unasked(HoldReason::Unverified)
            }
            _ => Decision::Hold { why: HoldReason::Unconfirmed, ask: Some(Question::Address) },
        };
        Ruling { who, ..decision.into() }
    }

    fn as_forged(&self) -> Decision {
        match self.feasible(self.choices.forged) {
            Treatment::Discard => Discard(DiscardReason::Forged),
            Treatment::Reject => Refuse(RefusalReason::Forged),
            Treatment::Hold | Treatment::Accept => Decision::hold_unasked(HoldReason::Forged),
        }
    }

    fn as_automatic(&self, treatment: Treatment) -> Decision {
        match self.feasible(treatment) {
            Treatment::Accept => Accept(PassReason::Automatic),
            Treatment::Discard => Discard(DiscardReason::Automatic),
            Treatment::Reject => Refuse(RefusalReason::Automatic),
            Treatment::Hold => Decision::hold_unasked(HoldReason::Automatic),
        }
    }

    /// A treatment is meant for the protected recipients. Where it would hit the others too, the message is held
    /// instead, so that nobody's copy is dropped unasked.
    fn feasible(&self, treatment: Treatment) -> Treatment {
        let has_others = self.facts.roles.iter().any(|role| role.protected().is_none());
        let can_remove = self.facts.removal >= Removal::OfProtected;
        match treatment {
            Treatment::Discard if has_others && !can_remove => Treatment::Hold,
            Treatment::Reject if has_others && can_remove => Treatment::Hold,
            treatment => treatment,
        }
    }
}
