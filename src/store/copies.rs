//! The table `stash_copies`: each recipient's copy of a held message, and the changes of its state.
//!
//! Whoever changes a copy's state holds the lock on its message's row in `stash`. Imported mail has no rows here. It
//! is read as if it had, and moves to `stash` when one of its copies is to change.

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;

use serde_json::{Value, json};

use super::{Argument, Db, args};
use crate::base::error::Result;
use crate::base::named::{Named, named};
use crate::reason::HoldReason;

/// About how many copies are read or changed at once. A message's copies are never parted.
pub const BATCH: usize = 500;

named! {
    /// The states of a copy that is still in the stash.
    pub enum HoldState {
        Held = "held",
        Releasing = "releasing",
        Failed = "failed",
    }
}

/// A number for `stash`, or `s` and a number for `stash_static`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Id {
    pub number: i64,
    pub imported: bool,
}

impl FromStr for Id {
    type Err = String;

    fn from_str(text: &str) -> Result<Id, String> {
        let digits = text.strip_prefix(['s', 'S']);
        let number = digits.unwrap_or(text).parse().map_err(|_| format!("'{text}' is not the id of a held message"))?;
        Ok(Id { number, imported: digits.is_some() })
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.imported { "s" } else { "" }, self.number)
    }
}

/// Why a copy's state changed, and who changed it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cause {
    pub why: String,
    pub by: String,
}

impl Cause {
    pub const OPERATOR: &str = "operator";
    pub const SENDER: &str = "sender";
    pub const RELAY: &str = "relay";
    pub const POSTCONFIRM: &str = "postconfirm";
    /// The trigger `follow_stash` writes this too.
    pub const ANOTHER_PROGRAM: &str = "another program";

    pub fn new(why: impl Into<String>, by: impl Into<String>) -> Cause {
        Cause { why: why.into(), by: by.into() }
    }
}

pub struct Message {
    pub id: Id,
    /// The envelope sender's identity, when the message is held under its author.
    pub other_sender: Option<String>,
    /// None for mail that an older release or another program stored.
    pub stored_facts: Option<String>,
    pub copies: Vec<HeldCopy>,
}

pub struct HeldCopy {
    /// Tells it from the message's other copies.
    pub place: i32,
    /// As it was typed.
    pub recipient: String,
    /// The address that the recipient stands for. None until `digest` has assigned one to older mail.
    pub mailbox: Option<String>,
    /// The names that the mailbox had on arrival. None for older mail.
    pub names: Option<Vec<String>>,
    /// On arrival. None until `digest` has found that out for older mail.
    pub is_protected: Option<bool>,
    /// The identity that it is held under.
    pub sender: String,
    /// Set when vouching for this route could let it pass.
    pub route: Option<String>,
    /// None when another program has written a reason that we do not know.
    pub reason: Option<HoldReason>,
    pub state: HoldState,
    /// A rule refuses it, so no owner is shown it.
    pub is_refused: bool,
}

/// The copies of both tables as rows of one, with the columns `id` and `imported`. `$1` is the reason of imported mail.
pub(super) const ALL: &str = r#"(
    SELECT stash_id AS id, false AS imported, place, recipient, mailbox, names, is_protected, sender, person,
           other_people, route, reason, state, is_refused, reply
    FROM stash_copies
    UNION ALL
    SELECT id, true, place, recipient, NULL, NULL, NULL, sender_identity(coalesce(sender, '')),
           untagged(sender_identity(coalesce(sender, ''))), NULL, NULL, $1, 'held', false, NULL
    FROM stash_static, listed_recipients(recipients))"#;

/// The Python postconfirm challenged the sender of all that it held.
pub(super) const REASON_OF_IMPORTED: HoldReason = HoldReason::Unconfirmed;

pub(super) fn table(imported: bool) -> &'static str {
    if imported { "stash_static" } else { "stash" }
}

/// These messages of one table with all their copies, in the order of their ids.
pub fn read(db: &mut Db, imported: bool, numbers: &[i64]) -> Result<Vec<Message>> {
    let sql = format!(
        "SELECT c.*, m.* FROM {ALL} AS c LEFT JOIN LATERAL (
             SELECT other_sender, stored_facts FROM stash WHERE id = c.id AND NOT $2 OFFSET 0) AS m ON true
         WHERE imported = $2 AND id = ANY ($3) ORDER BY id, place"
    );
    let mut messages = Vec::<Message>::new();
    for row in db.query(&sql, args![REASON_OF_IMPORTED.name(), imported, numbers.to_vec()])? {
        let id = Id { number: row.get("id"), imported };
        let copy = HeldCopy {
            place: row.get("place"),
            recipient: row.get("recipient"),
            mailbox: row.get("mailbox"),
            names: row.get("names"),
            is_protected: row.get("is_protected"),
            sender: row.get("sender"),
            route: row.get("route"),
            reason: HoldReason::from_name(row.get("reason")),
            state: HoldState::from_name(row.get("state")).unwrap_or(HoldState::Failed),
            is_refused: row.get("is_refused"),
        };
        match messages.last_mut().filter(|message| message.id == id) {
            Some(message) => message.copies.push(copy),
            None => messages.push(Message {
                id,
                other_sender: row.get("other_sender"),
                stored_facts: row.get("stored_facts"),
                copies: vec![copy],
            }),
        }
    }
    Ok(messages)
}

/// A place in a walk over held mail. Imported mail comes first, since it is the oldest.
#[derive(Clone, Copy)]
pub struct Cursor {
    imported: bool,
    after: i64,
}

/// Some messages of one table.
pub struct Batch {
    pub imported: bool,
    pub numbers: Vec<i64>,
}

impl Cursor {
    pub const START: Cursor = Cursor { imported: true, after: i64::MIN };

    /// The next batch of all held mail. None at the end.
    pub fn next(&mut self, db: &mut Db) -> Result<Option<Batch>> {
        let imported = "SELECT id FROM stash_static WHERE id > $1";
        self.advance(db, imported, "SELECT stash_id FROM stash_copies WHERE stash_id > $1", args![])
    }

    /// The next batch of the held mail that names one of these people. They are identities without a tag.
    pub fn next_from(&mut self, db: &mut Db, people: &[&str]) -> Result<Option<Batch>> {
        // `OFFSET 0` has the mail found by its people. The planner would rather read all of it in the order of its ids.
        let imported = "SELECT id FROM (
            SELECT id FROM stash_static
            WHERE sender_identity(sender) = ANY ($2) OR strpos(sender, '+') > 0 AND untagged(sender_identity(sender)) = ANY ($2)
            OFFSET 0) AS theirs WHERE id > $1";
        let own = "SELECT stash_id FROM (
            SELECT stash_id FROM stash_copies WHERE (person = ANY ($2) OR other_people && $2) AND state = 'held'
            OFFSET 0) AS theirs WHERE stash_id > $1";
        self.advance(db, imported, own, args![people.to_vec()])
    }

    fn advance(&mut self, db: &mut Db, imported: &str, own: &str, more: Vec<Argument>) -> Result<Option<Batch>> {
        loop {
            let sql = format!("{} ORDER BY 1 LIMIT {BATCH}", if self.imported { imported } else { own });
            let mut numbers: Vec<i64> = db.column(&sql, [args![self.after], more.clone()].concat())?;
            let Some(&last) = numbers.last() else {
                if !self.imported {
                    return Ok(None);
                }
                *self = Cursor { imported: false, after: i64::MIN };
                continue;
            };
            self.after = last;
            numbers.dedup();
            return Ok(Some(Batch { imported: self.imported, numbers }));
        }
    }
}

/// Locks those of these messages that nobody else has locked, and returns their numbers.
pub fn try_lock(db: &mut Db, imported: bool, numbers: &[i64]) -> Result<Vec<i64>> {
    let sql = format!("SELECT id FROM {} WHERE id = ANY ($1) FOR UPDATE SKIP LOCKED", table(imported));
    db.column(&sql, args![numbers.to_vec()])
}

pub fn lock(db: &mut Db, imported: bool, numbers: &[i64]) -> Result<()> {
    let sql = format!("SELECT FROM {} WHERE id = ANY ($1) ORDER BY id FOR UPDATE", table(imported));
    db.execute(&sql, args![numbers.to_vec()]).map(drop)
}

/// Waits until none of these messages is being given to the relay, and keeps it so until the transaction ends. A
/// courier locks the outbox's row before the message's, so this must come before `lock`.
pub fn wait_for_deliveries(db: &mut Db, numbers: &[i64]) -> Result<()> {
    let sql = "SELECT FROM outbox WHERE id = ANY (ARRAY(SELECT outbox_id FROM stash_copies WHERE stash_id = ANY ($1)))
               ORDER BY id FOR UPDATE";
    db.execute(sql, args![numbers.to_vec()]).map(drop)
}

/// One copy that is to change, and why.
pub struct Change {
    pub id: Id,
    pub place: i32,
    pub cause: Cause,
}

/// The state that copies move to. With the last three a copy is gone, and with the last copy its message.
#[derive(Clone, Copy)]
pub enum Transition {
    Release,
    Fail,
    Deliver,
    Delete,
    Purge,
}

impl Transition {
    fn old_and_new_states(self) -> (&'static [&'static str], &'static str) {
        match self {
            Transition::Release => (&["held", "failed"], "releasing"),
            Transition::Fail => (&["releasing"], "failed"),
            Transition::Deliver => (&["releasing"], "delivered"),
            Transition::Delete => (&["held", "releasing", "failed"], "deleted"),
            Transition::Purge => (&["held"], "purged"),
        }
    }
}

/// Changes the state of copies, and records that. A release also puts them into the outbox, oldest first. Copies that
/// are no longer in a fit state are passed over. Returns how many messages had a copy changed.
///
/// Without `keeps_history`, a message's record goes with its last copy.
pub fn change(db: &mut Db, changes: &[Change], transition: Transition, keeps_history: bool) -> Result<i64> {
    if changes.is_empty() {
        return Ok(0);
    }
    let adopted = adopt_imported(db, changes)?;
    let mut numbers = Vec::new();
    let mut chosen = serde_json::Map::new();
    for Change { id, place, cause } in changes {
        let Some(&number) = (if id.imported { adopted.get(&id.number) } else { Some(&id.number) }) else { continue };
        numbers.push(number);
        chosen.insert(format!("{number}.{place}"), json!([cause.why.replace('\0', ""), cause.by.replace('\0', "")]));
    }
    let (old_states, new_state) = transition.old_and_new_states();
    let arguments = args![numbers, &Value::Object(chosen).to_string(), old_states.to_vec(), new_state, keeps_history];
    db.value("SELECT change_copies($1, $2::jsonb, $3, $4, $5)", arguments)
}

/// Moves the imported messages among these to `stash`, and gives each one's new number.
fn adopt_imported(db: &mut Db, changes: &[Change]) -> Result<HashMap<i64, i64>> {
    let numbers: Vec<_> = changes.iter().filter(|change| change.id.imported).map(|change| change.id.number).collect();
    if numbers.is_empty() {
        return Ok(HashMap::new());
    }
    let rows = db.query("SELECT * FROM adopt_imported($1)", args![numbers])?;
    Ok(rows.iter().map(|row| (row.get(0), row.get(1))).collect())
}

/// Sets whether a rule refuses each of these copies, which are given by their message's number and their place.
pub fn set_refused(db: &mut Db, copies: &[(i64, i32, bool)]) -> Result<()> {
    if copies.is_empty() {
        return Ok(());
    }
    let chosen: Value =
        copies.iter().map(|(number, place, is_refused)| (format!("{number}.{place}"), *is_refused)).collect();
    let sql = "UPDATE stash_copies SET is_refused = ($2::jsonb ->> (stash_id || '.' || place))::boolean
               WHERE stash_id = ANY ($1) AND state = 'held' AND $2::jsonb ? (stash_id || '.' || place)";
    db.execute(sql, args![Vec::from_iter(copies.iter().map(|copy| copy.0)), &chosen.to_string()]).map(drop)
}

/// Gives another reason to held copies, which are given by their message's number and their place.
pub fn set_reason(db: &mut Db, copies: &[(i64, i32)], reason: HoldReason) -> Result<()> {
    if copies.is_empty() {
        return Ok(());
    }
    let numbers: Vec<_> = copies.iter().map(|(number, _)| *number).collect();
    let places: Vec<_> = copies.iter().map(|(_, place)| i64::from(*place)).collect();
    let sql = "UPDATE stash_copies SET reason = $3
               WHERE stash_id = ANY ($1) AND state = 'held' AND (stash_id, place) IN (SELECT * FROM unnest($1, $2))";
    db.execute(sql, args![numbers.clone(), places, reason.name()])?;
    db.execute("SELECT summarise_copies($1)", args![numbers]).map(drop)
}

/// Keeps the relay's last reply for copies that are to be tried again, which are given by their places.
pub(super) fn note_replies(db: &mut Db, number: i64, replies: &[(i32, &str)]) -> Result<()> {
    lock(db, false, &[number])?;
    let places: Vec<_> = replies.iter().map(|(place, _)| i64::from(*place)).collect();
    let sql = "UPDATE stash_copies SET reply = $3[array_position($2, place::bigint)] WHERE stash_id = $1 AND place = ANY ($2)";
    db.execute(sql, args![number, places, Vec::from_iter(replies.iter().map(|(_, reply)| *reply))])?;
    db.execute("SELECT summarise_copies(ARRAY(SELECT stash_id FROM stash_copies WHERE stash_id = $1))", args![number])
        .map(drop)
}
