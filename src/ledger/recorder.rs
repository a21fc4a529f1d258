//! The queue between the milter and the recording hooks, and the one worker that empties it.

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

use log::Level;

use super::entry::Entry;
use super::hooks::Values;
use super::{Ledger, blocking, recording};
use crate::base::error::Kind;
use crate::base::named::Named;
use crate::base::sync::Mutex;
use crate::config::ledger::Variable;
use crate::logging::{Line, Outage, counters};
use crate::store::Store;

const LARGEST_BATCH: usize = 500;
const BETWEEN_COMPLAINTS: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Queue(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    entries: VecDeque<Entry>,
    bytes: usize,
    /// Since the last complaint.
    turned_away: usize,
}

impl Queue {
    pub(super) fn push(&self, entry: Entry, most_bytes: usize) {
        let (bytes, mut waiting) = (entry.bytes(), self.0.lock());
        if waiting.bytes + bytes <= most_bytes {
            waiting.bytes += bytes;
            waiting.entries.push_back(entry);
        } else {
            waiting.turned_away += 1;
            counters::count(("ledger", "dropped", "queue_full"));
        }
    }

    fn take(&self, most: usize) -> Vec<Entry> {
        let mut waiting = self.0.lock();
        let count = waiting.entries.len().min(most);
        let taken: Vec<_> = waiting.entries.drain(..count).collect();
        waiting.bytes -= taken.iter().map(Entry::bytes).sum::<usize>();
        if waiting.entries.is_empty() {
            waiting.entries.shrink_to(LARGEST_BATCH);
        }
        taken
    }
}

#[derive(Default)]
pub struct Recorder {
    /// Sorted by direction, and otherwise oldest first.
    unrecorded_ids: Vec<Entry>,
    /// How often the first of them has failed. After a batch fails, each is tried alone.
    failures: u32,
    goes_singly: bool,
    last_complaint: Option<Instant>,
    outage: Outage,
}

#[derive(PartialEq, Eq)]
pub enum Progress {
    Busy,
    Idle,
    DatabaseAway,
}

impl Recorder {
    /// One transaction's worth. `store` is the main database, where blocks go.
    pub fn step(&mut self, ledger: &Ledger, queue: &Queue, store: &Store) -> Progress {
        if self.last_complaint.is_none_or(|when| when.elapsed() >= BETWEEN_COMPLAINTS) {
            self.complain(queue);
        }
        if self.unrecorded_ids.is_empty() {
            (self.unrecorded_ids, self.goes_singly) = (queue.take(LARGEST_BATCH), false);
            self.unrecorded_ids.sort_by_key(|entry| entry.direction);
        }
        let Some(direction) = self.unrecorded_ids.first().map(|entry| entry.direction) else { return Progress::Idle };
        let is_batch = !self.goes_singly && recording::can_batch(&ledger.hooks, direction);
        let count =
            if is_batch { self.unrecorded_ids.partition_point(|entry| entry.direction == direction) } else { 1 };
        let references = match recording::record(&ledger.hooks, &self.unrecorded_ids[..count]) {
            Err(error) if error.kind == Kind::Unavailable => {
                self.outage.note::<()>("recording in the ledger", Err(error));
                return Progress::DatabaseAway;
            }
            // The second try wins a race with another daemon for a new domain.
            Err(_) if count > 1 || self.failures == 0 => {
                (self.goes_singly, self.failures) = (true, u32::from(count == 1));
                return Progress::Busy;
            }
            Err(error) => {
                counters::count(("ledger", "dropped", "hook_failed"));
                let line = Line::about(self.unrecorded_ids[0].values.get(Variable::QueueId).unwrap_or_default());
                line.field("ledger", "dropped")
                    .field("reason", "hook_failed")
                    .text("detail", &error.to_string())
                    .log(Level::Error);
                vec![Values::default()]
            }
            Ok(references) => {
                self.outage.note("recording in the ledger", Ok(()));
                (0..count).for_each(|_| counters::count(("ledger", "recorded", direction.name())));
                references
            }
        };
        self.failures = 0;
        check_users(ledger, store, self.unrecorded_ids.drain(..count).zip(references).collect());
        Progress::Busy
    }

    fn complain(&mut self, queue: &Queue) {
        let turned_away = std::mem::take(&mut queue.0.lock().turned_away);
        if turned_away > 0 {
            log_dropped("queue_full", turned_away);
            self.last_complaint = Some(Instant::now());
        }
    }

    /// Drops all that is still waiting.
    pub fn give_up(&mut self, queue: &Queue, reason: &'static str) {
        self.complain(queue);
        let count = self.unrecorded_ids.drain(..).chain(queue.take(usize::MAX)).count();
        (0..count).for_each(|_| counters::count(("ledger", "dropped", reason)));
        if count > 0 {
            log_dropped(reason, count);
        }
    }
}

fn log_dropped(reason: &str, count: usize) {
    Line::about("").field("ledger", "dropped").field("reason", reason).field("count", count).log(Level::Error);
}

/// A user with several messages in a batch is checked after the last.
fn check_users(ledger: &Ledger, store: &Store, recorded: Vec<(Entry, Values)>) {
    let mut checked = HashSet::new();
    for (entry, references) in recorded.iter().rev() {
        let Some(user) = entry.login().filter(|&user| checked.insert(user)) else { continue };
        let line = || Line::about(entry.values.get(Variable::QueueId).unwrap_or_default());
        let outcome = recording::check_user(&ledger.hooks, entry, references).and_then(|reason| {
            let Some(reason) = reason else { return Ok(None) };
            let is_new = blocking::block(store, ledger, user, &reason);
            Ok(is_new.map_err(|error| error.during(format_args!("blocking for '{reason}'")))?.then_some(reason))
        });
        let (what, detail) = match outcome {
            Ok(None) => continue,
            Ok(Some(reason)) => ("blocked", reason),
            Err(error) => ("check_failed", error.to_string()),
        };
        counters::count(("ledger", what, "user"));
        line().field("ledger", what).address("user", user).text("detail", &detail).log(Level::Error);
    }
}
