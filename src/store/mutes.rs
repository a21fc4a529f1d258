//! The table `muted_senders`. Whoever changes a sender's row holds that sender's lock.

use std::time::Duration;

use super::{Db, args};
use crate::base::error::Result;

/// When the sender may be challenged again, in seconds since 1970; None when that is now.
pub fn until(db: &mut Db, identity: &str) -> Result<Option<i64>> {
    let sql = "SELECT seconds_or_zero(until) FROM muted_senders WHERE identity = $1 AND until > now()";
    Ok(db.column(sql, args![identity])?.pop())
}

/// Takes back the challenges that wait for the sender, and lets no other go out for this long.
pub fn set(db: &mut Db, identity: &str, time: Duration) -> Result<()> {
    super::challenges::withdraw(db, Some(identity), |_, _| true)?;
    let sql = "WITH lapsed AS (
                   DELETE FROM muted_senders WHERE identity IN (
                       SELECT identity FROM muted_senders
                       WHERE until < now() - interval '30 days' AND identity <> $1 FOR UPDATE SKIP LOCKED))
               INSERT INTO muted_senders VALUES ($1, now() + $2 * interval '1 s')
               ON CONFLICT (identity) DO UPDATE SET until = excluded.until";
    db.execute(sql, args![identity, time]).map(drop)
}
