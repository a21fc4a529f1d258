//! PostgreSQL, and all of our SQL. This file is the pool; the others take a `Db` and own some tables each.

pub mod accounts;
mod batcher;
pub mod blocked_users;
pub mod challenges;
pub mod changes;
mod connection;
pub mod copies;
mod copy;
mod db;
pub mod digests;
pub mod embedded;
pub mod greylist;
pub mod hand_back;
pub mod history;
pub mod holding;
pub mod hooks;
pub mod ledger;
pub mod list_rules;
pub mod list_sources;
pub mod lists;
pub mod mail_cache;
pub mod mailboxes;
mod migration_locks;
pub mod mutes;
pub mod notices;
pub mod outbox;
pub mod owners;
pub mod purge;
pub mod quota;
pub mod recipients;
pub mod reports;
pub mod routes;
pub mod rules;
pub mod schema;
pub mod scoped_rules;
pub mod senders;
pub mod sent_ids;
pub mod site_query;
pub mod stash;
pub mod sympa;
mod tls;
pub mod turns;
mod values;

use std::sync::Arc;
use std::time::{Duration, Instant};

use scheduled_thread_pool::ScheduledThreadPool;

use crate::base::error::{Kind, Result};
use crate::config::Database;
use batcher::Batcher;
use connection::{Health, Hosts};
pub use db::Db;
use values::{Argument, args};

/// A row of a listing, as the commands print it and the API sends it.
pub type Record = serde_json::Value;

/// How long an MTA is kept waiting for the database.
pub const MAIL_PATIENCE: Duration = Duration::from_secs(4);
const LONGEST_WAIT_FOR_CONNECTION: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Store {
    pool: r2d2::Pool<Hosts>,
    health: Arc<Health>,
    patience: Option<Duration>,
    batchers: Arc<Batchers>,
}

/// For the statements that a flood of mail brings.
#[derive(Default)]
struct Batchers {
    look_ups: Batcher<String, Vec<senders::Entry>>,
    holds: Batcher<holding::Request, holding::Findings, 4>,
    charges: Batcher<quota::Charge, quota::Receipt, 4>,
}

impl Store {
    /// Connects only when asked for a connection. A statement that outlasts `patience` fails.
    pub fn new(settings: &Database, connections: u32, patience: Option<Duration>) -> Result<Store> {
        let health = Arc::new(Health::default());
        let connectors = ScheduledThreadPool::builder().num_threads(connections.clamp(1, 3) as usize);
        let pool = r2d2::Pool::builder()
            .thread_pool(Arc::new(connectors.thread_name_pattern("connector").build()))
            .max_size(connections)
            .min_idle(Some(0))
            // r2d2 tries a dead server again after at most half of this.
            .connection_timeout(Duration::from_millis(600))
            .error_handler(Box::new(r2d2::NopErrorHandler))
            .build_unchecked(Hosts::new(settings, connections, health.clone())?);
        Ok(Store { pool, health, patience, batchers: Arc::default() })
    }

    /// The same pool, for work that may take longer or shorter.
    pub fn with_patience(&self, patience: Option<Duration>) -> Store {
        Store { patience, ..self.clone() }
    }

    pub fn connect(&self) -> Result<Db> {
        let start = Instant::now();
        let longest = self.patience.unwrap_or(Duration::MAX).min(LONGEST_WAIT_FOR_CONNECTION);
        loop {
            if let Ok(connection) = self.pool.get_timeout(Duration::from_millis(50)) {
                return Ok(Db { connection, patience: self.patience, waited: start.elapsed() });
            }
            // A server that has no room for one more connection still serves those that we have.
            let refusal = self.health.refusal_since(start);
            match refusal {
                Some(refusal) if self.pool.state().connections == 0 || start.elapsed() >= longest => {
                    return Err(refusal);
                }
                None if start.elapsed() >= longest => {
                    return Err(Kind::Unavailable.error("database: no connection came in time"));
                }
                _ => {}
            }
        }
    }
}

/// Takes the records of a listing, one at a time.
pub type Visit<'a> = &'a mut dyn FnMut(Record) -> Result<()>;

/// A whole listing, in memory.
pub fn collect(list: impl FnOnce(Visit) -> Result<()>) -> Result<Vec<Record>> {
    let mut records = Vec::new();
    list(&mut |record| {
        records.push(record);
        Ok(())
    })?;
    Ok(records)
}

/// Which part of a listing is wanted.
#[derive(Clone, Copy, Default)]
pub struct Page {
    pub skip: i64,
    pub limit: Option<i64>,
}
