//! The table `sent_ids`: hashes by which an answer to one of our users is known.

use super::{Db, args};
use crate::base::error::Result;

const IS_RECENT: &str = "created > now() - interval '30 days'";

pub fn add(db: &mut Db, hashes: Vec<&str>) -> Result<()> {
    db.execute("INSERT INTO sent_ids (hash) SELECT unnest($1) ON CONFLICT DO NOTHING", args![hashes]).map(drop)
}

pub fn has_any(db: &mut Db, hashes: Vec<&str>) -> Result<bool> {
    db.value(&format!("SELECT EXISTS (SELECT FROM sent_ids WHERE hash = ANY ($1) AND {IS_RECENT})"), args![hashes])
}

pub fn forget_old(db: &mut Db) -> Result<()> {
    db.execute(&format!("DELETE FROM sent_ids WHERE NOT {IS_RECENT}"), args![]).map(drop)
}
