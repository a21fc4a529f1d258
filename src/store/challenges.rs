//! The tables `challenge_refs` and `confirmations`: each challenge of ours, what became of it, and who answered.

use std::time::Duration;

use super::{Db, Page, Record, Visit, args};
use crate::base::error::Result;
use crate::base::named::{Named, named};
use crate::config::profile::Way;
use crate::mail::Address;

named! {
    /// Why a challenge did not reach the relay.
    pub enum Failure {
        Refused = "refused",
        GivenUp = "given_up",
        Withdrawn = "withdrawn",
    }
}

/// A challenge, with the two addresses as they went into its hash.
#[derive(Clone, Debug, Default)]
pub struct Challenge {
    pub reference: String,
    pub sender: String,
    pub recipient: String,
    /// Set when it asks an accepted sender about a new route.
    pub route: Option<String>,
}

impl Challenge {
    pub fn identity(&self) -> String {
        Address::new(&self.sender).identity().into_owned()
    }
}

/// A challenge as it goes into the outbox.
pub struct Written {
    pub challenge: Challenge,
    /// The envelope sender.
    pub from: String,
    pub message: Vec<u8>,
    pub template_hash: String,
}

pub fn find(db: &mut Db, reference: &str) -> Result<Option<Challenge>> {
    let rows = db.query("SELECT sender, recipient, route FROM challenge_refs WHERE ref = $1", args![reference])?;
    let challenge = |row: &postgres::Row| Challenge {
        reference: reference.into(),
        sender: row.get(0),
        recipient: row.get(1),
        route: row.get(2),
    };
    Ok(rows.first().map(challenge))
}

/// Queues a challenge that an operator has asked for, and so waits for no rate. The caller holds the sender's lock.
pub fn queue_at_once(db: &mut Db, written: &Written, queue_id: Option<&str>, makes_pending: bool) -> Result<()> {
    let Written { challenge, from, message, template_hash } = written;
    let Challenge { reference, sender, recipient, route } = challenge;
    let identity = challenge.identity();
    if makes_pending {
        db.execute("SELECT make_pending($1, $2)", args![&identity, reference])?;
    }
    let sql = "WITH asked AS (
                   INSERT INTO challenge_refs (ref, identity, sender, recipient, domain, is_repeat, route, queue_id, template)
                   VALUES ($1, $2, $3, $4, $5, false, $6, $7, $8))
               INSERT INTO outbox (kind, ref, queue_id, sender, recipients, content, is_verified, has_turn)
               VALUES ('challenge', $1, $7, $9, json_build_array($3), $10, true, true)";
    let domain = Address::new(sender).domain().to_owned();
    let arguments = args![
        reference,
        &identity,
        sender,
        recipient,
        &domain,
        route.as_ref(),
        queue_id,
        template_hash,
        from,
        &message[..]
    ];
    db.execute(sql, arguments).map(drop)
}

/// Whether a question about a route can be answered although none of its mail is left.
pub fn outlives_mail(db: &mut Db, identity: &str, route: &str, time_to_live: Duration) -> Result<bool> {
    db.value("SELECT challenge_outlives_mail($1, $2, $3)", args![identity, route, time_to_live])
}

/// Notes that a challenge has been written anew, perhaps from another template.
pub fn note_template(db: &mut Db, written: &Written) -> Result<()> {
    db.execute(
        "UPDATE challenge_refs SET template = $2 WHERE ref = $1",
        args![&written.challenge.reference, &written.template_hash],
    )
    .map(drop)
}

/// Notes that the relay has taken a challenge, or why it never will.
pub(super) fn record_sending(db: &mut Db, reference: &str, failure: Option<(Failure, &str)>) -> Result<()> {
    let sql = "UPDATE challenge_refs SET sent = CASE WHEN $2 IS DISTINCT FROM 'given_up' THEN clock_timestamp() END,
                                         failure = $2, failed = CASE WHEN $2 IS NOT NULL THEN now() END, error = $3
               WHERE ref = $1";
    db.execute(sql, args![reference, failure.map(|(failure, _)| failure.name()), failure.map(|(_, error)| error)])
        .map(drop)
}

/// Gives up some of the challenges that have waited this long, not counting a mute. Returns each one's queue id,
/// recipient and reference.
pub fn give_up(db: &mut Db, after: Duration) -> Result<Vec<[String; 3]>> {
    let sql = "WITH overdue AS (
                   UPDATE outbox SET next_attempt = NULL, has_turn = false, error = coalesce(error, 'it never had its turn')
                   WHERE id = ANY (ARRAY(
                       SELECT id FROM outbox o
                       WHERE kind = 'challenge' AND next_attempt IS NOT NULL AND created < now() - $1 * interval '1 s'
                         AND NOT EXISTS (SELECT FROM challenge_refs r JOIN muted_senders USING (identity)
                                         WHERE r.ref = o.ref AND until > now() - $1 * interval '1 s')
                       LIMIT 2000 FOR UPDATE SKIP LOCKED))
                   RETURNING ref, error, queue_id)
               UPDATE challenge_refs r SET failure = $2, failed = now(), error = o.error FROM overdue o WHERE r.ref = o.ref
               RETURNING coalesce(o.queue_id, ''), r.sender, r.ref";
    let rows = db.query(sql, args![after, Failure::GivenUp.name()])?;
    Ok(rows.iter().map(|row| [0, 1, 2].map(|column| row.get(column))).collect())
}

/// Withdraws the queued challenges for which `is_needless` says so, given the sender's identity and whether it is about
/// a route. `among` limits that to one identity.
pub fn withdraw(db: &mut Db, among: Option<&str>, is_needless: impl Fn(&str, bool) -> bool) -> Result<()> {
    let sql = "SELECT identity, route IS NOT NULL, ref FROM challenge_refs
               WHERE sent IS NULL AND failure IS NULL AND ($1 IS NULL OR identity = $1)";
    let mut needless: Vec<String> = Vec::new();
    db.each_row(sql, args![among], |row| {
        needless.extend(is_needless(row.get(0), row.get(1)).then(|| row.get(2)));
        Ok(())
    })?;
    if needless.is_empty() {
        return Ok(());
    }
    let sql = "WITH unsent AS (
                   DELETE FROM outbox WHERE id IN (SELECT id FROM outbox WHERE ref IN (SELECT unnest($1)) FOR UPDATE SKIP LOCKED)
                   RETURNING ref)
               UPDATE challenge_refs SET failure = $2, failed = now() WHERE ref IN (TABLE unsent)";
    db.execute(sql, args![needless.iter().map(String::as_str).collect::<Vec<_>>(), Failure::Withdrawn.name()]).map(drop)
}

/// How many challenges the relay has answered in the last day, and how many of those it refused.
pub fn count_refused(db: &mut Db) -> Result<(i64, i64)> {
    let sql = "SELECT count(*), count(*) FILTER (WHERE failure = $1) FROM challenge_refs WHERE sent > now() - interval '1 day'";
    db.row(sql, args![Failure::Refused.name()]).map(|row| (row.get(0), row.get(1)))
}

/// A sender's last challenges, oldest first.
pub fn history(db: &mut Db, identity: &str) -> Result<Vec<Record>> {
    let sql = "SELECT * FROM (
                   SELECT ref AS reference, created, recipient, route, queue_id, coalesce(failed, sent) AS settled,
                          coalesce(failure, CASE WHEN sent IS NULL THEN 'queued' ELSE 'sent' END) AS fate,
                          coalesce(error, CASE WHEN sent IS NULL AND failure IS NULL
                                               THEN (SELECT error FROM outbox o WHERE o.ref = r.ref LIMIT 1) END) AS detail
                   FROM challenge_refs r WHERE identity = $1 ORDER BY created DESC LIMIT 20) AS last ORDER BY created";
    db.records(sql, args![identity])
}

/// The senders of the challenges that have this reference, or were drawn by the message with this queue id.
pub fn senders_mentioning(db: &mut Db, reference: &str, queue_id: &str) -> Result<Vec<String>> {
    db.column("SELECT sender FROM challenge_refs WHERE ref = $1 OR queue_id = $2 LIMIT 100", args![reference, queue_id])
}

pub fn record_confirmation(db: &mut Db, challenge: &Challenge, way: Way) -> Result<()> {
    let sql = "INSERT INTO confirmations (identity, sender, way, recipient, route, ref, template)
               VALUES ($1, $2, $3, $4, $5, $6, (SELECT template FROM challenge_refs WHERE ref = $6))";
    let Challenge { reference, sender, recipient, route } = challenge;
    db.execute(sql, args![&challenge.identity(), sender, way.name(), recipient, route.as_ref(), reference]).map(drop)
}

/// One sender's confirmations, or everyone's, oldest first.
pub fn list_confirmations(db: &mut Db, identity: Option<&str>, page: Page, visit: Visit) -> Result<()> {
    let sql = "SELECT created, sender, way, recipient, route, ref AS reference, template FROM confirmations
               WHERE $1 IS NULL OR identity = $1 ORDER BY created, ref OFFSET $2 LIMIT $3";
    db.each_record(sql, args![identity, page.skip, page.limit], visit)
}

/// For so long a sender's mail waits for them to be in each `confirmed_list`.
const AWAITS_ENROLMENT: &str = "created > now() - interval '1 minute' AND route IS NULL AND NOT is_enrolled";

pub fn awaits_enrolment(db: &mut Db, identity: &str) -> Result<bool> {
    let sql = format!("SELECT EXISTS (SELECT FROM confirmations WHERE identity = $1 AND {AWAITS_ENROLMENT})");
    db.value(&sql, args![identity])
}

/// Marks one sender as enrolled, for a transaction that is to enrol them or else roll back.
pub fn claim_enrolment(db: &mut Db) -> Result<Option<String>> {
    let sql = format!(
        "UPDATE confirmations SET is_enrolled = true
         WHERE ctid = (SELECT ctid FROM confirmations WHERE {AWAITS_ENROLMENT} ORDER BY created LIMIT 1 FOR UPDATE SKIP LOCKED)
         RETURNING identity"
    );
    Ok(db.column(&sql, args![])?.pop())
}
