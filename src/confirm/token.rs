//! The token in a challenge's subject: `Confirm: RECIPIENT:REF:HASH`.

use crate::base::key::{HASH_LENGTH, Key, is_hash_letter};

const MARKER: &str = "confirm:";
const MOST_TOKENS: usize = 4;
/// Mail programs fold a hash once or twice. A sentence of the same length has more gaps than this.
const MOST_GAPS: usize = 3;
/// Of a token that was cut off, this many bytes must be left after the marker, or this many letters of the hash.
const SHORTEST_REST: usize = 40;
const SHORTEST_HASH: usize = 4;

#[derive(Debug, PartialEq, Eq)]
pub struct Token {
    pub recipient: String,
    pub reference: String,
    pub hash: String,
    /// It may well be ordinary words, so it counts only if it proves valid.
    pub is_doubtful: bool,
}

pub fn subject(key: &Key, sender: &str, recipient: &str, reference: &str) -> String {
    subjects(key, sender, recipient, reference).swap_remove(0)
}

/// The subject under the present key, and under each old one.
pub fn subjects(key: &Key, sender: &str, recipient: &str, reference: &str) -> Vec<String> {
    key.hashes(&hashed_text(sender, recipient, reference))
        .map(|hash| format!("Confirm: {recipient}:{reference}:{hash}"))
        .collect()
}

pub fn hashed_text(sender: &str, recipient: &str, reference: &str) -> String {
    format!("{sender}-{recipient}-{reference}")
}

fn is_gap(c: char) -> bool {
    c.is_whitespace() || c.is_control() || matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}')
}

pub fn without_gaps(text: &str) -> String {
    text.replace(is_gap, "")
}

/// Whatever has a token's shape in a decoded subject, once all spacing is taken out.
pub fn find(subject: &str) -> Vec<Token> {
    if subject.bytes().filter(|&byte| byte == b':').count() < 3 {
        return Vec::new();
    }
    let (text, gaps) = closed_up(subject);
    let lower = text.to_ascii_lowercase();
    let starts = lower.match_indices(MARKER).map(|(at, _)| at + MARKER.len());
    starts.take(4 * MOST_TOKENS).filter_map(|start| token_at(&text, start, &gaps)).take(MOST_TOKENS).collect()
}

/// Whether the subject holds the start of the token `sent`, cut off as programs cut a long subject.
pub fn has_start_of(subject: &str, sent: &str) -> bool {
    let sent = without_gaps(sent);
    let enough = (MARKER.len() + SHORTEST_REST).min(sent.len() - HASH_LENGTH + SHORTEST_HASH);
    let (text, gaps) = closed_up(subject);
    let Some(start) = text.to_ascii_lowercase().rfind(MARKER) else { return false };
    let is_same =
        |(at, (given, sent)): &(usize, (u8, u8))| given == sent || *at < enough && given.eq_ignore_ascii_case(sent);
    let length = text[start..].bytes().zip(sent.bytes()).enumerate().take_while(is_same).count();
    let end = start + length;
    // What follows a cut is nothing, an ellipsis or another word. More letters make a wrong token.
    let is_followed_by_word = gaps.iter().any(|gap| (start + enough..=end).contains(gap));
    length >= enough && (is_followed_by_word || !text.as_bytes().get(end).is_some_and(|&next| is_hash_letter(next)))
}

/// The text without its spacing, and where that was.
pub fn closed_up(subject: &str) -> (String, Vec<usize>) {
    let (mut text, mut gaps) = (String::new(), Vec::new());
    for word in subject.split(is_gap).filter(|word| !word.is_empty()) {
        gaps.push(text.len());
        text += word;
    }
    (text, gaps)
}

fn token_at(text: &str, start: usize, gaps: &[usize]) -> Option<Token> {
    // A quoted local part may hold a colon; nothing else before the `@` may.
    let (local, rest) =
        text[start..].split_once('@').filter(|(local, _)| local.starts_with('"') || !local.contains(':'))?;
    let (domain, rest) = rest.split_once(':')?;
    let (reference, rest) = rest.split_once(':')?;
    let hash = rest.get(..HASH_LENGTH).filter(|hash| hash.bytes().all(is_hash_letter))?;
    let hash_start = text.len() - rest.len();
    let gaps_in_hash = gaps.iter().filter(|&&gap| gap > hash_start && gap < hash_start + HASH_LENGTH).count();
    Some(Token {
        recipient: format!("{local}@{domain}"),
        reference: reference.into(),
        hash: hash.into(),
        is_doubtful: gaps_in_hash > MOST_GAPS,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;
    use crate::mail::words;

    #[test]
    fn a_token_survives_whatever_mail_programs_do() {
        let (mut rng, key) = (Rng::new(9), Key::new(b"secret\n"));
        for _ in 0..2000 {
            let reference = rng.text(&["a", "B", "-", "$", "=", "."], 40);
            let sent = subject(&key, "al@example.net", "list@example.org", &reference);
            let mut value =
                rng.pick(&[&b"Re: "[..], b"", b"AW: [list] Confirm: ", b"R\xe9p : ", "回复：".as_bytes()]).to_vec();
            let mut rest = sent.as_str();
            while !rest.is_empty() {
                let piece;
                (piece, rest) = rest.split_at(rest.len().min(1 + rng.below(30)));
                let quoted: String = piece.bytes().map(|byte| format!("={byte:02X}")).collect();
                let encoded = format!("=?{}?Q?{quoted}?=", rng.pick(&["utf-8", "gb2312", "x-unknown"]));
                value.extend(if rng.one_in(2) { piece } else { &encoded }.bytes());
                value.extend(rng.pick(&["", " ", "\r\n\t"]).bytes());
            }
            value.extend(rng.pick(&["", " (fwd)", "[EXTERNAL]", " was: x"]).bytes());
            let [token] = &find(&words::decode(&value))[..] else { panic!("{}", value.escape_ascii()) };
            assert!(key.verify(&hashed_text("al@example.net", &token.recipient, &token.reference), &token.hash));
        }
    }

    #[test]
    fn a_cut_token_counts_and_an_altered_one_does_not() {
        let (mut rng, key) = (Rng::new(12), Key::new(b"secret"));
        for _ in 0..1000 {
            let recipient = format!("wg{}@example.org", "x".repeat(rng.below(70)));
            let sent = subject(&key, "al@example.net", &recipient, "abcdefghijkl");
            let reply = format!("{}{sent}", rng.pick(&["Re: ", "", "RE: [EXTERNAL] "]));
            let cut = &reply[..reply.len().min(78)];
            assert!(has_start_of(&format!("{cut}{}", rng.pick(&["", "...", "…", " [x]", " was"])), &sent), "{cut}");
            let altered = format!("{}{}", &cut[..cut.len() - 1], if cut.ends_with('0') { '1' } else { '0' });
            assert!(!has_start_of(&altered, &sent) && !has_start_of(&reply[..rng.below(38)], &sent), "{altered}");
        }
    }

    #[test]
    fn ordinary_subjects_are_not_tokens() {
        assert_eq!(find("Confirm: meeting: 10:30 in the room at the end of the long corridor"), []);
        assert_eq!(find("Confirm: al@example.org: agenda: today"), []);
        assert!(
            find("Confirm: al@example.org: agenda: please read the attached file before our next meeting")[0]
                .is_doubtful
        );
    }
}
