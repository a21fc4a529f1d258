//! Putting a message into `stash`, by way of the function `hold_message`.

use std::time::Duration;

use super::challenges::Written;
use super::senders::State;
use super::stash::{HoldReason, PIECE};
use super::values::{json_list, limit};
use super::{Argument, Db, Store, args};
use crate::base::error::{Kind, Result};
use crate::base::named::Named;
use crate::mail::{Address, Envelope};

const LARGEST_IN_CONVOY: usize = 32 << 10;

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

/// One call of `hold_message`.
pub(super) struct Holding {
    identity: String,
    arguments: Vec<Argument>,
}

fn hold_all(db: &mut Db, holdings: &[Holding]) -> Result<Vec<Stored>> {
    // Every statement takes its senders' locks in the same order.
    let mut order: Vec<_> = (0..holdings.len()).collect();
    order.sort_by_key(|&place| &holdings[place].identity);
    let (mut calls, mut arguments) = (Vec::new(), Vec::new());
    for &place in &order {
        let numbers = (arguments.len() + 1..).take(holdings[place].arguments.len()).map(|number| format!("${number}"));
        calls.push(format!("hold_message({})", numbers.collect::<Vec<_>>().join(",")));
        arguments.extend_from_slice(&holdings[place].arguments);
    }
    let row = db.row(&format!("SELECT {}", calls.join(",")), arguments)?;
    let outcome = |place| Stored::parse(row.get(order.iter().position(|&other| other == place)?));
    let outcomes = (0..holdings.len()).map(outcome).collect::<Option<_>>();
    outcomes.ok_or_else(|| Kind::Refused.error("database: hold_message gave an unknown answer"))
}

/// When this returns, what it did has committed.
pub fn hold(store: &Store, message: &NewMessage, challenge: Option<&NewChallenge>, most_held: usize) -> Result<Stored> {
    let (sender, content, written) = (message.sender, message.content, challenge.map(|c| &c.written));
    let identity = sender.identity().into_owned();
    let arguments = args![
        &identity,
        sender.as_str(),
        &json_list(message.recipients.iter().map(String::as_str)),
        (content.len() <= PIECE).then_some(content),
        message.envelope.smtputf8,
        message.trace,
        &message.envelope.queue_id,
        message.subject,
        message.reason.name(),
        limit(most_held),
        message.unseen,
        challenge.is_some_and(|c| c.resend),
        written.map(|w| &w.challenge.reference),
        written.map(|w| &w.challenge.recipient),
        sender.domain(),
        written.map(|w| &w.from),
        written.map(|w| &w.message[..]),
        &message.envelope.sender.typed(),
        Some(&*message.envelope.sender.identity()).filter(|other| *other != identity),
        message.route,
        message.message_id,
        message.facts,
        message.envelope.dsn.to_json().as_ref(),
        challenge.is_some_and(|c| c.is_verified),
        challenge.map(|c| c.time_to_live),
        written.map(|w| &w.template_hash),
        message.mailboxes.clone(),
    ];
    let holding = Holding { identity, arguments };
    match content.len() {
        size if size <= LARGEST_IN_CONVOY => {
            store.convoys.holds.send(holding, |all| hold_all(&mut store.connect()?, all))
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
