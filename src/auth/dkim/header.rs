//! The hash of the signed header fields (RFC 6376, sections 3.4, 3.7 and 5.4.2).

use openssl::sha::Sha256;

use super::body::Canonical;
use super::signature::Signature;
use super::tags::words;
use crate::mail::Field;

impl Signature {
    pub fn header_digest(&self, fields: &[Field]) -> [u8; 32] {
        let others = fields.iter().copied().filter(|field| field.raw != self.raw_field);
        digest(self.header_form, words(&self.signed_names), others, (&self.blank_field.0, &self.blank_field.1))
    }

    pub fn times_signed(&self, name: &str) -> usize {
        words(&self.signed_names).filter(|signed| signed.eq_ignore_ascii_case(name)).count()
    }

    /// Fields are signed from the bottom and shown from the top, so an added From would borrow the signature.
    pub fn covers_every_from(&self, fields: &[Field]) -> bool {
        self.covers_every("From", fields)
    }

    /// Whether From and any Subject are signed, and no field that a reader is shown comes twice (RFC 6376, section
    /// 8.15). To, Cc and Date may be unsigned, since large providers leave them so.
    pub fn covers_what_is_shown(&self, fields: &[Field]) -> bool {
        let is_single = |name: &&str| fields.iter().filter(|field| field.is(name)).count() <= 1;
        ["From", "Subject", "To", "Cc", "Date"].iter().all(is_single)
            && self.covers_every("From", fields)
            && self.covers_every("Subject", fields)
    }

    fn covers_every(&self, name: &str, fields: &[Field]) -> bool {
        fields.iter().filter(|field| field.is(name)).count() <= self.times_signed(name)
    }
}

/// `blank` is the name and value of the signature's own field, with `b=` empty.
pub fn digest<'a>(
    form: Canonical,
    names: impl IntoIterator<Item = &'a str>,
    fields: impl Iterator<Item = Field<'a>>,
    blank: (&[u8], &[u8]),
) -> [u8; 32] {
    let mut unused: Vec<_> = fields.collect();
    let mut text = Vec::with_capacity(2048);
    for name in names {
        if let Some(lowest) = unused.iter().rposition(|field| field.is(name)) {
            let field = unused.remove(lowest);
            append(&mut text, form, field.name, field.value);
            text.extend_from_slice(b"\r\n");
        }
    }
    append(&mut text, form, blank.0, blank.1);
    // Unlike the one-call `sha256`, this does not make OpenSSL 3 look the algorithm up each time.
    let mut hasher = Sha256::new();
    hasher.update(&text);
    hasher.finish()
}

/// Adds a field in its canonical form, without a line end.
pub fn append(text: &mut Vec<u8>, form: Canonical, name: &[u8], value: &[u8]) {
    if form == Canonical::Simple {
        return [name, b":", value].iter().for_each(|part| text.extend_from_slice(part));
    }
    text.extend(name.trim_ascii_end().iter().map(u8::to_ascii_lowercase));
    text.push(b':');
    let (start, mut rest, mut after_space) = (text.len(), value, false);
    while let [byte, after @ ..] = rest {
        rest = after;
        match (byte, after) {
            (b'\r', [b'\n', unfolded @ ..]) => rest = unfolded,
            (b' ' | b'\t', _) => after_space = true,
            _ => {
                if std::mem::take(&mut after_space) && text.len() > start {
                    text.push(b' ');
                }
                text.push(*byte);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::auth::testing::signed;
    use crate::mail::split_message;

    #[test]
    fn from_and_subject_must_be_signed_and_no_shown_field_may_come_twice() {
        let covers = |added: &str, subject: &str| {
            let message = added.to_owned() + &signed("a.test", &format!("From: al@a.test\r\n{subject}\r\n"));
            let (headers, _) = split_message(message.as_bytes());
            let fields: Vec<_> = headers.iter().collect();
            let signature = fields.iter().find(|field| field.is("DKIM-Signature")).unwrap();
            Signature::parse(*signature, 0).unwrap().covers_what_is_shown(&fields)
        };
        for name in ["X-Note", "from", "SUBJECT", "To", "Cc", "Date"] {
            let field = format!("{name}: x\r\n");
            assert_eq!(covers(&field, "Subject: lunch\r\n"), !["from", "SUBJECT"].contains(&name), "{name}");
            assert_eq!(covers(&field.repeat(2), "Subject: lunch\r\n"), name == "X-Note", "{name}");
        }
        assert!(covers("", ""));
    }
}
