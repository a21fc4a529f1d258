//! Finding and reading held mail, in the tables `stash` and `stash_static`. `copies` changes it.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::json;

use super::copies::{self, HoldState, Id, REASON_OF_IMPORTED};
use super::values::record;
use super::{Argument, Db, Page, Record, Visit, args};
use crate::base::error::Result;
use crate::base::named::Named;
use crate::base::text;
use crate::mail::{Address, Headers, split_message, with_crlf, words};
use crate::reason::{HoldReason, Question};

/// Large mail travels in pieces of this size, because the driver copies what it carries and keeps its buffers.
pub(super) const PIECE: usize = 512 << 10;

/// Chooses copies. Every condition that is set must hold.
#[derive(Default)]
pub struct Filter {
    pub ids: Vec<Id>,
    /// The envelope sender, or the author whom the mail is held under. Mail whose author may be forged is found only
    /// by its author.
    pub sender: Option<Address>,
    pub route: Option<String>,
    /// Chooses all copies of the messages that have one for this recipient.
    pub recipient: Option<Address>,
    pub older_than: Option<Duration>,
    pub newer_than: Option<Duration>,
    pub reasons: Vec<HoldReason>,
    pub state: Option<HoldState>,
}

impl Filter {
    pub fn of_id(id: Id) -> Filter {
        Filter { ids: vec![id], ..Filter::default() }
    }

    pub fn held_from(sender: &str) -> Filter {
        Filter { sender: Some(Address::new(sender)), state: Some(HoldState::Held), ..Filter::default() }
    }

    /// The mail that a sender can be asked this question about.
    pub fn awaiting(sender: &str, question: Question) -> Filter {
        let reasons = HoldReason::ALL.iter().copied().filter(|reason| reason.awaits() == Some(question)).collect();
        Filter { reasons, ..Filter::held_from(sender) }
    }

    /// The mail that a challenge is about. `route` is the one that it asks about, if any.
    pub fn awaiting_answer(sender: &str, route: Option<&str>) -> Filter {
        let question = if route.is_some() { Question::Route } else { Question::Address };
        Filter { route: route.map(String::from), ..Filter::awaiting(sender, question) }
    }

    /// What a copy `c` of the message `m` must meet.
    const FOR_COPY: &str = "($4 IS NULL OR c.sender = $4 OR m.other_sender = $4 AND c.reason <> ALL ($5))
        AND ($6 IS NULL OR c.route = $6) AND (cardinality($7) = 0 OR c.reason = ANY ($7)) AND ($8 IS NULL OR c.state = $8)";

    /// The copies `c` that match, each joined with its message `m`.
    fn rows() -> String {
        // The sender's condition comes twice. This first form is the one that the indexes can answer.
        format!(
            "held_mail m, LATERAL (SELECT * FROM {} AS c WHERE c.id = m.id AND c.imported = m.imported OFFSET 0) AS c
             WHERE (cardinality($2) + cardinality($3) = 0 OR NOT m.imported AND m.id = ANY ($2) OR m.imported AND m.id = ANY ($3))
               AND ($4 IS NULL OR m.imported AND sender_identity(m.sender) = $4 OR NOT m.imported AND m.id = ANY (ARRAY(
                        SELECT stash_id FROM stash_copies WHERE person = untagged($4) OR other_people && ARRAY[untagged($4)])))
               AND ($9 IS NULL OR sender_identity($9) IN (SELECT sender_identity(unnest(string_list(m.recipients)))))
               AND ($10 IS NULL OR m.created <= now() - $10 * interval '1 s')
               AND ($11 IS NULL OR m.created > now() - $11 * interval '1 s')
               AND {}",
            copies::ALL,
            Filter::FOR_COPY
        )
    }

    fn arguments(&self) -> Vec<Argument> {
        let numbers =
            |imported| self.ids.iter().filter(|id| id.imported == imported).map(|id| id.number).collect::<Vec<_>>();
        args![
            REASON_OF_IMPORTED.name(),
            numbers(false),
            numbers(true),
            self.sender.as_ref().map(Address::identity).as_deref(),
            HoldReason::names_where(HoldReason::may_be_forged),
            self.route.as_ref(),
            HoldReason::names_where(|reason| self.reasons.contains(&reason)),
            self.state.map(HoldState::name),
            self.recipient.as_ref().map(Address::folded),
            self.older_than,
            self.newer_than,
        ]
    }
}

/// The Python postconfirm kept the subject in the message alone.
pub(super) const SUBJECT: &str =
    r"coalesce(subject, substring(left(message, 65536) FROM '(?in)^subject:(.*(?:\n[ \t].*)*)'), '')";

pub(super) fn subject_in_words(stored: &str) -> String {
    text::one_line(&words::decode(stored.as_bytes()), 200)
}

/// Visits each message that has a copy that matches, oldest first. Its record tells of those copies alone.
pub fn list(db: &mut Db, filter: &Filter, page: Page, visit: Visit) -> Result<()> {
    let sql = format!(
        "SELECT CASE WHEN chosen.imported THEN 's' ELSE '' END || chosen.id AS id, chosen.created, m.*, copies.*
         FROM (SELECT DISTINCT m.created, m.imported, m.id FROM {} ORDER BY 1, 2, 3 OFFSET $12 LIMIT $13) AS chosen,
         LATERAL (SELECT envelope_sender AS sender, other_sender, queue_id, message_id, facts, {SUBJECT} AS subject,
                         coalesce(octet_length(content), octet_length(message)) AS size,
                         CASE WHEN other_sender IS NOT NULL THEN held_mail.sender END AS author
                  FROM held_mail WHERE id = chosen.id AND imported = chosen.imported OFFSET 0) AS m,
         LATERAL (SELECT json_agg(json_build_object('recipient', recipient, 'state', state, 'reason', reason, 'route', route,
                                                    'refused', is_refused, 'reply', reply) ORDER BY place) AS copies
                  FROM {} AS c WHERE c.id = chosen.id AND c.imported = chosen.imported AND {}) AS copies
         ORDER BY chosen.created, chosen.imported, chosen.id",
        Filter::rows(),
        copies::ALL,
        Filter::FOR_COPY
    );
    db.each_row(&sql, [filter.arguments(), args![page.skip, page.limit]].concat(), |row| {
        let mut held = record(&row)?;
        held.as_object_mut().and_then(|fields| fields.remove("other_sender"));
        held["subject"] = subject_in_words(held["subject"].as_str().unwrap_or_default()).into();
        held["facts"] = held["facts"].as_str().and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
        summarise_copies(&mut held);
        visit(held)
    })
}

/// Gives a message's record the recipients, state, reason, route and replies of its `copies`.
fn summarise_copies(held: &mut Record) {
    let copies = held["copies"].as_array().cloned().unwrap_or_default();
    let in_state = |state: HoldState| copies.iter().filter(move |copy| copy["state"] == state.name());
    let states = [HoldState::Releasing, HoldState::Failed, HoldState::Held];
    if let Some(leading) = states.into_iter().flat_map(in_state).min_by_key(|copy| copy["refused"] == true) {
        for key in ["state", "reason", "route"] {
            held[key] = leading[key].clone();
        }
    }
    held["recipients"] = copies.iter().map(|copy| copy["recipient"].clone()).filter(|to| to != "").collect();
    let replies: BTreeMap<_, _> =
        copies.iter().filter_map(|copy| copy["recipient"].as_str().zip(copy["reply"].as_str())).collect();
    held["error"] = match replies.values().next() {
        None => Record::Null,
        Some(first) if replies.values().all(|reply| reply == first) => json!(first),
        Some(_) => json!(replies.iter().map(|(to, reply)| format!("{to}: {reply}")).collect::<Vec<_>>().join("; ")),
    };
    held["replies"] = json!(Some(replies).filter(|replies| !replies.is_empty()));
}

/// How many messages have a copy that matches.
pub fn count(db: &mut Db, filter: &Filter) -> Result<i64> {
    let sql = format!("SELECT count(*) FROM (SELECT DISTINCT m.imported, m.id FROM {}) AS chosen", Filter::rows());
    db.value(&sql, filter.arguments())
}

/// The message and the place of each copy that matches, oldest first.
pub fn matching_copies(db: &mut Db, filter: &Filter) -> Result<Vec<(Id, i32)>> {
    let sql = format!("SELECT m.id, m.imported, c.place FROM {} ORDER BY m.created, m.imported, m.id", Filter::rows());
    let mut copies = Vec::new();
    db.each_row(&sql, filter.arguments(), |row| {
        copies.push((Id { number: row.get(0), imported: row.get(1) }, row.get(2)));
        Ok(())
    })?;
    Ok(copies)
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

/// One message's record. None when it is not in the stash.
pub fn describe(db: &mut Db, id: Id) -> Result<Option<Record>> {
    Ok(super::collect(|each| list(db, &Filter::of_id(id), Page::default(), each))?.pop())
}

/// Appends a held message to `out`, with CRLF line ends. Says whether it exists.
pub fn read(db: &mut Db, id: Id, out: &mut Vec<u8>) -> Result<bool> {
    let sql = format!(
        "SELECT substring(content FROM $2::integer FOR {PIECE}), coalesce(message, '') FROM {} WHERE id = $1",
        copies::table(id.imported)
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

/// How many messages are in each state.
pub fn census(db: &mut Db) -> Result<Vec<(HoldState, i64)>> {
    let rows = db.query("SELECT state, count(*) FROM held_mail GROUP BY state", args![])?;
    let count =
        |state: HoldState| rows.iter().find(|row| row.get::<_, &str>(0) == state.name()).map_or(0, |row| row.get(1));
    Ok(HoldState::ALL.iter().map(|&state| (state, count(state))).collect())
}
