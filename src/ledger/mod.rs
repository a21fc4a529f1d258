//! The ledger: who sent what and how well it authenticated, kept through SQL hooks, and what follows from that.
//!
//! Before its verdict the milter asks `reputation` about incoming mail and `blocking` about a logged-in user.
//! Afterwards it leaves an `entry` in a queue, which `recorder` takes through the hooks.

mod block_file;
pub mod blocking;
mod entry;
mod flags;
mod hooks;
mod incoming;
mod recorder;
mod recording;
pub mod report;
mod reputation;
pub mod simulation;

use std::io::Write;
use std::sync::Arc;

use crate::auth::Results;
use crate::auth::dmarc::Policy;
use crate::base::clock;
use crate::base::error::{Context, Kind, Result};
use crate::base::named::named;
use crate::config::Settings;
use crate::config::ledger::{self as config, Variable};
use crate::mail::{Address, Envelope, Headers};
use crate::store::{self, Db, Store};
use block_file::BlockFile;
pub use entry::Direction;
use entry::Entry;
pub use hooks::Dump;
use hooks::{Backend, Hooks};
pub use recorder::{Progress, Queue, Recorder};
pub use reputation::Reputation;

/// When the ledger shares the main database: for the recorder, the purge and two lookups of flags.
const CONNECTIONS: u32 = 4;
/// The highest level that the built-in hooks give by themselves.
const EARNED_LEVEL: i64 = 2;

pub struct Ledger {
    pub settings: Arc<config::Ledger>,
    hooks: Hooks,
    flags: flags::Memory,
    block_file: Option<BlockFile>,
}

named! {
    /// Held mail counts as accepted.
    pub enum MessageStatus {
        Accept = "accept",
        Reject = "reject",
        Drop = "drop",
    }
}

/// What the milter did with a message.
#[derive(Clone, Copy)]
pub struct Fate {
    pub status: MessageStatus,
    /// As in the log.
    pub reason: &'static str,
    /// How far it was treated as a forgery.
    pub as_forgery: Policy,
}

impl Ledger {
    /// None without a `ledger` section. Makes no connection.
    pub fn new(settings: &Settings) -> Result<Option<Ledger>> {
        let Some(own) = settings.ledger.clone().map(Arc::new) else { return Ok(None) };
        let backend = match (own.backend, &own.db) {
            (config::Backend::Test, _) => Backend::Dump(Dump { shows_sql: false, write: append_to_dump }),
            (_, Some(db)) => Backend::Database(Store::new(db, db.pool_size, None)?),
            (_, None) => Backend::Database(Store::new(&settings.db, CONNECTIONS, None)?),
        };
        let block_file = own.blocked_user_list.as_deref().map(BlockFile::new);
        Ok(Some(Ledger {
            hooks: Hooks { settings: own.clone(), backend },
            settings: own,
            flags: Default::default(),
            block_file,
        }))
    }

    /// The same, but running nothing.
    pub fn dumping(self, dump: Dump) -> Ledger {
        Ledger { hooks: Hooks { backend: Backend::Dump(dump), ..self.hooks }, ..self }
    }

    pub fn record_incoming(
        &self,
        queue: &Queue,
        mail: (&Envelope, &Headers),
        checks: (&Results, &Reputation),
        fate: Fate,
    ) {
        let ((envelope, headers), (results, reputation)) = (mail, checks);
        if recording::is_wanted(&self.hooks, Direction::Incoming) {
            let message = entry::message_values(envelope, headers).with(Variable::VerdictReason, fate.reason);
            queue.push(incoming::entry(message, headers, results, reputation, fate), self.settings.queue_bytes);
        }
    }

    /// Mail from a trusted network with no login is postmaster's. Mail that did not go out is not recorded.
    pub fn record_outgoing(&self, queue: &Queue, (envelope, headers): (&Envelope, &Headers), fate: Fate) {
        if fate.status != MessageStatus::Accept || !recording::is_wanted(&self.hooks, Direction::Outgoing) {
            return;
        }
        let user = self.user(envelope.login.as_deref().unwrap_or("postmaster"));
        let message = entry::message_values(envelope, headers)
            .with(Variable::VerdictReason, fate.reason)
            .with_optional(Variable::Login, envelope.login.as_ref().map(|_| &user))
            .with(Variable::RcptCount, envelope.recipients.len())
            .with(Variable::ComplaintFlag, entry::complaint_flag(envelope, headers));
        let entry = Entry::outgoing(message, &user, envelope.recipients.iter().map(Address::domain));
        queue.push(entry, self.settings.queue_bytes);
    }

    /// A connection to the ledger's database, with no limit on time. None under the test backend.
    pub fn connect(&self) -> Result<Option<Db>> {
        match &self.hooks.backend {
            Backend::Database(store) => store.connect().map(Some).map_err(|error| error.during("ledger")),
            Backend::Dump(_) => Ok(None),
        }
    }

    /// The same, but only if the built-in tables are there.
    pub fn own_tables(&self) -> Result<Option<Db>> {
        let Some(mut db) = self.connect()? else { return Ok(None) };
        Ok(store::hooks::has_own_tables(&mut db)?.then_some(db))
    }

    /// Each hook's key, and whether the server accepts its SQL.
    pub fn check_hooks(&self) -> impl Iterator<Item = (String, Result<()>)> {
        self.settings.hooks.iter().map(|(hook, statement)| (hook.key(), self.hooks.prepare(statement)))
    }

    pub fn check_block_file(&self) -> Option<Result<()>> {
        self.block_file.as_ref().map(|file| file.lines().map(drop))
    }

    /// Whole days are kept, so that no report is made from part of one.
    fn kept_since(&self) -> Option<i64> {
        self.settings.retention.map(|retention| clock::start_of_day(clock::now() - retention.as_secs() as i64))
    }

    /// Deletes what is past `retention` from the built-in tables, in small transactions, for as long as
    /// `carry_on` agrees when told the count of messages so far. Returns that count.
    pub fn purge(&self, db: &mut Db, mut carry_on: impl FnMut(u64) -> bool) -> Result<u64> {
        let (Some(kept_since), mut deleted) = (self.kept_since(), 0) else { return Ok(0) };
        while let count @ 1.. = store::ledger::delete_messages(db, kept_since)? {
            deleted += count.unsigned_abs();
            if !carry_on(deleted) {
                return Ok(deleted);
            }
        }
        store::ledger::delete_idle(db, kept_since, EARNED_LEVEL.min(self.settings.whitelisted_pass - 1))
            .map(|()| deleted)
    }
}

fn append_to_dump(text: &str) -> Result<()> {
    use std::os::unix::fs::OpenOptionsExt;
    const NAME: &str = "database_dump";
    let file = std::fs::File::options().append(true).create(true).mode(0o600).open(NAME);
    file.and_then(|mut file| file.write_all(text.as_bytes())).context(Kind::System, NAME)
}
