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
    if text.trim().bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(format!("Postfix takes a bare number for OK; add some text to '{text}'"));
    }
    as_line(text)
}

pub(super) fn as_line(text: &str) -> Result<String, String> {
    if text.trim().contains(char::is_control) { Err("must be one line of text".into()) } else { Ok(text.trim().into()) }
}
