//! Held mail by the mailboxes that it is for. A message with several recipients is one row until one's copy is acted on.

use super::stash::HoldState;
use super::values::string_list;
use super::{Db, args};
use crate::base::error::Result;
use crate::base::named::Named;
use crate::reason::HoldReason;

/// That the row `m` of `stash` is for one of the mailboxes in `$1`, in the words of the two indexes.
pub(super) const IS_FOR: &str = "(m.mailboxes[1] = ANY ($1) OR cardinality(m.mailboxes) > 1 AND m.mailboxes && $1)";

/// Visits each mailbox that has mail held.
pub fn each(db: &mut Db, mut visit: impl FnMut(&str)) -> Result<()> {
    // This hops through the index from one mailbox to the next, where DISTINCT would read every message.
    let sql = "WITH RECURSIVE hop (mailbox) AS (
                   SELECT min(mailboxes[1]) FROM stash
                   UNION ALL
                   SELECT (SELECT min(mailboxes[1]) FROM stash WHERE mailboxes[1] > hop.mailbox) FROM hop WHERE mailbox IS NOT NULL)
               SELECT mailbox FROM hop WHERE mailbox IS NOT NULL
               UNION SELECT unnest(mailboxes) FROM stash WHERE cardinality(mailboxes) > 1";
    db.each_row(sql, args![], |row| {
        row.get::<_, Option<&str>>(0).map(&mut visit);
        Ok(())
    })
}

/// Fills in the mailboxes of mail that an earlier version or another program has stored.
pub fn assign_missing(db: &mut Db, mailbox_of: impl Fn(&str) -> Result<String>) -> Result<()> {
    let sql =
        "SELECT id, coalesce(recipients, '') FROM stash WHERE mailboxes[1] IS NULL LIMIT 500 FOR UPDATE SKIP LOCKED";
    let assign_some = |db: &mut Db| {
        let rows = db.query(sql, args![])?;
        for row in &rows {
            let mut mailboxes: Vec<_> =
                string_list(row.get(1)).iter().map(|to| mailbox_of(to)).collect::<Result<_>>()?;
            mailboxes.extend(mailboxes.is_empty().then(String::new));
            let mailboxes: Vec<_> = mailboxes.iter().map(String::as_str).collect();
            db.execute("UPDATE stash SET mailboxes = $2 WHERE id = $1", args![row.get::<_, i64>(0), mailboxes])?;
        }
        Ok(!rows.is_empty())
    };
    while db.transaction(assign_some)? {}
    Ok(())
}

/// As much of a held message as decides what may be done with it.
pub struct Held {
    pub id: i64,
    /// Whom it is held under.
    pub sender: String,
    /// The envelope sender, when that is someone else.
    pub other_sender: Option<String>,
    pub mailboxes: Vec<String>,
    pub reason: Option<HoldReason>,
    pub has_failed: bool,
    pub route: Option<String>,
}

pub(super) const HELD_COLUMNS: &str =
    "m.id, coalesce(m.sender, '')::text, m.other_sender, coalesce(m.mailboxes, '{}'), m.reason, m.state, m.route";

impl Held {
    pub(super) fn of(row: &postgres::Row) -> Held {
        Held {
            id: row.get(0),
            sender: row.get(1),
            other_sender: row.get(2),
            mailboxes: row.get(3),
            reason: HoldReason::from_name(row.get(4)),
            has_failed: row.get::<_, &str>(5) == HoldState::Failed.name(),
            route: row.get(6),
        }
    }
}

/// These messages, oldest first, less those that are being released.
pub fn with_ids(db: &mut Db, ids: Vec<i64>) -> Result<Vec<Held>> {
    let sql =
        format!("SELECT {HELD_COLUMNS} FROM stash m WHERE id = ANY ($1) AND state <> 'releasing' ORDER BY created, id");
    Ok(db.query(&sql, args![ids])?.iter().map(Held::of).collect())
}

/// What is held for these mailboxes, oldest first.
pub fn held_for(db: &mut Db, mailboxes: Vec<&str>) -> Result<Vec<Held>> {
    let sql = format!("SELECT {HELD_COLUMNS} FROM stash m WHERE {IS_FOR} AND state = 'held' ORDER BY created, id");
    Ok(db.query(&sql, args![mailboxes])?.iter().map(Held::of).collect())
}

/// What is held from this identity, with or without a tag, oldest first.
pub fn held_from(db: &mut Db, identity: &str) -> Result<Vec<Held>> {
    let sql = format!(
        "SELECT {HELD_COLUMNS} FROM stash m
         WHERE (sender_identity(sender) = $1 OR other_sender = $1
                OR strpos(sender, '+') > 0 AND untagged(sender_identity(sender)) = $1) AND state = 'held'
         ORDER BY created, id"
    );
    Ok(db.query(&sql, args![identity])?.iter().map(Held::of).collect())
}

/// Gives these mailboxes' copies a row of their own, locked, and returns its id. None when there are no such copies.
pub fn split(db: &mut Db, id: i64, mailboxes: &[String]) -> Result<Option<i64>> {
    db.value("SELECT split_held($1, $2)", args![id, mailboxes.iter().map(String::as_str).collect::<Vec<_>>()])
}

pub fn set_reason(db: &mut Db, ids: Vec<i64>, reason: HoldReason) -> Result<()> {
    db.execute("UPDATE stash SET reason = $2 WHERE id = ANY ($1)", args![ids, reason.name()]).map(drop)
}
