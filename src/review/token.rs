//! The tokens in a digest. Each names the digest, whose row gives the owner and the recipients that it is good for.
//!
//! The hash comes first: it can end in `-`, which mail programs take for punctuation.

use super::Action;
use crate::base::key::{HASH_LENGTH, Key, is_hash_letter};
use crate::base::named::Named;
use crate::confirm::token::closed_up;

pub const REFERENCE_LENGTH: usize = 12;
/// No challenge's link has a dot in it.
const PAGE_MARK: &str = "o.";

#[derive(Debug, PartialEq, Eq)]
pub struct Token {
    pub action: Action,
    pub digest: String,
    pub message: i64,
}

impl Token {
    fn hashed_text(&self) -> String {
        format!("action\0{}\0{}\0{}", self.action, self.digest, self.message)
    }

    /// `Release:HASH123.DIGEST`
    pub fn subject(&self, key: &Key) -> String {
        format!("{}:{}{}.{}", self.action.label(), key.hash(&self.hashed_text()), self.message, self.digest)
    }
}

/// None when nothing in the subject looks like an action, and an inner None when its token is wrong.
pub fn find(key: &Key, subject: &str) -> Option<Option<Token>> {
    let (text, _) = closed_up(subject);
    let (lower, mut has_shape) = (text.to_ascii_lowercase(), false);
    for &action in Action::ALL {
        for (at, marker) in lower.match_indices(&format!("{action}:")).take(4) {
            let rest = &text[at + marker.len()..];
            match parse(action, rest) {
                Some((token, hash)) if key.verify(&token.hashed_text(), hash) => return Some(Some(token)),
                Some(_) => has_shape = true,
                // A token that was cut or mangled is still one long word, which a person's subject is not.
                None => has_shape |= rest.get(..HASH_LENGTH / 2).is_some_and(|start| is_mangled(subject, start)),
            }
        }
    }
    has_shape.then_some(None)
}

fn is_mangled(subject: &str, start: &str) -> bool {
    start.bytes().all(is_hash_letter) && subject.contains(&format!(":{start}"))
}

fn parse(action: Action, text: &str) -> Option<(Token, &str)> {
    let (hash, rest) = text.split_at_checked(HASH_LENGTH).filter(|(hash, _)| hash.bytes().all(is_hash_letter))?;
    let (message, rest) = rest.split_once('.')?;
    Some((Token { action, digest: rest.get(..REFERENCE_LENGTH)?.into(), message: message.parse().ok()? }, hash))
}

fn hashed_page(digest: &str) -> String {
    format!("page\0{digest}")
}

pub fn page_url(base_url: &str, key: &Key, digest: &str) -> String {
    format!("{base_url}/{PAGE_MARK}{}{digest}", key.hash(&hashed_page(digest)))
}

pub fn is_for_page(token: &str) -> bool {
    token.starts_with(PAGE_MARK)
}

/// The digest that a page's token stands for; None when the token is wrong.
pub fn digest_of_page<'a>(key: &Key, token: &'a str) -> Option<&'a str> {
    key.name_in_link(token.strip_prefix(PAGE_MARK)?, hashed_page)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::random;
    use crate::base::testing::Rng;

    #[test]
    fn a_token_gives_its_own_action_or_none() {
        let (mut rng, key, mut refused) = (Rng::new(15), Key::new(b"secret"), 0);
        for _ in 0..2000 {
            let digest = random::word::<REFERENCE_LENGTH>();
            let token = Token { action: rng.pick(Action::ALL), digest, message: rng.below(1 << 30) as i64 };
            let subject = token.subject(&key);
            let (start, end) = subject.split_at(rng.below(subject.len()));
            let folded =
                format!("{}{start} {end}{}", rng.pick(&["", "Fwd: ", "[EXTERNAL] "]), rng.pick(&["", " 2", "."]));
            assert_eq!(find(&key, &folded).flatten().as_ref(), Some(&token));
            assert_eq!(find(&Key::new(b"other"), &subject), Some(None));
            assert_eq!(find(&key, &subject[..subject.len() - 1 - rng.below(20)]), Some(None));
            match find(&key, &String::from_utf8_lossy(&rng.damage(subject.as_bytes()))).flatten() {
                Some(found) => assert_eq!(found, token),
                None => refused += 1,
            }
            let page = &page_url("", &key, &token.digest)[1..];
            assert_eq!(
                (digest_of_page(&key, page), digest_of_page(&Key::new(b"other"), page)),
                (Some(&*token.digest), None)
            );
        }
        assert!(refused > 1500);
    }

    #[test]
    fn a_persons_subject_is_no_action() {
        for subject in
            ["Release: version 2.0 of the internationalisation library is out", "Re: delete: my account", "Block:"]
        {
            assert_eq!(find(&Key::new(b"secret"), subject), None);
        }
    }
}
