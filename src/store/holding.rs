//! Putting a message into `stash`, by way of the function `hold_messages`.

use std::time::Duration;

use serde_json::json;

use super::challenges::Written;
use super::senders::State;
use super::stash::PIECE;
use super::values::{json_list, limit, without_nul_anywhere};
use super::{Db, Store, args};
use crate::base::error::{Kind, Result};
use crate::base::named::Named;
use crate::mail::{Address, Envelope};
use crate::reason::HoldReason;

const LARGEST_IN_BATCH: usize = 32 << 10;

#[derive(Clone, Copy)]
pub enum Stored {
    Held {
        challenged: bool,
        sender_was: State,
    },
    TooManyHeld,
    /// Nothing was held: the sender is settled or in `never_allow`, and the caller did not know.
    SenderHasRule,
}

impl Stored {
    fn parse(answer: &str) -> Option<Stored> {
        match answer.split_once(' ').unwrap_or((answer, "")) {
            ("full", _) => Some(Stored::TooManyHeld),
            ("settled", _) => Some(Stored::SenderHasRule),
            (done, was) => Some(Stored::Held { challenged: done == "challenged", sender_was: State::from_name(was)? }),
        }
    }
}

pub struct NewMessage<'a> {
    /// Whom it is held under: the envelope sender or the author.
    pub sender: &'a Address,
    pub envelope: &'a Envelope,
    /// Set when vouching for this route would let the message in.
    pub route: Option<&'a str>,
    /// As they were typed.
    pub recipients: Vec<String>,
    /// The address that each stands for.
    pub mailboxes: Vec<&'a str>,
    pub content: &'a [u8],
    /// Header fields of ours, to go on top at release.
    pub trace: &'a str,
    pub message_id: Option<&'a str>,
    /// What is known about it, as JSON.
    pub facts: &'a str,
    pub subject: &'a str,
    pub reason: HoldReason,
    /// The sender was taken for a stranger without being looked up.
    pub unseen: bool,
}

pub struct NewChallenge {
    pub written: Written,
    /// Whether to send it to a sender who has one pending.
    pub resend: bool,
    /// An earlier challenge that went out longer ago than this is as good as none.
    pub time_to_live: Duration,
    pub is_verified: bool,
}

pub(super) struct Holding {
    /// The SQL type `holding`, as JSON.
    details: String,
    /// None when it is in `stash_pieces`.
    content: Option<Vec<u8>>,
    challenge: Option<Vec<u8>>,
}

fn hold_all(db: &mut Db, holdings: &[Holding]) -> Result<Vec<Stored>> {
    let details: Vec<_> = holdings.iter().map(|holding| holding.details.as_str()).collect();
    let arguments = args![
        &format!("[{}]", details.join(",")),
        Vec::from_iter(holdings.iter().map(|holding| holding.content.as_deref())),
        Vec::from_iter(holdings.iter().map(|holding| holding.challenge.as_deref())),
    ];
    let answers: Vec<String> = db.value("SELECT hold_messages($1::json, $2, $3)", arguments)?;
    let outcomes = answers.iter().map(|answer| Stored::parse(answer)).collect::<Option<_>>();
    outcomes.ok_or_else(|| Kind::Refused.error("database: hold_messages gave an unknown answer"))
}

/// When this returns, what it did has committed.
pub fn hold(store: &Store, message: &NewMessage, challenge: Option<&NewChallenge>, most_held: usize) -> Result<Stored> {
    let (sender, content, written) = (message.sender, message.content, challenge.map(|c| &c.written));
    let (identity, envelope) = (sender.identity(), message.envelope);
    let mut details = json!({
        "who": identity,
        "given_sender": sender.as_str(),
        "held_for": json_list(message.recipients.iter().map(String::as_str)),
        "needs_utf8": envelope.smtputf8,
        "trace_fields": message.trace,
        "mta_id": envelope.queue_id,
        "decoded_subject": message.subject,
        "why": message.reason.name(),
        "most_held": limit(most_held).map(|most| most.min(i64::MAX as usize)),
        "unseen": message.unseen,
        "resend": challenge.is_some_and(|c| c.resend),
        "new_ref": written.map(|w| &w.challenge.reference),
        "challenged_as": written.map(|w| &w.challenge.recipient),
        "sender_domain": sender.domain(),
        "challenge_from": written.map(|w| &w.from),
        "typed_sender": envelope.sender.typed(),
        "other_identity": Some(&*envelope.sender.identity()).filter(|other| *other != &*identity),
        "by_way_of": message.route,
        "its_id": message.message_id,
        "why_held": message.facts,
        "dsn_parameters": envelope.dsn.to_json(),
        "verified": challenge.is_some_and(|c| c.is_verified),
        "kept_seconds": challenge.map(|c| c.time_to_live.as_secs_f64()),
        "template_hash": written.map(|w| &w.template_hash),
        "its_mailboxes": message.mailboxes,
    });
    without_nul_anywhere(&mut details);
    let holding = Holding {
        details: details.to_string(),
        content: (content.len() <= PIECE).then(|| content.into()),
        challenge: written.map(|w| w.message[..].into()),
    };
    match content.len() {
        size if size <= LARGEST_IN_BATCH => {
            store.batchers.holds.send(holding, |all| hold_all(&mut store.connect()?, all))
        }
        size if size <= PIECE => Ok(hold_all(&mut store.connect()?, &[holding])?[0]),
        _ => hold_in_pieces(&mut store.connect()?, holding, content),
    }
}

fn hold_in_pieces(db: &mut Db, holding: Holding, content: &[u8]) -> Result<Stored> {
    db.transaction(|db| {
        for piece in content.chunks(PIECE) {
            db.execute("INSERT INTO stash_pieces (bytes) VALUES ($1)", args![piece])?;
        }
        // The server has just shown that it is alive, and writing takes time: allow for 8 MiB a second.
        db.patience = db.patience.map(|patience| patience + Duration::from_secs((content.len() >> 23) as u64));
        let outcome = hold_all(db, &[holding])?[0];
        db.script("DELETE FROM stash_pieces").map(|()| outcome)
    })
}

/// How many of the sender's messages `hold_message` counts when it is to hold another for this reason.
pub fn count_against_limit(db: &mut Db, identity: &str, reason: HoldReason) -> Result<usize> {
    db.value("SELECT count_held($1, $2)", args![identity, reason.name()]).map(|count: i64| count as usize)
}
