//! Writing a `DKIM-Signature` field (RFC 6376, section 5).

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use openssl::error::ErrorStack;

use super::body::{BodyForm, Canonical};
use super::private_key::PrivateKey;
use super::{FIELD, header};
use crate::mail::Headers;

/// What a reader is shown, and what steers a reply or the decoding of the body. Each is signed once more than it
/// appears, so that none can be added. Fields that MTAs and milters add or remove on the way must not be here.
const SIGNED: [&str; 15] = [
    "from",
    "sender",
    "reply-to",
    "to",
    "cc",
    "subject",
    "date",
    "message-id",
    "in-reply-to",
    "references",
    "auto-submitted",
    "mime-version",
    "content-type",
    "content-transfer-encoding",
    "content-disposition",
];
/// Relaxed, since MTAs fold lines anew.
const FORM: BodyForm = BodyForm { canonical: Canonical::Relaxed, limit: None };
const FOLD: &str = "\r\n\t";
const LINE: usize = 68;

pub struct SigningKey {
    /// Canonical, like the selector.
    pub domain: String,
    pub selector: String,
    pub private: PrivateKey,
}

impl SigningKey {
    /// Where verifiers look for the public key.
    pub fn record_name(&self) -> String {
        format!("{}._domainkey.{}", self.selector, self.domain)
    }

    /// The whole field, with its CRLF.
    pub fn field(&self, headers: &Headers, body: &[u8], time: i64) -> Result<String, ErrorStack> {
        let names: Vec<_> = SIGNED.iter().flat_map(|&name| vec![name; headers.all(name).count() + 1]).collect();
        let body_hash = FORM.hash(body).map(|hash| STANDARD.encode(hash.digest)).unwrap_or_default();
        let tags = [
            format!(" v=1; a={}; c={form}/{form};", self.private.algorithm, form = FORM.canonical),
            format!("d={}; s={}; t={time};", self.domain, self.selector),
            format!("h={};", folded(names.join(":").split_inclusive(':'))),
            format!("bh={body_hash};"),
            "b=".into(),
        ]
        .join(FOLD);
        let digest = header::digest(FORM.canonical, names, headers.iter(), (FIELD.as_bytes(), tags.as_bytes()));
        let value = STANDARD.encode(self.private.sign(&digest)?);
        Ok(format!("{FIELD}:{tags}{}\r\n", folded(value.split_inclusive(|_| true))))
    }
}

/// Joins the pieces, and breaks lines only between them.
fn folded<'a>(pieces: impl Iterator<Item = &'a str>) -> String {
    let (mut text, mut column) = (String::new(), 0);
    for piece in pieces {
        if column + piece.len() > LINE {
            text.push_str(FOLD);
            column = 0;
        }
        text.push_str(piece);
        column += piece.len();
    }
    text
}
