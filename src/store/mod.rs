//! PostgreSQL, and all of our SQL. This file is the pool; the others take a `Db` and own some tables each.

pub mod accounts;
pub mod blocked_users;
pub mod challenges;
pub mod changes;
mod connection;
mod convoy;
mod copy;
pub mod digests;
pub mod embedded;
pub mod greylist;
pub mod hand_back;
pub mod holding;
pub mod hooks;
pub mod ledger;
pub mod list_sources;
pub mod lists;
pub mod mailboxes;
pub mod mutes;
pub mod outbox;
pub mod owners;
pub mod purge;
pub mod quota;
pub mod recipients;
pub mod reports;
pub mod routes;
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

use postgres::Row;

use crate::base::error::{Error, Kind, Result};
use crate::config::Database;
use connection::{Health, Hosts};
use convoy::Convoy;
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
    convoys: Arc<Convoys>,
}

/// For the statements that a flood of mail brings.
#[derive(Default)]
struct Convoys {
    look_ups: Convoy<String, Vec<senders::Entry>>,
    holds: Convoy<holding::Holding, holding::Stored, 3>,
    charges: Convoy<quota::Charge, quota::Receipt, 4>,
}

impl Store {
    /// Connects only when asked for a connection. A statement that outlasts `patience` fails.
    pub fn new(settings: &Database, connections: u32, patience: Option<Duration>) -> Result<Store> {
        let health = Arc::new(Health::default());
        let pool = r2d2::Pool::builder()
            .max_size(connections)
            .min_idle(Some(0))
            // r2d2 tries a dead server again after at most half of this.
            .connection_timeout(Duration::from_millis(600))
            .error_handler(Box::new(r2d2::NopErrorHandler))
            .build_unchecked(Hosts::new(settings, connections, health.clone())?);
        Ok(Store { pool, health, patience, convoys: Arc::default() })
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

/// One connection, lent by the pool. Statements are never prepared by name, so poolers can carry them.
pub struct Db {
    connection: r2d2::PooledConnection<Hosts>,
    patience: Option<Duration>,
    /// Spent in getting the connection, and charged to the first statement.
    waited: Duration,
}

impl Db {
    fn call<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut postgres::Client) -> Result<T, postgres::Error> + Send + 'static,
    ) -> Result<T> {
        let waited = std::mem::take(&mut self.waited);
        let patience = self.patience.map(|patience| patience.saturating_sub(waited).max(Duration::from_millis(500)));
        self.connection.call(patience, work)
    }

    fn query(&mut self, sql: &str, arguments: Vec<Argument>) -> Result<Vec<Row>> {
        let sql = sql.to_owned();
        self.call(move |client| client.query_typed(&sql, &values::borrow(&arguments)))
    }

    /// Returns the number of rows changed.
    fn execute(&mut self, sql: &str, arguments: Vec<Argument>) -> Result<u64> {
        let sql = sql.to_owned();
        self.call(move |client| client.execute_typed(&sql, &values::borrow(&arguments)))
    }

    /// Several statements without arguments.
    fn script(&mut self, sql: &str) -> Result<()> {
        let sql = sql.to_owned();
        self.call(move |client| client.batch_execute(&sql))
    }

    fn row(&mut self, sql: &str, arguments: Vec<Argument>) -> Result<Row> {
        self.query(sql, arguments)?.pop().ok_or_else(|| Kind::Refused.error("database: a query gave no row"))
    }

    fn value<T: postgres::types::FromSqlOwned>(&mut self, sql: &str, arguments: Vec<Argument>) -> Result<T> {
        Ok(self.row(sql, arguments)?.try_get(0)?)
    }

    /// The first column of every row.
    fn column<T: postgres::types::FromSqlOwned>(&mut self, sql: &str, arguments: Vec<Argument>) -> Result<Vec<T>> {
        self.query(sql, arguments)?.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }

    /// Commits if `work` succeeds. Inside another transaction it only joins that one.
    pub fn transaction<T>(&mut self, work: impl FnOnce(&mut Db) -> Result<T>) -> Result<T> {
        if self.connection.in_transaction { work(self) } else { self.enclose("COMMIT", work) }
    }

    /// A transaction that, for a dry run, is rolled back instead.
    pub fn attempt<T>(&mut self, dry_run: bool, work: impl FnOnce(&mut Db) -> Result<T>) -> Result<T> {
        if dry_run { self.enclose("ROLLBACK", work) } else { self.transaction(work) }
    }

    /// A transaction for one of many small steps through large tables. After a flood the statistics are stale, and the
    /// planner would read a whole table for each step, or compile the statement.
    fn by_index<T>(&mut self, work: impl FnOnce(&mut Db) -> Result<T>) -> Result<T> {
        self.transaction(|db| {
            db.script("SET LOCAL enable_seqscan = off; SET LOCAL jit = off")?;
            let value = work(db)?;
            db.script("SET LOCAL enable_seqscan TO DEFAULT").map(|()| value)
        })
    }

    fn enclose<T>(&mut self, end: &str, work: impl FnOnce(&mut Db) -> Result<T>) -> Result<T> {
        self.script("BEGIN")?;
        self.connection.in_transaction = true;
        let result = work(self);
        let ended = self.script(if result.is_ok() { end } else { "ROLLBACK" });
        self.connection.in_transaction = false;
        result.and_then(|value| ended.map(|()| value))
    }

    /// Visits a result of any size in bounded memory.
    fn each_row(
        &mut self,
        sql: &str,
        arguments: Vec<Argument>,
        mut visit: impl FnMut(Row) -> Result<()>,
    ) -> Result<()> {
        const BATCH: usize = 2000;
        self.transaction(|db| {
            db.script("SET LOCAL cursor_tuple_fraction = 1")?;
            db.execute(&format!("DECLARE listing NO SCROLL CURSOR FOR {sql}"), arguments)?;
            loop {
                let rows = db.query(&format!("FETCH {BATCH} FROM listing"), args![])?;
                let is_last = rows.len() < BATCH;
                rows.into_iter().try_for_each(&mut visit)?;
                if is_last {
                    return db.script("CLOSE listing");
                }
            }
        })
    }

    /// Visits each row as a record keyed by column name.
    fn each_record(&mut self, sql: &str, arguments: Vec<Argument>, visit: Visit) -> Result<()> {
        self.each_row(sql, arguments, |row| visit(values::record(&row)?))
    }

    fn records(&mut self, sql: &str, arguments: Vec<Argument>) -> Result<Vec<Record>> {
        self.query(sql, arguments)?.iter().map(values::record).collect()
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

/// The server's detail text is left out: it can quote a row, and rows hold mail.
impl From<postgres::Error> for Error {
    fn from(error: postgres::Error) -> Error {
        let Some(refusal) = error.as_db_error() else {
            let cause = std::error::Error::source(&error).map(|cause| format!(": {cause}")).unwrap_or_default();
            return Kind::Unavailable.error(format_args!("database: {error}{cause}"));
        };
        let is_fatal = matches!(refusal.severity(), "FATAL" | "PANIC");
        let kind = match refusal.code().code().as_bytes() {
            // 25006: the server has become a standby.
            [b'0', b'8', ..] | [b'5', b'7', b'P', ..] | b"25006" => Kind::Unavailable,
            _ if is_fatal => Kind::Unavailable,
            b"23505" | b"23503" => Kind::Conflict,
            [b'2', b'2', ..] => Kind::Data,
            _ => Kind::Refused,
        };
        kind.error(format_args!("database: {}", refusal.message()))
    }
}
