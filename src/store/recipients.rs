//! The table `challenges`: which recipients are protected.

use super::senders::OPERATOR;
use super::{Db, Page, Visit, args};
use crate::base::error::Result;
use crate::base::named::{Named, named};

named! {
    /// Between answers, the later one wins.
    pub enum Action {
        Challenge = "challenge",
        Ignore = "ignore",
    }
}

pub struct Entry {
    pub recipient: String,
    pub action: Action,
    pub source: String,
    pub is_pattern: bool,
}

/// Rows with an action that we do not know give no answer, and are left out.
pub fn all(db: &mut Db) -> Result<Vec<Entry>> {
    let sql = "SELECT challenge, coalesce(action_to_take, ''), coalesce(source, ''), challenge_type = 'P' IS TRUE FROM challenges";
    let mut entries = Vec::new();
    db.each_row(sql, args![], |row| {
        let entry = |action| Entry { recipient: row.get(0), action, source: row.get(2), is_pattern: row.get(3) };
        entries.extend(Action::from_name(row.get(1)).map(entry));
        Ok(())
    })?;
    Ok(entries)
}

/// `key` is a pattern or a folded address; other spellings of an address give way to it.
pub fn set(db: &mut Db, key: &str, is_pattern: bool, action: Action) -> Result<()> {
    db.transaction(|db| {
        forget(db, key, is_pattern)?;
        let sql = "INSERT INTO challenges (challenge, action_to_take, source, challenge_type) VALUES ($1, $2, $3, $4)
                   ON CONFLICT (challenge) DO UPDATE SET action_to_take = $2, source = $3, challenge_type = $4";
        db.execute(sql, args![key, action.name(), OPERATOR, if is_pattern { "P" } else { "E" }]).map(drop)
    })
}

/// Returns the source of each row that went.
pub fn forget(db: &mut Db, key: &str, is_pattern: bool) -> Result<Vec<String>> {
    let sql = "DELETE FROM challenges
               WHERE CASE WHEN challenge_type = 'P' THEN $2 AND challenge = $1 ELSE NOT $2 AND sender_identity(challenge) = sender_identity($1) END
               RETURNING coalesce(source, '')";
    db.column(sql, args![key, is_pattern])
}

pub fn list(db: &mut Db, containing: Option<&str>, page: Page, visit: Visit) -> Result<()> {
    let sql = "SELECT challenge AS recipient, action_to_take AS action,
                      CASE WHEN challenge_type = 'P' THEN 'pattern' ELSE 'address' END AS type, source
               FROM challenges WHERE $1 IS NULL OR strpos(lower(challenge), lower($1)) > 0
               ORDER BY challenge OFFSET $2 LIMIT $3";
    db.each_record(sql, args![containing, page.skip, page.limit], visit)
}
