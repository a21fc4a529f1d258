//! The rules for replies to our own mail. None from any of them means that the message is a post like any other.

use super::decision::Decision::{self, Accept, Discard, Refuse};
use super::decision::Ruling;
use crate::confirm::{Challenged, Effect, Response, Standing};
use crate::judge::message::gather::Facts;
use crate::reason::{DiscardReason, MailFate, PassReason, RefusalReason};
use crate::store::senders::State;

pub struct Reply<'a> {
    pub facts: &'a Facts,
    /// What each protected recipient would get, if the message were no reply.
    pub as_post: &'a [Option<Ruling>],
}

impl Reply<'_> {
    pub fn decide(&self) -> Option<Decision> {
        let facts = self.facts;
        match &facts.response {
            Response::Valid(challenged) => self.on_valid_token(challenged),
            &Response::Unproved { needs_link, has_token, is_about_route, .. } => {
                let refusal = match () {
                    _ if needs_link => RefusalReason::ResponseNeedsLink,
                    _ if has_token => RefusalReason::ResponseWrong,
                    _ => RefusalReason::ResponseWithoutToken,
                };
                if is_about_route || !self.is_post() { self.on_vain_reply(refusal) } else { None }
            }
            Response::ToNotice => self.on_automatic_reply().filter(|_| facts.list.is_none()),
            // Another site's challenge has the shape of ours.
            Response::Wrong if facts.terms.iter().any(|terms| terms.is_answered) => None,
            Response::Wrong if facts.person(facts.author_or_sender()).standing.state == State::Confirm => {
                (!self.is_welcome()).then_some(Refuse(RefusalReason::ResponseWrong))
            }
            Response::Wrong | Response::None => None,
        }
    }

    fn on_valid_token(&self, challenged: &Challenged) -> Option<Decision> {
        let facts = self.facts;
        let never_allow = challenged.standing.never_allow || facts.sender.standing.never_allow;
        let effect = (Standing { never_allow, ..challenged.standing }).effect_of_response();
        let is_post = match effect {
            // Only known senders are asked about a route, so their answers would all reach the list.
            _ if challenged.challenge.route.is_some() => false,
            Effect::Confirms => false,
            Effect::Repeated => challenged.is_old && (!challenged.is_reply || self.is_post()),
            Effect::Expired => challenged.is_old && self.is_welcome(),
            Effect::Rejected | Effect::Blocked => facts.sender.is_accepted() || self.has_accepted_author(),
        };
        Some(match effect {
            _ if is_post => return None,
            Effect::Repeated if challenged.is_old => return self.on_vain_reply(RefusalReason::ResponseExpired),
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

    /// A reply that confirms nobody. Holding it would challenge a responder again, without end.
    fn on_vain_reply(&self, refusal: RefusalReason) -> Option<Decision> {
        if self.facts.automatic.is_some() { self.on_automatic_reply() } else { Some(Refuse(refusal)) }
    }

    fn on_automatic_reply(&self) -> Option<Decision> {
        let is_dropped = self.facts.automatic.is_some() && self.facts.any_protected();
        is_dropped.then_some(Discard(DiscardReason::ResponseAutomatic))
    }

    /// Whether a reply that cannot confirm is judged by who sent it. People begin new topics with any old mail.
    fn is_post(&self) -> bool {
        let standing = self.facts.sender.standing;
        standing.state.is_settled() || standing.never_allow || self.has_accepted_author() || self.is_welcome()
    }

    /// Whether it is a list's copy of a post, or a person's mail that some recipient accepts.
    fn is_welcome(&self) -> bool {
        let passes = |ruling: &Ruling| matches!(ruling.decision, Accept(why) if why != PassReason::Automatic);
        self.facts.list.is_some() || self.facts.automatic.is_none() && self.as_post.iter().flatten().any(passes)
    }

    fn has_accepted_author(&self) -> bool {
        self.facts.proved_author().is_some_and(|author| self.facts.person(author).is_accepted())
    }
}
