//! Encoded words (RFC 2047), read as leniently as real mail needs.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use mail_parser::decoders::{base64::base64_decode, charsets::map::charset_decoder};

use crate::base::text;

const ESCAPE: u8 = 0x1b;

/// A field's value as text. Unknown charsets and raw 8-bit bytes keep at least their ASCII.
pub fn decode(value: &[u8]) -> String {
    let mut out = String::new();
    // Words in one charset are joined first: senders cut them in the middle of a character.
    let mut run: (&[u8], Vec<u8>) = (b"", Vec::new());
    let (mut plain_from, mut at) = (0, 0);
    while at < value.len() {
        let Some((charset, bytes, length)) = encoded_word(&value[at..]) else {
            at += 1;
            continue;
        };
        let between = &value[plain_from..at];
        let adjacent = plain_from > 0 && between.trim_ascii().is_empty();
        // A byte-order mark starts a new UTF-16 text. After an odd number of bytes, it is halves of two characters.
        let starts_anew = matches!(bytes[..], [0xfe, 0xff, ..] | [0xff, 0xfe, ..]) && run.1.len().is_multiple_of(2);
        if !adjacent || starts_anew || !charset.eq_ignore_ascii_case(run.0) {
            out += &in_charset(std::mem::replace(&mut run, (charset, Vec::new())));
        }
        if !adjacent {
            out += &text::decode(between);
        }
        run.1.extend(bytes);
        at += length;
        plain_from = at;
    }
    out += &in_charset(run);
    out += &text::decode(&value[plain_from..]);
    out.retain(|c| c != '\r' && c != '\n');
    out
}

fn in_charset((charset, bytes): (&[u8], Vec<u8>)) -> String {
    let without_language = charset.split(|&byte| byte == b'*').next().filter(|name| !name.is_empty());
    without_language
        .and_then(charset_decoder)
        .map_or_else(|| text::decode(&bytes).into_owned(), |decode| decode(&without_idle_escapes(charset, &bytes)))
}

/// Drops each ISO-2022-JP escape sequence that another follows at once. The decoder takes such a pair for an error,
/// yet joining words makes one: each word ends by switching to ASCII, and the next begins by switching back.
fn without_idle_escapes<'a>(charset: &[u8], mut bytes: &'a [u8]) -> Cow<'a, [u8]> {
    if !charset.windows(4).any(|part| part == b"2022") {
        return Cow::Borrowed(bytes);
    }
    let mut kept = Vec::with_capacity(bytes.len());
    while let [first, rest @ ..] = bytes {
        if let [ESCAPE, b'(' | b'$', _, ESCAPE, ..] = bytes {
            bytes = &bytes[3..];
        } else {
            kept.push(*first);
            bytes = rest;
        }
    }
    Cow::Owned(kept)
}

/// The charset, the bytes and the length of the encoded word at the start of `text`.
fn encoded_word(text: &[u8]) -> Option<(&[u8], Vec<u8>, usize)> {
    let mut parts = text.strip_prefix(b"=?")?.splitn(4, |&byte| byte == b'?');
    let (charset, encoding, payload) = (parts.next()?, parts.next()?, parts.next()?);
    parts.next().filter(|rest| rest.starts_with(b"="))?;
    let bytes = match encoding {
        b"Q" | b"q" => from_q(payload),
        b"B" | b"b" => {
            let mut padded: Vec<u8> =
                payload.iter().copied().filter(|b| !b.is_ascii_whitespace() && *b != b'=').collect();
            padded.resize(padded.len().next_multiple_of(4), b'=');
            base64_decode(&padded)?
        }
        _ => return None,
    };
    Some((charset, bytes, charset.len() + payload.len() + "=??Q??=".len()))
}

fn from_q(mut payload: &[u8]) -> Vec<u8> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let mut bytes = Vec::with_capacity(payload.len());
    while let [first, rest @ ..] = payload {
        payload = rest;
        match (first, rest.first().and_then(digit), rest.get(1).and_then(digit)) {
            (b'=', Some(high), Some(low)) => {
                bytes.push((high * 16 + low) as u8);
                payload = &rest[2..];
            }
            (b'_', ..) => bytes.push(b' '),
            _ => bytes.push(*first),
        }
    }
    bytes
}

/// One line of text as a field's value: unchanged when it is ASCII, else folded encoded words.
pub fn encode(mut line: &str) -> String {
    if line.is_ascii() && !line.contains("=?") {
        return line.to_owned();
    }
    let mut words = Vec::new();
    while !line.is_empty() {
        let (piece, rest) = line.split_at(line.floor_char_boundary(39));
        words.push(format!("=?UTF-8?B?{}?=", STANDARD.encode(piece)));
        line = rest;
    }
    words.join("\r\n ")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn reads_real_subjects() {
        for (value, expected) in [
            (&b"Re: =?iso-8859-1?Q?J=F6rg_a?=\r\n =?x-unknown?B?Yg?= c"[..], "Re: Jörg ab c"),
            (b"=?utf-8?q?=C3?= =?UTF-8?q?=B6?=", "ö"),
            (b"=?koi8-r*ru?B?8NLJ18XU?=", "Привет"),
            (b"J\xf6rg =? a ?= =?utf-8?x?b?=", "Jörg =? a ?= =?utf-8?x?b?="),
            (b"=??q?a=?=", "a="),
        ] {
            assert_eq!(decode(value), expected);
        }
    }

    fn in_words(charset: &str, pieces: &[&[u8]]) -> String {
        let words: Vec<_> = pieces.iter().map(|piece| format!("=?{charset}?B?{}?=", STANDARD.encode(piece))).collect();
        decode(words.join("\r\n ").as_bytes())
    }

    #[test]
    fn iso_2022_jp_is_whole_wherever_it_is_cut() {
        // Two complete texts, then one that is empty, then one that ends in JIS-Roman.
        let bytes = b"\x1b$BF|K\\\x1b(B\x1b$B8l\x1b(B\x1b$B\x1b(Ba\x1b$@8l\x1b(J\x1b(B";
        for charset in ["ISO-2022-JP", "iso-2022-jp*ja", "csISO2022JP"] {
            for second in 0..=bytes.len() {
                for first in 0..=second {
                    let pieces = [&bytes[..first], &bytes[first..second], &bytes[second..]];
                    assert_eq!(in_words(charset, &pieces), "日本語a語", "{charset}, cut at {first} and {second}");
                }
            }
        }
    }

    #[test]
    fn each_utf_16_word_may_have_a_byte_order_mark() {
        assert_eq!(in_words("utf-16", &[b"\xfe\xff\0a", b"\xfe\xff\0b", b"\xff\xfec\0"]), "abc");
        assert_eq!(in_words("utf-16be", &[b"\0", b"\xfe\xff\x21"]), "þＡ");
    }

    #[test]
    fn characters_of_other_charsets_may_be_cut_too() {
        assert_eq!(in_words("shift_jis", &[b"\x93", b"\xfa\x96", b"\x7b"]), "日本");
        assert_eq!(in_words("utf-16le", &[b"\x1b($\x1b", b"\x1b", b"$"]), "\u{281b}\u{1b24}\u{241b}");
    }

    #[test]
    fn decoding_undoes_encoding() {
        let mut rng = Rng::new(5);
        for _ in 0..500 {
            let line = rng.text(&["a", " ", "é", "語", "=?", "?=", "_", "😀"], 60);
            let encoded = encode(&line);
            assert!(encoded.is_ascii());
            assert_eq!(decode(encoded.as_bytes()), line);
        }
    }
}
