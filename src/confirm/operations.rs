//! What operators do to the rules about senders, lists and recipients.
//!
//! After a change to a rule about senders, the caller has `HeldMail` judge their mail again in the same transaction.

use serde_json::json;

use super::{SenderPatterns, recipient_key};
use crate::base::error::{Kind, Result};
use crate::base::named::Named;
use crate::base::pattern::Pattern;
use crate::config::Limits;
use crate::mail::{Address, list_id};
use crate::store::list_rules::{self, ListMail};
use crate::store::recipients::{self, Action};
use crate::store::senders::{self, Entry, OPERATOR, State, Table};
use crate::store::stash::{self, Filter};
use crate::store::{Db, Page, Record, challenges, collect, history, list_sources, owners, routes, scoped_rules};

/// The width of the columns that hold patterns.
const LONGEST_STORED: usize = 255;

/// What a rule is about.
pub enum Subject {
    Address(Address),
    Pattern(String),
}

impl Subject {
    pub fn new(text: &str, is_pattern: bool, limits: &Limits) -> Result<Subject> {
        let checked = match is_pattern {
            false => Address::written(text).and_then(|address| match address.as_wildcard() {
                Some(pattern) => Err(format!("'{text}' would match nobody; as a pattern it is: --pattern '{pattern}'")),
                None => Ok(Subject::Address(address)),
            }),
            true if text.chars().count() > LONGEST_STORED => {
                Err(format!("a pattern can have {LONGEST_STORED} characters at most"))
            }
            true if text.is_empty() || text.contains('\0') => Err("a pattern cannot be empty or hold NUL".into()),
            true => Pattern::new(text, limits.pattern_size)
                .map(|_| Subject::Pattern(text.into()))
                .map_err(|cause| format!("'{text}' is not a valid pattern: {cause}")),
        };
        checked.map_err(|cause| Kind::Data.error(cause))
    }

    /// For looking up: mail can come from an address that no rule may name.
    pub fn to_show(text: &str, is_pattern: bool, limits: &Limits) -> Result<Subject> {
        let address = Address::written(text).ok().filter(|_| !is_pattern);
        address.map_or_else(|| Subject::new(text, is_pattern, limits), |address| Ok(Subject::Address(address)))
    }

    pub fn is_pattern(&self) -> bool {
        matches!(self, Subject::Pattern(_))
    }

    pub fn sender_key(&self) -> String {
        match self {
            Subject::Address(address) => address.identity().into_owned(),
            Subject::Pattern(pattern) => pattern.clone(),
        }
    }

    pub fn recipient_key(&self) -> &str {
        match self {
            Subject::Address(address) => address.folded(),
            Subject::Pattern(pattern) => pattern,
        }
    }
}

pub fn set_sender(db: &mut Db, subject: &Subject, state: State, limits: &Limits) -> Result<()> {
    let key = subject.sender_key();
    db.transaction(|db| {
        if subject.is_pattern() {
            senders::set_pattern(db, &key, state)?;
            let patterns = SenderPatterns::load(db, limits.pattern_size)?;
            if state != State::Accept {
                list_sources::drop_refused_members(db, None, |member| patterns.standing(member, &[]).is_refused())?;
            }
            return challenges::withdraw(db, None, |identity, is_about_route| {
                !is_about_route && patterns.standing(identity, &[]).state.is_settled()
            });
        }
        senders::lock(db, &key)?;
        senders::set(db, &key, state, OPERATOR)?;
        challenges::withdraw(db, Some(&key), |_, is_about_route| !is_about_route || state != State::Accept)
    })
}

/// Sets a rule for one recipient alone. With a route, the rule is only for mail that comes by it.
pub fn set_scoped_rule(
    db: &mut Db,
    (subject, route): (&Subject, Option<&str>),
    recipient: &Address,
    state: State,
    source: &str,
) -> Result<()> {
    let entry = scoped_rules::Entry {
        recipient: recipient_key(recipient.as_str()),
        sender: subject.sender_key(),
        is_pattern: subject.is_pattern(),
        route: route.map(String::from),
        state,
        source: source.into(),
    };
    db.transaction(|db| senders::lock(db, &entry.sender).and_then(|()| scoped_rules::set(db, &entry)))
}

/// Returns the source of each row that went. The text need not be valid: other programs write this table too.
pub fn forget_scoped_rule(db: &mut Db, text: &str, is_pattern: bool, recipient: &Address) -> Result<Vec<String>> {
    let address = Address::however_written(text);
    let sender = if is_pattern { text.into() } else { address.identity() };
    let gone = scoped_rules::forget(db, recipient.folded(), &sender, is_pattern)?;
    if gone.is_empty() { Err(nothing_stored(&format!("{text} at {}", recipient.as_str()))) } else { Ok(gone) }
}

/// Returns the source of each row that went. The text need not be valid: other programs write these tables too.
pub fn forget_sender(db: &mut Db, text: &str, is_pattern: bool) -> Result<Vec<String>> {
    let address = Address::however_written(text);
    let mut gone = senders::forget(db, &if is_pattern { text.into() } else { address.identity() }, is_pattern)?;
    if !is_pattern {
        gone.extend(routes::forget(db, &address.identity(), None)?);
    }
    if gone.is_empty() { Err(nothing_stored(text)) } else { Ok(gone) }
}

/// Accepts a sender whose mail comes by way of this domain.
pub fn allow_route(db: &mut Db, sender: &Address, domain: &str, limits: &Limits) -> Result<()> {
    let identity = sender.identity();
    db.transaction(|db| {
        senders::lock(db, &identity)?;
        let standing = SenderPatterns::load(db, limits.pattern_size)?.look_up(db, &identity)?;
        // A sender who is accepted already keeps the row that says why.
        if standing.state != State::Accept {
            set_sender(db, &Subject::Address(sender.clone()), State::Accept, limits)?;
        }
        routes::add(db, &identity, domain, OPERATOR).map(drop)
    })
}

pub fn forget_route(db: &mut Db, sender: &Address, domain: &str) -> Result<()> {
    let gone = routes::forget(db, &sender.identity(), Some(domain))?;
    if gone.is_empty() { Err(nothing_stored(&format!("{} via {domain}", sender.as_str()))) } else { Ok(()) }
}

/// A list's id, from what an operator has typed.
pub fn list_id(text: &str) -> Result<String> {
    let cause = "give what its List-Id field has between < and >";
    list_id::read(text).ok_or_else(|| Kind::Data.error(format_args!("'{text}' is not a list's id; {cause}")))
}

/// For one recipient, or for the whole site.
pub fn set_list_rule(
    db: &mut Db,
    mail: &ListMail,
    recipient: Option<&Address>,
    state: State,
    source: &str,
) -> Result<()> {
    let recipient = recipient.map(|recipient| recipient_key(recipient.as_str()));
    let entry = list_rules::Entry { mail: mail.clone(), recipient, state, source: source.into() };
    db.transaction(|db| list_rules::set(db, &entry))
}

/// Without a route, the rules for all of the list's routes go. Returns how many went.
pub fn forget_list_rule(db: &mut Db, id: &str, route: Option<&str>, recipient: Option<&Address>) -> Result<u64> {
    let gone = list_rules::forget(db, id, route, recipient.map(Address::folded))?;
    let via = route.map(|route| format!(" via {route}")).unwrap_or_default();
    let at = recipient.map_or(" for the whole site".into(), |recipient| format!(" at {}", recipient.as_str()));
    if gone == 0 { Err(nothing_stored(&format!("the list {id}{via}{at}"))) } else { Ok(gone) }
}

pub fn never_allow(db: &mut Db, subject: &Subject, reason: Option<&str>, limits: &Limits) -> Result<()> {
    if subject.is_pattern() {
        return Err(Kind::Data.error("never_allow holds addresses only; a pattern set to discard has the same effect"));
    }
    senders::never_allow(db, &subject.sender_key(), reason)?;
    list_sources::drop_refused_members(db, Some(&subject.sender_key()), |_| true)?;
    if describe_sender(db, subject, limits)?["state"] == State::Accept.name() {
        log::warn!("{} is accepted, which comes first; use 'sender discard' to stop their mail", subject.sender_key());
    }
    Ok(())
}

/// A sender's state, the rule that gives it, their challenges, how many of their messages are held, and what became
/// of the others.
pub fn describe_sender(db: &mut Db, subject: &Subject, limits: &Limits) -> Result<Record> {
    let key = subject.sender_key();
    if subject.is_pattern() {
        let entry =
            senders::patterns(db)?.into_iter().filter(|entry| entry.sender == key).max_by_key(|entry| entry.state);
        let entry = entry.ok_or_else(|| nothing_stored(&key))?;
        return Ok(json!({"sender": key, "state": entry.state.name(), "rule": entry.to_string()}));
    }
    let rows = senders::rows(db, &key)?;
    let patterns = SenderPatterns::load(db, limits.pattern_size)?;
    let rule = patterns.deciding(&key, &rows);
    Ok(json!({
        "sender": key,
        "state": rule.map_or(State::Unknown, |entry| entry.state).name(),
        "rule": rule.map(Entry::to_string),
        "never_allow": rows.iter().find(|row| row.table == Table::NeverAllow).map(Entry::to_string),
        "routes": Some(routes::of(db, &key)?).filter(|routes| !routes.is_empty()),
        "scoped_rules": scoped_rules::of(db, &key)?,
        "challenges": challenges::history(db, &key)?,
        "confirmations": collect(|each| challenges::list_confirmations(db, Some(&key), Page::default(), each))?,
        "held": stash::count(db, &Filter::held_from(&key))?,
        "history": history::of_sender(db, &key)?,
    }))
}

pub fn set_recipient(db: &mut Db, subject: &Subject, action: Action) -> Result<()> {
    recipients::set(db, subject.recipient_key(), subject.is_pattern(), action)
}

/// In place of those that an operator has named before. Returns how many those were.
pub fn set_owners(db: &mut Db, subject: &Subject, named: &[Address]) -> Result<u64> {
    owners::set(db, subject.recipient_key(), subject.is_pattern(), named.iter().map(Address::folded).collect())
}

/// Returns the source of each row that went.
pub fn forget_recipient(db: &mut Db, text: &str, is_pattern: bool) -> Result<Vec<String>> {
    let address = Address::however_written(text);
    let gone = recipients::forget(db, if is_pattern { text } else { address.folded() }, is_pattern)?;
    if gone.is_empty() { Err(nothing_stored(text)) } else { Ok(gone) }
}

fn nothing_stored(text: &str) -> crate::base::error::Error {
    Kind::NotFound.error(format_args!("nothing is stored for {text}"))
}
