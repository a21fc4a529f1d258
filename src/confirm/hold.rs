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
    /// The whole message.
    pub content: &'a [u8],
    /// Header fields that go on top of it at release.
    pub own_fields: &'a str,
    pub protected: Vec<&'a Address>,
    /// The other recipients are getting the message now.
    pub protected_only: bool,
    pub reason: HoldReason,
    /// Whether to challenge the sender, unless a challenge is pending.
    pub may_challenge: bool,
    /// The sender has not been looked up, so any rule for them stops the hold.
    pub is_presumed_stranger: bool,
}

impl Confirm {
    pub fn hold(&self, hold: &Hold) -> Result<Stored> {
        let envelope = hold.envelope;
        let protected: Vec<_> = hold.protected.iter().map(|recipient| recipient.as_str()).collect();
        let challenge =
            hold.may_challenge.then(|| self.writer.write(&envelope.sender, &protected, hold.headers)).transpose()?;
        let message = NewMessage {
            sender: &envelope.sender,
            recipients: match hold.protected_only {
                true => protected,
                false => envelope.recipients.iter().map(Address::as_str).collect(),
            },
            content: hold.content,
            smtputf8: envelope.smtputf8,
            trace: &[hold.own_fields, &compose::received(envelope, &self.settings.relay.helo, clock::now())].concat(),
            queue_id: &envelope.queue_id,
            subject: &text::one_line(&hold.headers.subject(), LONGEST_SUBJECT),
            reason: hold.reason,
            unseen: hold.is_presumed_stranger,
        };
        stash::hold(&self.store, &message, challenge.as_ref(), self.settings.limits.held_per_sender)
    }
}
