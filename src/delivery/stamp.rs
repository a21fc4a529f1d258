//! The header field that proves to any of our daemons that a message is ours.
//!
//! It holds a random flight number and a hash of that with the envelope. The number is good only while
//! the transaction that is sending the message lasts, so a stamp copied from delivered mail is worthless.

use crate::base::error::Result;
use crate::base::key::Key;
use crate::mail::{Address, Envelope, Headers};
use crate::store::{Store, outbox};

pub const FIELD: &str = "X-Postconfirm-Stamp";

/// The NULs keep this apart from the text of any challenge token.
fn signed_text<'a>(flight: i64, sender: &str, recipients: impl Iterator<Item = &'a str>) -> String {
    let mut recipients: Vec<_> = recipients.map(|to| Address::new(to).folded().to_owned()).collect();
    recipients.sort();
    recipients.dedup();
    format!("stamp\0{flight}\0{}\0{}", Address::new(sender).folded(), recipients.join("\0"))
}

pub fn field(key: &Key, flight: i64, sender: &str, recipients: Vec<&str>) -> String {
    format!("{FIELD}: {flight:x}.{}\r\n", key.hash(&signed_text(flight, sender, recipients.into_iter())))
}

/// Ours is the topmost, since we put it on last.
pub fn is_on(envelope: &Envelope, headers: &Headers, key: &Key, store: &Store) -> Result<bool> {
    let flight = headers.first(FIELD).and_then(|value| {
        let (flight, hash) = str::from_utf8(value).ok()?.split_once('.')?;
        let flight = u64::from_str_radix(flight, 16).ok()?.cast_signed();
        let recipients: Vec<_> = envelope.recipients.iter().map(Address::typed).collect();
        let text = signed_text(flight, &envelope.sender.typed(), recipients.iter().map(String::as_str));
        key.verify(&text, hash).then_some(flight)
    });
    flight.map_or(Ok(false), |flight| outbox::is_in_flight(&mut store.connect()?, flight))
}
