//! The tables `quota_usage` and `quota_charges`: what each user has sent.

use std::time::Duration;

use super::{Db, Store, args};
use crate::base::error::{Kind, Result};
use crate::base::named::{Named, named};
use crate::config::outbound::Quota;

named! {
    pub enum Outcome {
        WithinQuota = "within_quota",
        WithinMargin = "within_margin",
        AlreadyCharged = "already_charged",
        OverQuota = "over_quota",
        OverBurst = "over_burst",
        TooSoon = "too_soon",
    }
}

pub struct Charge {
    pub user_id: i64,
    pub limit: i64,
    pub instance: String,
    pub cost: Cost,
}

pub enum Cost {
    /// One unit for this recipient.
    Recipient(String),
    /// This many units for the message, less what it has paid.
    Message(i64),
}

#[derive(Clone, Copy)]
pub struct Receipt {
    pub outcome: Outcome,
    /// In the window, with this charge.
    pub used: i64,
}

/// Returns once the charge is committed.
pub fn charge(store: &Store, charge: Charge, settings: &Quota) -> Result<Receipt> {
    store.batchers.charges.send(charge, |all| charge_all(&mut store.connect()?, all, settings))
}

/// What a charge would come to, with nothing charged.
pub fn quote(store: &Store, charge: Charge, settings: &Quota) -> Result<Receipt> {
    let mut receipts = store.connect()?.attempt(true, |db| charge_all(db, &[charge], settings))?;
    receipts.pop().ok_or_else(|| Kind::Refused.error("database: a charge got no answer"))
}

fn charge_all(db: &mut Db, given: &[Charge], settings: &Quota) -> Result<Vec<Receipt>> {
    let mut by_user: Vec<_> = given.iter().enumerate().collect();
    by_user.sort_by_key(|(_, charge)| charge.user_id);
    let (places, charges): (Vec<_>, Vec<_>) = by_user.into_iter().unzip();
    let numbers = |pick: &dyn Fn(&Charge) -> i64| charges.iter().copied().map(pick).collect::<Vec<_>>();
    let (recipients, totals): (Vec<&str>, Vec<i64>) = (charges.iter())
        .map(|charge| match &charge.cost {
            Cost::Recipient(recipient) => (recipient.as_str(), 0),
            Cost::Message(total) => ("", *total),
        })
        .unzip();
    let mut arguments = args![
        numbers(&|charge| charge.user_id),
        numbers(&|charge| charge.limit),
        numbers(&|charge| settings.margin.of(charge.limit)),
        charges.iter().map(|charge| charge.instance.as_str()).collect::<Vec<_>>(),
        recipients,
        totals,
        settings.window,
        settings.min_delta,
        settings.count_refused,
    ];
    let receipt = |row: &postgres::Row| {
        let outcome =
            Outcome::from_name(row.get(0)).ok_or_else(|| Kind::Refused.error("database: an unknown outcome"))?;
        Ok(Receipt { outcome, used: row.get(1) })
    };
    let rows = match &settings.burst {
        None => db.query("SELECT * FROM charge_quotas($1, $2, $3, $4, $5, $6, $7, $8, $9)", arguments)?,
        Some(burst) => {
            arguments.extend(args![burst.window, burst.limit]);
            db.query(
                "SELECT * FROM charge_quotas_unless_burst($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)",
                arguments,
            )?
        }
    };
    let mut as_given: Vec<_> = places.into_iter().zip(&rows).collect();
    as_given.sort_by_key(|(place, _)| *place);
    as_given.into_iter().map(|(_, row)| receipt(row)).collect()
}

pub fn used(db: &mut Db, user_id: i64, window: Duration) -> Result<i64> {
    let sql = "SELECT coalesce(sum(units), 0)::bigint FROM quota_usage JOIN quota_charges USING (user_id)
               WHERE user_id = $1 AND charged > now() - $2 * interval '1 s'";
    db.value(sql, args![user_id, window])
}

/// As CHAPPS writes a time.
pub fn last_attempt(db: &mut Db, user_id: i64) -> Result<Option<String>> {
    let sql = "SELECT to_char(last_attempt AT TIME ZONE 'UTC', 'DD Mon YYYY HH24:MI:SS') || ' +0000' FROM quota_usage
               WHERE user_id = $1 AND last_attempt IS NOT NULL";
    Ok(db.column(sql, args![user_id])?.pop())
}

/// Returns the units that were in use.
pub fn reset(db: &mut Db, user_id: i64, window: Duration) -> Result<i64> {
    db.transaction(|db| {
        db.execute("SELECT FROM quota_usage WHERE user_id = $1 FOR NO KEY UPDATE", args![user_id])?;
        let dropped = used(db, user_id, window)?;
        let sql =
            "WITH emptied AS (UPDATE quota_usage SET used = 0, oldest = NULL, last_attempt = NULL, last_message = NULL
                                    WHERE user_id = $1 RETURNING user_id)
                   DELETE FROM quota_charges WHERE user_id IN (TABLE emptied)";
        db.execute(sql, args![user_id]).map(|_| dropped)
    })
}

/// Drops the old charges of some users who have stopped sending, and says for how many.
pub fn expire_idle(db: &mut Db, window: Duration) -> Result<u64> {
    let sql = "SELECT expire_charges(user_id, now() - $1 * interval '1 s') IS NULL FROM (
                   SELECT user_id FROM quota_usage WHERE oldest <= now() - $1 * interval '1 s'
                   LIMIT 50 FOR NO KEY UPDATE SKIP LOCKED) AS idle";
    db.execute(sql, args![window])
}

/// Deletes one batch of the charges of users who are gone, and returns how many went.
pub fn delete_void(db: &mut Db) -> Result<u64> {
    let sql = "DELETE FROM quota_charges WHERE ctid = ANY (ARRAY(
                   SELECT ctid FROM quota_charges c WHERE NOT EXISTS (SELECT FROM quota_usage WHERE user_id = c.user_id)
                   LIMIT 2000 FOR UPDATE SKIP LOCKED))";
    db.execute(sql, args![])
}

/// How many users can send no more just now.
pub fn exhausted(db: &mut Db, settings: &Quota) -> Result<i64> {
    let sql = "SELECT count(*) FROM quota_usage u LEFT JOIN quota_user USING (user_id)
               JOIN quotas q ON q.id = coalesce(quota_id, (SELECT id FROM quotas WHERE lower(name) = lower($2)))
               WHERE used >= q.quota AND q.quota <= (
                   SELECT sum(units) FROM quota_charges
                   WHERE user_id = u.user_id AND charged > now() - $1 * interval '1 s')";
    db.value(sql, args![settings.window, settings.default.as_ref()])
}
