//! What a sender has asked for in the way of delivery status notifications (RFC 3461).

use std::collections::BTreeMap;

/// RFC 3461 allows 500 bytes for ORCPT, the longest.
const LONGEST: usize = 520;

/// The parameters of each RCPT by its address, and those of MAIL under the empty key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Dsn(BTreeMap<String, String>);

impl Dsn {
    /// For our own mail, whose bounces nobody reads.
    pub fn never(recipients: &[String]) -> Dsn {
        Dsn(recipients.iter().map(|recipient| (recipient.clone(), "NOTIFY=NEVER".into())).collect())
    }

    pub fn note_sender<'a>(&mut self, parameters: impl Iterator<Item = &'a [u8]>) {
        self.note(String::new(), ["RET", "ENVID"], parameters);
    }

    pub fn note_recipient<'a>(&mut self, address: String, parameters: impl Iterator<Item = &'a [u8]>) {
        self.note(address, ["NOTIFY", "ORCPT"], parameters);
    }

    /// Keeps the first of each keyword, if it is one word of printable ASCII.
    fn note<'a>(&mut self, key: String, keywords: [&str; 2], parameters: impl Iterator<Item = &'a [u8]>) {
        let sound = parameters.filter(|word| word.len() <= LONGEST && word.iter().all(u8::is_ascii_graphic));
        let words: Vec<_> = sound.filter_map(|word| str::from_utf8(word).ok()).collect();
        let first = |keyword: &str| {
            words
                .iter()
                .copied()
                .find(|word| word.split_once('=').is_some_and(|(name, _)| name.eq_ignore_ascii_case(keyword)))
        };
        let kept: Vec<_> = keywords.into_iter().filter_map(first).collect();
        if !kept.is_empty() {
            self.0.insert(key, kept.join(" "));
        }
    }

    pub fn of_sender(&self) -> Option<&str> {
        self.of_recipient("")
    }

    pub fn of_recipient(&self, address: &str) -> Option<&str> {
        self.0.get(address).map(String::as_str)
    }

    /// None when nothing was asked for.
    pub fn to_json(&self) -> Option<String> {
        serde_json::to_string(&self.0).ok().filter(|_| !self.0.is_empty())
    }

    pub fn from_json(text: &str) -> Dsn {
        let mut stored: BTreeMap<String, String> = serde_json::from_str(text).unwrap_or_default();
        stored.retain(|_, parameters| !parameters.contains(char::is_control));
        Dsn(stored)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn only_its_own_parameters_are_kept_and_none_can_add_a_command() {
        let mut rng = Rng::new(14);
        for _ in 0..2000 {
            let words: Vec<_> =
                (0..4).map(|_| rng.text(&["ret=", "ENVID=", "SIZE=", "NOTIFY=", "a", " ", "\r\n", "é"], 3)).collect();
            let mut dsn = Dsn::default();
            dsn.note_sender(words.iter().map(String::as_bytes));
            for word in dsn.of_sender().into_iter().flat_map(|kept| kept.split(' ')) {
                assert!(
                    (word.starts_with("ret=") || word.starts_with("ENVID="))
                        && words.contains(&word.into())
                        && !word.contains('\r')
                );
            }
            assert_eq!(Dsn::from_json(&dsn.to_json().unwrap_or_default()), dsn);
        }
    }
}
