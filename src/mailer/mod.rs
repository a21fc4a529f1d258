//! An SMTP client for the relay. It settles each recipient by itself, which `lettre`'s transport cannot.

use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use lettre::transport::smtp::Error as SmtpError;
use lettre::transport::smtp::authentication::{Credentials, Mechanism};
use lettre::transport::smtp::client::{SmtpConnection, TlsParameters};
use lettre::transport::smtp::extension::{ClientId, Extension};

use crate::base::error::{Context, Kind, Result};
use crate::config::relay::{Relay, SmtpTls};

const LONGEST_GREETING: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fate {
    Sent,
    Deferred(String),
    Refused(String),
}

pub struct Mail<'a> {
    pub sender: &'a str,
    pub recipients: &'a [String],
    pub content: &'a [u8],
    /// Whether a header that is not ASCII is meant as UTF-8.
    pub utf8_header: bool,
}

pub struct Mailer {
    smtp: SmtpConnection,
    /// Why the connection can carry nothing more.
    trouble: Option<String>,
}

impl Mailer {
    pub fn connect(relay: &Relay) -> Result<Mailer> {
        let connected = open(relay).context(Kind::Unavailable, format_args!("relay {}:{}", relay.host, relay.port));
        Ok(Mailer { smtp: connected?, trouble: None })
    }

    pub fn trouble(&self) -> Option<&str> {
        self.trouble.as_deref()
    }

    pub fn is_alive(&mut self) -> bool {
        self.smtp.test_connected()
    }

    pub fn quit(mut self) {
        if self.trouble.is_none() && self.smtp.set_timeout(Some(Duration::from_secs(1))).is_ok() {
            let _ = self.smtp.quit();
        }
    }

    /// One fate for each recipient. `first_field` is given those whom the relay accepted, and goes on top.
    pub fn send(&mut self, mail: &Mail, first_field: impl FnOnce(Vec<&str>) -> String) -> Vec<Fate> {
        let opened = match self.mail_command(mail) {
            Ok(command) => self.command(&command, 2),
            Err(cause) => Fate::Refused(cause.into()),
        };
        if opened != Fate::Sent {
            return vec![opened; mail.recipients.len()];
        }
        let mut fates: Vec<_> = mail.recipients.iter().map(|to| self.recipient(to)).collect();
        let accepted = mail.recipients.iter().zip(&fates).filter(|(_, fate)| **fate == Fate::Sent);
        let accepted: Vec<_> = accepted.map(|(to, _)| to.as_str()).collect();
        let mut data = if accepted.is_empty() { Fate::Deferred(String::new()) } else { self.command("DATA", 3) };
        if data == Fate::Sent {
            let field = first_field(accepted);
            let reply = self.smtp.message_iter([field.as_bytes()].into_iter().chain(mail.content.chunks(64 << 10)));
            data = self.fate(reply, 2);
        } else if self.command("RSET", 2) != Fate::Sent {
            self.trouble.get_or_insert("RSET was refused".into());
        }
        fates.iter_mut().filter(|fate| **fate == Fate::Sent).for_each(|fate| *fate = data.clone());
        fates
    }

    fn mail_command(&self, mail: &Mail) -> Result<String, &'static str> {
        let offers = |extension| self.smtp.server_info().supports_feature(extension);
        let utf8_envelope = !mail.sender.is_ascii() || mail.recipients.iter().any(|to| !to.is_ascii());
        if mail.sender.contains(char::is_control) {
            return Err("the sender's address holds a control character");
        }
        if utf8_envelope && !offers(Extension::SmtpUtfEight) {
            return Err("an address needs SMTPUTF8, which the relay does not offer");
        }
        let mut header = mail.content.split(|&byte| byte == b'\n').take_while(|line| *line != b"\r");
        let utf8 =
            utf8_envelope || mail.utf8_header && offers(Extension::SmtpUtfEight) && !header.all(<[u8]>::is_ascii);
        let eight_bit = offers(Extension::EightBitMime) && !mail.content.is_ascii();
        let (body, utf8) = (if eight_bit { " BODY=8BITMIME" } else { "" }, if utf8 { " SMTPUTF8" } else { "" });
        Ok(format!("MAIL FROM:<{}>{body}{utf8}", mail.sender))
    }

    fn recipient(&mut self, address: &str) -> Fate {
        if address.contains(char::is_control) {
            return Fate::Refused("the address holds a control character".into());
        }
        self.command(&format!("RCPT TO:<{address}>"), 2)
    }

    fn command(&mut self, command: &str, expected_class: u16) -> Fate {
        if let Some(trouble) = &self.trouble {
            return Fate::Deferred(trouble.clone());
        }
        let reply = self.smtp.command(format_args!("{command}\r\n"));
        self.fate(reply, expected_class)
    }

    fn fate(
        &mut self,
        reply: Result<lettre::transport::smtp::response::Response, SmtpError>,
        expected_class: u16,
    ) -> Fate {
        let trouble = match reply {
            Ok(reply) if u16::from(reply.code()) / 100 == expected_class => return Fate::Sent,
            Ok(reply) => format!("unexpected reply {}", reply.code()),
            Err(error) => match error.status().map(u16::from) {
                // 421 closes the connection, and 530 wants a login: neither is about this message.
                None | Some(421 | 530) => describe(&error),
                Some(500..) => return Fate::Refused(describe(&error)),
                Some(_) => return Fate::Deferred(describe(&error)),
            },
        };
        Fate::Deferred(self.trouble.insert(trouble).clone())
    }
}

fn describe(error: &SmtpError) -> String {
    match (error.status(), std::error::Error::source(error)) {
        (Some(code), Some(text)) => format!("{code} {text}"),
        _ if error.is_timeout() => "no answer in time".into(),
        _ => error.to_string(),
    }
}

fn open(relay: &Relay) -> Result<SmtpConnection, Box<dyn std::error::Error>> {
    let addresses: Vec<SocketAddr> = (relay.host.as_str(), relay.port).to_socket_addrs()?.collect();
    let name = ClientId::Domain(relay.helo.clone());
    let tls = || {
        let lax = !relay.validate_certificates;
        TlsParameters::builder(relay.host.clone())
            .dangerous_accept_invalid_certs(lax)
            .dangerous_accept_invalid_hostnames(lax)
            .build()
    };
    let implicit = (relay.tls == SmtpTls::Implicit).then(tls).transpose()?;
    let greeting = relay.timeout.unwrap_or(LONGEST_GREETING).min(LONGEST_GREETING);
    let mut smtp = SmtpConnection::connect(&addresses[..], Some(greeting), &name, implicit.as_ref(), None)
        .map_err(|e| describe(&e))?;
    if relay.tls == SmtpTls::Required || relay.tls == SmtpTls::WhenOffered && smtp.can_starttls() {
        smtp.starttls(&tls()?, &name)?;
    }
    if let Some((user, password)) = &relay.login {
        if !smtp.is_encrypted() && !addresses.iter().all(|address| address.ip().is_loopback()) {
            return Err("it offers no TLS, and the password is never sent unencrypted to another host".into());
        }
        // A server's text can echo what it was sent, so only the code is kept.
        let refusal = |error: SmtpError| {
            error.status().map_or_else(|| describe(&error), |code| format!("login refused with {code}"))
        };
        smtp.auth(&[Mechanism::Plain, Mechanism::Login], &Credentials::new(user.clone(), password.clone()))
            .map_err(refusal)?;
    }
    smtp.set_timeout(relay.timeout)?;
    Ok(smtp)
}
