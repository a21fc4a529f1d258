//! Sending each owner a digest of what is new.

use super::digest_text::Letter;
use super::token::{self, REFERENCE_LENGTH, Token};
use super::{Review, Shown};
use crate::base::error::Result;
use crate::base::{clock, random};
use crate::mail::compose::Draft;
use crate::mail::spelling::without_needless_quotes;
use crate::store::digests::{self, Contents, Scope};
use crate::store::{Db, outbox};

const MOST_LISTED: usize = 100;

impl Review {
    /// Each digest is queued in a transaction of its own. `each` is given its owner and how many messages it lists.
    pub fn send_digests(&self, dry_run: bool, mut each: impl FnMut(&str, usize) -> Result<()>) -> Result<()> {
        let mut db = self.store.connect()?;
        let mut work = |db: &mut Db| {
            self.held.assign_mailboxes(db)?;
            let owners = self.load_owners(db)?;
            for (owner, mailboxes) in self.mailboxes_by_owner(db, &owners, |_| true)? {
                if let Some(listed) = db.transaction(|db| self.send_digest(db, &self.scope(&owner, &mailboxes)))? {
                    each(&owner, listed)?;
                }
            }
            Ok(())
        };
        if dry_run { db.attempt(true, work) } else { work(&mut db) }
    }

    fn send_digest(&self, db: &mut Db, scope: &Scope) -> Result<Option<usize>> {
        let reference = random::word::<REFERENCE_LENGTH>();
        let Some(contents) = digests::compile(db, scope, &reference, MOST_LISTED)? else { return Ok(None) };
        let message = self.write(scope, &reference, &contents);
        outbox::queue_digest(db, &reference, self.own.address.as_str(), scope.owner, &message)?;
        Ok(Some(contents.listed.len()))
    }

    fn write(&self, scope: &Scope, reference: &str, contents: &Contents) -> Vec<u8> {
        let from = without_needless_quotes(self.own.address.as_str());
        let letter = Letter {
            entries: contents.listed.iter().filter_map(|entry| Shown::of(entry, scope.mailboxes)).collect(),
            counted: &contents.counted,
            listed_before: contents.listed_before,
            address: &from,
            until: clock::to_the_minute(clock::now().saturating_add_unsigned(self.own.keep.as_secs())),
            page_url: self.settings.web.as_ref().map(|web| token::page_url(&web.base_url, &self.key, reference)),
            subject_for: &|action, message| Token { action, digest: reference.into(), message }.subject(&self.key),
        };
        Draft::default()
            .field("From", &from)
            .field("To", &without_needless_quotes(scope.owner))
            .field("Subject", &letter.subject())
            .field("Date", &clock::rfc5322(clock::now()))
            .field("Message-ID", &format!("<{reference}.digest@{}>", self.settings.relay.helo))
            .field("Auto-Submitted", "auto-generated")
            .field("X-Auto-Response-Suppress", "All")
            .text(&letter.text())
    }
}
