//! One connection on standard input and output, as Postfix's spawn(8) gives it.
//!
//! There is such a process for every smtpd, so it has one database connection and no background threads,
//! and does their work between requests.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use super::watcher::POLL_INTERVAL;
use crate::base::error::Result;
use crate::base::net::{Endpoint, Listen};
use crate::base::sync::Stop;
use crate::config::Settings;
use crate::config::policy::{Check, Listener};
use crate::judge::request::{self, Message, upkeep};
use crate::judge::{Services, Shared};
use crate::logging::{self, Outage};
use crate::policy::{self, Handler, Request};
use crate::store::MAIL_PATIENCE;
use crate::store::changes::{self, Mark};

struct Spawned {
    services: Services,
    message: Message,
    mark: Option<Mark>,
    last_poll: Option<Instant>,
    reading: Outage,
    writing: Outage,
}

pub fn serve(mut settings: Settings, checks: Vec<Check>) -> Result<()> {
    logging::configure(&settings.log)?;
    logging::report_panics();
    // The account that Postfix spawns under has no business with the secrets.
    settings.challenge.key_file = None;
    settings.signing_keys.clear();
    settings.db.pool_size = 1;
    let listen = Listen { endpoint: Endpoint::Unix("/dev/stdin".into()), mode: 0, group: None };
    settings.policy.listeners = vec![Listener { listen, checks, close_after_reply: false }];
    let (shared, settings) = (Shared::new(&settings)?, Arc::new(settings));
    let mut spawned = Spawned {
        services: Services::new(settings.clone(), shared)?,
        message: Message::default(),
        mark: None,
        last_poll: None,
        reading: Outage::default(),
        writing: Outage::default(),
    };
    let store = spawned.services.shared.store.with_patience(Some(8 * MAIL_PATIENCE));
    let (started, first_mark) = (Instant::now(), store.connect().and_then(|mut db| changes::mark(&mut db)).ok());
    let served = policy::serve(io::stdin(), io::stdout(), &mut spawned, settings.policy.request_size);

    // A site may have no daemon to keep house. Postfix keeps a connection for minutes, so most processes get here.
    let lasted = started.elapsed();
    if settings.policy.tidy_interval.is_some_and(|interval| lasted >= interval.min(changes::KEPT)) {
        upkeep::tidy(&spawned.services, &store, &Stop::default())?;
    }
    if let Some(mark) = first_mark.filter(|_| lasted >= changes::KEPT && !settings.dry_run) {
        changes::prune(&mut store.connect()?, &mark)?;
    }
    Ok(served?)
}

impl Spawned {
    fn poll(&mut self) -> Result<()> {
        let mut db = self.services.shared.store.connect()?;
        self.services.poll(&mut db, self.mark.take()).map(|(_, mark)| self.mark = Some(mark))
    }
}

impl Handler for Spawned {
    fn answer(&mut self, request: &Request) -> Option<String> {
        if self.last_poll.is_none_or(|last| last.elapsed() >= POLL_INTERVAL) {
            let polled = self.poll();
            self.reading.note("watching the database", polled);
            self.last_poll = Some(Instant::now());
        }
        let checks = &self.services.settings.policy.listeners[0].checks;
        request::answer(&self.services, checks, request, &mut self.message)
    }

    fn carry_on(&mut self) -> bool {
        let shared = &self.services.shared;
        self.writing.note("writing the greylist", upkeep::write_greylist(shared, &shared.store));
        true
    }
}
