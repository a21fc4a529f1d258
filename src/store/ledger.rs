//! The built-in tables of the ledger, for what is not done through hooks: queries, flags and purging.

use std::time::Duration;

use super::{Db, Page, Record, Visit, args, collect};
use crate::base::error::Result;

pub(super) const TABLES: &str = include_str!("../../sql/0006_ledger_tables.sql");
const BATCH: usize = 2000;

/// For a database that holds nothing of ours but the ledger. Says whether the tables were missing.
pub fn create_tables(db: &mut Db) -> Result<bool> {
    db.transaction(|db| {
        db.script("SELECT pg_advisory_xact_lock(1999, 1)")?;
        let are_missing = !super::hooks::has_own_tables(db)?;
        if are_missing {
            db.script(TABLES)?;
        }
        // Without this, a publication of the table would forbid purging it.
        db.script(
            "DO $$ BEGIN IF (SELECT relreplident FROM pg_class WHERE oid = 'ledger_links'::regclass) = 'd' THEN
                       ALTER TABLE ledger_links REPLICA IDENTITY FULL; END IF; END $$",
        )?;
        Ok(are_missing)
    })
}

/// Whether a row's time is within `$1` seconds, if that is set.
const RECENT: &str = "received_at > coalesce(now() - $1 * interval '1 s', '-infinity')";

/// Those with the most incoming mail first; or only the one of this name.
pub fn domains(db: &mut Db, name: Option<&str>, within: Option<Duration>, page: Page, visit: Visit) -> Result<()> {
    let sql = format!(
        "SELECT name AS domain, whitelisted, add_dmarc, last_seen::text, figures.*
         FROM ledger_domains d, LATERAL (
             SELECT count(*) FILTER (WHERE user_ref IS NULL) AS messages,
                    count(*) FILTER (WHERE is_author) AS as_author,
                    count(*) FILTER (WHERE spf_passed) AS spf_pass,
                    count(*) FILTER (WHERE dkim_passed) AS dkim_pass,
                    count(*) FILTER (WHERE is_author AND 'pass' IN (dmarc_dkim, dmarc_spf)) AS dmarc_pass,
                    count(*) FILTER (WHERE is_author AND dmarc_spf = 'fail' AND dmarc_dkim <> 'pass') AS dmarc_fail,
                    count(*) FILTER (WHERE status IN ('reject', 'drop')) AS refused,
                    count(user_ref) AS sent_to
             FROM (SELECT message_ref, bool_or('author' = ANY (roles)) AS is_author,
                          bool_or(spf = 'pass') AS spf_passed, bool_or(dkim = 'pass') AS dkim_passed
                   FROM ledger_links WHERE domain_ref = d.id AND {RECENT} GROUP BY message_ref) AS link,
                  LATERAL (SELECT * FROM ledger_messages WHERE id = message_ref OFFSET 0) AS m) AS figures
         WHERE name = $2 OR $2 IS NULL AND messages > 0 ORDER BY as_author DESC, messages DESC, name OFFSET $3 LIMIT $4"
    );
    db.each_record(&sql, args![within, name, page.skip, page.limit], visit)
}

/// Those who wrote to the most recipients first; or only the one of this name.
pub fn users(db: &mut Db, name: Option<&str>, within: Option<Duration>, page: Page, visit: Visit) -> Result<()> {
    let sql = format!(
        "SELECT name AS user, recipient_limit, last_seen::text, figures.*
         FROM ledger_users u, LATERAL (
             SELECT count(*) AS messages, coalesce(sum(rcpt_count), 0) AS recipients, count(DISTINCT ip) AS clients,
                    coalesce(sum(rcpt_count) FILTER (WHERE received_at > now() - interval '24 hours'), 0) AS last_24h
             FROM ledger_messages WHERE user_ref = u.id AND {RECENT}) AS figures
         WHERE name = $2 OR $2 IS NULL AND messages > 0 ORDER BY recipients DESC, name OFFSET $3 LIMIT $4"
    );
    db.each_record(&sql, args![within, name, page.skip, page.limit], visit)
}

pub type Listing = fn(&mut Db, Option<&str>, Option<Duration>, Page, Visit) -> Result<()>;

/// The record of one domain or user.
pub fn one(db: &mut Db, listing: Listing, name: &str, within: Option<Duration>) -> Result<Option<Record>> {
    Ok(collect(|each| listing(db, Some(name), within, Page::default(), each))?.pop())
}

/// A flag that is not given stays as it is.
pub fn set_flags(db: &mut Db, domain: &str, whitelisted: Option<i64>, add_dmarc: Option<i64>) -> Result<()> {
    let sql = "INSERT INTO ledger_domains AS d (name, whitelisted, add_dmarc) VALUES ($1, coalesce($2, 0), coalesce($3, 0))
               ON CONFLICT (name) DO UPDATE SET whitelisted = coalesce($2, d.whitelisted), add_dmarc = coalesce($3, d.add_dmarc)";
    db.execute(sql, args![domain, whitelisted, add_dmarc]).map(drop)
}

pub fn set_limit(db: &mut Db, user: &str, limit: Option<i64>) -> Result<()> {
    let sql = "INSERT INTO ledger_users (name, recipient_limit) VALUES ($1, $2)
               ON CONFLICT (name) DO UPDATE SET recipient_limit = $2";
    db.execute(sql, args![user, limit]).map(drop)
}

/// Lets a user's mail so far no longer count towards their limit.
pub fn restart_count(db: &mut Db, user: &str) -> Result<()> {
    let sql =
        "UPDATE ledger_users SET counted_after = coalesce((SELECT max(id) FROM ledger_messages), 0) WHERE name = $1";
    db.execute(sql, args![user]).map(drop)
}

/// Deletes one batch of the messages from before a time, and returns how many went.
pub fn delete_messages(db: &mut Db, before: i64) -> Result<i64> {
    let sql = format!(
        "WITH old AS (SELECT ARRAY(SELECT id FROM ledger_messages WHERE received_at < to_timestamp($1)
                                   ORDER BY received_at LIMIT {BATCH} FOR UPDATE SKIP LOCKED) AS ids),
              links AS (DELETE FROM ledger_links WHERE message_ref = ANY ((TABLE old)::bigint[])),
              gone AS (DELETE FROM ledger_messages WHERE id = ANY ((TABLE old)::bigint[]) RETURNING id)
         SELECT count(*) FROM gone"
    );
    db.value(&sql, args![before])
}

/// Deletes what has not been seen since a time, except what someone has set by hand: a limit, `add_dmarc`,
/// or a level that is negative or above `highest_level`.
pub fn delete_idle(db: &mut Db, since: i64, highest_level: i64) -> Result<()> {
    let sql = "WITH policies AS (DELETE FROM ledger_policies WHERE day < ledger_day($1)),
                    users AS (DELETE FROM ledger_users WHERE last_seen < ledger_day($1) AND recipient_limit IS NULL)
               DELETE FROM ledger_domains
               WHERE last_seen < ledger_day($1) AND whitelisted BETWEEN 0 AND $2 AND add_dmarc = 0";
    db.execute(sql, args![since, highest_level]).map(drop)
}
