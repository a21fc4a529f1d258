//! Requests to Mailman's REST API. They are in HTTP/1.0, so an answer is simply all that comes until the end.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use crate::base::error::{Context, Kind, Result};
use crate::base::{net, text};
use crate::config::list_managers::Mailman;

const LARGEST_ANSWER: usize = 8 << 20;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

pub fn escaped(text: &str) -> String {
    utf8_percent_encode(text, ESCAPED).to_string()
}

pub struct Answer {
    pub status: u16,
    /// Null unless it is JSON.
    pub body: Value,
}

impl Answer {
    pub fn parse(bytes: &[u8]) -> Option<Answer> {
        let mut fields = [httparse::EMPTY_HEADER; 100];
        let mut head = httparse::Response::new(&mut fields);
        let httparse::Status::Complete(length) = head.parse(bytes).ok()? else { return None };
        Some(Answer { status: head.code?, body: serde_json::from_slice(&bytes[length..]).unwrap_or_default() })
    }

    /// The status, with Mailman's words for it.
    pub fn complaint(&self) -> String {
        let words = self.body["description"].as_str().or(self.body["title"].as_str()).unwrap_or_default();
        format!("Mailman answered {} {}", self.status, text::one_line(words, 200)).trim_end().into()
    }
}

pub struct Rest<'a> {
    pub settings: &'a Mailman,
    pub timeout: Duration,
}

impl Rest<'_> {
    /// Any status but 2xx is an error.
    pub fn require(&self, method: &str, path: &str, form: &[(&str, &str)]) -> Result<Value> {
        match self.send(method, path, form)? {
            Answer { status: 200..300, body } => Ok(body),
            Answer { status: 404, .. } => {
                Err(Kind::NotFound.error(format_args!("{path}: Mailman has no such thing, or no longer")))
            }
            other => Err(Kind::Unavailable.error(format_args!("{path}: {}", other.complaint()))),
        }
    }

    pub fn send(&self, method: &str, path: &str, form: &[(&str, &str)]) -> Result<Answer> {
        let Mailman { url, user, password, .. } = self.settings;
        let host = if url.host.contains(':') {
            format!("[{}]:{}", url.host, url.port)
        } else {
            format!("{}:{}", url.host, url.port)
        };
        let body = form.iter().map(|(name, value)| format!("{name}={}", escaped(value))).collect::<Vec<_>>().join("&");
        let request = format!(
            "{method} {}{path} HTTP/1.0\r\nHost: {host}\r\nAuthorization: Basic {}\r\n\
             Content-Type: application/x-www-form-urlencoded\r\nContent-Length: {}\r\n\r\n{body}",
            url.path,
            STANDARD.encode(format!("{user}:{password}")),
            body.len()
        );
        let in_words = |error: io::Error| match net::is_timeout(&error) {
            true => format!("no answer to {path} in {} s", self.timeout.as_secs_f64()),
            false => error.to_string(),
        };
        let bytes = self.exchange(request.as_bytes()).map_err(in_words).context(Kind::Unavailable, &host)?;
        match Answer::parse(&bytes).ok_or("the answer is not HTTP").context(Kind::Unavailable, &host)? {
            Answer { status: 401, .. } => {
                Err(Kind::Config.error(format_args!("{host}: Mailman refuses the user or the password")))
            }
            answer => Ok(answer),
        }
    }

    fn exchange(&self, request: &[u8]) -> io::Result<Vec<u8>> {
        let url = &self.settings.url;
        let is_safe = |address: &std::net::SocketAddr| match url.is_tls || address.ip().is_loopback() {
            true => Ok(()),
            false => Err(io::Error::other("the password is never sent unencrypted to another host; use https")),
        };
        let socket = net::connect_to_host(&url.host, url.port, self.timeout, is_safe)?;
        socket.set_read_timeout(Some(self.timeout)).and_then(|()| socket.set_write_timeout(Some(self.timeout)))?;
        if !url.is_tls {
            return self.converse(socket, request);
        }
        let connector = native_tls::TlsConnector::new().map_err(io::Error::other)?;
        self.converse(
            connector
                .connect(&url.host, socket)
                .map_err(|error: native_tls::HandshakeError<TcpStream>| io::Error::other(error.to_string()))?,
            request,
        )
    }

    fn converse(&self, mut stream: impl Read + Write, request: &[u8]) -> io::Result<Vec<u8>> {
        stream.write_all(request)?;
        let (start, mut answer, mut chunk) = (Instant::now(), Vec::new(), [0; 16 << 10]);
        loop {
            match stream.read(&mut chunk) {
                Ok(0) => return Ok(answer),
                // Many servers close without ending TLS. An answer that was cut short is no JSON.
                Err(error) if !net::is_timeout(&error) && !answer.is_empty() => return Ok(answer),
                Err(error) => return Err(error),
                Ok(_) if start.elapsed() > self.timeout => return Err(io::ErrorKind::TimedOut.into()),
                Ok(_) if answer.len() > LARGEST_ANSWER => return Err(io::Error::other("the answer is too large")),
                Ok(length) => answer.extend_from_slice(&chunk[..length]),
            }
        }
    }
}
