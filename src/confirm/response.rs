//! Finding out whose challenge a token answers, and confirming them.

use super::token::{self, Token};
use super::{Confirm, Standing};
use crate::base::error::Result;
use crate::base::key::Key;
use crate::mail::{Address, Envelope, Headers};
use crate::store::Db;
use crate::store::senders::{self, State};
use crate::store::stash::{self, Filter, HoldReason};

/// Whether a message answers one of our challenges.
#[derive(Debug, Default)]
pub enum Response {
    #[default]
    None,
    /// Its subject has the shape of a token, but we did not make it.
    Wrong,
    /// With the sender who was challenged, who may not be the one who replies.
    Valid { sender: Address, standing: Standing },
}

impl Response {
    pub fn challenged(&self) -> Option<&Address> {
        if let Response::Valid { sender, .. } = self { Some(sender) } else { None }
    }
}

impl Confirm {
    pub fn response(&self, envelope: &Envelope, headers: &Headers) -> Result<Response> {
        let tokens = token::find(&headers.subject());
        for token in &tokens {
            let mut db = self.store.connect()?;
            if let Some(sender) = challenged_sender(&mut db, &self.key, token, &envelope.sender)? {
                return Ok(Response::Valid { standing: self.directory.look_up(&sender.identity(), &mut db)?, sender });
            }
        }
        Ok(if tokens.iter().all(|token| token.is_doubtful) { Response::None } else { Response::Wrong })
    }

    /// Accepts a challenged sender and queues their mail, in one transaction. Returns how many messages.
    pub fn confirm(&self, sender: &Address) -> Result<i64> {
        confirm(&mut self.store.connect()?, &sender.identity(), &self.directory.patterns())
    }
}

/// The sender for whom the token was made; None when it is wrong.
fn challenged_sender(db: &mut Db, key: &Key, token: &Token, replier: &Address) -> Result<Option<Address>> {
    let fits = |sender: &str, recipient: &str, reference: &str| {
        key.verify(&token::hashed_text(sender, recipient, reference), &token.hash)
    };
    if let Some(ours) = senders::challenged(db, &token.reference)? {
        // A mail program may mangle a recipient that is not ASCII; the hash still shows who had the challenge.
        let same_recipient =
            !ours.recipient.is_ascii() || token::without_gaps(&ours.recipient).eq_ignore_ascii_case(&token.recipient);
        return Ok((same_recipient && fits(&ours.sender, &ours.recipient, &token.reference))
            .then(|| Address::new(ours.sender)));
    }
    // The Python postconfirm hashed the sender as it was spelled, and a reference that may start with a space.
    let spaced = format!(" {}", token.reference);
    let fits_sender = |sender: &str, stored: &[String]| {
        let stored = stored.iter().filter(|reference| token::without_gaps(reference) == token.reference);
        [&token.reference, &spaced].into_iter().chain(stored).any(|reference| fits(sender, &token.recipient, reference))
    };
    let among = |rows: Vec<senders::Entry>| {
        let fitting = |row: &senders::Entry| {
            [&row.sender, &row.sender.to_lowercase()].iter().any(|sender| fits_sender(sender, &row.refs))
        };
        rows.into_iter().find(fitting).map(|row| Address::new(row.sender))
    };
    if fits_sender(replier.as_str(), &[]) || fits_sender(&replier.identity(), &[]) {
        return Ok(Some(replier.clone()));
    }
    match among(senders::rows(db, &replier.identity())?) {
        Some(sender) => Ok(Some(sender)),
        None => Ok(among(senders::mentioning(db, &token.reference)?)),
    }
}

/// Accepts a sender, unless someone has settled them meanwhile, and queues their mail. Returns how much.
pub fn confirm(db: &mut Db, identity: &str, patterns: &super::SenderPatterns) -> Result<i64> {
    db.transaction(|db| {
        senders::lock(db, identity)?;
        match patterns.standing(identity, &senders::rows(db, identity)?).state {
            State::Reject | State::Discard => return Ok(0),
            State::Accept => {}
            _ => senders::set(db, identity, State::Accept, "postconfirm")?,
        }
        stash::release(db, &Filter::held_from(identity, HoldReason::AWAITING_SENDER))
    })
}
