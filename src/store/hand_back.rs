//! Making the tables safe for the Python postconfirm again. It reads only `message`, deletes a row that has none,
//! and finds a sender only as they typed their address.

use super::{Db, args};
use crate::base::error::Result;

const TABLES: [&str; 2] = ["stash", "stash_static"];

/// A message that the Python postconfirm will not see.
pub struct SetAside {
    /// As `stash list` shows it.
    pub id: String,
    pub sender: String,
    /// None for mail that drew no challenge, which that program would never have held.
    pub obstacle: Option<String>,
}

pub(super) fn is_in_force(db: &mut Db) -> Result<bool> {
    db.value("SELECT to_regclass('stash_set_aside') IS NOT NULL", args![])
}

/// Puts back what was set aside.
pub(super) fn undo(db: &mut Db) -> Result<()> {
    if !is_in_force(db)? {
        return Ok(());
    }
    TABLES.iter().try_for_each(|table| {
        db.script(&format!(
            "UPDATE {table} SET message = NULL WHERE content IS NOT NULL;
             INSERT INTO {table} TABLE {table}_set_aside; DROP TABLE {table}_set_aside"
        ))
    })
}

pub fn has_other_users(db: &mut Db) -> Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database()
                              AND application_name = 'postconfirm' AND pid <> pg_backend_pid())";
    db.value(sql, args![])
}

/// Runs in the caller's transaction, and returns how many messages are converted.
pub fn convert(db: &mut Db, mut visit: impl FnMut(SetAside)) -> Result<i64> {
    db.script(
        "LOCK stash, stash_static IN EXCLUSIVE MODE;
         CREATE TABLE stash_set_aside (LIKE stash, PRIMARY KEY (id));
         CREATE TABLE stash_static_set_aside (LIKE stash_static, PRIMARY KEY (id));
         CREATE FUNCTION pg_temp.as_text(content bytea) RETURNS text LANGUAGE plpgsql AS $$
         BEGIN
             RETURN convert_from(content, 'UTF8');
         EXCEPTION WHEN data_exception THEN
             RETURN NULL;
         END $$;
         UPDATE stash SET message = pg_temp.as_text(content)
         WHERE content IS NOT NULL AND state = 'held' AND reason = 'unconfirmed'
           AND sender_identity(sender) = sender_identity(coalesce(envelope_sender, sender));
         UPDATE stash_static SET message = pg_temp.as_text(content) WHERE content IS NOT NULL",
    )?;
    let sql = "SELECT CASE WHEN imported THEN 's' ELSE '' END || id, coalesce(envelope_sender, ''),
                      CASE WHEN state <> 'held' THEN 'its state is ' || state WHEN reason <> 'unconfirmed' THEN NULL
                           WHEN pg_temp.as_text(content) IS NULL THEN 'it is not UTF-8 text'
                           ELSE 'its author was challenged, not its envelope sender' END
               FROM held_mail WHERE message IS NULL OR state <> 'held' ORDER BY imported, id";
    db.each_row(sql, args![], |row| {
        visit(SetAside { id: row.get(0), sender: row.get(1), obstacle: row.get(2) });
        Ok(())
    })?;
    db.script(
        "WITH moved AS (DELETE FROM stash WHERE message IS NULL OR state <> 'held' RETURNING *)
         INSERT INTO stash_set_aside TABLE moved;
         WITH moved AS (DELETE FROM stash_static WHERE message IS NULL RETURNING *)
         INSERT INTO stash_static_set_aside TABLE moved;

         UPDATE stash s SET sender = coalesce(
             (SELECT sender FROM challenge_refs WHERE identity = sender_identity(s.sender) COLLATE \"C\" AND route IS NULL
              ORDER BY created DESC LIMIT 1), envelope_sender, sender)
         WHERE content IS NOT NULL;
         INSERT INTO senders AS s (sender, action, ref, source, type)
         SELECT sender, 'confirm', (SELECT json_agg(ref) FROM (
                    SELECT ref FROM challenge_refs r WHERE identity = sender_identity(w.sender) COLLATE \"C\"
                      AND r.sender = w.sender AND route IS NULL ORDER BY created DESC LIMIT 5) AS latest),
                'postconfirm', 'E'
         FROM (SELECT DISTINCT sender FROM stash WHERE content IS NOT NULL) AS w
         WHERE NOT EXISTS (SELECT FROM sender_rows(sender_identity(w.sender)) WHERE is_settled(action))
         ON CONFLICT (sender) DO UPDATE SET action = 'confirm', ref = coalesce(excluded.ref, s.ref);
         INSERT INTO senders (sender, action, source, type)
         SELECT DISTINCT ON (c.sender) c.sender, s.action, s.source, 'E'
         FROM confirmations c JOIN senders s ON s.sender = c.identity COLLATE \"default\" WHERE is_settled(s.action)
         ON CONFLICT (sender) DO NOTHING",
    )?;
    db.value("SELECT count(*) FROM held_mail WHERE content IS NOT NULL", args![])
}
