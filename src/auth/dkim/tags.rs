//! Lists of `tag=value`, the syntax of signatures and key records (RFC 6376, section 3.2).

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT;

const MOST_TAGS: usize = 64;

pub struct Tags<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Tags<'a> {
    /// None for bad syntax or a repeated tag.
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok()?.trim_ascii_end();
        let mut tags = Tags(Vec::with_capacity(16));
        for tag in text.strip_suffix(';').unwrap_or(text).split(';') {
            let (name, value) = tag.split_once('=')?;
            let name = name.trim_ascii();
            let is_name = name.starts_with(|c: char| c.is_ascii_alphabetic())
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
            if !is_name || tags.get(name).is_some() || tags.0.len() == MOST_TAGS {
                return None;
            }
            tags.0.push((name, value.trim_ascii()));
        }
        Some(tags)
    }

    pub fn get(&self, name: &str) -> Option<&'a str> {
        self.0.iter().find(|(other, _)| *other == name).map(|(_, value)| *value)
    }

    /// Whether a list of words holds one of `wanted`; None when the tag is absent.
    pub fn lists(&self, name: &str, wanted: &[&str]) -> Option<bool> {
        Some(words(self.get(name)?).any(|word| wanted.iter().any(|wanted| word.eq_ignore_ascii_case(wanted))))
    }

    pub fn base64(&self, name: &str) -> Option<Vec<u8>> {
        let mut letters = self.get(name)?.as_bytes().to_vec();
        letters.retain(|byte| !byte.is_ascii_whitespace());
        STANDARD_PAD_INDIFFERENT.decode(letters).ok()
    }

    /// RFC 6376, section 2.11. An `=` that starts no escape stands for itself, since signers leave it bare.
    pub fn quoted_printable(&self, name: &str) -> Option<Vec<u8>> {
        let letters: Vec<_> = self.get(name)?.bytes().filter(|byte| !byte.is_ascii_whitespace()).collect();
        let digit = |byte: &u8| char::from(*byte).to_digit(16);
        let (mut decoded, mut rest) = (Vec::new(), &letters[..]);
        while let [byte, after @ ..] = rest {
            rest = after;
            if let (b'=', [high, low, after @ ..]) = (byte, after)
                && let Some((high, low)) = digit(high).zip(digit(low))
            {
                decoded.push((high * 16 + low) as u8);
                rest = after;
            } else {
                decoded.push(*byte);
            }
        }
        Some(decoded)
    }
}

pub fn words(list: &str) -> impl Iterator<Item = &str> {
    list.split(':').map(str::trim_ascii)
}
