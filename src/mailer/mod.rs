//! An SMTP client for the relay. It settles each recipient by itself.

mod connection;
pub mod wire;

use std::io;
use std::time::Duration;

use crate::base::error::{Kind, Result};
use crate::base::net;
use crate::config::relay::Relay;
use crate::mail::dsn::Dsn;
use connection::Connection;
use wire::Reply;

/// What became of a message for one recipient, with the relay's words.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fate {
    Sent,
    Deferred(String),
    /// The relay is well, but cannot take mail for this recipient just now.
    RecipientDeferred(String),
    /// The final dot was sent and no answer came, so the relay may have the message.
    Unknown(String),
    Refused(String),
}

pub struct Mail<'a> {
    pub sender: &'a str,
    pub recipients: &'a [String],
    pub dsn: &'a Dsn,
    pub content: &'a [u8],
    /// Whether a header that is not ASCII is meant as UTF-8.
    pub utf8_header: bool,
}

pub struct Mailer {
    smtp: Connection,
    timeout: Option<Duration>,
    dot_timeout: Option<Duration>,
    /// Why the connection can carry nothing more.
    trouble: Option<String>,
}

impl Mailer {
    pub fn connect(relay: &Relay) -> Result<Mailer> {
        let unavailable =
            |error| Kind::Unavailable.error(format_args!("relay {}:{}: {}", relay.host, relay.port, describe(&error)));
        let smtp = Connection::open(relay).map_err(unavailable)?;
        Ok(Mailer { smtp, timeout: relay.timeout, dot_timeout: relay.dot_timeout, trouble: None })
    }

    pub fn trouble(&self) -> Option<&str> {
        self.trouble.as_deref()
    }

    pub fn is_alive(&mut self) -> bool {
        self.command("NOOP", 2) == Fate::Sent
    }

    pub fn quit(mut self) {
        if self.trouble.is_none() && self.smtp.set_timeout(Some(Duration::from_secs(1))).is_ok() {
            let _ = self.smtp.command("QUIT");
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
        let mut fates: Vec<_> = mail.recipients.iter().map(|to| self.recipient(to, mail.dsn)).collect();
        let accepted = mail.recipients.iter().zip(&fates).filter(|(_, fate)| **fate == Fate::Sent);
        let accepted: Vec<_> = accepted.map(|(to, _)| to.as_str()).collect();
        let mut data = if accepted.is_empty() { Fate::Deferred(String::new()) } else { self.command("DATA", 3) };
        if data == Fate::Sent {
            data = self.data(&first_field(accepted), mail.content);
        } else if self.command("RSET", 2) != Fate::Sent {
            self.trouble.get_or_insert("RSET was refused".into());
        }
        fates.iter_mut().filter(|fate| **fate == Fate::Sent).for_each(|fate| *fate = data.clone());
        fates
    }

    fn mail_command(&self, mail: &Mail) -> Result<String, &'static str> {
        let utf8_envelope = !mail.sender.is_ascii() || mail.recipients.iter().any(|to| !to.is_ascii());
        if mail.sender.contains(char::is_control) {
            return Err("the sender's address holds a control character");
        }
        if utf8_envelope && !self.smtp.offers("SMTPUTF8") {
            return Err("an address needs SMTPUTF8, which the relay does not offer");
        }
        if wire::hides_final_dot(mail.content) {
            return Err("the message has a lone dot after a bare CR, which a relay might take for its end");
        }
        let mut header = mail.content.split(|&byte| byte == b'\n').take_while(|line| *line != b"\r");
        let utf8 = utf8_envelope || mail.utf8_header && self.smtp.offers("SMTPUTF8") && !header.all(<[u8]>::is_ascii);
        let eight_bit = self.smtp.offers("8BITMIME") && !mail.content.is_ascii();
        let (body, utf8) = (if eight_bit { " BODY=8BITMIME" } else { "" }, if utf8 { " SMTPUTF8" } else { "" });
        Ok(format!("MAIL FROM:<{}>{body}{utf8}{}", mail.sender, self.if_offered(mail.dsn.of_sender())))
    }

    fn if_offered(&self, dsn_parameters: Option<&str>) -> String {
        dsn_parameters
            .filter(|_| self.smtp.offers("DSN"))
            .map(|parameters| format!(" {parameters}"))
            .unwrap_or_default()
    }

    fn recipient(&mut self, address: &str, dsn: &Dsn) -> Fate {
        if address.contains(char::is_control) {
            return Fate::Refused("the address holds a control character".into());
        }
        match self.command(&format!("RCPT TO:<{address}>{}", self.if_offered(dsn.of_recipient(address))), 2) {
            Fate::Deferred(reply) if self.trouble.is_none() => Fate::RecipientDeferred(reply),
            fate => fate,
        }
    }

    /// The relay may filter the message before it answers, so that answer has a time of its own.
    fn data(&mut self, fields: &str, message: &[u8]) -> Fate {
        if let Err(error) = self.smtp.data(fields, message) {
            return self.fate(Err(error), 2);
        }
        let reply = self.smtp.set_timeout(self.dot_timeout).and_then(|()| self.smtp.reply());
        if let Err(error) = self.smtp.set_timeout(self.timeout) {
            self.trouble = Some(describe(&error));
        }
        match reply {
            Err(error) => Fate::Unknown(self.trouble.insert(describe(&error)).clone()),
            reply => self.fate(reply, 2),
        }
    }

    fn command(&mut self, command: &str, expected_class: u16) -> Fate {
        if let Some(trouble) = &self.trouble {
            return Fate::Deferred(trouble.clone());
        }
        let reply = self.smtp.command(command);
        self.fate(reply, expected_class)
    }

    fn fate(&mut self, reply: io::Result<Reply>, expected_class: u16) -> Fate {
        let trouble = match reply {
            Ok(reply) => match reply.code {
                code if code / 100 == expected_class => return Fate::Sent,
                // 421 closes the connection, and 530 wants a login: neither is about this message.
                421 | 530 => reply.to_string(),
                500.. => return Fate::Refused(reply.to_string()),
                400.. => return Fate::Deferred(reply.to_string()),
                code => format!("unexpected reply {code}"),
            },
            Err(error) => describe(&error),
        };
        Fate::Deferred(self.trouble.insert(trouble).clone())
    }
}

fn describe(error: &io::Error) -> String {
    if net::is_timeout(error) { "no answer in time".into() } else { error.to_string() }
}
