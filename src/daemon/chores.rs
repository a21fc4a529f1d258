//! The background threads that keep house.

use std::time::{Duration, Instant};

use super::Daemon;
use crate::base::error::Result;
use crate::judge::Services;
use crate::judge::request::upkeep;
use crate::lists::enrolment;
use crate::logging::{Outage, counters};
use crate::store::Store;
use crate::store::changes;

/// How much of the greylist a killed daemon can forget.
const GREYLIST_WRITE_INTERVAL: Duration = Duration::from_millis(200);
const TICK: Duration = Duration::from_millis(500);

pub fn log_counters(daemon: &Daemon, _: &Store) {
    let (started, mut last) = (Instant::now(), Instant::now());
    while daemon.stop.sleep(TICK) {
        if daemon.services().settings.log.counters_interval.is_some_and(|interval| last.elapsed() >= interval) {
            last = Instant::now();
            counters::log(started.elapsed().as_secs());
        }
    }
    counters::log(started.elapsed().as_secs());
}

/// Does housekeeping in the database until the daemon stops, whenever `is_due` says so of the time since it was
/// last done. That is None before the first time.
pub fn repeat(
    daemon: &Daemon,
    subject: &str,
    is_due: impl Fn(&Services, Option<Duration>) -> bool,
    mut work: impl FnMut(&Services) -> Result<()>,
) {
    let (mut last, mut outage) = (None::<Instant>, Outage::default());
    while daemon.stop.sleep(TICK) {
        let services = daemon.services();
        if services.may_write() && is_due(&services, last.map(|last| last.elapsed())) {
            outage.note(subject, work(&services));
            last = Some(Instant::now());
        }
    }
}

pub fn prune_changes(daemon: &Daemon, store: &Store) {
    let (is_due, mut mark) = (|_: &Services, since: Option<_>| since.is_none_or(|since| since >= changes::KEPT), None);
    repeat(daemon, "tidying the database", is_due, |_| {
        let mut db = store.connect()?;
        mark.replace(changes::mark(&mut db)?).map_or(Ok(()), |before| changes::prune(&mut db, &before))
    });
}

pub fn enrol(daemon: &Daemon, store: &Store) {
    let is_due = |services: &Services, _| enrolment::is_wanted(&services.settings.list_managers);
    repeat(daemon, "adding to confirmed_list", is_due, |services| {
        enrolment::add_newly_confirmed(&mut store.connect()?, &services.settings.list_managers)
    });
}

pub fn write_greylist(daemon: &Daemon, store: &Store) {
    let (shared, mut outage, mut is_running) = (daemon.services().shared.clone(), Outage::default(), true);
    while is_running {
        is_running = daemon.stop.sleep(GREYLIST_WRITE_INTERVAL);
        outage.note("writing the greylist", upkeep::write_greylist(&shared, store));
    }
}

pub fn keep_tidy(daemon: &Daemon, store: &Store) {
    let started = Instant::now();
    let is_due = |services: &Services, since: Option<Duration>| {
        services.settings.policy.tidy_interval.is_some_and(|interval| since.unwrap_or(started.elapsed()) >= interval)
    };
    repeat(daemon, "removing old policy rows", is_due, |services| upkeep::tidy(services, store, &daemon.stop));
}
