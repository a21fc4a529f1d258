//! What is done for one recipient alone: setting a rule there, and releasing or deleting their copy of a message.

use std::sync::Arc;

use super::operations::{Subject, nothing_stored};
use super::recipient_rules::key;
use super::{Directory, Recipients, SenderPatterns};
use crate::base::error::Result;
use crate::base::pattern::Pattern;
use crate::config::Settings;
use crate::mail::Address;
use crate::reason::HoldReason;
use crate::store::Db;
use crate::store::changes::{Change, Topic};
use crate::store::mailboxes::{self, Held};
use crate::store::scoped_rules::{self, Entry};
use crate::store::senders::{self, State};
use crate::store::stash::{self, Filter};

/// `stash::release` or `stash::delete`.
pub type Deed = fn(&mut Db, &Filter) -> Result<i64>;

#[derive(Clone)]
pub struct Scoping {
    pub recipients: Arc<Recipients>,
    pub longest_pattern: usize,
}

impl Scoping {
    /// For a command, which has nothing in memory yet.
    pub fn load(db: &mut Db, settings: &Settings) -> Result<Scoping> {
        let (directory, longest_pattern) = (Directory::new(0), settings.limits.pattern_size);
        directory.follow(
            db,
            &[Topic::Recipients, Topic::Owners].map(|it| (it, Change::Everything)).into(),
            longest_pattern,
        )?;
        Ok(Scoping { recipients: Arc::new(Recipients::new(settings, Arc::new(directory))?), longest_pattern })
    }

    /// Sets a rule, and applies it to what is held. Returns how many messages that released.
    pub fn set_rule(
        &self,
        db: &mut Db,
        (subject, route): (&Subject, Option<&str>),
        recipient: &Address,
        state: State,
        source: &str,
    ) -> Result<i64> {
        let (sender, recipient) = (subject.sender_key(), key(recipient.as_str()));
        let entry =
            Entry { recipient: &recipient, sender: &sender, is_pattern: subject.is_pattern(), route, state, source };
        db.transaction(|db| {
            senders::lock(db, &sender)?;
            scoped_rules::set(db, &entry)?;
            self.assign_mailboxes(db)?;
            if state == State::Accept {
                let by_route = [HoldReason::Forged, HoldReason::NewRoute];
                let reasons = if route.is_some() { &by_route } else { HoldReason::GENUINE };
                return self.release_under(db, &entry, reasons);
            }
            // Or a confirmation that is still to come would deliver it there.
            let held = self.mail_under(db, &entry, &[HoldReason::GENUINE, &[HoldReason::NewRoute]].concat())?;
            let copies = self.split_off(db, &held, &recipient)?;
            mailboxes::set_reason(db, copies, HoldReason::Rejected).map(|()| 0)
        })
    }

    /// Returns the source of each row that went. The text need not be valid: other programs write this table too.
    pub fn forget(db: &mut Db, text: &str, is_pattern: bool, recipient: &Address) -> Result<Vec<String>> {
        let address = Address::however_written(text);
        let sender = if is_pattern { text.into() } else { address.identity() };
        let gone = scoped_rules::forget(db, recipient.folded(), &sender, is_pattern)?;
        if gone.is_empty() { Err(nothing_stored(&format!("{text} at {}", recipient.as_str()))) } else { Ok(gone) }
    }

    /// Does the deed to one recipient's copies of the mail that matches, and returns how many there were.
    pub fn act_for(&self, db: &mut Db, filter: &Filter, recipient: &Address, deed: Deed) -> Result<i64> {
        db.transaction(|db| {
            self.assign_mailboxes(db)?;
            let ids = stash::ids(db, filter)?;
            let held = mailboxes::with_ids(db, ids)?;
            let copies = self.split_off(db, &held, &key(recipient.as_str()))?;
            Filter::of_ids(&copies).map_or(Ok(0), |copies| deed(db, &copies))
        })
    }

    /// Queues the waiting mail of senders whom a recipient accepts by now, however that came about. Returns how much.
    pub fn release_accepted(&self, db: &mut Db, among: Option<&[String]>) -> Result<i64> {
        let mut rules = Vec::new();
        scoped_rules::each_with_mail_waiting(
            db,
            among.map(|all| all.iter().map(String::as_str).collect()),
            &mut |rule| {
                rules.push((key(rule.recipient), Address::new(rule.sender).identity().into_owned()));
            },
        )?;
        if !rules.is_empty() {
            self.assign_mailboxes(db)?;
        }
        let release = |(recipient, sender): &(String, String)| {
            let entry = Entry { recipient, sender, is_pattern: false, route: None, state: State::Accept, source: "" };
            db.transaction(|db| self.release_under(db, &entry, HoldReason::AWAITING_SENDER))
        };
        rules.iter().map(release).sum()
    }

    pub fn assign_mailboxes(&self, db: &mut Db) -> Result<()> {
        mailboxes::assign_missing(db, |typed| {
            let recipient = Address::new(typed);
            Ok(self.recipients.rule(&recipient)?.filter(|rule| rule.protects()).map_or(key(typed), |rule| rule.address))
        })
    }

    /// A refusal for the whole site comes first.
    fn release_under(&self, db: &mut Db, rule: &Entry, reasons: &[HoldReason]) -> Result<i64> {
        let (candidates, mut held) = (self.mail_under(db, rule, reasons)?, Vec::new());
        if candidates.is_empty() {
            return Ok(0);
        }
        let patterns = SenderPatterns::load(db, self.longest_pattern)?;
        for message in candidates {
            let identity = Address::new(&message.sender).identity().into_owned();
            held.extend((!patterns.look_up(db, &identity)?.is_refused()).then_some(message));
        }
        let copies = self.split_off(db, &held, rule.recipient)?;
        Filter::of_ids(&copies).map_or(Ok(0), |copies| stash::release(db, &copies))
    }

    /// The mail that a rule is about, among that held for these reasons.
    fn mail_under(&self, db: &mut Db, rule: &Entry, reasons: &[HoldReason]) -> Result<Vec<Held>> {
        let mut held = match Pattern::new(rule.sender, self.longest_pattern).ok().filter(|_| rule.is_pattern) {
            None => mailboxes::held_from(db, rule.sender)?,
            Some(pattern) => {
                let mut theirs = Vec::new();
                mailboxes::each(db, |mailbox| {
                    theirs.extend(self.is(mailbox, rule.recipient).then(|| mailbox.to_owned()))
                })?;
                let mut held = mailboxes::held_for(db, theirs.iter().map(String::as_str).collect())?;
                held.retain(|held| {
                    held.other_sender.iter().chain([&held.sender]).any(|it| pattern.matches(&it.to_lowercase()))
                });
                held
            }
        };
        // Mail whose author may be forged is the author's alone, so that its sender cannot vouch for it.
        let is_by_route =
            |held: &Held| held.route.as_deref() == rule.route && held.other_sender.as_deref() != Some(rule.sender);
        held.retain(|held| {
            held.reason.is_some_and(|reason| reasons.contains(&reason))
                && (rule.route.is_none() || is_by_route(held))
                && held.mailboxes.iter().any(|mailbox| self.is(mailbox, rule.recipient))
        });
        Ok(held)
    }

    /// Gives the recipient's copy of each message a row of its own, and returns their ids.
    fn split_off(&self, db: &mut Db, held: &[Held], recipient: &str) -> Result<Vec<i64>> {
        let split = |held: &Held| {
            let theirs: Vec<_> = held.mailboxes.iter().filter(|mailbox| self.is(mailbox, recipient)).cloned().collect();
            if theirs.is_empty() { None } else { mailboxes::split(db, held.id, &theirs).transpose() }
        };
        held.iter().filter_map(split).collect()
    }

    fn is(&self, mailbox: &str, recipient: &str) -> bool {
        self.recipients.names(mailbox).iter().any(|name| name == recipient)
    }
}
