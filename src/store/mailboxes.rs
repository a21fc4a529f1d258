//! The mailboxes that held mail is for.

use std::collections::HashMap;

use super::copies::BATCH;
use super::{Db, args};
use crate::base::error::Result;

/// Visits each mailbox that has mail held.
pub fn each(db: &mut Db, mut visit: impl FnMut(&str)) -> Result<()> {
    // This hops through the index from one mailbox to the next, where DISTINCT would read every copy.
    let sql = "WITH RECURSIVE hop (mailbox) AS (
                   SELECT min(mailbox) FROM stash_copies
                   UNION ALL
                   SELECT (SELECT min(c.mailbox) FROM stash_copies c WHERE c.mailbox > hop.mailbox) FROM hop WHERE mailbox IS NOT NULL)
               SELECT mailbox FROM hop WHERE mailbox IS NOT NULL";
    db.each_row(sql, args![], |row| {
        visit(row.get(0));
        Ok(())
    })
}

/// Completes the copies that an older release or another program has stored. Given a recipient, `mailbox_of` says
/// which address it stands for, and whether that is protected.
pub fn assign_missing(db: &mut Db, mailbox_of: impl Fn(&str) -> Result<(String, bool)>) -> Result<()> {
    let unassigned = format!(
        "SELECT stash_id, recipient FROM stash_copies WHERE is_protected IS NULL AND stash_id >= $1
         ORDER BY stash_id LIMIT {BATCH}"
    );
    let assign = "UPDATE stash_copies SET mailbox = coalesce(mailbox, $2::jsonb -> recipient ->> 0),
                                          is_protected = ($2::jsonb -> recipient ->> 1)::boolean
                  WHERE ctid = ANY (ARRAY(SELECT ctid FROM stash_copies
                                          WHERE stash_id = ANY ($1) AND is_protected IS NULL AND $2::jsonb ? recipient
                                          FOR UPDATE SKIP LOCKED))";
    let mut first = i64::MIN;
    loop {
        let rows = db.query(&unassigned, args![first])?;
        let numbers: Vec<i64> = rows.iter().map(|row| row.get(0)).collect();
        let Some(&last) = numbers.last() else { return Ok(()) };
        let mut mailboxes = HashMap::new();
        for recipient in rows.iter().map(|row| row.get::<_, &str>(1)) {
            if !mailboxes.contains_key(recipient) {
                mailboxes.insert(recipient, mailbox_of(recipient)?);
            }
        }
        let assigned =
            db.by_index(|db| db.execute(assign, args![numbers, &serde_json::json!(mailboxes).to_string()]))?;
        // The last message may have more copies. When none of the batch was free, it is left for the next run.
        first = if assigned > 0 { last } else { last.saturating_add(1) };
    }
}
