//! The threads that send mail.

use std::thread;
use std::time::{Duration, Instant};

use super::Daemon;
use crate::base::error::Result;
use crate::base::sync::Mutex;
use crate::confirm::purge;
use crate::delivery::{Courier, Orders, SendingState};
use crate::lists::enrolment;
use crate::logging::Outage;
use crate::store::Store;

/// How soon mail that another process queued is noticed.
const POLL: Duration = Duration::from_millis(500);
const LONGEST_BETWEEN_GIVING_UP: Duration = Duration::from_secs(600);

struct Crew<'a> {
    daemon: &'a Daemon,
    state: SendingState,
    /// Idle couriers take turns at polling, so that together they cost no more than one.
    last_poll: Mutex<Option<Instant>>,
    outage: Mutex<Outage>,
}

/// Starts couriers as `smtp_connections` asks for them, and gives up challenges that none of them got to try.
///
/// Each has a connection of its own. A pool with room for the most couriers would fill that room after an outage,
/// since every try to connect meanwhile is kept up until it succeeds.
pub fn run(daemon: &Daemon, store: &Store, new_store: impl Fn() -> Result<Store>) {
    let crew = &Crew { daemon, state: SendingState::default(), last_poll: Mutex::default(), outage: Mutex::default() };
    let mut started = 0;
    let mut last_given_up = Instant::now();
    thread::scope(|scope| {
        loop {
            let services = daemon.services();
            let settings = &services.settings;
            let relay = &settings.relay;
            while settings.runs_milter() && started < relay.connections {
                let place = started;
                let Some(own) = crew.outage.lock().note("reading the outbox", new_store()) else { break };
                let spawned = thread::Builder::new()
                    .name("courier".into())
                    .stack_size(1 << 20)
                    .spawn_scoped(scope, move || crew.work(place, own));
                if spawned.is_err() {
                    break;
                }
                started += 1;
            }
            // Not at start-up: after a long stop, the couriers get their chance first.
            let is_due =
                relay.give_up.is_some_and(|after| last_given_up.elapsed() >= after.min(LONGEST_BETWEEN_GIVING_UP));
            if is_due && services.may_write() {
                let given_up = store.connect().and_then(|mut db| purge::give_up_challenges(&mut db, settings, true));
                crew.outage.lock().note("reading the outbox", given_up);
                last_given_up = Instant::now();
            }
            drop(services);
            if !daemon.stop.sleep(POLL) {
                break daemon.services().shared.outbox_bell.ring();
            }
        }
    });
}

impl Crew<'_> {
    fn work(&self, place: usize, store: Store) {
        let daemon = self.daemon;
        let mut courier = Courier::new(&self.state, store);
        let mut has_work = false;
        let shared = daemon.services().shared.clone();
        while !daemon.stop.is_requested() {
            let services = daemon.services();
            let settings = &services.settings;
            if place >= settings.relay.connections && !courier.has_unrecorded()
                || !services.may_write()
                || !settings.runs_milter()
            {
                courier.hang_up();
                daemon.stop.sleep(POLL);
                continue;
            }
            let orders = Orders {
                relay: &settings.relay,
                limits: &settings.limits,
                key: &services.key,
                signer: &services.signer,
                bell: &shared.outbox_bell,
                awaits_enrolment: enrolment::is_wanted(&settings.list_managers),
                keeps_history: settings.keep_history.is_some(),
                review_challenge: &|db, item, stored| services.confirm.review_challenge(db, item, stored),
                on_failed_release: &|db, item| services.confirm.notify_of_failure(db, item),
            };
            let stepped =
                if has_work || courier.is_busy() || self.is_time_to_poll() { courier.step(&orders) } else { Ok(false) };
            has_work = match stepped {
                Err(error) => {
                    self.outage.lock().note::<()>("reading the outbox", Err(error));
                    daemon.stop.sleep(POLL)
                }
                Ok(true) => self.outage.lock().note("reading the outbox", Ok(())).is_some(),
                Ok(false) if courier.rest().is_zero() => shared.outbox_bell.wait(POLL),
                Ok(false) => daemon.stop.sleep(courier.rest().min(POLL)),
            };
        }
        // Each courier that stops wakes the next.
        shared.outbox_bell.ring();
        courier.hang_up();
    }

    fn is_time_to_poll(&self) -> bool {
        let mut last = self.last_poll.lock();
        let is_time = last.is_none_or(|last| last.elapsed() >= POLL / 2);
        *last = if is_time { Some(Instant::now()) } else { *last };
        is_time
    }
}
