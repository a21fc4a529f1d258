//! What an owner can do with a message, by mail or on the page.

use std::collections::BTreeSet;

use log::Level;

use super::share::Share;
use super::{Allowance, Review, token};
use crate::base::error::Result;
use crate::base::named::{Named, named};
use crate::confirm::held::Deed;
use crate::confirm::held::stored_facts::StoredFacts;
use crate::confirm::operations::{self, Subject};
use crate::confirm::{automatic, recipient_key};
use crate::logging::{Line, counters};
use crate::mail::{Address, Envelope, Headers};
use crate::reason::RefusalReason;
use crate::store::copies::{self, Batch, Cause, HeldCopy};
use crate::store::senders::{self, State};
use crate::store::{Db, digests};

named! {
    pub enum Action {
        Release = "release",
        Allow = "allow",
        Block = "block",
        Delete = "delete",
    }
}

impl Action {
    pub fn label(self) -> &'static str {
        ["Release", "Allow", "Block", "Delete"][self as usize]
    }

    /// Block is about a sender, and so needs one. Blocking the name on a forgery would drop its true owner's mail.
    pub(super) fn offered_for(share: &Share) -> Vec<Action> {
        let has_sender = share.has_one_sender() && Address::written(share.sender()).is_ok();
        let is_offered = |action: &Action| match action {
            Action::Release | Action::Delete => true,
            Action::Allow => !share.has_failed() && Allowance::of(share).is_some(),
            Action::Block => !share.has_failed() && has_sender && !share.may_be_forged() && !share.is_under_carrier(),
        };
        Action::ALL.iter().copied().filter(is_offered).collect()
    }
}

named! {
    /// Why nothing is done.
    pub enum Obstacle {
        Wrong = "wrong",
        Used = "used",
        Expired = "expired",
        Automatic = "automatic",
    }
}

impl Obstacle {
    /// For an action that came by mail.
    pub fn refusal(self) -> RefusalReason {
        match self {
            Obstacle::Wrong => RefusalReason::ActionWrong,
            Obstacle::Used => RefusalReason::ActionUsed,
            Obstacle::Expired => RefusalReason::ActionExpired,
            Obstacle::Automatic => RefusalReason::ActionAutomatic,
        }
    }
}

/// An action that has been asked for with a token of this digest.
#[derive(Debug)]
pub struct Order {
    pub action: Action,
    pub digest: String,
    pub message: i64,
    /// The page is good for all that the owner has waiting, and a token in mail only for what the digest told of.
    pub is_from_page: bool,
}

/// What an action came to.
pub struct Done {
    pub action: Action,
    /// How many messages it released.
    pub released: i64,
    /// The rule that an Allow made.
    pub allowance: Option<Allowance>,
}

/// The copies that an order is about.
struct Target {
    owner: String,
    /// Whom they are held under.
    sender: String,
    /// Set when the action is Allow.
    allowance: Option<Allowance>,
    places: Vec<i32>,
    /// Each of the owner's mailboxes on the message, with the address that their rules are set for.
    mailboxes: Vec<(String, String)>,
}

impl Review {
    pub fn is_address(&self, recipient: &Address) -> bool {
        recipient_key(recipient.as_str()) == self.default_owner()
    }

    /// None for a message that is no action. This changes nothing.
    pub fn order_in(&self, envelope: &Envelope, headers: &Headers) -> Result<Option<Result<Order, Obstacle>>> {
        let is_for_us = envelope.recipients.iter().any(|recipient| self.is_address(recipient));
        let Some(token) = is_for_us.then(|| token::find(&self.key, &headers.subject())).flatten() else {
            return Ok(None);
        };
        let Some(token::Token { action, digest, message }) = token else { return Ok(Some(Err(Obstacle::Wrong))) };
        if automatic::sign_in_action(&envelope.sender, headers, &self.settings.challenge).is_some() {
            return Ok(Some(Err(Obstacle::Automatic)));
        }
        let order = Order { action, digest, message, is_from_page: false };
        Ok(Some(self.target(&mut self.store.connect()?, &order)?.map(|_| order)))
    }

    fn target(&self, db: &mut Db, order: &Order) -> Result<Result<Target, Obstacle>> {
        let Some((owner, _)) = digests::find(db, &order.digest)? else { return Ok(Err(Obstacle::Expired)) };
        let told = digests::told_of(db, &order.digest, order.message)?;
        let owners = self.load_owners(db)?;
        let over = if told.iter().any(|(_, is_acted_on)| *is_acted_on) { Obstacle::Used } else { Obstacle::Expired };
        let Some(message) = copies::read(db, false, &[order.message])?.pop() else { return Ok(Err(over)) };
        let is_theirs = |mailbox: &String| {
            (order.is_from_page || told.contains(&(mailbox.clone(), false)))
                && self.ownership(&owners, mailbox).0.contains(&owner)
        };
        // A copy that a rule refuses is not shown, so a button beside the message's other copies is not meant for it.
        let share_with = |is_refused: bool| {
            Share::of(&message, |copy| copy.is_refused == is_refused && copy.mailbox.as_ref().is_some_and(is_theirs))
        };
        let share = share_with(false).or_else(|| share_with(true));
        let Some(share) = share.filter(|share| Action::offered_for(share).contains(&order.action)) else {
            return Ok(Err(over));
        };
        let with_name = |mailbox: &str| (mailbox.to_owned(), self.ownership(&owners, mailbox).1);
        Ok(Ok(Target {
            sender: share.sender().into(),
            allowance: Allowance::of(&share).filter(|_| order.action == Action::Allow),
            places: share.copies.iter().map(|copy| copy.place).collect(),
            mailboxes: share.mailboxes().into_iter().map(with_name).collect(),
            owner,
        }))
    }

    /// `place` starts the log line: a queue id, or the listener's name.
    pub fn carry_out(&self, order: &Order, place: &str) -> Result<Result<Done, Obstacle>> {
        let done = self.store.connect()?.attempt(self.settings.dry_run, |db| {
            // With the locks taken first, a second click waits, and then finds the first one's work.
            let message = copies::read(db, false, &[order.message])?.pop();
            let facts = message.as_ref().and_then(|message| StoredFacts::from_json(message.stored_facts.as_ref()?));
            let held_under = message.into_iter().flat_map(|message| message.copies).map(|copy| copy.sender);
            for sender in held_under.chain(facts.and_then(|facts| facts.sole_author)).collect::<BTreeSet<_>>() {
                senders::lock(db, &sender)?;
            }
            copies::lock(db, false, &[order.message])?;
            match self.target(db, order)? {
                Ok(target) => self.apply(db, order, &target).map(|released| Ok((target, released))),
                Err(obstacle) => Ok(Err(obstacle)),
            }
        })?;
        Ok(done.map(|(target, released)| {
            counters::count(("review", "action", order.action.name()));
            Line::about(place)
                .field("event", order.action)
                .address("owner", &target.owner)
                .address("from", &target.sender)
                .addresses("to", target.mailboxes.iter().map(|(mailbox, _)| mailbox.as_str()))
                .field("stash", order.message)
                .field("released", released)
                .optional("dry_run", self.settings.dry_run.then_some("yes"))
                .text("detail", &target.allowance.as_ref().map(rule_for_log).unwrap_or_default())
                .log(Level::Info);
            Done { action: order.action, released, allowance: target.allowance }
        }))
    }

    /// Returns how many messages that released.
    fn apply(&self, db: &mut Db, order: &Order, target: &Target) -> Result<i64> {
        let mailboxes = target.mailboxes.iter().map(|(mailbox, _)| mailbox.as_str()).collect();
        digests::note_action(db, &order.digest, order.message, mailboxes, order.action.name())?;

        // The rule comes first, so that a sender's messages go out in their order.
        let mut released = match (&target.allowance, order.action) {
            (Some(allowance), _) => self.set_rule(db, target, allowance, State::Accept)?,
            (None, Action::Block) => {
                let sender = Allowance::Sender { identity: target.sender.clone(), route: None };
                self.set_rule(db, target, &sender, State::Discard)?
            }
            (None, _) => 0,
        };
        let batch = Batch { imported: false, numbers: vec![order.message] };
        let is_theirs = |_, copy: &HeldCopy| target.places.contains(&copy.place);
        let cause = Cause::new(format!("an owner chose {}", order.action.label()), &target.owner);
        match order.action {
            Action::Release | Action::Allow => {
                released += self.held.act_on_batch(db, &batch, is_theirs, Deed::Release, &cause)?;
            }
            Action::Block | Action::Delete => {
                _ = self.held.act_on_batch(db, &batch, is_theirs, Deed::Delete, &cause)?
            }
        }
        Ok(released)
    }

    /// Sets a rule for each of the owner's mailboxes on the message. Returns how many messages that released.
    fn set_rule(&self, db: &mut Db, target: &Target, about: &Allowance, state: State) -> Result<i64> {
        for (_, name) in &target.mailboxes {
            let recipient = Address::new(name);
            match about {
                Allowance::List(mail) => operations::set_list_rule(db, mail, Some(&recipient), state, &target.owner)?,
                Allowance::Sender { identity, route } => {
                    let sender = Subject::Address(Address::new(identity));
                    operations::set_scoped_rule(db, (&sender, route.as_deref()), &recipient, state, &target.owner)?;
                }
            }
        }
        self.held.judge_first_batch(db, &about.key())
    }
}

fn rule_for_log(allowance: &Allowance) -> String {
    format!("allows {}", allowance.in_words(str::to_owned))
}
