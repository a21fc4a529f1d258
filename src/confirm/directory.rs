//! Settled senders and recipient rules in memory, kept in step with the database.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use super::recipient_rules::Rules;
use super::standing::{SenderPatterns, Standing, settled_row};
use crate::base::error::Result;
use crate::base::sync::{Mutex, RwLock};
use crate::mail::Address;
use crate::store::changes::{Change, Changes, Topic};
use crate::store::senders::{self, Entry, State, Table};
use crate::store::{Db, Store, recipients};

const PAGE: usize = 5000;

/// A secret 64-bit hash stands for each address, so that a million senders take some 20 MiB. With that
/// many, one stranger in 10^13 is taken for a known sender.
type Fingerprint = [u8; 8];
type Settled = HashMap<Fingerprint, (Table, State)>;

pub struct Directory {
    secret: RandomState,
    capacity: usize,
    memory: RwLock<Memory>,
    loading: Mutex<Option<Loading>>,
}

#[derive(Default)]
struct Memory {
    settled: Settled,
    /// Whether a sender who is not in `settled` has no settled row.
    complete: bool,
    /// Counts changes, so that a look-up cannot store an answer that one of them has overtaken.
    epoch: u64,
    patterns: Arc<SenderPatterns>,
    recipients: Arc<Rules>,
}

/// A copy of the tables, built a page at a time while mail is answered from the database.
struct Loading {
    settled: Settled,
    table: Table,
    after: String,
    changed_meanwhile: Vec<String>,
}

impl Directory {
    pub fn new(capacity: usize) -> Directory {
        Directory { secret: RandomState::new(), capacity, memory: RwLock::default(), loading: Mutex::default() }
    }

    pub fn recipients(&self) -> Arc<Rules> {
        self.memory.read().recipients.clone()
    }

    pub fn patterns(&self) -> Arc<SenderPatterns> {
        self.memory.read().patterns.clone()
    }

    fn fingerprint(&self, identity: &str) -> Fingerprint {
        self.secret.hash_one(identity).to_ne_bytes()
    }

    /// The sender's state, if it is settled and memory can tell.
    pub fn settled(&self, identity: &str) -> Option<State> {
        let memory = self.memory.read();
        let exact = memory.settled.get(&self.fingerprint(identity)).map(|&(_, state)| state);
        exact.or_else(|| memory.complete.then(|| memory.patterns.strongest(identity))?.map(|entry| entry.state))
    }

    /// Whether memory can tell that the sender is not settled.
    pub fn is_stranger(&self, identity: &str) -> bool {
        let is_complete = self.memory.read().complete;
        is_complete && self.settled(identity).is_none()
    }

    pub fn standing(&self, identity: &str, store: &Store) -> Result<Standing> {
        match self.settled(identity) {
            Some(state) => Ok(Standing { state, never_allow: false }),
            None => self.learn(identity, || senders::rows_in_company(store, identity)),
        }
    }

    /// Asks the database whatever memory says.
    pub fn look_up(&self, identity: &str, db: &mut Db) -> Result<Standing> {
        self.learn(identity, || senders::rows(db, identity))
    }

    fn learn(&self, identity: &str, read_rows: impl FnOnce() -> Result<Vec<Entry>>) -> Result<Standing> {
        let epoch = self.memory.read().epoch;
        let rows = read_rows()?;
        if let Some(row) = settled_row(&rows) {
            let mut memory = self.memory.write();
            if memory.epoch == epoch {
                self.make_room(&mut memory, 1);
                self.note(&mut memory.settled, row);
            }
        }
        Ok(self.patterns().standing(identity, &rows))
    }

    /// Drops a random sixteenth at a time. Those who write again come back.
    fn make_room(&self, memory: &mut Memory, wanted: usize) {
        while !memory.settled.is_empty() && memory.settled.len() + wanted > self.capacity {
            let [victim] = crate::base::random::bytes();
            memory.settled.retain(|fingerprint, _| fingerprint[0] % 16 != victim % 16);
            memory.complete = false;
        }
    }

    fn note(&self, settled: &mut Settled, row: &Entry) {
        if row.state.is_settled() {
            let rank = (row.table, row.state);
            let known = settled.entry(self.fingerprint(&Address::new(&row.sender).identity())).or_insert(rank);
            *known = rank.max(*known);
        }
    }

    pub fn follow(&self, db: &mut Db, changes: &Changes, longest_pattern: usize) -> Result<()> {
        let all_senders = matches!(changes.get(&Topic::Senders), Some(Change::Everything));
        if changes.contains_key(&Topic::Recipients) {
            let rules = Arc::new(Rules::new(recipients::all(db)?, longest_pattern, "challenges"));
            self.memory.write().recipients = rules;
        }
        if all_senders || changes.contains_key(&Topic::SenderPatterns) {
            let patterns = Arc::new(SenderPatterns::load(db, longest_pattern)?);
            self.memory.write().patterns = patterns;
        }
        if all_senders {
            let mut memory = self.memory.write();
            (memory.settled, memory.complete, memory.epoch) = (Settled::new(), false, memory.epoch + 1);
            let start = Loading {
                settled: Settled::new(),
                table: Table::Senders,
                after: String::new(),
                changed_meanwhile: Vec::new(),
            };
            drop(memory);
            *self.loading.lock() = Some(start);
        } else if let Some(Change::Keys(spellings)) = changes.get(&Topic::Senders) {
            let identities: Vec<_> =
                spellings.iter().map(|sender| Address::new(sender).identity().into_owned()).collect();
            self.refresh(db, &identities, None)?;
            self.loading.lock().iter_mut().for_each(|loading| loading.changed_meanwhile.extend_from_slice(&identities));
        }
        Ok(())
    }

    /// Reads these senders anew; into `loaded`, which then takes over, when that is given.
    fn refresh(&self, db: &mut Db, identities: &[String], loaded: Option<(Settled, bool)>) -> Result<()> {
        let rows = senders::rows_of_many(db, identities.iter().map(String::as_str).collect())?;
        let mut memory = self.memory.write();
        if let Some(loaded) = loaded {
            (memory.settled, memory.complete) = loaded;
        }
        memory.epoch += 1;
        for identity in identities {
            memory.settled.remove(&self.fingerprint(identity));
        }
        rows.iter().for_each(|row| self.note(&mut memory.settled, row));
        self.make_room(&mut memory, 0);
        Ok(())
    }

    /// Loads one more page of senders, and says whether any are left.
    pub fn load_more(&self, db: &mut Db) -> Result<bool> {
        let Some(mut loading) = self.loading.lock().take() else { return Ok(false) };
        let mut rows = senders::page(db, loading.table, &loading.after, PAGE)?;
        rows.iter().for_each(|row| self.note(&mut loading.settled, row));
        if loading.settled.len() > self.capacity {
            // A part of the tables proves nothing: a stronger row may be in the rest.
            log::info!("there are more senders than cache.senders; each is remembered when they first write");
            return Ok(false);
        }
        match (rows.pop(), loading.table) {
            (Some(last), _) => loading.after = last.sender,
            (None, Table::Senders) => (loading.table, loading.after) = (Table::Static, String::new()),
            (None, _) => {
                let count = loading.settled.len();
                self.refresh(db, &loading.changed_meanwhile, Some((loading.settled, true)))?;
                log::info!("{count} settled senders are in memory");
                return Ok(false);
            }
        }
        *self.loading.lock() = Some(loading);
        Ok(true)
    }
}
