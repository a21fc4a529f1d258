//! People whom our logged-in users write to are accepted, so that their replies draw no challenge.

use super::{Confirm, automatic};
use crate::base::error::Result;
use crate::logging::{Line, counters};
use crate::mail::{Address, Envelope, Headers};
use crate::store::senders::{self, CORRESPONDENT, State};

impl Confirm {
    /// For a message that is being accepted. Failure here costs someone a challenge, and must not cost the message.
    pub fn accept_correspondents(&self, envelope: &Envelope, headers: &Headers) {
        if !self.settings.policy.confirm_correspondents
            || envelope.login.is_none()
            || automatic::sign(&envelope.sender, headers, &self.settings.challenge).is_some()
        {
            return;
        }
        let line = || Line::about(&envelope.queue_id).field("event", CORRESPONDENT);
        for recipient in envelope.recipients.iter().filter(|to| to.identity() != envelope.sender.identity()) {
            match self.accept_correspondent(recipient) {
                Ok(false) => {}
                Ok(true) => {
                    counters::count(("milter", "accepted", CORRESPONDENT));
                    line().address("accepted", recipient.as_str()).log(log::Level::Info);
                }
                Err(error) => return line().text("detail", &error.to_string()).log(log::Level::Warn),
            }
        }
    }

    /// Says whether the address was newly accepted. A protected one never is, because forgers like to send as the
    /// list that they write to.
    fn accept_correspondent(&self, address: &Address) -> Result<bool> {
        let identity = address.identity();
        if !address.is_usable()
            || address.domain().is_empty()
            || self.directory.recall(&identity).is_some_and(|standing| standing.state.is_settled())
            || self.recipients.is_protected(address)?
        {
            return Ok(false);
        }
        self.store.connect()?.transaction(|db| {
            senders::lock(db, &identity)?;
            let standing = self.directory.look_up(&identity, db)?;
            let is_news = !standing.state.is_settled() && !standing.never_allow;
            if is_news {
                senders::set(db, &identity, State::Accept, CORRESPONDENT)?;
            }
            Ok(is_news)
        })
    }
}
