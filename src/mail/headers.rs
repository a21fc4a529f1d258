//! A message's header, kept byte for byte.

use std::ops::Range;

use super::words;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field<'a> {
    /// The whole field, with its last CRLF.
    pub raw: &'a [u8],
    pub name: &'a [u8],
    /// All that follows the colon, folds included, without the last CRLF.
    pub value: &'a [u8],
}

impl Field<'_> {
    pub fn is(&self, name: &str) -> bool {
        self.name.trim_ascii_end().eq_ignore_ascii_case(name.as_bytes())
    }
}

#[derive(Clone, Debug, Default)]
pub struct Headers {
    bytes: Vec<u8>,
    /// Each field's place, and where its colon is.
    places: Vec<(Range<usize>, usize)>,
}

impl Headers {
    /// With room for a usual message's fields, which would otherwise be moved many times as they arrive.
    pub fn with_room() -> Headers {
        Headers { bytes: Vec::with_capacity(2 << 10), places: Vec::with_capacity(32) }
    }

    /// Adds a field. `value` is all that follows the colon; its folds may be LF or CRLF.
    pub fn push(&mut self, name: &[u8], value: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(name);
        self.bytes.push(b':');
        append_with_crlf(&mut self.bytes, value);
        self.bytes.extend_from_slice(b"\r\n");
        self.places.push((start..self.bytes.len(), start + name.len()));
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Field<'_>> + Clone {
        self.places.iter().map(|(place, colon)| Field {
            raw: &self.bytes[place.clone()],
            name: &self.bytes[place.start..*colon],
            value: &self.bytes[colon + 1..place.end - 2],
        })
    }

    /// The values of the fields of this name, from the top, trimmed.
    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.iter().filter(move |field| field.is(name)).map(|field| field.value.trim_ascii())
    }

    pub fn first(&self, name: &str) -> Option<&[u8]> {
        self.all(name).next()
    }

    /// The first subject, decoded; empty when there is none.
    pub fn subject(&self) -> String {
        self.first("Subject").map(words::decode).unwrap_or_default()
    }

    /// The well-formed ids in a field, with their brackets.
    pub fn message_ids(&self, name: &str) -> Vec<&str> {
        let pieces = self.first(name).unwrap_or_default().split_inclusive(|&byte| byte == b'>');
        let ids = pieces.filter_map(|piece| Some(&piece[piece.iter().rposition(|&byte| byte == b'<')?..]));
        let is_sound =
            |id: &&[u8]| (3..900).contains(&id.len()) && id.ends_with(b">") && id.iter().all(u8::is_ascii_graphic);
        ids.filter(is_sound).filter_map(|id| str::from_utf8(id).ok()).collect()
    }

    /// Every field, without the blank line that follows them.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }
}

/// A message's header and body. As in an MTA, a line that is no field starts the body.
pub fn split_message(message: &[u8]) -> (Headers, &[u8]) {
    let line_length = |text: &[u8]| text.iter().position(|&byte| byte == b'\n').map_or(text.len(), |end| end + 1);
    let mut headers = Headers::default();
    let mut rest = message;
    loop {
        let mut end = line_length(rest);
        let colon = rest[..end].iter().position(|&byte| byte == b':');
        let is_name = |name: &[u8]| !name.is_empty() && name.iter().all(u8::is_ascii_graphic);
        let Some(colon) = colon.filter(|&colon| is_name(rest[..colon].trim_ascii_end())) else {
            return (headers, rest.strip_prefix(b"\r\n").or(rest.strip_prefix(b"\n")).unwrap_or(rest));
        };
        while matches!(rest.get(end), Some(b' ' | b'\t')) {
            end += line_length(&rest[end..]);
        }
        let value = &rest[colon + 1..end];
        headers.push(&rest[..colon], value.strip_suffix(b"\r\n").or(value.strip_suffix(b"\n")).unwrap_or(value));
        rest = &rest[end..];
    }
}

/// The same bytes with every bare LF made CRLF.
pub fn with_crlf(text: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(text.len());
    append_with_crlf(&mut out, text);
    out
}

fn append_with_crlf(out: &mut Vec<u8>, text: &[u8]) {
    if !text.contains(&b'\n') {
        return out.extend_from_slice(text);
    }
    for line in text.split_inclusive(|&byte| byte == b'\n') {
        match line.strip_suffix(b"\n") {
            Some(bare) if !bare.ends_with(b"\r") => {
                out.extend_from_slice(bare);
                out.extend_from_slice(b"\r\n");
            }
            _ => out.extend_from_slice(line),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn splitting_loses_nothing() {
        let mut rng = Rng::new(3);
        for _ in 0..500 {
            let values: Vec<_> =
                (0..rng.below(5)).map(|_| rng.text(&["a", " ", ":", "\r\n ", "\r\n\t", "é"], 6)).collect();
            let header: String = values.iter().map(|value| format!("X-A:{value}\r\n")).collect();
            let body = rng.text(&["a: b", "\r\n", " "], 5);
            let message = format!("{header}\r\n{body}");
            let (headers, rest) = split_message(message.as_bytes());
            assert_eq!((headers.as_bytes(), rest), (header.as_bytes(), body.as_bytes()));
            assert!(headers.iter().map(|field| field.value).eq(values.iter().map(String::as_bytes)));
            assert_eq!(split_message(message.replace('\r', "").as_bytes()).0.as_bytes(), header.as_bytes());
        }
    }

    #[test]
    fn a_line_that_is_no_field_starts_the_body() {
        let (headers, body) = split_message(b"subject : a\nno field: b\n");
        assert_eq!((headers.first("Subject"), body), (Some(&b"a"[..]), &b"no field: b\n"[..]));
    }
}
