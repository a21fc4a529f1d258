//! Challenge and response: who is protected, who is known, and holding mail until its sender answers.

pub mod answers;
pub mod automatic;
mod challenge_mail;
mod correspondents;
mod directory;
pub mod find;
pub mod held;
mod hold;
pub mod import;
pub mod link;
mod link_token;
mod list_rules;
pub mod mail_cache;
mod memo;
mod notices;
pub mod operations;
mod owners;
pub mod purge;
mod query_handler;
mod recipient_rules;
mod recipients;
mod response;
mod rewrite;
mod scoped_rules;
mod standing;
pub mod token;

use std::sync::Arc;

use crate::base::error::Result;
use crate::base::key::Key;
use crate::config::Settings;
use crate::config::profile::Profile;
use crate::mail::{Address, Envelope, Headers};
use crate::store::Store;
pub use challenge_mail::ChallengeWriter;
pub use directory::Directory;
use held::{Decider, HeldMail};
pub use hold::{Hold, Stored};
pub use list_rules::{ListClaim, ListRule};
use notices::NoticeWriter;
pub use owners::Owners;
pub use query_handler::QueryHandler;
pub use recipient_rules::key as recipient_key;
pub use recipients::Recipients;
pub use response::{Challenged, Response, may_answer_challenge_from};
pub use scoped_rules::Scoped;
pub use standing::{Effect, SenderPatterns, Standing, Vouching};

pub struct Confirm {
    settings: Arc<Settings>,
    key: Key,
    store: Store,
    directory: Arc<Directory>,
    pub recipients: Arc<Recipients>,
    pub held: HeldMail,
    /// One for each profile.
    writers: Vec<ChallengeWriter>,
    /// None unless `notices` is set.
    notices: Option<NoticeWriter>,
}

impl Confirm {
    pub fn new(
        settings: Arc<Settings>,
        key: Key,
        store: Store,
        directory: Arc<Directory>,
        decider: Decider,
    ) -> Result<Confirm> {
        let recipients = Arc::new(Recipients::new(&settings, directory.clone())?);
        Ok(Confirm {
            held: HeldMail::new(settings.clone(), recipients.clone(), decider),
            writers: ChallengeWriter::for_each_profile(&settings, &key)?,
            notices: settings.challenge.notices.then(NoticeWriter::new).transpose()?,
            settings,
            key,
            store,
            directory,
            recipients,
        })
    }

    pub fn profile(&self, protected: &str) -> &Profile {
        &self.settings.profiles.all[self.recipients.profile_place(&self.settings.profiles, protected)]
    }

    fn writer(&self, protected: &str) -> &ChallengeWriter {
        &self.writers[self.recipients.profile_place(&self.settings.profiles, protected)]
    }

    pub fn is_remail_sender(&self, address: &Address) -> bool {
        address.folded() == self.settings.challenge.remail_sender.folded()
    }

    /// What shows that no person sent the message, if anything does. `sender` is whom a challenge would go to.
    pub fn automatic_sign(
        &self,
        envelope: &Envelope,
        headers: &Headers,
        sender: &Address,
        response: &Response,
    ) -> Result<Option<&'static str>> {
        let senders = || [&envelope.sender].into_iter().chain((*sender != envelope.sender).then_some(sender));
        let has_valid_token = matches!(response, Response::Valid(_));
        let sign = (senders().find_map(|sender| automatic::sign(sender, headers, &self.settings.challenge)))
            .or_else(|| response.is_reply_to_us().then(|| automatic::sign_in_reply(headers))?)
            .or_else(|| {
                senders().filter(|_| !has_valid_token).find_map(|sender| automatic::weak_sign(sender, headers))
            });
        // Mail from a protected address is a list's or a forger's, unless its user has logged in to send it.
        if sign.is_some() || envelope.login.is_some() {
            return Ok(sign);
        }
        Ok(self.recipients.is_protected(&Address::new(&*sender.identity()))?.then_some("protected sender"))
    }
}
