//! Mail from `mail_cache_dir`, in `stash_static` and `imported_files`. All of it runs in the caller's transaction.

use super::values::json_list;
use super::{Db, args};
use crate::base::error::Result;
use crate::base::text;
use crate::mail::split_message;

/// A message from `mail_cache_dir`.
pub struct CachedMail<'a> {
    pub file_name: &'a str,
    pub sender: &'a str,
    pub recipient: &'a str,
    pub subject: &'a str,
    pub content: &'a [u8],
}

/// Those of these files that were never imported.
pub fn new_files(db: &mut Db, names: Vec<&str>) -> Result<Vec<String>> {
    db.column("SELECT name FROM unnest($1) AS name EXCEPT SELECT name FROM imported_files ORDER BY 1", args![names])
}

/// Adds the message in place of the copy that the Python postconfirm may have imported, and makes its sender pending.
pub fn add(db: &mut Db, mail: &CachedMail) -> Result<()> {
    db.by_index(|db| store_message(db, mail).and_then(|()| make_pending(db, mail)))
}

fn store_message(db: &mut Db, mail: &CachedMail) -> Result<()> {
    db.execute(
        "WITH old_copy AS (DELETE FROM stash_static WHERE id = (
                  SELECT min(id) FROM stash_static WHERE sender_identity(sender) = sender_identity($2) AND file_name IS NULL
                    AND strpos(replace(message, E'\\r', ''), $6) > 0)),
              noted AS (INSERT INTO imported_files VALUES ($1))
         INSERT INTO stash_static (file_name, sender, recipients, subject, content) VALUES ($1, $2, $3, $4, $5)",
        args![mail.file_name, mail.sender, &json_list([mail.recipient]), mail.subject, mail.content, &fingerprint(mail.content)],
    ).map(drop)
}

/// The column has room for only so many refs. A reply from the sender's own address needs none.
fn make_pending(db: &mut Db, mail: &CachedMail) -> Result<()> {
    let sql = "INSERT INTO senders_static AS s (sender, action, ref, source, type)
               SELECT $1, 'confirm', left(json_build_array($2)::text, 255), 'mail_cache_dir', 'E'
               WHERE NOT EXISTS (SELECT FROM sender_rows(sender_identity($1)) WHERE is_settled(action))
               ON CONFLICT (sender) DO UPDATE SET action = 'confirm', updated = now(), ref = CASE
                   WHEN s.action <> 'confirm' OR s.ref IS NULL OR s.ref NOT LIKE '[\"%]' THEN excluded.ref
                   WHEN length(s.ref || excluded.ref) < 255 THEN left(s.ref, -1) || ', ' || substr(excluded.ref, 2)
                   ELSE s.ref END";
    db.execute(sql, args![mail.sender, mail.file_name]).map(drop)
}

/// Text by which to know another copy of a message: its Message-ID, or else the start of its body.
fn fingerprint(content: &[u8]) -> String {
    let (headers, body) = split_message(content);
    text::decode(headers.first("Message-ID").unwrap_or(&body[..body.len().min(2000)])).replace('\r', "")
}

/// Removes imported mail whose file has gone, and returns how many.
pub fn keep_only_files(db: &mut Db, names: Vec<&str>) -> Result<u64> {
    let sql =
        "DELETE FROM stash_static WHERE file_name IN (SELECT file_name FROM stash_static EXCEPT SELECT unnest($1))";
    db.execute(sql, args![names])
}
