//! The name by which a mailing list marks its mail (RFC 2919).

use super::{Headers, spelling};

pub const FIELD: &str = "List-Id";
/// RFC 2919, section 2.
const LONGEST_ID: usize = 255;
/// A description may come before the id.
const LONGEST_FIELD: usize = 2000;

/// The id of the list that a message names. None when the field is missing, comes twice or cannot be read.
pub fn of(headers: &Headers) -> Option<String> {
    let mut values = headers.all(FIELD);
    let value = values.next().filter(|value| value.len() <= LONGEST_FIELD && values.next().is_none())?;
    read(&String::from_utf8_lossy(value))
}

/// The id in lower case, from a field's value or from what an operator has typed. Some lists leave out the brackets.
pub fn read(text: &str) -> Option<String> {
    let without_comments;
    let mut text = text.trim();
    // A description may hold a parenthesis that is never closed, so comments are looked for only after the id.
    if text.ends_with(')') {
        without_comments = spelling::without_comments(text);
        text = without_comments.trim();
    }
    let id = match text.strip_suffix('>') {
        Some(before) => before.rsplit_once('<')?.1.trim(),
        None => text,
    };
    let is_allowed = |byte: u8| byte.is_ascii_graphic() && !b"<>()\"\\".contains(&byte);
    ((1..=LONGEST_ID).contains(&id.len()) && id.bytes().all(is_allowed)).then(|| id.to_ascii_lowercase())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;
    use crate::mail::split_message;

    #[test]
    fn the_id_is_found_as_lists_write_it() {
        for value in [
            "<Talk.Groups.example>",
            "talk.groups.example",
            " Talk :-( about\r\n\tit <talk.groups.example> ",
            "\"<other.example>\" <talk.groups.example>",
            "=?utf-8?q?caf=C3=A9?= < talk.groups.example > (a comment)",
        ] {
            assert_eq!(read(value).as_deref(), Some("talk.groups.example"), "{value}");
        }
        for value in ["", "<>", "Talk about it", "<talk.groups.example", "<a b>", "<caf\u{e9}>", "<a> b", "<a\0>"] {
            assert_eq!(read(value), None, "{value}");
        }
    }

    #[test]
    fn a_field_that_comes_twice_or_is_too_long_names_no_list() {
        let id_in = |header: String| of(&split_message(header.as_bytes()).0);
        assert_eq!(id_in(format!("List-ID: <{}>\r\n", "a".repeat(255))), Some("a".repeat(255)));
        assert_eq!(id_in(format!("List-Id: <{}>\r\n", "a".repeat(256))), None);
        assert_eq!(id_in(format!("List-Id: {} <a>\r\n", "a".repeat(2000))), None);
        assert_eq!(id_in("List-Id: <a>\r\nList-Id: <a>\r\n".into()), None);
    }

    #[test]
    fn any_text_gives_a_plain_id_or_none() {
        let mut rng = Rng::new(22);
        let texts =
            (0..20_000).map(|_| rng.text(&["a", "B", ".", "<", ">", "(", ")", "\"", " ", "\n", "\\", "é", "@"], 8));
        let ids: Vec<_> = texts.filter_map(|text| read(&text)).collect();
        assert!(ids.len() > 200);
        for id in ids {
            assert!(id.bytes().all(|byte| b"ab.@".contains(&byte)), "{id}");
            assert_eq!(read(&id).as_ref(), Some(&id));
        }
    }
}
