//! Releasing and deleting held mail because someone says so.

use std::collections::HashMap;

use super::{HeldMail, Occasion, Prospect};
use crate::base::error::{Error, Kind, Result};
use crate::confirm::recipient_key;
use crate::mail::Address;
use crate::store::copies::{self, BATCH, Batch, Cause, Change, HeldCopy, HoldState, Id, Transition};
use crate::store::stash::{self, Filter};
use crate::store::{Db, Record, history};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Deed {
    Release,
    Delete,
}

impl HeldMail {
    /// Does the deed to the copies that match, or to one recipient's among them. Returns to how many messages. Mail
    /// that is on its way already is not released again.
    pub fn act(
        &self,
        db: &mut Db,
        filter: &Filter,
        recipient: Option<&Address>,
        deed: Deed,
        cause: &Cause,
    ) -> Result<i64> {
        let name = recipient.map(|recipient| recipient_key(recipient.as_str()));
        let is_theirs = |copy: &HeldCopy| {
            let names = || self.recipients.names(copy.mailbox.as_deref().unwrap_or_default());
            name.as_ref().is_none_or(|name| names().contains(name))
        };
        db.transaction(|db| {
            let matching = stash::matching_copies(db, filter)?;
            let mut messages = matching.chunk_by(|one, other| one.0 == other.0).peekable();
            let mut count = 0;
            while let Some(imported) = messages.peek().map(|copies| copies[0].0.imported) {
                let mut chosen = HashMap::new();
                let mut size = 0;
                while let Some(copies) = messages.next_if(|copies| size < BATCH && copies[0].0.imported == imported) {
                    chosen.insert(copies[0].0.number, copies.iter().map(|(_, place)| *place).collect::<Vec<_>>());
                    size += copies.len();
                }
                let batch = Batch { imported, numbers: chosen.keys().copied().collect() };
                if deed == Deed::Delete && !imported && filter.state != Some(HoldState::Held) {
                    copies::wait_for_deliveries(db, &batch.numbers)?;
                }
                let is_chosen = |id: Id, copy: &HeldCopy| {
                    chosen[&id.number].contains(&copy.place)
                        && filter.state.is_none_or(|state| state == copy.state)
                        && is_theirs(copy)
                };
                count += self.act_on_batch(db, &batch, is_chosen, deed, cause)?;
            }
            Ok(count)
        })
    }

    /// Does the deed to those copies of a batch that `is_chosen` picks. Returns to how many messages.
    pub fn act_on_batch(
        &self,
        db: &mut Db,
        batch: &Batch,
        is_chosen: impl Fn(Id, &HeldCopy) -> bool,
        deed: Deed,
        cause: &Cause,
    ) -> Result<i64> {
        db.by_index(|db| {
            copies::lock(db, batch.imported, &batch.numbers)?;
            let mut changes = Vec::new();
            for message in self.read(db, batch)? {
                let chosen = message.copies.iter().filter(|copy| is_chosen(message.id, copy));
                let change = |place, cause| Change { id: message.id, place, cause };
                if deed == Deed::Delete {
                    changes.extend(chosen.map(|copy| change(copy.place, cause.clone())));
                    continue;
                }
                let places: Vec<_> =
                    chosen.filter(|copy| copy.state != HoldState::Releasing).map(|copy| copy.place).collect();
                for (copy, prospect) in
                    message.copies.iter().zip((self.decider)(&message, Occasion::Release(&places, cause)))
                {
                    if let Prospect::Release(cause) = prospect {
                        changes.push(change(copy.place, cause));
                    }
                }
            }
            let transition = if deed == Deed::Delete { Transition::Delete } else { Transition::Release };
            copies::change(db, &changes, transition, self.keeps_history())
        })
    }

    /// A held message's record. For one that is gone, the error says what became of it.
    pub fn describe(db: &mut Db, id: Id) -> Result<Record> {
        stash::describe(db, id)?.map_or_else(|| Err(HeldMail::gone(db, id)?), Ok)
    }

    /// The error for a message that is not in the stash.
    pub fn gone(db: &mut Db, id: Id) -> Result<Error> {
        let last_change = if id.imported { None } else { history::of_message(db, id.number)?.pop() };
        let fate = last_change.map(|change| {
            let text = |key: &str| change[key].as_str().unwrap_or_default().to_owned();
            format!("; its last copy, for {}, was {} at {}", text("recipient"), text("state"), text("changed"))
        });
        Ok(Kind::NotFound.error(format_args!("no message {id} is held{}", fate.unwrap_or_default())))
    }
}
