//! What an owner can do with a message, by mail or on the page.

use log::Level;

use super::{Review, token};
use crate::base::error::Result;
use crate::base::named::{Named, named};
use crate::confirm::operations::Subject;
use crate::confirm::{automatic, recipient_key};
use crate::logging::{Line, counters};
use crate::mail::{Address, Envelope, Headers};
use crate::reason::{HoldReason, RefusalReason};
use crate::store::mailboxes::{self, Held};
use crate::store::senders::{self, State};
use crate::store::stash::{self, Filter};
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

    /// Allow and Block are about a sender, and so need one. Blocking the name on a forgery would drop its true
    /// owner's mail.
    pub fn offered_for(held: &Held) -> Vec<Action> {
        let may_be_forged = held.reason.is_some_and(HoldReason::may_be_forged);
        let has_sender = !held.has_failed && Address::written(&held.sender).is_ok();
        let is_offered = |action: &Action| match action {
            Action::Release | Action::Delete => true,
            Action::Allow => has_sender && (!may_be_forged || held.route.is_some()),
            Action::Block => has_sender && !may_be_forged,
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

/// The copies that an order is about.
struct Target {
    owner: String,
    held: Held,
    /// Each of the owner's mailboxes on the message, with the address that their rules are set for.
    copies: Vec<(String, String)>,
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
        let (told, owners) = (digests::told_of(db, &order.digest, order.message)?, self.load_owners(db)?);
        let over = if told.iter().any(|(_, is_acted_on)| *is_acted_on) { Obstacle::Used } else { Obstacle::Expired };
        let Some(held) = mailboxes::with_ids(db, vec![order.message])?.pop() else { return Ok(Err(over)) };
        let in_reach = |mailbox: &&String| order.is_from_page || told.contains(&(mailbox.to_string(), false));
        let owned = |mailbox: &String| {
            let (its_owners, name) = self.ownership(&owners, mailbox);
            its_owners.contains(&owner).then(|| (mailbox.clone(), name))
        };
        let copies: Vec<_> = held.mailboxes.iter().filter(in_reach).filter_map(owned).collect();
        let can_be_done = !copies.is_empty() && Action::offered_for(&held).contains(&order.action);
        Ok(if can_be_done { Ok(Target { owner, held, copies }) } else { Err(over) })
    }

    /// Returns how many messages that released. `place` starts the log line: a queue id, or the listener's name.
    pub fn carry_out(&self, order: &Order, place: &str) -> Result<Result<i64, Obstacle>> {
        let done = self.store.connect()?.attempt(self.settings.dry_run, |db| {
            // With the sender's lock taken first, a second click waits, and then finds the first one's work.
            for held in mailboxes::with_ids(db, vec![order.message])? {
                senders::lock(db, &Address::new(&held.sender).identity())?;
            }
            match self.target(db, order)? {
                Ok(target) => Ok(self.apply(db, order, &target)?.map(|released| (target, released))),
                Err(obstacle) => Ok(Err(obstacle)),
            }
        })?;
        Ok(done.map(|(target, released)| {
            counters::count(("review", "action", order.action.name()));
            Line::about(place)
                .field("event", order.action)
                .address("owner", &target.owner)
                .address("from", &target.held.sender)
                .addresses("to", target.copies.iter().map(|(mailbox, _)| mailbox.as_str()))
                .field("stash", order.message)
                .field("released", released)
                .optional("dry_run", self.settings.dry_run.then_some("yes"))
                .log(Level::Info);
            released
        }))
    }

    fn apply(&self, db: &mut Db, order: &Order, target: &Target) -> Result<Result<i64, Obstacle>> {
        let Target { owner, held, copies } = target;
        let theirs: Vec<_> = copies.iter().map(|(mailbox, _)| mailbox.clone()).collect();
        let own_row = mailboxes::split(db, held.id, &theirs)?;
        let Some(own_row) = Filter::of_ids(own_row.as_slice()) else { return Ok(Err(Obstacle::Expired)) };
        digests::note_action(
            db,
            &order.digest,
            held.id,
            theirs.iter().map(String::as_str).collect(),
            order.action.name(),
        )?;

        // The rule comes first, so that a sender's messages go out in their order.
        let (sender, mut released) = (Subject::Address(Address::new(&held.sender)), 0);
        let rule = match order.action {
            Action::Allow => Some((State::Accept, held.route.as_deref())),
            Action::Block => Some((State::Discard, None)),
            Action::Release | Action::Delete => None,
        };
        for ((state, route), (_, recipient)) in
            rule.into_iter().flat_map(|rule| copies.iter().map(move |it| (rule, it)))
        {
            released += self.scoping.set_rule(db, (&sender, route), &Address::new(recipient), state, owner)?;
        }
        match order.action {
            Action::Release | Action::Allow => Ok(Ok(released + stash::release(db, &own_row)?)),
            Action::Block | Action::Delete => stash::delete(db, &own_row).map(|_| Ok(0)),
        }
    }
}
