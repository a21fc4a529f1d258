//! Putting a message into `stash`, by way of the function `hold_mail`.
//!
//! What is stored with a message depends on its sender: whether they have a challenge pending, for example. That can be
//! read safely only under the sender's lock. So the caller says what it expects to be found, and the function stores
//! the message only if it finds just that. Otherwise the caller plans anew. A new sender takes one statement this way.

use std::borrow::Cow;
use std::time::Duration;

use super::challenges::Written;
use super::senders::State;
use super::stash::PIECE;
use super::values::{json_list, limit};
use super::{Db, Store, args};
use crate::base::error::{Kind, Result};
use crate::base::json::Object;
use crate::base::named::{Named, named};
use crate::mail::{Address, Envelope, identity};
use crate::reason::HoldReason;

const LARGEST_IN_BATCH: usize = 32 << 10;
/// Each further plan is needed only when someone else has changed the sender's state meanwhile.
const MOST_PLANS: usize = 8;

named! {
    pub enum Finding {
        /// Their own address is settled, or in `never_allow`.
        HasRule = "has_rule",
        Pending = "confirm",
        Expired = "expired",
        /// They have as many messages held as they may.
        Full = "full",
        /// Their last challenge can still be answered. Some of their mail is held, and none has been released since.
        Asked = "asked",
        /// These three are looked for only when the message has a route.
        KnowsRoute = "knows_route",
        Muted = "muted",
        AskedAboutARouteToday = "asked_about_a_route_today",
    }
}

/// What the database knows of a sender. For a new one it is nothing.
#[derive(Default, PartialEq, Eq)]
pub struct Findings(String);

impl Findings {
    pub fn has(&self, finding: Finding) -> bool {
        self.0.split(' ').any(|name| name == finding.name())
    }

    /// The state of a sender who has no rule.
    pub fn state(&self) -> State {
        match () {
            _ if self.has(Finding::Pending) => State::Confirm,
            _ if self.has(Finding::Expired) => State::Expired,
            _ => State::Unknown,
        }
    }
}

pub struct NewMessage<'a> {
    pub envelope: &'a Envelope,
    /// The one of `copies` that gives the message its sender, reason and route.
    pub leading: &'a NewCopy<'a>,
    pub copies: &'a [NewCopy<'a>],
    /// The identities of everyone whom the message is from, and the key of its list.
    pub people: Vec<Cow<'a, str>>,
    pub content: &'a [u8],
    /// Header fields of ours, to go on top at release.
    pub trace: &'a str,
    pub message_id: Option<&'a str>,
    pub subject: &'a str,
    pub evidence: Option<&'a str>,
    /// What `stash show` says of it, as JSON.
    pub facts: &'a str,
    /// What judging it again needs, as JSON.
    pub stored_facts: &'a str,
    pub limits: Limits,
}

pub struct NewCopy<'a> {
    pub recipient: &'a Address,
    /// The names of the mailbox that the recipient stands for, with its own first.
    pub names: Vec<String>,
    pub is_protected: bool,
    /// Whom it is held under: the envelope sender or an author.
    pub sender: &'a Address,
    /// Set when vouching for this route could let it pass.
    pub route: Option<&'a str>,
    pub reason: HoldReason,
}

/// What the findings `Full` and `Asked` are measured by.
pub struct Limits {
    pub most_held: usize,
    /// Only mail that is held for these reasons counts towards `most_held`.
    pub counted_reasons: Vec<&'static str>,
    pub time_to_live: Duration,
}

#[derive(Clone, Copy)]
pub struct NewChallenge<'a> {
    pub written: &'a Written,
    /// The sender has one that can still be answered.
    pub is_repeat: bool,
    pub is_verified: bool,
    pub makes_pending: bool,
}

/// What to do, given some findings. Either way, `hold` returns the value.
pub enum Plan<'a, T> {
    Store(Option<NewChallenge<'a>>, T),
    StoreNothing(T),
}

pub(super) struct Request {
    /// The sender's identity without its tag.
    person: String,
    /// The SQL type `new_message`, as JSON.
    details: String,
    /// None when it is in `stash_pieces`.
    content: Option<Vec<u8>>,
    challenge: Option<Vec<u8>>,
}

/// When this returns, what it did has committed.
pub fn hold<'a, T>(store: &Store, message: &NewMessage, plan: impl Fn(&Findings) -> Plan<'a, T>) -> Result<T> {
    match message.content.len() {
        size if size <= LARGEST_IN_BATCH => follow_plans(message, plan, |request| {
            store.batchers.holds.send(request, |all| send_all(&mut store.connect()?, all))
        }),
        size if size <= PIECE => follow_plans(message, plan, |request| send_one(&mut store.connect()?, request)),
        size => store.connect()?.transaction(|db| {
            for piece in message.content.chunks(PIECE) {
                db.execute("INSERT INTO stash_pieces (bytes) VALUES ($1)", args![piece])?;
            }
            // The server has just shown that it is alive, and writing takes time: allow for 8 MiB a second.
            db.patience = db.patience.map(|patience| patience + Duration::from_secs((size >> 23) as u64));
            let result = follow_plans(message, plan, |request| send_one(db, request))?;
            db.script("DELETE FROM stash_pieces").map(|()| result)
        }),
    }
}

fn follow_plans<'a, T>(
    message: &NewMessage,
    plan: impl Fn(&Findings) -> Plan<'a, T>,
    mut send: impl FnMut(Request) -> Result<Findings>,
) -> Result<T> {
    let mut expected = Findings::default();
    for _ in 0..MOST_PLANS {
        let (challenge, result) = match plan(&expected) {
            Plan::Store(challenge, result) => (challenge, result),
            Plan::StoreNothing(result) => return Ok(result),
        };
        let found = send(request(message, challenge, &expected))?;
        if found == expected {
            return Ok(result);
        }
        expected = found;
    }
    Err(Kind::Unavailable.error("the sender's state is changing"))
}

fn request(message: &NewMessage, challenge: Option<NewChallenge>, expected: &Findings) -> Request {
    let NewMessage { envelope, leading, content, limits, .. } = message;
    let sender = leading.sender.identity();
    let person = identity::without_tag(&sender).into_owned();
    let recipients: Vec<_> = message.copies.iter().map(|copy| copy.recipient.typed()).collect();
    let copies = message.copies.iter().zip(&recipients).zip(1..);
    let copies = copies.map(|((copy, recipient), place)| copy_as_json(copy, recipient, place, &message.people));
    let other_sender = Some(envelope.sender.identity()).filter(|other| *other != sender);
    let mut details = Object::with_room(2048);
    details
        .text("sender", &*sender)
        .text("person", &*person)
        .text("envelope_sender", &*envelope.sender.typed())
        .text("other_sender", other_sender.as_deref())
        .text("recipients", &*json_list(recipients.iter().map(String::as_str)))
        .value("smtputf8", Some(envelope.smtputf8))
        .text("dsn", envelope.dsn.to_json().as_deref())
        .text("trace", message.trace)
        .text("queue_id", &*envelope.queue_id)
        .text("message_id", message.message_id)
        .text("subject", message.subject)
        .text("reason", leading.reason.name())
        .text("route", leading.route)
        .text("evidence", message.evidence)
        .text("facts", message.facts)
        .text("stored_facts", message.stored_facts)
        .objects("copies", copies)
        .text("expected_findings", &*expected.0)
        .value("most_held", limit(limits.most_held).map(|most| most.min(i64::MAX as usize)))
        .text("counted_reasons", &*limits.counted_reasons.join(" "))
        .value("kept_seconds", Some(limits.time_to_live.as_secs_f64()));
    if let Some(NewChallenge { written, is_repeat, is_verified, makes_pending }) = challenge {
        details
            .text("challenge_ref", &*written.challenge.reference)
            .text("challenge_from", &*written.from)
            .text("challenge_to", &*written.challenge.sender)
            .text("challenge_domain", leading.sender.domain())
            .text("challenge_recipient", &*written.challenge.recipient)
            .text("challenge_template", &*written.template_hash)
            .value("is_repeat", Some(is_repeat))
            .value("is_verified", Some(is_verified))
            .value("makes_pending", Some(makes_pending));
    }
    Request {
        person,
        details: details.finish(),
        content: (content.len() <= PIECE).then(|| content.to_vec()),
        challenge: challenge.map(|challenge| challenge.written.message.clone()),
    }
}

/// As the SQL type `new_copy`.
fn copy_as_json(copy: &NewCopy, recipient: &str, place: i32, people: &[Cow<str>]) -> Object {
    let sender = copy.sender.identity();
    let person = identity::without_tag(&sender);
    let others = people.iter().map(|other| identity::without_tag(other)).filter(|other| *other != person);
    let mut object = Object::with_room(512);
    object
        .value("place", Some(place))
        .text("recipient", recipient)
        .text("mailbox", copy.names.first().map(String::as_str))
        .texts("names", copy.names.iter())
        .value("is_protected", Some(copy.is_protected))
        .text("sender", &*sender)
        .text("person", &*person)
        .texts("other_people", others)
        .text("route", copy.route)
        .text("reason", copy.reason.name())
        .value("is_refused", Some(copy.reason.is_refused_on_arrival()));
    object
}

fn send_one(db: &mut Db, request: Request) -> Result<Findings> {
    Ok(send_round(db, &[&request])?.remove(0))
}

/// Returns what was found for each request. One person's second message goes into a second round, so that it meets
/// the rows of their first.
fn send_all(db: &mut Db, requests: &[Request]) -> Result<Vec<Findings>> {
    let round_of =
        |place: usize| requests[..place].iter().filter(|other| other.person == requests[place].person).count();
    let rounds: Vec<_> = (0..requests.len()).map(round_of).collect();
    let last_round = rounds.iter().copied().max().unwrap_or(0);
    let send_rounds = |db: &mut Db| {
        let mut found = Vec::new();
        for round in 0..=last_round {
            let members = requests.iter().zip(&rounds).filter(|(_, its_round)| **its_round == round);
            found.push(send_round(db, &members.map(|(request, _)| request).collect::<Vec<_>>())?.into_iter());
        }
        Ok(rounds.iter().filter_map(|&round| found[round].next()).collect())
    };
    if last_round == 0 { send_rounds(db) } else { db.transaction(send_rounds) }
}

/// No two of the requests are from one person.
fn send_round(db: &mut Db, requests: &[&Request]) -> Result<Vec<Findings>> {
    let details: Vec<_> = requests.iter().map(|request| request.details.as_str()).collect();
    // Every statement takes its senders' locks in the same order.
    let mut people: Vec<_> = requests.iter().map(|request| request.person.as_str()).collect();
    people.sort_unstable();
    let arguments = args![
        &["[", &details.join(","), "]"].concat(),
        people,
        Vec::from_iter(requests.iter().map(|request| request.content.as_deref())),
        Vec::from_iter(requests.iter().map(|request| request.challenge.as_deref())),
    ];
    let found: Vec<String> = db.value("SELECT hold_mail($1::json, $2, $3, $4)", arguments)?;
    Ok(found.into_iter().map(Findings).collect())
}

/// What `hold` would find, if it ran now.
pub fn findings(db: &mut Db, copy: &NewCopy, limits: &Limits) -> Result<Findings> {
    let arguments = args![
        &*copy.sender.identity(),
        copy.route,
        limit(limits.most_held),
        limits.counted_reasons.clone(),
        limits.time_to_live
    ];
    db.value("SELECT sender_findings($1, $2, $3, $4, $5)", arguments).map(Findings)
}
