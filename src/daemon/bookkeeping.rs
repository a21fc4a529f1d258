//! The ledger's two background threads.

use std::time::{Duration, Instant};

use super::{Daemon, chores};
use crate::judge::Services;
use crate::ledger::{Progress, Recorder};
use crate::store::Store;

/// Polling spares the milter a wake-up for each message, and lets batches form.
const GATHERING: Duration = Duration::from_millis(50);
const PAUSE: Duration = Duration::from_millis(500);
/// Within the time that shutdown waits for us.
const GRACE_FOR_DRAINING: Duration = Duration::from_secs(7);
const PURGE_INTERVAL: Duration = Duration::from_secs(3600);

pub fn record(daemon: &Daemon, store: &Store) {
    let (mut recorder, mut stopping_since) = (Recorder::default(), None::<Instant>);
    let shared = daemon.services().shared.clone();
    let queue = &shared.ledger_queue;
    while stopping_since.is_none_or(|since| since.elapsed() < GRACE_FOR_DRAINING) {
        stopping_since = stopping_since.or(daemon.stop.is_requested().then(Instant::now));
        let progress = daemon.services().ledger.as_ref().map(|ledger| recorder.step(ledger, queue, store));
        match progress {
            Some(Progress::Busy) => {}
            _ if stopping_since.is_some() => break,
            Some(Progress::Idle) => drop(daemon.stop.sleep(GATHERING)),
            Some(Progress::DatabaseAway) => drop(daemon.stop.sleep(PAUSE)),
            None => {
                recorder.give_up(queue, "turned_off");
                daemon.stop.sleep(PAUSE);
            }
        }
    }
    recorder.give_up(queue, "shutdown");
}

pub fn purge(daemon: &Daemon, _: &Store) {
    let is_due = |services: &Services, since: Option<_>| {
        services.ledger.is_some() && since.is_none_or(|since| since >= PURGE_INTERVAL)
    };
    chores::repeat(daemon, "purging the ledger", is_due, |services| {
        let Some(ledger) = &services.ledger else { return Ok(()) };
        ledger.own_tables()?.map_or(Ok(()), |mut db| ledger.purge(&mut db, |_| !daemon.stop.is_requested()).map(drop))
    });
}
