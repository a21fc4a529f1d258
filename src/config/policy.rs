//! The policy service: where it listens, and which checks it runs.

use std::net::IpAddr;
use std::time::Duration;

use super::greylist::Greylist;
use super::outbound::{Quota, SenderAuth};
use super::policy_values::{action, as_line};
use super::section::{Section, as_choice};
use super::spf::Spf;
use crate::base::error::Result;
use crate::base::named::named;
use crate::base::net::Listen;
use crate::base::sys;

named! {
    pub enum Check {
        SenderAuth = "sender_auth",
        Quota = "quota",
        Spf = "spf",
        Greylist = "greylist",
    }
}

pub struct Policy {
    pub listeners: Vec<Listener>,
    pub request_size: usize,
    /// For the header fields that we add.
    pub hostname: String,
    pub tidy_interval: Option<Duration>,
    pub helo_whitelist: Vec<Helo>,
    pub user_key: String,
    pub require_user_key: bool,
    pub no_user_key_response: String,
    pub sender_auth: SenderAuth,
    pub quota: Quota,
    pub spf: Spf,
    pub greylist: Greylist,
    pub confirm_correspondents: bool,
}

#[derive(Clone)]
pub struct Listener {
    pub listen: Listen,
    pub checks: Vec<Check>,
    pub close_after_reply: bool,
}

pub struct Helo {
    /// In lower case.
    pub name: String,
    pub address: Option<IpAddr>,
}

impl Policy {
    pub(super) fn read(root: &Section) -> Result<Policy> {
        let policy = root.section("policy")?;
        let listeners = policy.sections("listeners")?.unwrap_or_default();
        let helos = |text: &str| {
            text.split(';').filter(|entry| !entry.trim().is_empty()).map(Helo::parse).collect::<Result<Vec<_>, _>>()
        };
        let greylist = Greylist::read(&root.section("greylist")?)?;
        Ok(Policy {
            listeners: listeners.iter().map(Listener::read).collect::<Result<_>>()?,
            request_size: policy.limit("request_size", 64 << 10)?,
            hostname: policy.parsed("hostname", as_line)?.unwrap_or_else(sys::hostname),
            tidy_interval: policy.optional_duration("tidy_interval", 600)?,
            helo_whitelist: policy.list("helo_whitelist", helos)?.into_iter().flatten().flatten().collect(),
            user_key: policy.text_or("user_key", "sasl_username")?,
            require_user_key: policy.flag("require_user_key", true)?,
            no_user_key_response: action(&policy, "no_user_key_response", "REJECT Rejected - Authentication failed")?,
            sender_auth: SenderAuth::read(&root.section("sender_auth")?)?,
            quota: Quota::read(&root.section("quota")?)?,
            spf: Spf::read(&root.section("spf")?, greylist.on_trouble)?,
            greylist,
            confirm_correspondents: root.flag("confirm_correspondents", false)?,
        })
    }

    pub fn runs(&self, check: Check) -> bool {
        self.listeners.iter().any(|listener| listener.checks.contains(&check))
    }

    /// SPF can ask for greylisting where that is not listed.
    pub fn may_greylist(&self) -> bool {
        self.runs(Check::Greylist) || self.runs(Check::Spf) && self.spf.may_greylist()
    }
}

impl Listener {
    fn read(listener: &Section) -> Result<Listener> {
        let checks = listener.list("checks", as_choice)?.unwrap_or_default();
        if checks.is_empty() {
            return Err(listener.error("checks", "list at least one of sender_auth, quota, spf, greylist"));
        }
        if let Some((_, twice)) = checks.iter().enumerate().find(|(at, check)| checks[..*at].contains(*check)) {
            return Err(listener.error("checks", format_args!("{twice} is listed twice")));
        }
        if checks[..checks.len() - 1].contains(&Check::Quota) {
            listener.warn("checks", "put quota last, or mail that a later check refuses is charged");
        }
        if let Some(port) = listener.text("listen")?.and_then(|text| text.strip_prefix("inet:")?.parse::<u16>().ok()) {
            let advice = format!("write inet:127.0.0.1:{port}, or inet:0.0.0.0:{port} if you mean it");
            listener.warn("listen", format_args!("this listens on every address, unlike postgrey's --inet; {advice}"));
        }
        let close_after_reply = listener.flag("close_after_reply", false)?;
        Ok(Listener { listen: listener.listen("", None)?, checks, close_after_reply })
    }
}

impl Helo {
    /// `name` or `name:address`.
    fn parse(entry: &str) -> Result<Helo, String> {
        let (name, address) = entry.split_once(':').map_or((entry, None), |(name, address)| (name, Some(address)));
        let address = address.map(|address| address.trim().trim_matches(['[', ']']).parse()).transpose();
        match (name.trim().trim_end_matches('.'), address) {
            ("", _) | (_, Err(_)) => Err(format!("expected NAME or NAME:ADDRESS, found '{entry}'")),
            (name, Ok(address)) => Ok(Helo { name: name.to_ascii_lowercase(), address }),
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::config::parse;

    #[test]
    fn mistakes_name_their_key() {
        for (text, expected) in [
            ("quota: {margin: 100.0}", "quota.margin: expected a whole number"),
            ("quota: {margin: -1}", "quota.margin: expected a whole number"),
            ("quota: {rejection_message: 550}", "quota.rejection_message: Postfix takes a bare number for OK"),
            ("quota: {rejection_message: 'Too much'}", "quota.rejection_message: start with an access(5) action"),
            ("policy: {no_user_key_response: '5.7.1 Log in'}", "no_user_key_response: start with an access(5) action"),
            ("greylist: {action: 'Later'}", "greylist.action: start with an access(5) action"),
            ("quota: {burst_limit: 1, burst_window: '2d'}", "quota.burst_window: must be more than 0, and shorter"),
            ("greylist: {text: 'a\\nb'}", "greylist.text: must be one line"),
            ("greylist: {delay: '3d'}", "greylist.retry_window: must be longer than delay"),
            ("greylist: {action: 'REJECT'}", "greylist.action: expected DEFER"),
            ("greylist: {header: 'late'}", "greylist.header: expected a header field"),
            ("spf: {actions: {fail: 'drop'}}", "spf.actions.fail: expected a reply"),
            ("spf: {actions: {pass: 'greylist'}}, policy: {helo_whitelist: 'mx:x'}", "policy.helo_whitelist: expected"),
            ("policy: {listeners: [{listen: 1}]}", "policy.listeners.checks: list at least one"),
            ("policy: {listeners: [{listen: 1, checks: ['spf', 'spf']}]}", "spf is listed twice"),
            ("policy: {listeners: [{checks: 'spf'}]}", "policy.listeners.listen: must be set"),
        ] {
            let error = parse(text).err().unwrap().to_string();
            assert!(error.contains(expected), "{error}");
        }
        let warnings = parse("policy: {listeners: [{listen: 1, checks: ['quota', 'sender_auth']}]}").unwrap().warnings;
        assert!(warnings[0].contains("put quota last"));
        let warnings = parse("policy: {listeners: [{listen: 'inet:10023', checks: 'greylist'}]}").unwrap().warnings;
        assert!(warnings[0].contains("write inet:127.0.0.1:10023"));
        for action in ["hold", "DEFER_IF_PERMIT Wait", "452 Full", "permit_mynetworks, reject", "strict"] {
            assert!(parse(&format!("quota: {{rejection_message: '{action}'}}")).is_ok(), "{action}");
        }
    }
}
