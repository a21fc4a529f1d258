//! Settled senders, their routes, and the rules for lists and recipients in memory, kept in step with the database.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use super::list_rules::ListRules;
use super::memo::Memo;
use super::owners::Owners;
use super::recipient_rules::Rules;
use super::scoped_rules::ScopedRules;
use super::standing::{SenderPatterns, Standing, Vouching};
use crate::base::error::Result;
use crate::base::sync::{Mutex, RwLock};
use crate::mail::{Address, identity};
use crate::store::changes::{Change, Changes, Topic};
use crate::store::senders::{self, Entry, State, Table};
use crate::store::{Db, Store, list_rules, recipients, routes};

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
    never_allow: Memo<()>,
    routes: Memo<(String, Vouching)>,
    pub scoped_rules: ScopedRules,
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
    owners: Arc<Owners>,
    list_rules: Arc<ListRules>,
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
        Directory {
            secret: RandomState::new(),
            capacity,
            memory: RwLock::default(),
            loading: Mutex::default(),
            never_allow: Memo::default(),
            routes: Memo::default(),
            scoped_rules: ScopedRules::default(),
        }
    }

    pub fn recipients(&self) -> Arc<Rules> {
        self.memory.read().recipients.clone()
    }

    pub fn owners(&self) -> Arc<Owners> {
        self.memory.read().owners.clone()
    }

    pub fn list_rules(&self) -> Arc<ListRules> {
        self.memory.read().list_rules.clone()
    }

    pub fn patterns(&self) -> Arc<SenderPatterns> {
        self.memory.read().patterns.clone()
    }

    fn fingerprint(&self, identity: &str) -> Fingerprint {
        self.secret.hash_one(identity).to_ne_bytes()
    }

    /// The sender's standing, if memory can tell. It cannot tell one unsettled state from another, and says `unknown`.
    pub fn recall(&self, identity: &str) -> Option<Standing> {
        let memory = self.memory.read();
        let standing = |state, is_by_pattern| Standing { state, never_allow: false, is_by_pattern };
        let exact =
            |identity: &str| memory.settled.get(&self.fingerprint(identity)).map(|&(_, state)| standing(state, false));
        let is_barred = |identity: &str| self.never_allow.find(identity, |()| Some(())).is_some();
        let of_pattern = |pattern: &Entry| standing(pattern.state, true);
        let settled = match memory.complete {
            true => memory.patterns.settling(identity, exact, || is_barred(identity), of_pattern),
            false => Some(exact(identity)?),
        };
        settled.or_else(|| {
            Some(Standing { never_allow: with_and_without_tag(identity, is_barred), ..Standing::default() })
        })
    }

    /// Asks the database unless memory knows the sender to be settled.
    pub fn standing(&self, identity: &str, store: &Store) -> Result<Standing> {
        match self.recall(identity).filter(|standing| standing.state.is_settled()) {
            Some(standing) => Ok(standing),
            None => self.learn(identity, || senders::rows_in_batch(store, identity)),
        }
    }

    /// Asks the database whatever memory says.
    pub fn look_up(&self, identity: &str, db: &mut Db) -> Result<Standing> {
        self.learn(identity, || senders::rows(db, identity))
    }

    /// Who has vouched for this route, for the address with or without its tag.
    pub fn vouching(&self, identity: &str, route: &str) -> Vouching {
        let if_same = |(domain, vouching): &(String, Vouching)| (domain == route).then_some(*vouching);
        let of = |identity: &str| self.routes.find(identity, if_same);
        of(identity).max(identity::untagged(identity).and_then(|untagged| of(&untagged))).unwrap_or_default()
    }

    fn learn(&self, identity: &str, read_rows: impl FnOnce() -> Result<Vec<Entry>>) -> Result<Standing> {
        let epoch = self.memory.read().epoch;
        let rows = read_rows()?;
        if rows.iter().any(|row| row.state.is_settled()) {
            let mut memory = self.memory.write();
            if memory.epoch == epoch {
                self.make_room(&mut memory, 1);
                rows.iter().for_each(|row| self.note(&mut memory.settled, row));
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
        self.never_allow.follow(changes.get(&Topic::NeverAllow), |among, note| {
            senders::each_never_allowed(db, among, &mut |sender| note(sender, ()))
        })?;
        self.routes.follow(changes.get(&Topic::Routes), |among, note| {
            routes::each(db, among, &mut |route| {
                note(&route.sender, (route.domain, Vouching::by_source(&route.source)))
            })
        })?;
        if changes.contains_key(&Topic::ListRules) {
            let rules = Arc::new(ListRules::new(list_rules::all(db)?));
            self.memory.write().list_rules = rules;
        }
        self.scoped_rules.follow(db, changes.get(&Topic::ScopedRules), longest_pattern)?;
        if changes.contains_key(&Topic::Owners) {
            let owners = Arc::new(Owners::load(db, longest_pattern)?);
            self.memory.write().owners = owners;
        }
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
        } else if let Some(identities) = changes.get(&Topic::Senders).and_then(Change::identities) {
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

fn with_and_without_tag(identity: &str, holds: impl Fn(&str) -> bool) -> bool {
    holds(identity) || identity::untagged(identity).is_some_and(|untagged| holds(&untagged))
}
