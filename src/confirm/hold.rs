//! Storing a message, together with the challenge that it draws.

use super::Confirm;
use super::challenge_mail::{LONGEST_SUBJECT, new_challenge};
use crate::base::error::Result;
use crate::base::{clock, text};
use crate::mail::{Address, Envelope, Headers, compose};
use crate::reason::HoldReason;
use crate::store::Record;
use crate::store::holding::{self, NewChallenge, NewMessage, Stored};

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
    /// Those whom it is held for, each with the address that they stand for. Any others are getting it now.
    pub recipients: Vec<(&'a Address, String)>,
    pub reason: HoldReason,
    /// What is known about it, for `stash show`.
    pub facts: Record,
    /// The sender is verified or proved, so their challenge goes before others.
    pub is_verified: bool,
    /// Whether to challenge the sender, unless a challenge is pending.
    pub may_challenge: bool,
    /// The sender has not been looked up, so any rule for them stops the hold.
    pub is_presumed_stranger: bool,
}

impl Confirm {
    /// Also gives the reference of the challenge, if one was queued.
    pub fn hold(&self, hold: &Hold) -> Result<(Stored, Option<String>)> {
        let challenge = hold.may_challenge.then(|| self.challenge_for(hold)).transpose()?;
        let received = compose::received(hold.envelope, &self.settings.relay.helo, clock::now());
        let message = NewMessage {
            sender: hold.sender,
            envelope: hold.envelope,
            route: hold.route,
            recipients: hold.recipients.iter().map(|(recipient, _)| recipient.typed()).collect(),
            mailboxes: hold.recipients.iter().map(|(_, mailbox)| mailbox.as_str()).collect(),
            content: hold.content,
            trace: &[&*hold.own_fields, &received].concat(),
            message_id: hold.headers.message_ids("Message-ID").first().copied(),
            facts: &hold.facts.to_string(),
            subject: &text::one_line(&hold.headers.subject(), LONGEST_SUBJECT),
            reason: hold.reason,
            unseen: hold.is_presumed_stranger,
        };
        let stored = holding::hold(&self.store, &message, challenge.as_ref(), self.most_held(hold))?;
        let queued = challenge.filter(|_| matches!(stored, Stored::Held { challenged: true, .. }));
        Ok((stored, queued.map(|challenge| challenge.written.challenge.reference)))
    }

    fn challenge_for(&self, hold: &Hold) -> Result<NewChallenge> {
        let challenge =
            new_challenge(hold.sender.as_str(), hold.protected.first().copied().unwrap_or_default(), hold.route);
        Ok(NewChallenge {
            written: self.writer(&challenge.recipient).write(challenge, &hold.protected, hold.headers)?,
            resend: self.settings.challenge.resend_confirmation,
            time_to_live: self.settings.time_to_live,
            is_verified: hold.is_verified,
        })
    }

    /// Whether `hold` would find too many of the sender's messages held already.
    pub fn is_full(&self, hold: &Hold) -> Result<bool> {
        let held = holding::count_against_limit(&mut self.store.connect()?, &hold.sender.identity(), hold.reason)?;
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
