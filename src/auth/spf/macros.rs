//! Macro strings (RFC 7208, section 7).

use std::fmt::Write;

/// Far more than a name or an explanation can use.
const LONGEST_EXPANSION: usize = 8192;

pub const DOMAIN_LETTERS: &str = "slodiphv";
pub const ALL_LETTERS: &str = "slodiphvcrt";

#[derive(Debug)]
pub struct MacroString<'a>(Vec<Piece<'a>>);

#[derive(Debug)]
enum Piece<'a> {
    Literal(&'a str),
    Escape(&'static str),
    Macro(Macro<'a>),
}

#[derive(Debug)]
struct Macro<'a> {
    letter: char,
    parts_kept: usize,
    reversed: bool,
    delimiters: &'a str,
}

impl<'a> MacroString<'a> {
    pub fn parse(mut text: &'a str, letters: &str) -> Option<Self> {
        if !text.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
            return None;
        }
        let mut pieces = Vec::new();
        while !text.is_empty() {
            let (piece, length) = match text.as_bytes() {
                [b'%', b'%', ..] => (Piece::Escape("%"), 2),
                [b'%', b'_', ..] => (Piece::Escape(" "), 2),
                [b'%', b'-', ..] => (Piece::Escape("%20"), 2),
                [b'%', b'{', ..] => {
                    let end = text.find('}')?;
                    (Piece::Macro(Macro::parse(&text[2..end], letters)?), end + 1)
                }
                [b'%', ..] => return None,
                _ => {
                    let end = text.find('%').unwrap_or(text.len());
                    (Piece::Literal(&text[..end]), end)
                }
            };
            pieces.push(piece);
            text = &text[length..];
        }
        Some(MacroString(pieces))
    }

    /// A `domain-spec`, which ends in a macro or in something like a top-level domain.
    pub fn parse_domain(text: &'a str) -> Option<Self> {
        let parsed = MacroString::parse(text, DOMAIN_LETTERS)?;
        let Piece::Literal(end) = parsed.0.last()? else { return Some(parsed) };
        let (_, top) = end.strip_suffix('.').unwrap_or(end).rsplit_once('.')?;
        let is_top_label = top.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
            && !top.bytes().all(|byte| byte.is_ascii_digit())
            && top.trim_matches('-') == top;
        is_top_label.then_some(parsed)
    }

    pub fn uses(&self, letter: char) -> bool {
        self.0.iter().any(|piece| matches!(piece, Piece::Macro(this) if this.letter.eq_ignore_ascii_case(&letter)))
    }

    /// `value_of` gets each letter in lower case. None when the result is absurdly long.
    pub fn expand(&self, mut value_of: impl FnMut(char) -> String) -> Option<String> {
        let mut out = String::new();
        for piece in &self.0 {
            match piece {
                Piece::Literal(text) | Piece::Escape(text) => out.push_str(text),
                Piece::Macro(this) => this.expand(&value_of(this.letter.to_ascii_lowercase()), &mut out),
            }
            if out.len() > LONGEST_EXPANSION {
                return None;
            }
        }
        Some(out)
    }
}

impl<'a> Macro<'a> {
    fn parse(text: &'a str, letters: &str) -> Option<Self> {
        let letter = text.chars().next().filter(|letter| letters.contains(letter.to_ascii_lowercase()))?;
        let rest = text[1..].trim_start_matches(|c: char| c.is_ascii_digit());
        let parts_kept = text[1..text.len() - rest.len()].parse().unwrap_or(usize::MAX);
        let delimiters = rest.strip_prefix(['r', 'R']).unwrap_or(rest);
        let reversed = delimiters.len() < rest.len();
        let is_valid = parts_kept > 0 && delimiters.chars().all(|c| ".-+,/_=".contains(c));
        let delimiters = if delimiters.is_empty() { "." } else { delimiters };
        is_valid.then_some(Macro { letter, parts_kept, reversed, delimiters })
    }

    fn expand(&self, value: &str, out: &mut String) {
        let mut parts: Vec<_> = value.split(|c| self.delimiters.contains(c)).collect();
        if self.reversed {
            parts.reverse();
        }
        let kept = parts[parts.len().saturating_sub(self.parts_kept)..].join(".");
        if self.letter.is_ascii_lowercase() {
            return out.push_str(&kept);
        }
        for byte in kept.bytes() {
            let is_unreserved = byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
            let _ = if is_unreserved { out.write_char(byte.into()) } else { write!(out, "%{byte:02X}") };
        }
    }
}
