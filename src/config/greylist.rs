//! The settings of greylisting. Times are whole seconds.

use std::path::PathBuf;

use super::policy_values::{Domains, action, as_line, with_action};
use super::section::Section;
use crate::base::error::Result;
use crate::base::named::named;

named! {
    pub enum OnTrouble {
        Defer = "defer",
        Pass = "pass",
    }
}

pub struct Greylist {
    pub domains: Domains,
    pub delay: u32,
    pub retry_window: u32,
    pub max_age: u32,
    pub ipv4_prefix: u8,
    pub ipv6_prefix: u8,
    pub fold_senders: bool,
    pub privacy: bool,
    /// The passes after which a client no longer waits; 0 for never.
    pub auto_whitelist: u32,
    pub auto_whitelist_interval: u32,
    pub auto_whitelist_age: u32,
    pub whitelist_clients: Vec<PathBuf>,
    /// None for the addresses that every domain must keep open.
    pub whitelist_recipients: Option<Vec<PathBuf>>,
    pub action: String,
    pub text: String,
    pub header: Option<String>,
    pub acceptance: String,
    pub on_trouble: OnTrouble,
    pub cache_keys: usize,
}

impl Greylist {
    pub(super) fn read(greylist: &Section) -> Result<Greylist> {
        const DAY: u32 = 86_400;
        let seconds = |key, default: u32| greylist.duration(key, default.into()).map(|time| time.as_secs() as u32);
        let prefix = |key, default: u8, longest| match greylist.number(key, default)? {
            prefix if prefix <= longest => Ok(prefix),
            _ => Err(greylist.error(key, format_args!("can be {longest} at most"))),
        };
        let (delay, retry_window, max_age) =
            (seconds("delay", 300)?, seconds("retry_window", 2 * DAY)?, seconds("max_age", 35 * DAY)?);
        for (key, time) in [("retry_window", retry_window), ("max_age", max_age)] {
            if time <= delay {
                return Err(greylist.error(key, "must be longer than delay; a bare number means seconds"));
            }
        }
        let header = greylist.parsed("header", as_field)?;
        let header = header.unwrap_or("X-Greylist: delayed %t seconds by postconfirm-%v at %h; %d".into());
        Ok(Greylist {
            domains: greylist.choice("domains")?.unwrap_or(Domains::All),
            delay,
            retry_window,
            max_age,
            ipv4_prefix: prefix("ipv4_prefix", 24, 32)?,
            ipv6_prefix: prefix("ipv6_prefix", 64, 128)?,
            fold_senders: greylist.flag("fold_senders", true)?,
            privacy: greylist.flag("privacy", false)?,
            auto_whitelist: greylist.number("auto_whitelist", 5u16)?.into(),
            auto_whitelist_interval: seconds("auto_whitelist_interval", 3600)?,
            auto_whitelist_age: seconds("auto_whitelist_age", max_age)?,
            whitelist_clients: greylist.paths("whitelist_clients")?.unwrap_or_default(),
            whitelist_recipients: greylist.paths("whitelist_recipients")?,
            action: greylist.parsed("action", as_deferral)?.unwrap_or("DEFER_IF_PERMIT".into()),
            text: greylist.parsed("text", as_line)?.unwrap_or("Greylisted, try again in %s seconds".into()),
            header: greylist.flag("add_header", true)?.then_some(header),
            acceptance: action(greylist, "acceptance_message", "DUNNO")?,
            on_trouble: greylist.choice("on_trouble")?.unwrap_or(OnTrouble::Defer),
            cache_keys: greylist.limit("cache_keys", 1_800_000)?,
        })
    }
}

/// A client does not come back after a permanent refusal, so that would lose all first mail.
fn as_deferral(text: &str) -> Result<String, String> {
    let action = as_line(text)?;
    if action.starts_with('5') || action.to_ascii_uppercase().starts_with("REJECT") {
        return Err(format!("expected DEFER_IF_PERMIT, DEFER or a code like 451, found '{text}'"));
    }
    with_action(action)
}

fn as_field(text: &str) -> Result<String, String> {
    match text.trim().split_once(':') {
        Some((name, _)) if !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_graphic()) => as_line(text),
        _ => Err(format!("expected a header field like 'X-Greylist: ...', found '{text}'")),
    }
}
