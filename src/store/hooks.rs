//! Running the ledger's hooks. Values are only ever bound, never put into the text.

use std::time::Duration;

use postgres::types::Type;

use super::site_query::{self, TextRow, arguments, text_row};
use super::values::argument;
use super::{Db, args};
use crate::base::error::Result;
use crate::config::ledger::Statement;

/// A transaction in which the server itself ends a statement that outlasts `timeout`.
pub fn transaction<T>(db: &mut Db, timeout: Option<Duration>, work: impl FnOnce(&mut Db) -> Result<T>) -> Result<T> {
    db.transaction(|db| {
        let milliseconds = timeout.map_or(0, |timeout| timeout.as_millis().clamp(1, i32::MAX as u128));
        db.script(&format!("SET LOCAL statement_timeout = {milliseconds}"))?;
        work(db)
    })
}

/// Has the server parse a hook, and returns the types that it infers for the parameters.
/// The statement has a name for a moment, which a pooler allows within a transaction.
pub fn prepare(db: &mut Db, statement: &Statement) -> Result<Vec<Type>> {
    let text = statement.text();
    db.transaction(|db| db.call(move |client| Ok(client.prepare(&text)?.params().to_vec())))
}

/// Runs a hook once for each row of values, in order. Returns the first row of each result, empty if it has none.
pub fn run(db: &mut Db, statement: &Statement, calls: Vec<TextRow>) -> Result<Vec<TextRow>> {
    if statement.is_call && calls.len() > 1 {
        return run_as_one_query(db, statement, &calls);
    }
    let text = statement.text();
    calls
        .into_iter()
        .map(|values| Ok(site_query::run(db, &text, values)?.into_iter().next().unwrap_or_default()))
        .collect()
}

/// Each parameter is bound as an array, with an item for each call.
fn run_as_one_query(db: &mut Db, statement: &Statement, calls: &[TextRow]) -> Result<Vec<TextRow>> {
    let types = prepare(db, statement)?;
    let quoted = |name: &str| format!("\"{}\"", name.replace('"', "\"\""));
    let call = statement
        .text_with(|n| format!("calls.v{n}::{}.{}", quoted(types[n - 1].schema()), quoted(types[n - 1].name())));
    let numbered = |prefix| (1..=types.len()).map(|n| format!("{prefix}{n}")).collect::<Vec<_>>().join(", ");
    // The mention of `place` keeps the planner from answering two calls with equal values by one.
    let sql = format!(
        "SELECT hook.*, place FROM unnest({}) WITH ORDINALITY AS calls ({}, place),
                LATERAL (SELECT * FROM ({call}) AS result WHERE place > 0 OFFSET 0) AS hook",
        numbered("$"),
        numbered("v")
    );
    let column = |at: usize| argument(calls.iter().map(|values| values[at].as_deref()).collect::<Vec<_>>());
    let mut results = vec![TextRow::new(); calls.len()];
    for row in db.query(&sql, (0..types.len()).map(column).collect())?.iter().rev() {
        let mut cells = text_row(row)?;
        cells.pop();
        let place: i64 = row.try_get(cells.len())?;
        results[place as usize - 1] = cells;
    }
    Ok(results)
}

/// Visits a result of any size in bounded memory. The hook must be a plain query.
pub fn each_row(
    db: &mut Db,
    statement: &Statement,
    values: TextRow,
    mut visit: impl FnMut(TextRow) -> Result<()>,
) -> Result<()> {
    db.each_row(&statement.text(), arguments(values), |row| visit(text_row(&row)?))
}

/// Whether the built-in tables are in this database.
pub fn has_own_tables(db: &mut Db) -> Result<bool> {
    db.value("SELECT to_regclass('ledger_links') IS NOT NULL", args![])
}
