//! Storing a message, together with the challenge that it draws.

use super::Confirm;
use super::challenge_mail::LONGEST_SUBJECT;
use crate::base::error::Result;
use crate::base::{clock, text};
use crate::mail::{Address, Envelope, Headers, compose};
use crate::store::stash::{self, HoldReason, NewMessage, Stored};

pub struct Hold<'a> {
    pub envelope: &'a Envelope,
    pub headers: &'a Headers,
    /// Whom it is held under, and who is challenged: the envelope sender or the author.
    pub sender: &'a Address,
    /// Set when vouching for this route would let the message in.
    pub route: Option<&'a str>,
    /// The whole message.
    pub content: &'a [u8],
    /// Header fields that go on top of it at release.
    pub own_fields: String,
    /// The protected addresses that it is for.
    pub protected: Vec<&'a str>,
    /// Those whom it is held for. Any others are getting it now.
    pub recipients: Vec<&'a Address>,
    pub reason: HoldReason,
    /// Whether to challenge the sender, unless a challenge is pending.
    pub may_challenge: bool,
    /// The sender has not been looked up, so any rule for them stops the hold.
    pub is_presumed_stranger: bool,
}

impl Confirm {
    pub fn hold(&self, hold: &Hold) -> Result<Stored> {
        let envelope = hold.envelope;
        let challenge = hold
            .may_challenge
            .then(|| self.writer.write(hold.sender, hold.route, &hold.protected, hold.headers))
            .transpose()?;
        let message = NewMessage {
            sender: hold.sender,
            envelope_sender: &envelope.sender,
            route: hold.route,
            recipients: hold.recipients.iter().map(|recipient| recipient.typed()).collect(),
            content: hold.content,
            smtputf8: envelope.smtputf8,
            trace: &[&*hold.own_fields, &compose::received(envelope, &self.settings.relay.helo, clock::now())].concat(),
            queue_id: &envelope.queue_id,
            subject: &text::one_line(&hold.headers.subject(), LONGEST_SUBJECT),
            reason: hold.reason,
            unseen: hold.is_presumed_stranger,
        };
        stash::hold(&self.store, &message, challenge.as_ref(), self.most_held(hold))
    }

    /// Whether `hold` would find too many of the sender's messages held already.
    pub fn is_full(&self, hold: &Hold) -> Result<bool> {
        let held = stash::count_against_limit(&mut self.store.connect()?, &hold.sender.identity(), hold.reason)?;
        Ok(held >= self.most_held(hold))
    }

    /// SMTP cannot defer a message for some recipients only, so the limit gives way when others are to get it now.
    fn most_held(&self, hold: &Hold) -> usize {
        if hold.recipients.len() < hold.envelope.recipients.len() {
            usize::MAX
        } else {
            self.settings.limits.held_per_sender
        }
    }
}
