//! The table `sender_routes`: the domains by way of which a sender has said that their mail comes.

use std::time::Duration;

use super::senders::CONFIRMATION;
use super::{Db, args};
use crate::base::error::Result;

pub struct Route {
    pub sender: String,
    pub domain: String,
    pub source: String,
}

/// Says whether anything changed. An operator's word takes the place of the sender's own, since it counts for more.
pub fn add(db: &mut Db, identity: &str, domain: &str, source: &str) -> Result<bool> {
    let sql = "INSERT INTO sender_routes AS r (sender, domain, source) VALUES ($1, $2, $3)
               ON CONFLICT (sender, domain) DO UPDATE SET source = $3 WHERE r.source = $4 AND $3 <> $4";
    db.execute(sql, args![identity, domain, source, CONFIRMATION]).map(|added| added > 0)
}

/// Removes one of a sender's routes, or all. Returns the source of each row that went.
pub fn forget(db: &mut Db, identity: &str, domain: Option<&str>) -> Result<Vec<String>> {
    let sql = "DELETE FROM sender_routes WHERE sender_identity(sender) = $1 AND ($2 IS NULL OR lower(domain) = $2)
               RETURNING coalesce(source, '')";
    db.column(sql, args![identity, domain])
}

/// Those that hold for a sender, with or without their tag.
pub fn of(db: &mut Db, identity: &str) -> Result<Vec<String>> {
    let sql = "SELECT DISTINCT lower(domain) FROM sender_routes WHERE sender_identity(sender) IN ($1, untagged($1)) ORDER BY 1";
    db.column(sql, args![identity])
}

/// How long ago the sender vouched for the route; None if they have not.
pub fn age(db: &mut Db, identity: &str, domain: &str) -> Result<Option<Duration>> {
    let seconds: Option<i64> =
        db.value("SELECT extract(epoch FROM now() - vouched_at($1, $2))::bigint", args![identity, domain])?;
    Ok(seconds.map(|seconds| Duration::from_secs(seconds.max(0).unsigned_abs())))
}

/// Visits every route, or these identities' routes.
pub fn each(db: &mut Db, among: Option<Vec<&str>>, visit: &mut dyn FnMut(Route)) -> Result<()> {
    let sql = "SELECT sender, lower(domain), coalesce(source, '') FROM sender_routes
               WHERE $1 IS NULL OR sender_identity(sender) = ANY ($1)";
    db.each_row(sql, args![among], |row| {
        visit(Route { sender: row.get(0), domain: row.get(1), source: row.get(2) });
        Ok(())
    })
}
