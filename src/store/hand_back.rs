//! Making the tables safe for the Python postconfirm again. It reads only `message`, deletes a row that has none,
//! and finds a sender only as they typed their address.

use super::copies::REASON_OF_IMPORTED;
use super::{Db, args};
use crate::base::error::Result;
use crate::base::named::Named;

const TABLES: [&str; 2] = ["stash", "stash_static"];
/// A message that is set aside keeps its copies, so the triggers on `stash` must not take its move for a deletion.
const WITHOUT_TRIGGERS: &str = "SET LOCAL postconfirm.own_stash_write = on";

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
    db.script(WITHOUT_TRIGGERS)?;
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
    db.script(WITHOUT_TRIGGERS)?;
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
         UPDATE stash_static SET message = pg_temp.as_text(content) WHERE content IS NOT NULL",
    )?;
    // The Python postconfirm gives all recipients the message when its sender confirms.
    let unfit = "CREATE TEMPORARY TABLE unfit ON COMMIT DROP AS
                 SELECT stash_id AS id, bool_or(reason = $1) AS drew_challenge FROM stash_copies GROUP BY stash_id
                 HAVING bool_or(state <> 'held' OR reason <> $1 OR is_refused)";
    db.execute(unfit, args![REASON_OF_IMPORTED.name()])?;
    db.script(
        "ANALYZE unfit;
         UPDATE stash m SET message = pg_temp.as_text(content)
         WHERE content IS NOT NULL AND NOT EXISTS (SELECT FROM unfit WHERE id = m.id)
           AND sender_identity(sender) = sender_identity(coalesce(envelope_sender, sender))",
    )?;
    let sql = "SELECT CASE WHEN imported THEN 's' ELSE '' END || m.id, coalesce(envelope_sender, ''),
                      CASE WHEN state <> 'held' THEN 'its state is ' || state
                           WHEN drew_challenge THEN 'a confirmation must not release it to all of its recipients'
                           WHEN NOT drew_challenge THEN NULL
                           WHEN pg_temp.as_text(content) IS NULL THEN 'it is not UTF-8 text'
                           ELSE 'its author was challenged, not its envelope sender' END
               FROM held_mail m LEFT JOIN unfit ON unfit.id = m.id AND NOT imported
               WHERE message IS NULL OR unfit.id IS NOT NULL ORDER BY imported, m.id";
    db.each_row(sql, args![], |row| {
        visit(SetAside { id: row.get(0), sender: row.get(1), obstacle: row.get(2) });
        Ok(())
    })?;
    db.script(
        "WITH moved AS (DELETE FROM stash WHERE id IN (SELECT id FROM unfit UNION SELECT id FROM stash WHERE message IS NULL) RETURNING *)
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
