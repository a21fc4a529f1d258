//! Keeps memory in step with the database, and has mail released when its sender becomes accepted.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Daemon;
use crate::base::error::{Kind, Result};
use crate::base::sync::{Bell, Mutex};
use crate::confirm::operations;
use crate::judge::request::upkeep;
use crate::logging::Outage;
use crate::store::changes::{self, Changes, Mark, Topic};
use crate::store::{Db, Store};

/// Polling alone keeps the promise of a second; a notification only shortens the wait.
pub const POLL_INTERVAL: Duration = Duration::from_millis(400);
const FULL_SWEEP_INTERVAL: Duration = Duration::from_secs(60);
/// Each confirmation is a change, and a stream of them is swept in gulps.
const BETWEEN_SWEEPS: Duration = Duration::from_millis(200);
/// A message can be held on a fact that was true a moment before, so each change is swept again this much later.
const SECOND_LOOK: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Signals {
    pub poll: Bell,
    sweep: Bell,
    to_sweep: Mutex<Suspects>,
}

/// Senders who may have become accepted.
#[derive(Clone, Default)]
struct Suspects {
    everyone: bool,
    identities: Vec<String>,
}

impl Suspects {
    fn add(&mut self, other: Suspects) {
        self.everyone |= other.everyone || self.identities.len() > 50_000;
        self.identities.extend(other.identities);
        if self.everyone {
            self.identities = Vec::new();
        }
    }

    fn of(changes: &Changes) -> Suspects {
        let mut suspects = Suspects::default();
        for change in [Topic::Senders, Topic::SenderPatterns, Topic::Routes, Topic::ScopedRules]
            .iter()
            .filter_map(|topic| changes.get(topic))
        {
            let identities = change.identities();
            suspects.add(Suspects { everyone: identities.is_none(), identities: identities.unwrap_or_default() });
        }
        suspects
    }

    fn is_empty(&self) -> bool {
        !self.everyone && self.identities.is_empty()
    }
}

pub struct Watcher {
    daemon: Arc<Daemon>,
    store: Store,
    mark: Option<Mark>,
    outage: Outage,
}

impl Watcher {
    pub fn new(daemon: Arc<Daemon>, store: Store) -> Watcher {
        Watcher { daemon, store, mark: None, outage: Outage::default() }
    }

    /// Says whether there is more to do at once. Only a wrong schema is an error; a database that is away is waited for.
    pub fn step(&mut self) -> Result<bool> {
        match self.poll() {
            Err(error) if error.kind == Kind::Config => Err(error),
            result => Ok(self.outage.note("watching the database", result).unwrap_or(false)),
        }
    }

    /// After any failure the mark is gone, and so everything is read anew.
    fn poll(&mut self) -> Result<bool> {
        let (last, services) = (self.mark.take(), self.daemon.services());
        let mut db = self.store.connect()?;
        let (changes, mark) = services.poll(&mut db, last)?;
        if !changes.is_empty() {
            self.daemon.signals.to_sweep.lock().add(Suspects::of(&changes));
            self.daemon.signals.sweep.ring();
        }
        let is_loading = services.shared.directory.load_more(&mut db)? | upkeep::load_more(&services, &mut db)?;
        self.mark = Some(mark);
        Ok(is_loading)
    }

    pub fn run(mut self) -> Result<()> {
        while !self.daemon.stop.is_requested() {
            if !self.step()? {
                self.daemon.signals.poll.wait(POLL_INTERVAL);
            }
        }
        Ok(())
    }
}

/// Its failures are not worth a line: the watcher reports the database, and manages without this.
pub fn listen(daemon: &Daemon, store: &Store) {
    let listen = |mut db: Db| -> Result<()> {
        while !daemon.stop.is_requested() {
            if changes::listen(&mut db)? {
                daemon.signals.poll.ring();
                // A stream of changes is taken in gulps.
                daemon.stop.sleep(Duration::from_millis(10));
            }
        }
        Ok(())
    };
    while store.connect().and_then(listen).is_err() && daemon.stop.sleep(Duration::from_secs(1)) {}
}

pub fn sweep(daemon: &Daemon, store: &Store) {
    let (mut outage, mut last_full, mut last_second_look) = (Outage::default(), Instant::now(), Instant::now());
    let (mut recent, mut older) = (Suspects::default(), Suspects::default());
    while !daemon.stop.is_requested() {
        daemon.signals.sweep.wait(Duration::from_secs(1));
        let mut suspects = std::mem::take(&mut *daemon.signals.to_sweep.lock());
        recent.add(suspects.clone());
        if last_second_look.elapsed() >= SECOND_LOOK {
            suspects.add(std::mem::replace(&mut older, std::mem::take(&mut recent)));
            last_second_look = Instant::now();
        }
        suspects.everyone |= last_full.elapsed() >= FULL_SWEEP_INTERVAL;
        let services = daemon.services();
        if suspects.is_empty() || !services.may_write() {
            continue;
        }
        if suspects.everyone {
            last_full = Instant::now();
        }
        let (patterns, among) =
            (services.shared.directory.patterns(), (!suspects.everyone).then_some(&suspects.identities[..]));
        let released = store.connect().and_then(|mut db| {
            operations::release_accepted(&mut db, &patterns, among)?;
            services.confirm.scoping().release_accepted(&mut db, among)
        });
        match outage.note("releasing accepted senders' mail", released) {
            Some(_) => services.shared.outbox_bell.ring(),
            None => recent.add(suspects),
        }
        daemon.stop.sleep(BETWEEN_SWEEPS);
    }
}
