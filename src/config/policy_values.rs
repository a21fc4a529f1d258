//! Kinds of value that the settings of several policy checks share.

use super::section::Section;
use crate::base::error::Result;
use crate::base::named::named;

named! {
    /// The recipient domains that an inbound check is for.
    pub enum Domains {
        All = "all",
        Flagged = "flagged",
    }
}

pub(super) fn action(section: &Section, key: &str, default: &str) -> Result<String> {
    Ok(section.parsed(key, as_action)?.unwrap_or_else(|| default.into()))
}

/// A result in the sense of access(5).
pub(super) fn as_action(text: &str) -> Result<String, String> {
    as_text_of_action(text).and_then(with_action)
}

/// Postfix takes any other text for a list of restrictions, and answers 451 when it does not know them.
pub(super) fn with_action(text: String) -> Result<String, String> {
    const ACTIONS: &str = "ok dunno reject defer permit bcc discard filter hold prepend redirect info warn sleep";
    let word = text.split([' ', ',']).next().unwrap_or_default();
    let is_code = word.len() == 3 && matches!(word.parse::<u16>(), Ok(400..600));
    let is_name = |is_part: fn(u8) -> bool| word.bytes().all(|byte| is_part(byte) || b"_-".contains(&byte));
    let is_restriction = word.contains('_') && is_name(|byte| byte.is_ascii_alphanumeric());
    let is_class = word == text && is_name(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit());
    if is_code || is_restriction || is_class || ACTIONS.split(' ').any(|action| action.eq_ignore_ascii_case(word)) {
        return Ok(text);
    }
    Err(format!("start with an access(5) action such as REJECT, DEFER or 550, as in 'REJECT {text}'"))
}

pub(super) fn as_text_of_action(text: &str) -> Result<String, String> {
    if text.trim().bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(format!("Postfix takes a bare number for OK; add some text to '{text}'"));
    }
    as_line(text)
}

pub(super) fn as_line(text: &str) -> Result<String, String> {
    if text.trim().contains(char::is_control) { Err("must be one line of text".into()) } else { Ok(text.trim().into()) }
}
