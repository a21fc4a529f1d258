//! The token in a challenge's link.

use crate::base::key::Key;

/// The hash comes first: it can end in `-`, which mail programs take for punctuation.
pub fn url(base_url: &str, key: &Key, reference: &str) -> String {
    format!("{base_url}/{}{reference}", key.hash(&hashed_text(reference)))
}

/// This differs from the text behind a subject's token, so that an absence notice that quotes the subject does not
/// give the link away.
fn hashed_text(reference: &str) -> String {
    format!("link\n{reference}")
}

/// The challenge that a token stands for; None when the token is wrong.
pub fn reference<'a>(key: &Key, token: &'a str) -> Option<&'a str> {
    key.name_in_link(token, hashed_text)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn a_token_leads_to_its_own_challenge_or_to_none() {
        let (mut rng, key, mut refused) = (Rng::new(8), Key::new(b"secret"), 0);
        for _ in 0..1000 {
            let sent = format!("r{}", rng.text(&["a", "k", "2", "9"], 11));
            let token = &url("", &key, &sent)[1..];
            assert_eq!(reference(&key, &format!("{token}{}", rng.pick(&["", ".", ">", ").", " "]))), Some(&*sent));
            assert_eq!(reference(&Key::new(b"other"), token), None);
            match reference(&key, &String::from_utf8_lossy(&rng.damage(token.as_bytes()))) {
                Some(found) => assert_eq!(found, sent),
                None => refused += 1,
            }
        }
        assert!(refused > 800);
    }
}
