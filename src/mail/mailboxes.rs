//! The addresses in a field such as From or To.
//!
//! A list manager acts on what it can make of a malformed field, so this finds addresses in those too, and says
//! that the field was malformed.

use super::{Address, words};
use crate::base::text;

#[derive(Debug, Default)]
pub struct Mailboxes {
    pub addresses: Vec<Address>,
    pub is_malformed: bool,
}

#[derive(PartialEq)]
enum Token {
    /// With its quotes, if it has any.
    Word(String),
    Special(char),
}

/// Reads `most` addresses at most.
pub fn read(value: &[u8], most: usize) -> Mailboxes {
    let text = text::decode(value);
    let addresses = tokens(&text).map(|tokens| addresses_among(&tokens, most)).unwrap_or_default();
    if !addresses.is_empty() {
        return Mailboxes { addresses, is_malformed: false };
    }
    let exposed = words::decode(value).replace(['"', '\\'], "").replace(['(', ')'], ",");
    Mailboxes { addresses: addresses_among(&tokens(&exposed).unwrap_or_default(), most), is_malformed: true }
}

/// Without comments and spacing. None when a quote or a comment is left open.
fn tokens(text: &str) -> Option<Vec<Token>> {
    let (mut tokens, mut chars) = (Vec::new(), text.chars().peekable());
    let is_in_word = |c: &char| !c.is_whitespace() && !c.is_control() && !"\"()<>[],;:@.".contains(*c);
    while let Some(first) = chars.next() {
        match first {
            '(' => {
                let mut depth = 1_usize;
                while depth > 0 {
                    match chars.next()? {
                        '\\' => drop(chars.next()),
                        '(' => depth += 1,
                        ')' => depth -= 1,
                        _ => {}
                    }
                }
            }
            '"' => {
                let mut word = String::from(first);
                loop {
                    let next = chars.next()?;
                    word.push(next);
                    match next {
                        '\\' => word.extend(chars.next()),
                        '"' => break tokens.push(Token::Word(word)),
                        _ => {}
                    }
                }
            }
            _ if is_in_word(&first) => {
                let rest = std::iter::from_fn(|| chars.next_if(is_in_word));
                tokens.push(Token::Word([first].into_iter().chain(rest).collect()));
            }
            _ if first.is_whitespace() || first.is_control() => {}
            _ => tokens.push(Token::Special(first)),
        }
    }
    Some(tokens)
}

fn addresses_among(tokens: &[Token], most: usize) -> Vec<Address> {
    let at_signs = (0..tokens.len()).filter(|&at| tokens[at] == Token::Special('@'));
    let address = |at: usize| {
        let (mut local, domain) = (dotted(tokens[..at].iter().rev()), dotted(tokens[at + 1..].iter()));
        local.reverse();
        let domain = domain.concat().replace('"', "");
        (!local.is_empty() && !domain.is_empty()).then(|| Address::new(format!("{}@{domain}", local.concat())))
    };
    at_signs.filter_map(address).take(most).collect()
}

/// The words and dots at the start, up to two words with no dot between them.
fn dotted<'a>(tokens: impl Iterator<Item = &'a Token>) -> Vec<&'a str> {
    let mut parts = Vec::new();
    for token in tokens {
        match token {
            Token::Special('.') => parts.push("."),
            Token::Word(word) if parts.last().is_none_or(|last| *last == ".") => parts.push(word.as_str()),
            _ => break,
        }
    }
    parts
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    fn identities(value: &str) -> Vec<String> {
        read(value.as_bytes(), 9).addresses.iter().map(|address| address.identity().into()).collect()
    }

    #[test]
    fn names_comments_and_routes_are_not_addresses() {
        let mut rng = Rng::new(22);
        for _ in 0..2000 {
            let address = rng.pick(&["al.b@x.org", "\"al.b\"@X.org.", "al . b (c@d) @ x\r\n .org", "\"al\".b@x.org"]);
            let name =
                rng.text(&["Al ", "\"e@v.il, \\\" (\" ", "(e@v.il (\\)) \") ", "=?utf-8?q?e=40v.il?= ", "J. "], 3);
            let value = rng.pick(&["{n}<{a}>", "{n}<@r.org:{a}>", "g: {n}<{a}>;", "{a} (e@v.il)"]);
            let value = value.replace("{n}", &name).replace("{a}", address);
            assert_eq!(identities(&value), ["al.b@x.org"], "{value}");
            assert!(!read(value.as_bytes(), 9).is_malformed);
        }
    }

    #[test]
    fn bad_syntax_hides_no_address() {
        for value in [
            "al@x.org <e@v.il>",
            "e@v.il, al@x.org",
            "<e@v.il> \"<al@x.org>",
            "(<al@x.org>",
            "\"al@x.org\"",
            "=?utf-8?q?al=40x.org?=",
        ] {
            let found = read(value.as_bytes(), 9);
            assert!(
                identities(value).contains(&"al@x.org".into()) && (found.is_malformed || found.addresses.len() > 1),
                "{value}"
            );
        }
        assert_eq!(identities("undisclosed:;"), [""; 0]);
    }
}
