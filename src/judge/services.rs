//! The features, wired together. `Shared` lasts as long as the process; `Services` until the next reload.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{held, request};
use crate::auth::Authenticator;
use crate::base::error::{Kind, Result};
use crate::base::key::Key;
use crate::base::sync::{Bell, RwLock};
use crate::config::Settings;
use crate::confirm::held::{Backlog, HeldMail};
use crate::confirm::{Confirm, Directory, Recipients};
use crate::delivery::Signer;
use crate::dns::{self, Lookups, Resolver};
use crate::greylist::Greylist;
use crate::ledger::blocking::BlockedUsers;
use crate::ledger::{self, Ledger};
use crate::review::Review;
use crate::store::changes::{self, Change, Changes, Mark, Topic};
use crate::store::{Db, MAIL_PATIENCE, Store, schema};

pub struct Shared {
    pub store: Store,
    pub directory: Arc<Directory>,
    pub policy: request::Memory,
    pub blocked_users: BlockedUsers,
    pub ledger_queue: ledger::Queue,
    /// Rung when there is new mail in the outbox.
    pub outbox_bell: Bell,
    pub backlog: Backlog,
    last_in_step: RwLock<Option<Instant>>,
}

impl Shared {
    pub fn new(settings: &Settings) -> Result<Arc<Shared>> {
        Ok(Arc::new(Shared {
            store: Store::new(&settings.db, settings.db.pool_size, Some(MAIL_PATIENCE))?,
            directory: Arc::new(Directory::new(settings.cache.senders)),
            policy: request::Memory::default(),
            blocked_users: BlockedUsers::default(),
            ledger_queue: ledger::Queue::default(),
            outbox_bell: Bell::default(),
            backlog: Backlog::default(),
            last_in_step: RwLock::default(),
        }))
    }

    /// When memory was last brought into step with the database.
    pub fn last_in_step(&self) -> Option<Instant> {
        *self.last_in_step.read()
    }

    /// Whether the database has been reached, and its schema found right.
    pub fn has_started(&self) -> bool {
        self.last_in_step.read().is_some()
    }
}

pub struct Services {
    pub settings: Arc<Settings>,
    pub shared: Arc<Shared>,
    pub key: Key,
    pub signer: Signer,
    resolver: Arc<dyn Resolver>,
    pub authenticator: Option<Authenticator>,
    pub ledger: Option<Ledger>,
    pub confirm: Confirm,
    pub review: Option<Review>,
    pub greylist: Greylist,
}

impl Services {
    pub fn new(settings: Arc<Settings>, shared: Arc<Shared>) -> Result<Services> {
        // Without the milter nothing is signed, so any key will do.
        let key = match settings.runs_milter() {
            true => Key::load(settings.challenge.key_file.as_deref(), &settings.challenge.old_key_files)?,
            false => Key::new(&crate::base::random::bytes::<32>()),
        };
        let greylist = shared.policy.greylisting(&settings, &shared.store)?;
        let confirm = Confirm::new(
            settings.clone(),
            key.clone(),
            shared.store.clone(),
            shared.directory.clone(),
            held::prospects,
        )?;
        let resolver = dns::resolver(&settings.dns);
        let authenticator = settings.auth.as_ref().map(|auth| Authenticator::new(resolver.clone(), auth.into()));
        Ok(Services {
            ledger: Ledger::new(&settings)?,
            review: Review::new(&settings, &key, &shared.store, confirm.held.clone()),
            signer: Signer::load(&settings)?,
            resolver,
            authenticator,
            settings,
            shared,
            key,
            confirm,
            greylist,
        })
    }

    /// The lookups of one message or request, whose time starts now.
    pub fn lookups(&self) -> Lookups<'_> {
        Lookups { resolver: &*self.resolver, deadline: Instant::now() + self.settings.dns.timeout }
    }

    /// Follows what has changed since `last`. On first contact it checks the schema.
    pub fn poll(&self, db: &mut Db, last: Option<Mark>) -> Result<(Changes, Mark)> {
        if !self.shared.has_started() {
            schema::require_current(db)?;
        }
        let (changes, mark) = changes::since(db, last)?;
        self.follow(db, &changes).map(|()| (changes, mark))
    }

    /// Brings everything that is kept in memory into step with the database.
    pub fn follow(&self, db: &mut Db, changes: &Changes) -> Result<()> {
        request::upkeep::follow(self, changes);
        self.shared.directory.follow(db, changes, self.settings.limits.pattern_size)?;
        self.shared.blocked_users.follow(db, changes)?;
        *self.shared.last_in_step.write() = Some(Instant::now());
        Ok(())
    }

    /// Fails unless all is there that judging and holding a message needs.
    pub fn try_out(&self) -> Result<()> {
        self.require_fresh()?;
        self.confirm.recipients.try_out()?;
        if self.settings.dry_run { Ok(()) } else { schema::require_writable(&mut self.shared.store.connect()?) }
    }

    /// Whether background work may change the database.
    pub fn may_write(&self) -> bool {
        self.shared.has_started() && !self.settings.dry_run
    }

    /// Fails when what is in memory is too old to answer from.
    pub fn require_fresh(&self) -> Result<()> {
        const BETWEEN_POLLS: Duration = Duration::from_secs(1);
        match *self.shared.last_in_step.read() {
            Some(when) if when.elapsed() <= self.settings.cache.max_stale + BETWEEN_POLLS => Ok(()),
            Some(_) => Err(Kind::Unavailable.error("database: out of reach for longer than cache.max_stale")),
            None => Err(Kind::Unavailable.error("database: not reached since start-up")),
        }
    }
}

/// For a command that needs no key, and has nothing in memory yet.
pub fn held_mail_for_command(db: &mut Db, settings: &Arc<Settings>) -> Result<HeldMail> {
    let directory = Directory::new(0);
    let needed = [Topic::Recipients, Topic::Owners].map(|topic| (topic, Change::Everything));
    directory.follow(db, &needed.into(), settings.limits.pattern_size)?;
    let recipients = Recipients::new(settings, Arc::new(directory))?;
    Ok(HeldMail::new(settings.clone(), Arc::new(recipients), held::prospects))
}
