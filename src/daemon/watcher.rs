//! Keeps memory in step with the database, and notes whose held mail a change may bear on.

use std::sync::Arc;
use std::time::Duration;

use super::Daemon;
use crate::base::error::{Kind, Result};
use crate::confirm::held::Affected;
use crate::judge::request::upkeep;
use crate::logging::Outage;
use crate::store::changes::{self, Change, Changes, Mark, Topic};
use crate::store::{Db, Store};

/// Polling alone keeps the promise of a second; a notification only shortens the wait.
pub const POLL_INTERVAL: Duration = Duration::from_millis(400);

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
        let last = self.mark.take();
        let services = self.daemon.services();
        let mut db = self.store.connect()?;
        // The change log does not tell a pattern for one recipient from an address.
        let scoped_patterns = || services.shared.directory.scoped_rules.pattern_checksum();
        let patterns_before = scoped_patterns();
        let (changes, mark) = services.poll(&mut db, last)?;
        let mut affected = affected_by(&changes);
        affected.everyone |= scoped_patterns() != patterns_before;
        if !affected.is_empty() {
            services.shared.backlog.add_change(affected);
        }
        let is_loading = services.shared.directory.load_more(&mut db)? | upkeep::load_more(&services, &mut db)?;
        self.mark = Some(mark);
        Ok(is_loading)
    }

    pub fn run(mut self) -> Result<()> {
        while !self.daemon.stop.is_requested() {
            if !self.step()? {
                self.daemon.poll_bell.wait(POLL_INTERVAL);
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
                daemon.poll_bell.ring();
                // With this pause, a stream of changes is read in batches.
                daemon.stop.sleep(Duration::from_millis(10));
            }
        }
        Ok(())
    };
    while store.connect().and_then(listen).is_err() && daemon.stop.sleep(Duration::from_secs(1)) {}
}

fn affected_by(changes: &Changes) -> Affected {
    let topics = [Topic::Senders, Topic::SenderPatterns, Topic::NeverAllow, Topic::Routes, Topic::ScopedRules];
    let mut affected = Affected::default();
    for change in topics.iter().filter_map(|topic| changes.get(topic)) {
        affected.add(change.identities().map_or_else(Affected::everyone, Affected::people));
    }
    affected.add(match changes.get(&Topic::ListRules) {
        Some(Change::Keys(ids)) => Affected::lists(ids),
        Some(Change::Everything) => Affected::everyone(),
        None => Affected::default(),
    });
    affected
}
