//! The daemon: start-up, signals, reload and shutdown.

mod bookkeeping;
mod chores;
mod couriers;
mod http;
mod judging_again;
mod listener;
mod milter;
mod policy;
mod setup;
pub mod spawn;
mod systemd;
mod watcher;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::base::error::{Kind, Result};
use crate::base::sync::{self, Bell, RwLock, Stop};
use crate::base::sys;
use crate::config::{self, Settings};
use crate::judge::{Services, Shared};
use crate::logging;
use crate::store::{MAIL_PATIENCE, Store};
use listener::{Listener, Service};
pub use setup::Setup;
use watcher::Watcher;

/// For background work, which no MTA waits for.
const BACKGROUND_PATIENCE: Duration = Duration::from_secs(30);
/// At shutdown: for messages that are arriving, and then for answers and deliveries under way.
const GRACE_FOR_ARRIVING: Duration = Duration::from_secs(3);
const GRACE_FOR_FINISHING: Duration = Duration::from_secs(10);

pub struct Daemon {
    services: RwLock<Arc<Services>>,
    sites: RwLock<Arc<http::Sites>>,
    stop: Stop,
    /// Makes the watcher poll at once.
    poll_bell: Bell,
    messages_in_progress: AtomicUsize,
}

impl Daemon {
    fn new(settings: Arc<Settings>) -> Result<Arc<Daemon>> {
        let services = Services::new(settings.clone(), Shared::new(&settings)?)?;
        Ok(Arc::new(Daemon {
            services: RwLock::new(Arc::new(services)),
            sites: RwLock::default(),
            stop: Stop::default(),
            poll_bell: Bell::default(),
            messages_in_progress: AtomicUsize::new(0),
        }))
    }

    fn services(&self) -> Arc<Services> {
        self.services.read().clone()
    }

    /// Swaps in a whole new configuration, or nothing.
    fn reload(&self, setup: &Setup, at_start: &Settings) -> Result<()> {
        let mut settings = setup.settings()?;
        let sockets = |settings| services_of(settings).into_iter().map(|service| service.listen).collect::<Vec<_>>();
        let have_sockets_changed = sockets(&settings) != sockets(at_start);
        // A socket serves until a restart, and needs its whitelists and its key until then.
        for old in &self.services().settings.policy.listeners {
            let is_same = |listener: &&config::policy::Listener| listener.listen.endpoint == old.listen.endpoint;
            let [in_old, in_new] = [at_start, &settings].map(|all| all.policy.listeners.iter().filter(is_same).count());
            if in_old > in_new {
                settings.policy.listeners.push(old.clone());
            }
        }
        if at_start.runs_milter() && !settings.runs_milter() {
            return Err(Kind::Config.error("key_file: the milter is running, and only a restart can turn it off"));
        }
        let settings = Arc::new(settings);
        let services = Services::new(settings.clone(), self.services().shared.clone())?;
        let sites = self.sites.read().renewed(&services)?;
        logging::configure(&settings.log)?;
        *self.services.write() = Arc::new(services);
        *self.sites.write() = sites;
        settings.warnings.iter().for_each(|warning| log::warn!("{warning}"));
        for (subject, changed) in [
            ("db", settings.db != at_start.db),
            ("cache.senders", settings.cache.senders != at_start.cache.senders),
            ("a listening socket", have_sockets_changed),
        ] {
            if changed {
                log::warn!("the change to {subject} takes effect only after a restart");
            }
        }
        Ok(())
    }
}

fn services_of(settings: &Settings) -> Vec<Service> {
    let milter = settings.runs_milter().then(|| milter::service(&settings.milter));
    milter.into_iter().chain(policy::services(settings)).chain(http::services(settings)).collect()
}

/// Serves until told to stop. `set_up` runs once signals are caught, so an embedded cluster is always stopped.
pub fn serve(set_up: impl FnOnce() -> Result<Setup>) -> Result<()> {
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    sys::raise_file_limit();
    sys::return_memory_promptly();
    let setup = set_up()?;
    let settings = Arc::new(setup.settings()?);
    let daemon = Daemon::new(settings.clone())?;
    logging::configure(&settings.log)?;
    logging::report_panics();
    settings.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    *daemon.sites.write() = http::Sites::default().renewed(&daemon.services())?;

    // Each thread has a connection of its own, so that a flood of mail cannot starve it.
    let store = |patience| Store::new(&settings.db, 1, Some(patience));
    let mut watcher = Watcher::new(daemon.clone(), store(MAIL_PATIENCE)?);
    watcher.step()?;
    let listeners = services_of(&settings).into_iter().map(|service| Listener::start(service, daemon.clone()));
    let listeners = listeners.collect::<Result<Vec<_>>>()?;
    let signal_handle = signals.handle();
    let watching = sync::spawn("watcher", move || watcher.run().inspect_err(|_| signal_handle.close()))?;
    let start = |name, patience, work: fn(&Daemon, &Store)| {
        let (daemon, store) = (daemon.clone(), store(patience)?);
        sync::spawn(name, move || work(&daemon, &store))
    };
    start("listen", MAIL_PATIENCE, watcher::listen)?;
    start("judge", BACKGROUND_PATIENCE, judging_again::run)?;
    start("prune", BACKGROUND_PATIENCE, chores::prune_changes)?;
    start("enrol", BACKGROUND_PATIENCE, chores::enrol)?;
    start("tidy", BACKGROUND_PATIENCE, chores::keep_tidy)?;
    let to_finish = [
        start("greylist", MAIL_PATIENCE, chores::write_greylist)?,
        sync::spawn("couriers", {
            let (daemon, own, settings) = (daemon.clone(), store(BACKGROUND_PATIENCE)?, settings.clone());
            move || couriers::run(&daemon, &own, || Store::new(&settings.db, 1, Some(BACKGROUND_PATIENCE)))
        })?,
        start("counters", BACKGROUND_PATIENCE, chores::log_counters)?,
        start("recorder", MAIL_PATIENCE, bookkeeping::record)?,
        start("purge", BACKGROUND_PATIENCE, bookkeeping::purge)?,
    ];
    if !settings.runs_milter() {
        log::info!("milter: off, since key_file is not set");
    }
    log::info!("ready: version {}{}", env!("CARGO_PKG_VERSION"), if settings.dry_run { ", dry run" } else { "" });
    systemd::notify("READY=1");

    while signals.forever().next() == Some(SIGHUP) {
        match daemon.reload(&setup, &settings) {
            Ok(()) => log::info!("reloaded the configuration"),
            Err(error) => {
                // The log may just have been rotated, whatever is wrong with the file.
                let _ = logging::configure(&daemon.services().settings.log);
                log::error!("keeping the old configuration: {error}");
            }
        }
    }
    systemd::notify("STOPPING=1");
    shut_down(&daemon, &listeners, &to_finish);
    log::info!("stopped");
    if signals.is_closed() { watching.join().unwrap_or(Ok(())) } else { Ok(()) }
}

fn shut_down(daemon: &Daemon, listeners: &[Arc<Listener>], threads: &[JoinHandle<()>]) {
    let wait = |longest, done: &dyn Fn() -> bool| {
        let start = Instant::now();
        while !done() && start.elapsed() < longest {
            std::thread::sleep(Duration::from_millis(5));
        }
    };
    listeners.iter().for_each(|listener| listener.stop_accepting());
    wait(GRACE_FOR_ARRIVING, &|| daemon.messages_in_progress.load(Relaxed) == 0);
    wait(GRACE_FOR_FINISHING, &|| listeners.iter().filter(|listener| !listener.wind_down()).count() == 0);
    daemon.stop.request();
    daemon.services().shared.outbox_bell.ring();
    wait(GRACE_FOR_FINISHING, &|| threads.iter().all(JoinHandle::is_finished));
}
