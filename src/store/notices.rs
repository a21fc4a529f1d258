//! The table `notices`: the last notice to each person.

use super::outbox::MailKind;
use super::{Db, args};
use crate::base::error::Result;
use crate::base::named::Named;
use crate::mail::{Address, identity};

pub struct Notice<'a> {
    pub reference: &'a str,
    /// The envelope sender.
    pub from: &'a str,
    pub to: &'a Address,
    /// That of the message which it is about.
    pub queue_id: &'a str,
    pub message: &'a [u8],
}

/// Queues a notice, unless its reader has had one within a day. Says whether it did.
pub fn queue(db: &mut Db, notice: &Notice) -> Result<bool> {
    let Notice { reference, from, to, queue_id, message } = *notice;
    let sql = "WITH noted AS (
                   INSERT INTO notices AS n (identity, ref, domain) VALUES ($1, $2, $3)
                   ON CONFLICT (identity) DO UPDATE SET ref = $2, created = now(), sent = NULL
                   WHERE coalesce(n.sent, n.created) < now() - interval '1 day'
                   RETURNING ref)
               INSERT INTO outbox (kind, ref, queue_id, sender, recipients, content, is_verified)
               SELECT $4, ref, $5, $6, json_build_array($7), $8, true FROM noted";
    let identity = to.identity();
    let person = identity::without_tag(&identity);
    let kind = MailKind::Notice.name();
    Ok(db.execute(sql, args![&*person, reference, to.domain(), kind, queue_id, from, to.as_str(), message])? > 0)
}

/// Notes that the relay has had its last try at a notice.
pub(super) fn record_sending(db: &mut Db, reference: &str) -> Result<()> {
    db.execute("UPDATE notices SET sent = clock_timestamp() WHERE ref = $1", args![reference]).map(drop)
}

/// Forgets the notices that no longer count towards any limit. One that has waited so long is then withdrawn.
pub fn delete_old(db: &mut Db) -> Result<()> {
    db.execute("DELETE FROM notices WHERE coalesce(sent, created) < now() - interval '1 day'", args![]).map(drop)
}

/// The sender whose answer released this copy, and the recipient who had asked, as the challenge spelled them.
pub fn confirmation_behind(db: &mut Db, stash_id: i64, identity: &str, recipient: &str) -> Result<Option<[String; 2]>> {
    let sql = "SELECT c.sender, c.recipient
               FROM (SELECT actor, arrived, other_sender FROM stash_history
                     WHERE sender = $2 AND stash_id = $1 AND recipient = $3 AND state = 'releasing'
                     ORDER BY id DESC LIMIT 1) AS h
               JOIN confirmations c ON c.identity IN ($2, untagged($2), h.other_sender) AND c.created >= h.arrived
               WHERE h.actor = $4 AND c.recipient IS NOT NULL ORDER BY c.created DESC LIMIT 1";
    let rows = db.query(sql, args![stash_id, identity, recipient, super::copies::Cause::SENDER])?;
    Ok(rows.first().map(|row| [row.get(0), row.get(1)]))
}
