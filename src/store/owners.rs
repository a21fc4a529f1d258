//! The table `recipient_owners`.

use super::senders::OPERATOR;
use super::{Db, Page, Visit, args};
use crate::base::error::Result;

pub struct Entry {
    pub recipient: String,
    pub is_pattern: bool,
    pub owner: String,
}

pub fn all(db: &mut Db) -> Result<Vec<Entry>> {
    let rows = db.query("SELECT recipient, type = 'P', owner FROM recipient_owners", args![])?;
    Ok(rows.iter().map(|row| Entry { recipient: row.get(0), is_pattern: row.get(1), owner: row.get(2) }).collect())
}

/// Replaces the owners that an operator has named, and returns how many there were.
pub fn set(db: &mut Db, recipient: &str, is_pattern: bool, owners: Vec<&str>) -> Result<u64> {
    db.transaction(|db| {
        let before = db
            .execute("DELETE FROM recipient_owners WHERE recipient = $1 AND source = $2", args![recipient, OPERATOR])?;
        let sql = "INSERT INTO recipient_owners (recipient, owner, type, source) SELECT $1, unnest($2), $3, $4
                   ON CONFLICT DO NOTHING";
        db.execute(sql, args![recipient, owners, if is_pattern { "P" } else { "E" }, OPERATOR]).map(|_| before)
    })
}

pub fn list(db: &mut Db, containing: Option<&str>, page: Page, visit: Visit) -> Result<()> {
    let sql = "SELECT recipient, owner, CASE WHEN type = 'P' THEN 'pattern' ELSE 'address' END AS type, source
               FROM recipient_owners WHERE $1 IS NULL OR strpos(lower(recipient || ' ' || owner), lower($1)) > 0
               ORDER BY recipient, owner, source OFFSET $2 LIMIT $3";
    db.each_record(sql, args![containing, page.skip, page.limit], visit)
}
