//! Storing a message, together with the challenge that it draws.

use super::Confirm;
use super::challenge_mail::{LONGEST_SUBJECT, new_challenge};
use super::held::stored_facts::StoredFacts;
use crate::base::error::Result;
use crate::base::{clock, text};
use crate::mail::{Envelope, Headers, compose};
use crate::reason::{HoldReason, Question};
use crate::store::challenges::Written;
use crate::store::holding::{self, Finding, Findings, Limits, NewChallenge, NewCopy, NewMessage, Plan};
use crate::store::senders::State;

pub struct Hold<'a> {
    pub envelope: &'a Envelope,
    pub headers: &'a Headers,
    /// The whole message.
    pub content: &'a [u8],
    /// Header fields that go on top of it at release.
    pub own_fields: String,
    /// For those whom it is held for. Any other recipients are getting it now, or not at all.
    pub copies: Vec<NewCopy<'a>>,
    /// The place in `copies` of the one whose sender is counted and challenged.
    pub leading: usize,
    /// Set when that sender is to be challenged, unless they have been already.
    pub ask: Option<Question>,
    /// The protected addresses that the challenge would be about.
    pub protected: Vec<&'a str>,
    /// The sender is verified or proved, so their challenge goes before others.
    pub is_verified: bool,
    /// The decision knew of a rule for that sender.
    pub has_seen_rule: bool,
    pub evidence: Option<&'static str>,
    /// What `stash show` says of it, as JSON.
    pub summary: String,
    pub stored_facts: StoredFacts,
}

pub enum Stored {
    Held {
        /// The state that the sender had.
        sender_was: State,
        /// The reference of the challenge, if one was queued.
        reference: Option<String>,
    },
    TooManyHeld,
    /// Nothing was held: the sender has a rule that the decision did not know of.
    SenderHasRule,
}

impl Confirm {
    pub fn hold(&self, hold: &Hold) -> Result<Stored> {
        let written = hold.ask.map(|_| self.challenge_for(hold)).transpose()?;
        let received = compose::received(hold.envelope, &self.settings.relay.helo, clock::now());
        let message = NewMessage {
            envelope: hold.envelope,
            leading: &hold.copies[hold.leading],
            copies: &hold.copies,
            people: hold.stored_facts.people().collect(),
            content: hold.content,
            trace: &[&*hold.own_fields, &received].concat(),
            message_id: hold.headers.message_ids("Message-ID").first().copied(),
            subject: &text::one_line(&hold.headers.subject(), LONGEST_SUBJECT),
            evidence: hold.evidence,
            facts: &hold.summary,
            stored_facts: &hold.stored_facts.to_json(),
            limits: self.limits_for(hold),
        };
        holding::hold(&self.store, &message, |findings| self.plan(hold, written.as_ref(), findings))
    }

    fn plan<'a>(&self, hold: &Hold, written: Option<&'a Written>, findings: &Findings) -> Plan<'a, Stored> {
        let awaits_route = hold.copies[hold.leading].reason.awaits() == Some(Question::Route);
        if findings.has(Finding::HasRule) && !hold.has_seen_rule || findings.has(Finding::KnowsRoute) && awaits_route {
            return Plan::StoreNothing(Stored::SenderHasRule);
        }
        if findings.has(Finding::Full) {
            return Plan::StoreNothing(Stored::TooManyHeld);
        }
        let challenge = hold.ask.zip(written).and_then(|(question, written)| {
            let first = NewChallenge { written, is_repeat: false, is_verified: hold.is_verified, makes_pending: false };
            match question {
                // Anyone can make up routes and tags, so a mailbox is asked once a day at most, whatever they are.
                Question::Route if findings.has(Finding::AskedAboutARouteToday) || findings.has(Finding::Muted) => None,
                Question::Route => Some(first),
                Question::Address if findings.has(Finding::Asked) => {
                    self.settings.challenge.resend_confirmation.then_some(NewChallenge { is_repeat: true, ..first })
                }
                // A pending sender's row stays as it is, since the Python postconfirm's tokens are found by its refs.
                Question::Address => Some(NewChallenge { makes_pending: !findings.has(Finding::Pending), ..first }),
            }
        });
        let reference = challenge.map(|challenge| challenge.written.challenge.reference.clone());
        Plan::Store(challenge, Stored::Held { sender_was: findings.state(), reference })
    }

    fn challenge_for(&self, hold: &Hold) -> Result<Written> {
        let leading = &hold.copies[hold.leading];
        let recipient = hold.protected.first().copied().unwrap_or_default();
        let challenge = new_challenge(leading.sender.as_str(), recipient, leading.route);
        self.writer(recipient).write(challenge, &hold.protected, hold.headers)
    }

    /// Whether `hold` would find too many of the sender's messages held already.
    pub fn is_full(&self, hold: &Hold) -> Result<bool> {
        let findings =
            holding::findings(&mut self.store.connect()?, &hold.copies[hold.leading], &self.limits_for(hold))?;
        Ok(findings.has(Finding::Full))
    }

    fn limits_for(&self, hold: &Hold) -> Limits {
        // SMTP cannot defer a message for some recipients only, so the limit gives way when it is not held for all.
        let is_held_for_all = hold.copies.len() == hold.envelope.recipients.len();
        // Mail that may be forged is counted apart, so that it cannot crowd out the real sender's.
        let may_be_forged = hold.copies[hold.leading].reason.may_be_forged();
        Limits {
            most_held: if is_held_for_all { self.settings.limits.held_per_sender } else { usize::MAX },
            counted_reasons: HoldReason::names_where(|reason| reason.may_be_forged() == may_be_forged),
            time_to_live: self.settings.time_to_live,
        }
    }
}
