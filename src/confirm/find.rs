//! From what a caller tells the help desk to the sender and their mail.

use super::operations::{self, Subject};
use super::{challenge_mail, token};
use crate::base::error::Result;
use crate::config::Limits;
use crate::mail::{Address, spelling};
use crate::store::stash::{self, Filter};
use crate::store::{Db, Page, Record, challenges, collect, history, senders};

/// The senders to whom a reference, a challenge's subject, a queue id, a Message-ID or an address leads. Each record is
/// that of `describe_sender`, with their held `mail`. Where the text names a message, `history` is that message's alone.
pub fn senders_for(db: &mut Db, text: &str, limits: &Limits) -> Result<Vec<Record>> {
    let text = spelling::without_brackets(text.trim().trim_end_matches(['.', ':', ',']));
    let message_id = format!("<{text}>");
    let in_subject = token::find(text).pop().map(|token| token.reference);
    let reference = in_subject.as_deref().or(challenge_mail::reference_in(&message_id)).unwrap_or(text);
    let mut found = challenges::senders_mentioning(db, &reference.to_ascii_lowercase(), text)?;
    for id in stash::mentioning(db, text, &message_id)? {
        let Some(held) = stash::describe(db, id)? else { continue };
        found.extend(
            [&held["author"], &held["facts"]["sender"], &held["sender"]]
                .into_iter()
                .find_map(Record::as_str)
                .map(String::from),
        );
    }
    let story = if text.is_empty() { Vec::new() } else { history::mentioning(db, text, &message_id)? };
    found.extend(story.iter().filter_map(|change| change["held_under"].as_str().map(String::from)));
    if found.is_empty() && !reference.is_empty() {
        let pythons = senders::mentioning(db, reference)?.into_iter();
        found
            .extend(pythons.filter(|row| row.refs.iter().any(|other| other.trim() == reference)).map(|row| row.sender));
    }
    let is_guess = found.is_empty();
    found.extend(Address::written(text).ok().filter(|_| is_guess).map(|address| address.as_str().to_owned()));

    found.dedup();
    let mut records: Vec<Record> = Vec::new();
    for sender in found.into_iter().map(Address::new) {
        let filter = Filter { sender: Some(sender.clone()), ..Filter::default() };
        let mut record = operations::describe_sender(db, &Subject::Address(sender), limits)?;
        let mail = collect(|each| stash::list(db, &filter, Page::default(), each))?;
        let theirs: Vec<_> = story.iter().filter(|change| change["held_under"] == record["sender"]).cloned().collect();
        if !theirs.is_empty() {
            record["history"] = theirs.into();
        }
        let has_mail = !mail.is_empty() || !record["history"][0].is_null();
        let is_known = !is_guess || has_mail || !record["rule"].is_null() || !record["never_allow"].is_null();
        record["mail"] = mail.into();
        if is_known && records.iter().all(|other| other["sender"] != record["sender"]) {
            records.push(record);
        }
    }
    Ok(records)
}
