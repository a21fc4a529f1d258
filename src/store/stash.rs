//! Held mail: the tables `stash` and `stash_static`, read together through the view `held_mail`.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use super::senders::{self, Entry};
use super::values::{record, string_list};
use super::{Argument, Db, Page, Record, Visit, args};
use crate::base::error::{Kind, Result};
use crate::base::named::{Named, named};
use crate::base::text;
use crate::mail::{Address, Headers, split_message, with_crlf, words};
use crate::reason::HoldReason;

/// Large mail travels in pieces of this size, because the driver copies what it carries and keeps its buffers.
pub(super) const PIECE: usize = 512 << 10;

named! {
    pub enum HoldState {
        Held = "held",
        Releasing = "releasing",
        Failed = "failed",
    }
}

/// A number for `stash`, or `s` and a number for `stash_static`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

/// Every condition that is set must hold.
#[derive(Default)]
pub struct Filter {
    pub ids: Vec<Id>,
    /// The envelope sender, or the author whom the mail is held under. Mail whose author may be forged is the
    /// author's alone, so that its sender cannot vouch for it.
    pub sender: Option<Address>,
    pub route: Option<String>,
    pub recipient: Option<Address>,
    pub older_than: Option<Duration>,
    pub newer_than: Option<Duration>,
    pub reasons: Vec<HoldReason>,
    pub state: Option<HoldState>,
}

impl Filter {
    /// These rows of `stash`. There must be some, or this would be every row.
    pub fn of_ids(ids: &[i64]) -> Option<Filter> {
        let ids: Vec<_> = ids.iter().map(|&number| Id { number, imported: false }).collect();
        (!ids.is_empty()).then(|| Filter { ids, ..Filter::default() })
    }

    /// The mail that is held from one sender for one of these reasons.
    pub fn held_from(sender: &str, reasons: &[HoldReason]) -> Filter {
        Filter {
            sender: Some(Address::new(sender)),
            reasons: reasons.to_vec(),
            state: Some(HoldState::Held),
            ..Filter::default()
        }
    }

    /// The mail that an answer to a challenge would release. `route` is the one that it asked about, if any.
    pub fn awaiting_answer(sender: &str, route: Option<&str>) -> Filter {
        let reasons = if route.is_some() { &[HoldReason::NewRoute] } else { HoldReason::AWAITING_SENDER };
        Filter { route: route.map(String::from), ..Filter::held_from(sender, reasons) }
    }

    const ROWS: &str = "held_mail
        WHERE (cardinality($1) + cardinality($2) = 0 OR NOT imported AND id = ANY ($1) OR imported AND id = ANY ($2))
          AND ($3 IS NULL OR sender_identity(sender) = $3 OR other_sender = $3 AND reason NOT IN ('forged', 'new_route'))
          AND ($9 IS NULL OR route = $9)
          AND ($4 IS NULL OR sender_identity($4) IN (SELECT sender_identity(unnest(string_list(recipients)))))
          AND ($5 IS NULL OR created <= now() - $5 * interval '1 s') AND ($6 IS NULL OR created > now() - $6 * interval '1 s')
          AND (cardinality($7) = 0 OR reason = ANY ($7)) AND ($8 IS NULL OR state = $8)";

    fn arguments(&self) -> Vec<Argument> {
        let numbers =
            |imported| self.ids.iter().filter(|id| id.imported == imported).map(|id| id.number).collect::<Vec<_>>();
        args![
            numbers(false),
            numbers(true),
            self.sender.as_ref().map(Address::identity).as_deref(),
            self.recipient.as_ref().map(Address::folded),
            self.older_than,
            self.newer_than,
            HoldReason::list(&self.reasons),
            self.state.map(HoldState::name),
            self.route.as_ref(),
        ]
    }
}

/// The Python postconfirm kept the subject in the message alone.
pub(super) const SUBJECT: &str =
    r"coalesce(subject, substring(left(message, 65536) FROM '(?in)^subject:(.*(?:\n[ \t].*)*)'), '')";

pub(super) fn subject_in_words(stored: &str) -> String {
    text::one_line(&words::decode(stored.as_bytes()), 200)
}

pub fn list(db: &mut Db, filter: &Filter, page: Page, visit: Visit) -> Result<()> {
    let sql = format!(
        r"SELECT CASE WHEN imported THEN 's' ELSE '' END || id AS id, created, state, reason, envelope_sender AS sender,
                 recipients, coalesce(octet_length(content), octet_length(message)) AS size, queue_id, error, route,
                 message_id, facts, replies,
                 CASE WHEN other_sender IS NOT NULL THEN held_mail.sender END AS author,
                 {SUBJECT} AS subject
          FROM {} ORDER BY created, imported, held_mail.id OFFSET $10 LIMIT $11",
        Filter::ROWS
    );
    let arguments = filter.arguments().into_iter().chain(args![page.skip, page.limit]).collect();
    db.each_row(&sql, arguments, |row| {
        let mut held = record(&row)?;
        held["recipients"] = string_list(held["recipients"].as_str().unwrap_or_default()).into();
        held["subject"] = subject_in_words(held["subject"].as_str().unwrap_or_default()).into();
        for column in ["facts", "replies"] {
            held[column] = held[column].as_str().and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
        }
        visit(held)
    })
}

pub fn count(db: &mut Db, filter: &Filter) -> Result<i64> {
    db.value(&format!("SELECT count(*) FROM {}", Filter::ROWS), filter.arguments())
}

/// The ids in `stash` of the mail that matches.
pub fn ids(db: &mut Db, filter: &Filter) -> Result<Vec<i64>> {
    db.column(&format!("SELECT id FROM {} AND NOT imported", Filter::ROWS), filter.arguments())
}

/// Whether mail is held from this identity with a `+tag`.
pub fn has_tagged_forms(db: &mut Db, identity: &str) -> Result<bool> {
    db.value(
        "SELECT EXISTS (SELECT FROM stash WHERE strpos(sender, '+') > 0 AND untagged(sender_identity(sender)) = $1)",
        args![identity],
    )
}

/// The messages with this queue id or Message-ID. Mail that an earlier version held has the latter only in its header.
pub fn mentioning(db: &mut Db, queue_id: &str, message_id: &str) -> Result<Vec<Id>> {
    let sql = r"SELECT id, imported FROM held_mail WHERE queue_id = $1 OR message_id = $2 OR facts IS NULL AND $2 =
                    substring(coalesce(encode(substring(content FOR 65536), 'escape'), left(message, 65536))
                              FROM '(?in)^message-id:\s*(<[^>]*>)')
                ORDER BY created LIMIT 100";
    Ok(db
        .query(sql, args![queue_id, message_id])?
        .iter()
        .map(|row| Id { number: row.get(0), imported: row.get(1) })
        .collect())
}

/// One message's record.
pub fn describe(db: &mut Db, id: Id) -> Result<Record> {
    let mut found = None;
    list(db, &Filter { ids: vec![id], ..Filter::default() }, Page::default(), &mut |held| {
        found = Some(held);
        Ok(())
    })?;
    found.ok_or_else(|| Kind::NotFound.error(format_args!("no message {id} is held")))
}

/// Returns how many were queued. Mail that is on its way already is not queued again.
pub fn release(db: &mut Db, filter: &Filter) -> Result<i64> {
    let sql = "SELECT queue_releases(array_agg(id) FILTER (WHERE NOT imported), array_agg(id) FILTER (WHERE imported))";
    db.value(&format!("{sql} FROM {}", Filter::ROWS), filter.arguments())
}

pub fn delete(db: &mut Db, filter: &Filter) -> Result<i64> {
    let sql = format!(
        "WITH chosen AS (SELECT id, imported FROM {}),
              a AS (DELETE FROM stash WHERE id IN (SELECT id FROM chosen WHERE NOT imported) RETURNING id),
              b AS (DELETE FROM stash_static WHERE id IN (SELECT id FROM chosen WHERE imported) RETURNING id)
         SELECT count(*) FROM (TABLE a UNION ALL TABLE b) AS gone",
        Filter::ROWS
    );
    db.value(&sql, filter.arguments())
}

/// Appends a held message to `out`, with CRLF line ends. Says whether it exists.
pub fn read(db: &mut Db, id: Id, out: &mut Vec<u8>) -> Result<bool> {
    let sql = format!(
        "SELECT substring(content FROM $2::integer FOR {PIECE}), coalesce(message, '') FROM {} WHERE id = $1",
        if id.imported { "stash_static" } else { "stash" }
    );
    let start = out.len();
    loop {
        let Some(row) = db.query(&sql, args![id.number, 1 + out.len() - start])?.pop() else { return Ok(false) };
        let Some(piece) = row.get::<_, Option<&[u8]>>(0) else {
            out.extend(from_python_text(row.get(1)));
            return Ok(true);
        };
        out.extend_from_slice(piece);
        if piece.len() < PIECE {
            return Ok(true);
        }
    }
}

/// A held message's first bytes. None when it is gone.
pub fn read_start(db: &mut Db, id: Id, most: usize) -> Result<Option<Vec<u8>>> {
    let sql = format!(
        "SELECT coalesce(substring(content FOR {most}), convert_to(left(message, {most}), 'UTF8'), '') FROM held_mail
         WHERE id = $1 AND imported = $2"
    );
    Ok(db.column(&sql, args![id.number, id.imported])?.pop())
}

/// Its header, without reading a large body.
pub fn read_header(db: &mut Db, id: Id) -> Result<Option<Headers>> {
    Ok(read_start(db, id, PIECE)?.map(|start| split_message(&start).0))
}

/// When no field has a space after its colon, the MTA took those out before the Python postconfirm saw them.
fn from_python_text(message: &str) -> Vec<u8> {
    let (headers, body) = split_message(message.as_bytes());
    if headers.as_bytes().is_empty() || headers.iter().any(|field| field.value.starts_with(b" ")) {
        return with_crlf(message.as_bytes());
    }
    let fields = headers.iter().flat_map(|field| [field.name, b": ", field.value, b"\r\n"]);
    [fields.collect::<Vec<_>>().concat(), b"\r\n".to_vec(), with_crlf(body)].concat()
}

/// Visits each sender whose mail would go out if they were accepted, with their settled rows.
pub fn each_waiting_sender(db: &mut Db, among: Option<Vec<&str>>, mut visit: impl FnMut(&str, &[Entry])) -> Result<()> {
    let sql = "SELECT r.*, who
               FROM (SELECT DISTINCT who FROM held_mail, unnest(ARRAY[sender_identity(sender), other_sender]) AS who
                     WHERE ($1 IS NULL OR sender_identity(sender) = ANY ($1) OR other_sender = ANY ($1)
                            OR strpos(sender, '+') > 0 AND untagged(sender_identity(sender)) = ANY ($1))
                       AND who IS NOT NULL AND state = 'held' AND reason = ANY ($2)) AS waiting
               LEFT JOIN sender_rules(who) AS r ON is_settled(r.action) OR r.origin = 'never_allow' ORDER BY who";
    let (mut current, mut rows) = (None::<String>, Vec::new());
    db.each_row(sql, args![among, HoldReason::list(HoldReason::AWAITING_SENDER)], |row| {
        if let Some(finished) = current.replace(row.get(5)).filter(|last| last != row.get::<_, &str>(5)) {
            visit(&finished, &std::mem::take(&mut rows));
        }
        rows.push(senders::entry(&row));
        Ok(())
    })?;
    current.inspect(|last| visit(last, &rows));
    Ok(())
}

/// How many messages are in each state.
pub fn census(db: &mut Db) -> Result<Vec<(HoldState, i64)>> {
    let rows = db.query("SELECT state, count(*) FROM held_mail GROUP BY state", args![])?;
    let count =
        |state: HoldState| rows.iter().find(|row| row.get::<_, &str>(0) == state.name()).map_or(0, |row| row.get(1));
    Ok(HoldState::ALL.iter().map(|&state| (state, count(state))).collect())
}
