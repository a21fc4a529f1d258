//! The greylist in memory, and the news that waits to be written.
//!
//! While memory holds the whole table, a key that it lacks is new, and no request waits for the database.
//! Otherwise it is a cache. Every daemon's writes come back through the change log and are merged in.

use std::collections::{BTreeMap, HashMap};

use super::decision::is_live;
use crate::base::error::{Kind, Result};
use crate::base::sync::{Mutex, RwLock};
use crate::base::{clock, random};
use crate::config::greylist::Greylist;
use crate::store::changes::Change;
use crate::store::greylist::{self, Details, Entry, Key};
use crate::store::{Db, Store};

/// A map doubles when it grows, so one for all keys would need half as much again for a moment.
const SHARDS: usize = 16;
const PAGE: usize = 2000;
const BATCH: usize = 1000;
/// Beyond this, a request that has news must write it, or fail.
const MOST_UNWRITTEN: usize = 10_000;

type Shard = HashMap<Key, Packed>;

/// A triplet has no passes and a client no first sight, so the two share a word. Any real time is above any count.
#[derive(Clone, Copy, Default)]
struct Packed {
    last_passed: u32,
    first_seen_or_passes: u32,
}

impl Packed {
    fn new(entry: Entry) -> Packed {
        let first_seen_or_passes = entry.first_seen.max(entry.passes.min(u16::MAX.into()));
        Packed { last_passed: entry.last_passed, first_seen_or_passes }
    }

    fn entry(self) -> Entry {
        match self.first_seen_or_passes {
            passes @ ..=0xffff => Entry { first_seen: 0, last_passed: self.last_passed, passes },
            first_seen => Entry { first_seen, last_passed: self.last_passed, passes: 0 },
        }
    }
}

pub struct Memory {
    table: RwLock<Table>,
    unwritten: Mutex<BTreeMap<Key, (Entry, Details)>>,
}

struct Table {
    shards: Vec<Shard>,
    coverage: Coverage,
    /// Counts the times that entries were dropped, so that a look-up cannot store what one has overtaken.
    epoch: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Coverage {
    /// The keys from here on are yet to be read.
    Loading(Key),
    Whole,
    /// There are more keys than room.
    Part,
}

impl Default for Memory {
    fn default() -> Memory {
        let table = Table { shards: vec![Shard::new(); SHARDS], coverage: Coverage::Loading(Key::MIN), epoch: 0 };
        Memory { table: RwLock::new(table), unwritten: Mutex::default() }
    }
}

fn shard_of(key: Key) -> usize {
    key as usize % SHARDS
}

impl Table {
    fn get(&self, key: Key) -> Option<Entry> {
        let entry = self.shards[shard_of(key)].get(&key).map(|packed| packed.entry());
        entry.or((self.coverage == Coverage::Whole).then(Entry::default))
    }

    fn merge(&mut self, key: Key, entry: Entry, settings: &Greylist) {
        let room = settings.cache_keys.div_ceil(SHARDS);
        if self.shards[shard_of(key)].len() >= room && !self.shards[shard_of(key)].contains_key(&key) {
            self.make_room(shard_of(key), room, settings);
        }
        let known = self.shards[shard_of(key)].entry(key).or_default();
        *known = Packed::new(known.entry().merged(entry));
    }

    /// Drops lapsed entries and, if those are too few, a random eighth of the others.
    fn make_room(&mut self, shard: usize, room: usize, settings: &Greylist) {
        let (now, [victim]) = (clock::now() as u32, random::bytes());
        let mut kept: Vec<_> =
            self.shards[shard].drain().filter(|(_, packed)| is_live(packed.entry(), now, settings)).collect();
        if kept.len() >= room - room / 32 {
            kept.retain(|(key, _)| (key >> 8) as u8 % 8 != victim % 8);
            kept.truncate(room - 1);
            if std::mem::replace(&mut self.coverage, Coverage::Part) != Coverage::Part {
                log::info!(
                    "there are more greylist keys than greylist.cache_keys; some are now looked up as they come"
                );
            }
        }
        self.shards[shard].extend(kept);
    }
}

impl Memory {
    /// An entry of zeros stands for a key that is not known.
    pub fn get(&self, keys: [Key; 2], store: &Store, settings: &Greylist) -> Result<[Entry; 2]> {
        let epoch = {
            let table = self.table.read();
            if let [Some(first), Some(second)] = keys.map(|key| table.get(key)) {
                return Ok([first, second]);
            }
            table.epoch
        };
        // Taken before the database is asked, since an entry moves from here to there.
        let unwritten = keys.map(|key| self.unwritten.lock().get(&key).map(|news| news.0).unwrap_or_default());
        let stored = greylist::get(&mut store.connect()?, keys.into())?;
        let mut table = self.table.write();
        Ok(std::array::from_fn(|at| {
            let found = stored.iter().filter(|row| row.0 == keys[at]).map(|row| row.1).chain(table.get(keys[at]));
            let entry = found.fold(unwritten[at], Entry::merged);
            if table.epoch == epoch {
                table.merge(keys[at], entry, settings);
            }
            entry
        }))
    }

    pub fn note(&self, key: Key, entry: Entry, settings: &Greylist) {
        self.table.write().merge(key, entry, settings);
    }

    pub fn write_later(&self, key: Key, entry: Entry, details: Details, store: &Store) -> Result<()> {
        if self.unwritten.lock().len() >= MOST_UNWRITTEN {
            self.write_batch(store)?;
        }
        self.queue(key, (entry, details));
        Ok(())
    }

    fn queue(&self, key: Key, news: (Entry, Details)) {
        let entry = news.0;
        self.unwritten.lock().entry(key).and_modify(|known| known.0 = known.0.merged(entry)).or_insert(news);
    }

    /// Writes what was waiting when it was called.
    pub fn write_back(&self, store: &Store) -> Result<()> {
        let batches = self.unwritten.lock().len().div_ceil(BATCH);
        (0..batches).try_for_each(|_| self.write_batch(store))
    }

    fn write_batch(&self, store: &Store) -> Result<()> {
        let mut db = store.connect()?;
        let mut batch: Vec<_> = {
            let mut unwritten = self.unwritten.lock();
            std::iter::from_fn(|| unwritten.pop_first()).take(BATCH).collect()
        };
        greylist::merge(&mut db, &batch).inspect_err(|error| {
            // A name that the database's encoding lacks must not block all news for good.
            if error.kind == Kind::Data {
                batch.iter_mut().for_each(|(_, (_, details))| *details = Details::default());
            }
            batch.into_iter().for_each(|(key, news)| self.queue(key, news));
        })
    }

    pub fn follow(&self, change: &Change, settings: &Greylist) {
        match change {
            Change::Keys(batches) => {
                for batch in batches {
                    let mut table = self.table.write();
                    greylist::news(batch).for_each(|(key, entry)| table.merge(key, entry, settings));
                }
                // The log has no order. To forget too much costs one more wait; too little would undo the deletion.
                for key in batches.iter().flat_map(|batch| greylist::deleted(batch)) {
                    let mut table = self.table.write();
                    table.shards[shard_of(key)].remove(&key);
                    table.epoch += 1;
                }
            }
            Change::Everything => {
                let mut table = self.table.write();
                *table = Table {
                    shards: vec![Shard::new(); SHARDS],
                    coverage: Coverage::Loading(Key::MIN),
                    epoch: table.epoch + 1,
                };
                self.unwritten.lock().iter().for_each(|(&key, &(entry, _))| table.merge(key, entry, settings));
            }
        }
    }

    /// Reads one more page of the table, and says whether any are left. For the thread that calls `follow`.
    pub fn load_more(&self, db: &mut Db, settings: &Greylist) -> Result<bool> {
        let Coverage::Loading(from) = self.table.read().coverage else { return Ok(false) };
        let (rows, now) = (greylist::page(db, from, PAGE)?, clock::now() as u32);
        let mut table = self.table.write();
        rows.iter()
            .filter(|row| is_live(row.1, now, settings))
            .for_each(|&(key, entry)| table.merge(key, entry, settings));
        let next = rows.get(PAGE - 1).and_then(|last| last.0.checked_add(1));
        if table.coverage == Coverage::Loading(from) {
            table.coverage = next.map_or(Coverage::Whole, Coverage::Loading);
            if next.is_none() {
                log::info!("{} greylist keys are in memory", table.shards.iter().map(Shard::len).sum::<usize>());
            }
        }
        Ok(next.is_some())
    }

    /// After a flood has lapsed, the whole table fits again.
    pub fn reload_if_it_fits(&self, db: &mut Db, settings: &Greylist) -> Result<()> {
        let is_part = self.table.read().coverage == Coverage::Part;
        if is_part && (greylist::count(db)? as usize) < settings.cache_keys / 10 * 8 {
            self.table.write().coverage = Coverage::Loading(Key::MIN);
        }
        Ok(())
    }
}
