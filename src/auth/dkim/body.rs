//! The hash of a body that arrives in pieces (RFC 6376, sections 3.4.3 and 3.4.4).

use std::io::BufRead;
use std::mem::take;

use openssl::sha::Sha256;

use crate::base::named::named;

named! {
    /// How text is tidied before it is hashed.
    pub enum Canonical {
        Simple = "simple",
        Relaxed = "relaxed",
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BodyForm {
    pub canonical: Canonical,
    /// How many canonical bytes are signed, if not all.
    pub limit: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BodyHash {
    pub digest: [u8; 32],
    /// More than a line end follows the limit.
    pub partial: bool,
}

/// Takes a bare LF for CRLF, as the MTA does when it sends the message on.
#[derive(Clone)]
pub struct BodyHasher {
    pub form: BodyForm,
    hasher: Sha256,
    length: u64,
    // What is held back counts only if more text follows it.
    held_line_ends: u64,
    held_space: bool,
    held_cr: bool,
}

impl BodyHasher {
    pub fn new(form: BodyForm) -> BodyHasher {
        BodyHasher { form, hasher: Sha256::new(), length: 0, held_line_ends: 0, held_space: false, held_cr: false }
    }

    pub fn feed(&mut self, mut chunk: &[u8]) {
        while !chunk.is_empty() {
            let start = chunk;
            // This is the standard library's only public way to a fast search for a byte.
            let line = &start[..chunk.skip_until(b'\n').expect("reading from memory cannot fail")];
            let text = line.strip_suffix(b"\n").unwrap_or(line);
            let is_ended = text.len() < line.len();
            if take(&mut self.held_cr) && !text.is_empty() {
                self.add_text(b"\r");
            }
            self.held_cr = !is_ended && text.ends_with(b"\r");
            self.add_text(text.strip_suffix(b"\r").unwrap_or(text));
            if is_ended {
                self.held_space = false;
                self.held_line_ends += 1;
            }
        }
    }

    /// None when the body is shorter than the limit.
    pub fn finish(mut self) -> Option<BodyHash> {
        if self.held_cr {
            self.add_text(b"\r");
        }
        let partial = self.form.limit.is_some_and(|limit| self.length > limit);
        if self.length > 0 || self.form.canonical == Canonical::Simple {
            self.write(b"\r\n");
        }
        (self.length >= self.form.limit.unwrap_or(0)).then(|| BodyHash { digest: self.hasher.finish(), partial })
    }

    fn add_text(&mut self, text: &[u8]) {
        if self.form.canonical == Canonical::Simple || is_tidy(text) {
            return self.add_word(text);
        }
        for (index, word) in text.split(|&byte| is_space(byte)).enumerate() {
            self.held_space |= index > 0;
            self.add_word(word);
        }
    }

    fn add_word(&mut self, word: &[u8]) {
        if word.is_empty() {
            return;
        }
        for _ in 0..take(&mut self.held_line_ends) {
            self.write(b"\r\n");
        }
        if take(&mut self.held_space) {
            self.write(b" ");
        }
        self.write(word);
    }

    fn write(&mut self, bytes: &[u8]) {
        let room = self.form.limit.unwrap_or(u64::MAX).saturating_sub(self.length);
        self.hasher.update(&bytes[..room.min(bytes.len() as u64) as usize]);
        self.length += bytes.len() as u64;
    }
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t')
}

/// Whether the relaxed form leaves this text as it is. With no early exit, the loop compiles to vector code.
fn is_tidy(text: &[u8]) -> bool {
    let (Some(&first), Some(&last)) = (text.first(), text.last()) else { return true };
    let pairs = text.iter().zip(&text[1..]);
    let has_run = pairs.fold(false, |found, (&a, &b)| found | (a == b'\t') | ((a == b' ') & (b == b' ')));
    !(has_run || is_space(first) || is_space(last))
}

impl BodyForm {
    pub fn hash(self, body: &[u8]) -> Option<BodyHash> {
        let mut hasher = BodyHasher::new(self);
        hasher.feed(body);
        hasher.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    fn canonical_form(body: &str, canonical: Canonical) -> String {
        let mut text = body.replace("\r\n", "\n") + "\n";
        if canonical == Canonical::Relaxed {
            text = regex::Regex::new("[ \t]+").unwrap().replace_all(&text, " ").replace(" \n", "\n");
        }
        let text = text.trim_end_matches('\n').replace('\n', "\r\n");
        if text.is_empty() && canonical == Canonical::Relaxed { text } else { text + "\r\n" }
    }

    #[test]
    fn any_chunks_hash_like_the_whole_canonical_form() {
        let mut rng = Rng::new(64);
        for _ in 0..3000 {
            let body = rng.text(&["a", "b c", " ", "\t", "\r\n", "\r\n", "\r", "\n"], 12);
            let canonical = rng.pick(&[Canonical::Simple, Canonical::Relaxed]);
            let whole = canonical_form(&body, canonical);
            let limit = rng.one_in(3).then(|| rng.below(whole.len() + 2));
            let mut hasher = BodyHasher::new(BodyForm { canonical, limit: limit.map(|limit| limit as u64) });
            body.as_bytes().chunks(1 + rng.below(9)).for_each(|chunk| hasher.feed(chunk));
            let expected = whole.as_bytes().get(..limit.unwrap_or(whole.len())).map(openssl::sha::sha256);
            assert_eq!(hasher.finish().map(|hash| hash.digest), expected, "{body:?} {canonical} {limit:?}");
        }
    }
}
