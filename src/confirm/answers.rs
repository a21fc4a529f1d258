//! Under `pass_replies`: knowing an answer to mail that one of our users sent.
//!
//! A hash is kept of the user, the Message-ID and each domain that the mail went to, and one with no domain for the
//! null sender. So the table tells nobody who wrote to whom.

use super::Confirm;
use super::recipient_rules::key;
use crate::base::error::Result;
use crate::logging::Line;
use crate::mail::{Address, Envelope, Headers, domain};
use crate::store::sent_ids;

const MOST_IDS: usize = 20;
/// A bounce quotes the header that it returns within this many bytes.
const BOUNCE_START: usize = 64 << 10;

fn hashed_text(user: &str, message_id: &str, domain: &str) -> String {
    format!("sent\0{user}\0{message_id}\0{}", domain::canonical(domain).unwrap_or(domain.into()))
}

/// The ids of the messages that this one refers to. `bounce` is the body of mail from the null sender, since most
/// bounces name the message only there.
pub fn ids_referred_to(headers: &Headers, bounce: &[u8]) -> Vec<String> {
    let mut quoted = Headers::default();
    let mut lines = bounce[..bounce.len().min(BOUNCE_START)].split(|&byte| byte == b'\n').peekable();
    let mut values = Vec::new();
    while let Some(line) = lines.next() {
        if let Some((_, value)) =
            line.split_at_checked(11).filter(|(name, _)| name.eq_ignore_ascii_case(b"Message-ID:"))
        {
            let is_folded = value.trim_ascii().is_empty();
            values.extend_from_slice(lines.next_if(|_| is_folded).unwrap_or(value).trim_ascii());
        }
    }
    quoted.push(b"References", &values);
    let ids = headers.message_ids("In-Reply-To").into_iter().chain(quoted.message_ids("References"));
    ids.chain(headers.message_ids("References").into_iter().rev()).take(MOST_IDS).map(String::from).collect()
}

impl Confirm {
    /// For a message that is going out. Failure here costs an answer its pass, and must not cost the message.
    pub fn note_sent(&self, envelope: &Envelope, headers: &Headers) {
        if envelope.login.is_none() || !self.settings.profiles.all.iter().any(|profile| profile.pass_replies) {
            return;
        }
        if let Err(error) = self.store_sent(envelope, headers) {
            Line::about(&envelope.queue_id)
                .field("event", "pass_replies")
                .text("detail", &error.to_string())
                .log(log::Level::Warn);
        }
    }

    fn store_sent(&self, envelope: &Envelope, headers: &Headers) -> Result<()> {
        let user = self.recipients.protected_as(&Address::new(&*envelope.sender.identity()))?;
        let user = user.filter(|user| self.profile(user).pass_replies);
        let Some((user, id)) = user.zip(headers.message_ids("Message-ID").into_iter().next()) else { return Ok(()) };
        let domains = envelope.recipients.iter().map(Address::domain).chain([""]);
        let hashes: Vec<_> = domains.map(|domain| self.key.hash(&hashed_text(&key(&user), id, domain))).collect();
        sent_ids::add(&mut self.store.connect()?, hashes.iter().map(String::as_str).collect())
    }

    /// Whether the user sent one of these messages to one of these domains. The empty one stands for the null sender.
    pub fn has_written(&self, user: &str, ids: &[String], domains: &[&str]) -> Result<bool> {
        let mut hashes = Vec::new();
        for name in self.recipients.names(user) {
            for (id, domain) in ids.iter().flat_map(|id| domains.iter().map(move |domain| (id, domain))) {
                hashes.extend(self.key.hashes(&hashed_text(&name, id, domain)).collect::<Vec<_>>());
            }
        }
        Ok(!hashes.is_empty()
            && sent_ids::has_any(&mut self.store.connect()?, hashes.iter().map(String::as_str).collect())?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn a_returned_id_is_found_however_the_bounce_quotes_it() {
        let mut rng = Rng::new(14);
        for _ in 0..500 {
            let noise = rng.text(&["a", "<b@c>", "\r\n", "X-Message-ID: <d@e>\r\n", "é", ":"], 8);
            let (name, gap) = (rng.pick(&["Message-ID", "Message-Id", "message-id"]), rng.pick(&[" ", "", "\r\n\t"]));
            let bounce = format!("{noise}\r\n{name}:{gap}<id@example.org>\r\n{noise}");
            assert_eq!(ids_referred_to(&Headers::default(), bounce.as_bytes()), ["<id@example.org>"], "{bounce:?}");
            assert!(ids_referred_to(&Headers::default(), &rng.damage(bounce.as_bytes())).len() <= MOST_IDS);
        }
    }
}
