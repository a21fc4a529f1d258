//! One connection: statements, transactions, cursors, and what the server's errors mean.

use std::time::Duration;

use postgres::Row;

use super::connection::Hosts;
use super::values::{self, Argument, args};
use super::{Record, Visit};
use crate::base::error::{Error, Kind, Result};

/// One connection, lent by the pool. Statements are never prepared by name, so poolers can carry them.
pub struct Db {
    pub(super) connection: r2d2::PooledConnection<Hosts>,
    pub(super) patience: Option<Duration>,
    /// Spent in getting the connection, and charged to the first statement.
    pub(super) waited: Duration,
}

impl Db {
    pub(super) fn call<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut postgres::Client) -> Result<T, postgres::Error> + Send + 'static,
    ) -> Result<T> {
        let waited = std::mem::take(&mut self.waited);
        let patience = self.patience.map(|patience| patience.saturating_sub(waited).max(Duration::from_millis(500)));
        self.connection.call(patience, work)
    }

    pub(super) fn query(&mut self, sql: &str, arguments: Vec<Argument>) -> Result<Vec<Row>> {
        let sql = sql.to_owned();
        self.call(move |client| client.query_typed(&sql, &values::borrow(&arguments)))
    }

    /// Returns the number of rows changed.
    pub(super) fn execute(&mut self, sql: &str, arguments: Vec<Argument>) -> Result<u64> {
        let sql = sql.to_owned();
        self.call(move |client| client.execute_typed(&sql, &values::borrow(&arguments)))
    }

    /// Several statements without arguments.
    pub(super) fn script(&mut self, sql: &str) -> Result<()> {
        let sql = sql.to_owned();
        self.call(move |client| client.batch_execute(&sql))
    }

    pub(super) fn row(&mut self, sql: &str, arguments: Vec<Argument>) -> Result<Row> {
        self.query(sql, arguments)?.pop().ok_or_else(|| Kind::Refused.error("database: a query gave no row"))
    }

    pub(super) fn value<T: postgres::types::FromSqlOwned>(&mut self, sql: &str, arguments: Vec<Argument>) -> Result<T> {
        Ok(self.row(sql, arguments)?.try_get(0)?)
    }

    /// The first column of every row.
    pub(super) fn column<T: postgres::types::FromSqlOwned>(
        &mut self,
        sql: &str,
        arguments: Vec<Argument>,
    ) -> Result<Vec<T>> {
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
    /// planner would read a whole table for each step.
    pub fn by_index<T>(&mut self, work: impl FnOnce(&mut Db) -> Result<T>) -> Result<T> {
        self.transaction(|db| {
            db.script("SET LOCAL enable_seqscan = off")?;
            let value = work(db)?;
            db.script("SET LOCAL enable_seqscan TO DEFAULT").map(|()| value)
        })
    }

    fn enclose<T>(&mut self, end: &str, work: impl FnOnce(&mut Db) -> Result<T>) -> Result<T> {
        // Compiling a statement of ours to machine code takes longer than running it.
        self.script("BEGIN; SET LOCAL jit = off")?;
        self.connection.in_transaction = true;
        let result = work(self);
        let ended = self.script(if result.is_ok() { end } else { "ROLLBACK" });
        self.connection.in_transaction = false;
        result.and_then(|value| ended.map(|()| value))
    }

    /// Visits a result of any size in bounded memory.
    pub(super) fn each_row(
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
    pub(super) fn each_record(&mut self, sql: &str, arguments: Vec<Argument>, visit: Visit) -> Result<()> {
        self.each_row(sql, arguments, |row| visit(values::record(&row)?))
    }

    pub(super) fn records(&mut self, sql: &str, arguments: Vec<Argument>) -> Result<Vec<Record>> {
        self.query(sql, arguments)?.iter().map(values::record).collect()
    }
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
            // A lock that timed out, and a deadlock.
            b"55P03" | b"40P01" => Kind::Busy,
            b"23505" | b"23503" => Kind::Conflict,
            [b'2', b'2', ..] => Kind::Data,
            _ => Kind::Refused,
        };
        kind.error(format_args!("database: {}", refusal.message()))
    }
}
