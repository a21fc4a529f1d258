//! How to reach the SMTP server that takes our mail.

use std::time::Duration;

use super::section::Section;
use crate::base::error::Result;
use crate::base::named::named;
use crate::base::sys;

const MOST_CONNECTIONS: usize = 64;

named! {
    pub enum SmtpTls {
        WhenOffered = "auto",
        Never = "none",
        Required = "starttls",
        Implicit = "implicit",
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Relay {
    pub host: String,
    pub port: u16,
    pub helo: String,
    /// User name and password.
    pub login: Option<(String, String)>,
    pub tls: SmtpTls,
    pub validate_certificates: bool,
    pub timeout: Option<Duration>,
    /// For the reply to the final dot.
    pub dot_timeout: Option<Duration>,
    pub connections: usize,
    /// How long a temporary failure is retried.
    pub give_up: Option<Duration>,
}

impl Relay {
    pub(super) fn read(root: &Section) -> Result<Relay> {
        let login = match (root.text("smtp_username")?, root.text("smtp_password")?) {
            (Some(_), None) => return Err(root.error("smtp_username", "needs smtp_password too")),
            (None, Some(_)) => return Err(root.error("smtp_password", "needs smtp_username too")),
            (user, password) => user.zip(password),
        };
        let helo = root.text_or("smtp_helo_host", &sys::hostname())?;
        if !helo.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(root.error("smtp_helo_host", "is not a host name"));
        }
        Ok(Relay {
            host: root.text_or("smtp_host", "localhost")?.trim_start_matches('[').trim_end_matches(']').into(),
            port: root.number("smtp_port", 25)?,
            helo,
            login,
            tls: root.choice("smtp_tls")?.unwrap_or(SmtpTls::WhenOffered),
            validate_certificates: root.flag("smtp_validate_certs", false)?,
            timeout: root.optional_duration("smtp_timeout", 120)?,
            dot_timeout: root.optional_duration("smtp_dot_timeout", 600)?,
            connections: root.count("smtp_connections", 4, MOST_CONNECTIONS)?,
            give_up: root.optional_duration("smtp_give_up", 5 * 86_400)?,
        })
    }
}
