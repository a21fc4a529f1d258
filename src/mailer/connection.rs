//! One SMTP connection: the greeting, TLS, logging in, and commands with their replies.
//!
//! `lettre`'s connection loses a reply that is not UTF-8 and doubles a dot after a bare CR. Either harms mail, so the
//! dialogue is ours.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use lettre::transport::smtp::authentication::{Credentials, Mechanism};
use native_tls::TlsConnector;

use super::wire::{self, Reply};
use crate::base::net;
use crate::config::relay::{Relay, SmtpTls};

const LONGEST_GREETING: Duration = Duration::from_secs(30);

trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

pub struct Connection {
    /// The socket under `stream`, for setting its time-outs.
    socket: TcpStream,
    stream: BufReader<Box<dyn Stream>>,
    /// The lines of the reply to EHLO after the first, in upper case.
    extensions: Vec<String>,
}

impl Connection {
    pub fn open(relay: &Relay) -> io::Result<Connection> {
        let greeting = relay.timeout.unwrap_or(LONGEST_GREETING).min(LONGEST_GREETING);
        let socket = net::connect_to_host(&relay.host, relay.port, greeting, |_| Ok(()))?;
        // Or the final dot of every message would wait 40 ms for the relay's delayed ACK.
        socket.set_nodelay(true)?;
        let mut connection =
            Connection { stream: BufReader::new(Box::new(socket.try_clone()?)), socket, extensions: Vec::new() };
        connection.set_timeout(Some(greeting))?;
        let mut is_encrypted = relay.tls == SmtpTls::Implicit;
        if is_encrypted {
            connection.encrypt(relay)?;
        }
        connection.reply()?.require(220)?;
        connection.greet(relay)?;
        if relay.tls == SmtpTls::Required || relay.tls == SmtpTls::WhenOffered && connection.offers("STARTTLS") {
            if !connection.offers("STARTTLS") {
                return Err(io::Error::other("it does not offer STARTTLS"));
            }
            connection.command("STARTTLS")?.require(220)?;
            connection.encrypt(relay)?;
            connection.greet(relay)?;
            is_encrypted = true;
        }
        if let Some((user, password)) = &relay.login {
            if !is_encrypted && !connection.socket.peer_addr()?.ip().is_loopback() {
                return Err(io::Error::other(
                    "it offers no TLS, and the password is never sent unencrypted to another host",
                ));
            }
            connection.log_in(&Credentials::new(user.clone(), password.clone()))?;
        }
        connection.set_timeout(relay.timeout).map(|()| connection)
    }

    /// Whatever came before the handshake is dropped with the old buffer, since anyone on the path may have sent it.
    fn encrypt(&mut self, relay: &Relay) -> io::Result<()> {
        let lax = !relay.validate_certificates;
        let connector =
            TlsConnector::builder().danger_accept_invalid_certs(lax).danger_accept_invalid_hostnames(lax).build();
        let stream = connector.map_err(io::Error::other)?.connect(&relay.host, self.socket.try_clone()?);
        self.stream = BufReader::new(Box::new(stream.map_err(|error| io::Error::other(error.to_string()))?));
        Ok(())
    }

    fn greet(&mut self, relay: &Relay) -> io::Result<()> {
        let reply = self.command(&format!("EHLO {}", relay.helo))?.require(250)?;
        self.extensions = reply.lines.iter().skip(1).map(|line| line.to_ascii_uppercase()).collect();
        Ok(())
    }

    fn log_in(&mut self, credentials: &Credentials) -> io::Result<()> {
        let offered = self
            .extensions
            .iter()
            .filter_map(|line| line.strip_prefix("AUTH"))
            .flat_map(|names| names.split([' ', '=']));
        let offered: Vec<_> = offered.collect();
        let mechanism =
            [Mechanism::Plain, Mechanism::Login].into_iter().find(|one| offered.contains(&&*one.to_string()));
        let mechanism = mechanism.ok_or_else(|| io::Error::other("it offers neither AUTH PLAIN nor AUTH LOGIN"))?;
        let answer = |prompt| {
            mechanism.response(credentials, prompt).map(|text| STANDARD.encode(text)).map_err(io::Error::other)
        };
        let lines = match mechanism {
            Mechanism::Plain => vec![format!("AUTH PLAIN {}", answer(None)?)],
            _ => vec!["AUTH LOGIN".into(), answer(Some("Username:"))?, answer(Some("Password:"))?],
        };
        for (line, left) in lines.iter().zip((0..lines.len()).rev()) {
            // A server's text can echo what it was sent, so only the code is kept.
            let code = self.command(line)?.code;
            if code != if left == 0 { 235 } else { 334 } {
                return Err(io::Error::other(format!("login refused with {code}")));
            }
        }
        Ok(())
    }

    pub fn offers(&self, extension: &str) -> bool {
        self.extensions.iter().any(|line| line.split(' ').next() == Some(extension))
    }

    pub fn set_timeout(&self, time: Option<Duration>) -> io::Result<()> {
        self.socket.set_read_timeout(time).and_then(|()| self.socket.set_write_timeout(time))
    }

    pub fn command(&mut self, command: &str) -> io::Result<Reply> {
        self.stream.get_mut().write_all(format!("{command}\r\n").as_bytes())?;
        self.reply()
    }

    pub fn reply(&mut self) -> io::Result<Reply> {
        wire::read_reply(&mut self.stream as &mut dyn BufRead)
    }

    /// Sends whole header fields, a message and the final dot.
    pub fn data(&mut self, fields: &str, message: &[u8]) -> io::Result<()> {
        let mut out = BufWriter::with_capacity(32 << 10, self.stream.get_mut());
        let written = out
            .write_all(fields.as_bytes())
            .and_then(|()| wire::write_data(&mut out, message))
            .and_then(|()| out.flush());
        // Dropping the writer would try what is left once more, and that might finish a message that we call failed.
        let _ = out.into_parts();
        written
    }
}
