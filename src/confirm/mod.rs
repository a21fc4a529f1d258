//! Challenge and response: who is protected, who is known, and holding mail until its sender answers.

pub mod automatic;
mod challenge_mail;
mod correspondents;
mod directory;
mod hold;
pub mod import;
pub mod link;
pub mod operations;
mod recipients;
mod response;
mod standing;
pub mod token;

use std::sync::Arc;

use crate::base::error::Result;
use crate::base::key::Key;
use crate::config::Settings;
use crate::mail::{Address, Envelope, Headers};
use crate::store::Store;
pub use challenge_mail::ChallengeWriter;
pub use directory::Directory;
pub use hold::Hold;
pub use recipients::QueryHandler;
use recipients::Recipients;
pub use response::Response;
pub use standing::{Effect, SenderPatterns, Standing};

pub struct Confirm {
    settings: Arc<Settings>,
    key: Key,
    store: Store,
    directory: Arc<Directory>,
    pub recipients: Recipients,
    writer: ChallengeWriter,
}

impl Confirm {
    pub fn new(settings: Arc<Settings>, key: Key, store: Store, directory: Arc<Directory>) -> Result<Confirm> {
        let recipients =
            Recipients::new(&settings.challenge.handlers, directory.clone(), settings.limits.pattern_size)?;
        Ok(Confirm {
            writer: ChallengeWriter::new(&settings, key.clone())?,
            settings,
            key,
            store,
            directory,
            recipients,
        })
    }

    pub fn is_remail_sender(&self, address: &Address) -> bool {
        address.folded() == self.settings.challenge.remail_sender.folded()
    }

    /// What shows that no person sent the message, if anything does.
    pub fn automatic_sign(&self, envelope: &Envelope, headers: &Headers) -> Result<Option<&'static str>> {
        if let Some(sign) = automatic::sign(&envelope.sender, headers, &self.settings.challenge) {
            return Ok(Some(sign));
        }
        Ok(self.recipients.is_protected(&Address::new(&*envelope.sender.identity()))?.then_some("protected sender"))
    }
}
