//! The header field that proves to any of our daemons that a message is ours.
//!
//! It holds a random delivery id and a hash of that with the envelope. The id is good only while
//! the transaction that is sending the message lasts, so a stamp copied from delivered mail is worthless.

use crate::base::error::Result;
use crate::base::key::Key;
use crate::mail::{Address, Envelope, Headers};
use crate::store::{Store, outbox};

pub const FIELD: &str = "X-Postconfirm-Stamp";

/// The NULs keep this apart from the text of any challenge token.
fn signed_text<'a>(delivery_id: i64, sender: &str, recipients: impl Iterator<Item = &'a str>) -> String {
    let mut recipients: Vec<_> = recipients.map(|to| Address::new(to).folded().to_owned()).collect();
    recipients.sort();
    recipients.dedup();
    format!("stamp\0{delivery_id}\0{}\0{}", Address::new(sender).folded(), recipients.join("\0"))
}

pub fn field(key: &Key, delivery_id: i64, sender: &str, recipients: Vec<&str>) -> String {
    format!("{FIELD}: {delivery_id:x}.{}\r\n", key.hash(&signed_text(delivery_id, sender, recipients.into_iter())))
}

/// Ours is the topmost, since we put it on last.
pub fn is_on(envelope: &Envelope, headers: &Headers, key: &Key, store: &Store) -> Result<bool> {
    let delivery_id = headers.first(FIELD).and_then(|value| {
        let (delivery_id, hash) = str::from_utf8(value).ok()?.split_once('.')?;
        let delivery_id = u64::from_str_radix(delivery_id, 16).ok()?.cast_signed();
        let recipients: Vec<_> = envelope.recipients.iter().map(Address::typed).collect();
        let text = signed_text(delivery_id, &envelope.sender.typed(), recipients.iter().map(String::as_str));
        key.verify(&text, hash).then_some(delivery_id)
    });
    delivery_id.map_or(Ok(false), |delivery_id| outbox::is_being_sent(&mut store.connect()?, delivery_id))
}
