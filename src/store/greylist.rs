//! The table `greylist`. Times are seconds since 1970, and 0 for never.

use super::{Db, Page, Visit, args};
use crate::base::error::Result;
use crate::config::greylist::Greylist;

pub type Key = i64;

/// What is known of a triplet or, with no `first_seen`, of a client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    pub first_seen: u32,
    pub last_passed: u32,
    pub passes: u32,
}

impl Entry {
    /// The same in any order, and as in `merge_greylist`.
    pub fn merged(self, other: Entry) -> Entry {
        let (last_passed, passes) = (self.last_passed, self.passes).max((other.last_passed, other.passes));
        Entry { first_seen: self.first_seen.max(other.first_seen), last_passed, passes }
    }
}

/// What a row has for people to read, and no decision needs.
#[derive(Default)]
pub struct Details {
    /// Client, sender, recipient, and the network for which a domain stands in; empty where absent or withheld.
    pub names: [String; 4],
    /// The fraction of the second in which it was noted.
    pub micros: u32,
}

fn keyed([key, numbers @ ..]: [i64; 4]) -> (Key, Entry) {
    let [first_seen, last_passed, passes] = numbers.map(|number| number.clamp(0, u32::MAX.into()) as u32);
    (key, Entry { first_seen, last_passed, passes })
}

fn entries(db: &mut Db, which: &str, arguments: Vec<super::Argument>) -> Result<Vec<(Key, Entry)>> {
    let sql = format!(
        "SELECT key, seconds_or_zero(first_seen), seconds_or_zero(last_passed), passes::bigint FROM greylist {which}"
    );
    Ok(db.query(&sql, arguments)?.iter().map(|row| keyed([0, 1, 2, 3].map(|at| row.get(at)))).collect())
}

pub fn get(db: &mut Db, keys: Vec<Key>) -> Result<Vec<(Key, Entry)>> {
    entries(db, "WHERE key = ANY ($1)", args![keys])
}

pub fn page(db: &mut Db, from: Key, most: usize) -> Result<Vec<(Key, Entry)>> {
    entries(db, "WHERE key >= $1 ORDER BY key LIMIT $2", args![from, most])
}

/// The entries in one row that `merge` has left in the change log.
pub fn news(logged: &str) -> impl Iterator<Item = (Key, Entry)> {
    logged.split(' ').filter_map(|entry| {
        let mut numbers = entry.split(',').map(|number| number.parse().ok());
        Some(keyed([numbers.next()??, numbers.next()??, numbers.next()??, numbers.next()??]))
    })
}

/// The keys that one row of the change log says are deleted.
pub fn deleted(logged: &str) -> impl Iterator<Item = Key> {
    logged.split(' ').filter_map(|entry| entry.strip_prefix('x')?.parse().ok())
}

/// The rows must be sorted by key, each key once.
pub fn merge(db: &mut Db, rows: &[(Key, (Entry, Details))]) -> Result<()> {
    let numbers =
        |pick: fn(&Entry) -> u32| -> Vec<i64> { rows.iter().map(|(_, (entry, _))| pick(entry).into()).collect() };
    let names = |at: usize| -> Vec<&str> { rows.iter().map(|(_, (_, details))| details.names[at].as_str()).collect() };
    let arguments = args![
        rows.iter().map(|row| row.0).collect::<Vec<_>>(),
        numbers(|entry| entry.first_seen),
        numbers(|entry| entry.last_passed),
        numbers(|entry| entry.passes.min(i32::MAX as u32)),
        names(0),
        names(1),
        names(2),
        names(3),
        rows.iter().map(|(_, (_, details))| i64::from(details.micros)).collect::<Vec<_>>(),
    ];
    db.execute("SELECT merge_greylist($1, $2, $3, $4, $5, $6, $7, $8, $9)", arguments).map(drop)
}

/// A condition on a row, as `is_live` in src/greylist/decision.rs has it.
fn is_live(settings: &Greylist) -> String {
    let Greylist { retry_window, max_age, auto_whitelist_age, .. } = settings;
    format!(
        "(last_passed >= now() - CASE WHEN first_seen IS NULL THEN interval '{auto_whitelist_age} s'
                                      ELSE interval '{max_age} s' END
          OR first_seen >= now() - interval '{retry_window} s' AND (first_seen <= last_passed) IS NOT TRUE) IS TRUE"
    )
}

/// Deletes one batch, and returns how many went. Daemons need not hear of it: they ignore lapsed entries.
pub fn delete_lapsed(db: &mut Db, settings: &Greylist) -> Result<u64> {
    let sql = format!(
        "DELETE FROM greylist WHERE key = ANY (ARRAY(
             SELECT key FROM greylist WHERE NOT {} LIMIT 2000 FOR UPDATE SKIP LOCKED))",
        is_live(settings)
    );
    db.transaction(|db| {
        db.script("SET LOCAL postconfirm.own_greylist_write = 'on'")?;
        db.execute(&sql, args![])
    })
}

pub fn count(db: &mut Db) -> Result<i64> {
    db.value("SELECT count(*) FROM greylist", args![])
}

/// Every row when it is empty.
#[derive(Default)]
pub struct Filter {
    /// Any of these.
    pub clients: Option<Vec<String>>,
    pub sender: Option<String>,
    pub recipient: Option<String>,
    /// Rows that match whatever their names say, which is how those without names are found.
    pub keys: Vec<Key>,
}

impl Filter {
    const SQL: &str = "(key = ANY ($4) OR
        ($1 IS NULL OR client = ANY ($1) OR network = ANY ($1)) AND ($3 IS NULL OR recipient = $3)
        AND ($2 IS NULL OR coalesce(sender, '') = $2 AND recipient IS NOT NULL))";

    /// With no client to match, the keys alone decide, and their index serves.
    fn sql(&self) -> &str {
        if self.clients.as_ref().is_some_and(Vec::is_empty) { "key = ANY ($4)" } else { Filter::SQL }
    }

    fn arguments(&self) -> Vec<super::Argument> {
        let clients = self.clients.as_ref().map(|clients| clients.iter().map(String::as_str).collect::<Vec<_>>());
        args![clients, self.sender.as_ref(), self.recipient.as_ref(), self.keys.clone()]
    }
}

pub fn list(db: &mut Db, filter: &Filter, settings: &Greylist, page: Page, visit: Visit) -> Result<()> {
    let sql = format!(
        "SELECT CASE WHEN first_seen IS NULL AND $5 > 0 AND passes >= $5 THEN 'whitelisted'
                     WHEN first_seen IS NULL THEN 'counting' WHEN last_passed >= first_seen THEN 'passed'
                     ELSE 'waiting' END AS state,
                client, sender, recipient, first_seen, last_passed,
                CASE WHEN first_seen IS NULL THEN passes END AS passes
         FROM greylist WHERE {} AND {} ORDER BY greatest(first_seen, last_passed) DESC, key OFFSET $6 LIMIT $7",
        filter.sql(),
        is_live(settings)
    );
    let mut arguments = filter.arguments();
    arguments.extend(args![i64::from(settings.auto_whitelist), page.skip, page.limit]);
    db.each_record(&sql, arguments, visit)
}

/// The latest first sight among the live rows that match, with its fraction of a second in millionths.
pub fn first_sight(db: &mut Db, filter: &Filter, settings: &Greylist) -> Result<Option<(i64, i64)>> {
    let sql = format!(
        "SELECT seconds_or_zero(first_seen), coalesce(first_seen_micros, 0)::bigint FROM greylist
         WHERE {} AND {} ORDER BY 1 DESC LIMIT 1",
        filter.sql(),
        is_live(settings)
    );
    Ok(db.query(&sql, filter.arguments())?.pop().map(|row| (row.get(0), row.get(1))))
}

pub fn delete(db: &mut Db, filter: &Filter) -> Result<u64> {
    db.execute(&format!("DELETE FROM greylist WHERE {}", filter.sql()), filter.arguments())
}
