//! The MTA's side of the milter protocol.

use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use socket2::Socket;

#[derive(Clone)]
pub struct Mail {
    pub from: Vec<u8>,
    pub to: Vec<String>,
    /// Names and values; a value is all that follows the colon.
    pub headers: Vec<(String, Vec<u8>)>,
    pub body: Vec<u8>,
    pub client: String,
    pub helo: String,
    pub login: Option<String>,
    pub queue_id: String,
}

impl Mail {
    /// `to` may be several addresses with spaces between them.
    pub fn new(from: &str, to: &str) -> Mail {
        let mail = Mail {
            from: from.into(),
            to: to.split(' ').map(String::from).collect(),
            headers: Vec::new(),
            body: b"A post.\r\n".to_vec(),
            client: "192.0.2.1".into(),
            helo: "client.example.net".into(),
            login: None,
            queue_id: "4Q1".into(),
        };
        mail.header("From", from).header("Subject", "Hello").header("Message-ID", "<post@example.net>")
    }

    /// Takes the header and body from a whole message with CRLF line ends.
    pub fn content(mut self, message: &[u8]) -> Mail {
        let split = message.windows(4).position(|window| window == b"\r\n\r\n").expect("a blank line");
        self.headers.clear();
        for line in message[..split + 2].split_inclusive(|&byte| byte == b'\n').map(|line| &line[..line.len() - 2]) {
            match (line[0], self.headers.last_mut()) {
                (b' ' | b'\t', Some((_, value))) => value.extend([b"\n", line].concat()),
                _ => {
                    let colon = line.iter().position(|&byte| byte == b':').unwrap();
                    self.headers.push((String::from_utf8_lossy(&line[..colon]).into(), line[colon + 1..].to_vec()));
                }
            }
        }
        self.body(&message[split + 4..])
    }

    /// Sets a field, in place of any that has exactly this name.
    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Mail {
        self.headers.retain(|(other, _)| other != name);
        self.headers.push((name.into(), [b" ", value.as_ref()].concat()));
        self
    }

    pub fn subject(self, subject: impl AsRef<[u8]>) -> Mail {
        self.header("Subject", subject)
    }

    pub fn body(self, body: impl AsRef<[u8]>) -> Mail {
        Mail { body: body.as_ref().to_vec(), ..self }
    }

    /// The message as it would be sent by SMTP.
    pub fn bytes(&self) -> Vec<u8> {
        let field = |(name, value): &(String, Vec<u8>)| {
            [name.as_bytes(), b":", &value.split(|&byte| byte == b'\n').collect::<Vec<_>>().join(&b"\r\n"[..]), b"\r\n"]
                .concat()
        };
        [&self.headers.iter().flat_map(field).collect::<Vec<_>>()[..], b"\r\n", &self.body].concat()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Accept,
    Discard,
    Reply(u16),
}

#[derive(Debug)]
pub struct Answer {
    pub verdict: Verdict,
    pub text: String,
    /// Each edit's command and payload.
    pub edits: Vec<(char, Vec<u8>)>,
    pub body_bytes_sent: usize,
    /// How often we had to wait for the milter.
    pub round_trips: usize,
}

pub struct Connection {
    reader: BufReader<Socket>,
    protocol: u32,
    out: Vec<u8>,
    round_trips: usize,
}

/// `endpoint` is `inet:ADDRESS:PORT` or `unix:PATH`.
pub fn connect(endpoint: &str) -> io::Result<Socket> {
    let socket = match endpoint.strip_prefix("unix:") {
        Some(path) => Socket::from(UnixStream::connect(path)?),
        None => {
            let stream = TcpStream::connect(endpoint.trim_start_matches("inet:").parse::<SocketAddr>().unwrap())?;
            stream.set_nodelay(true).map(|()| Socket::from(stream))?
        }
    };
    socket.set_read_timeout(Some(Duration::from_secs(120))).map(|()| socket)
}

/// One message on a connection of its own.
pub fn send(endpoint: &str, mail: &Mail) -> io::Result<Answer> {
    let mut connection = Connection::open(endpoint, 6)?;
    let answer = connection.send(mail)?;
    connection.put(b'Q', &[]);
    let _ = connection.flush();
    Ok(answer)
}

impl Connection {
    pub fn open(endpoint: &str, version: u32) -> io::Result<Connection> {
        let mut connection =
            Connection { reader: BufReader::new(connect(endpoint)?), protocol: 0, out: Vec::new(), round_trips: 0 };
        let offer = [version, 0x1ff, if version == 6 { 0x1f_ffff } else { 0x7f }];
        connection.put(b'O', &[&offer.map(u32::to_be_bytes).concat()]);
        let (_, agreed) = connection.receive()?;
        connection.protocol = u32::from_be_bytes(agreed[8..12].try_into().unwrap());
        assert_eq!(connection.protocol & !offer[2], 0, "the milter chose what was not offered");
        Ok(connection)
    }

    fn put(&mut self, command: u8, parts: &[&[u8]]) {
        self.out.extend((1 + parts.iter().map(|part| part.len() as u32).sum::<u32>()).to_be_bytes());
        self.out.push(command);
        parts.iter().for_each(|part| self.out.extend_from_slice(part));
    }

    fn flush(&mut self) -> io::Result<()> {
        self.reader.get_mut().write_all(&self.out).map(|()| self.out.clear())
    }

    fn receive(&mut self) -> io::Result<(u8, Vec<u8>)> {
        self.flush()?;
        let mut head = [0; 5];
        self.reader.read_exact(&mut head)?;
        let mut payload = vec![0; u32::from_be_bytes(head[..4].try_into().unwrap()) as usize - 1];
        self.reader.read_exact(&mut payload).map(|()| (head[4], payload))
    }

    /// Sends an event as was negotiated. Returns the reply unless that is "continue".
    fn event(&mut self, command: u8, omit: u32, unanswered: u32, parts: &[&[u8]]) -> io::Result<Option<(u8, Vec<u8>)>> {
        if self.protocol & omit == 0 {
            self.put(command, parts);
        }
        if self.protocol & (omit | unanswered) != 0 {
            return Ok(None);
        }
        self.round_trips += 1;
        self.receive().map(|reply| Some(reply).filter(|(reply, _)| *reply != b'c'))
    }

    /// Sends all up to the end of the header, and returns the reply to that unless it is "continue".
    pub fn send_header(&mut self, mail: &Mail) -> io::Result<Option<(u8, Vec<u8>)>> {
        let family = if mail.client.contains(':') { b"6" } else { b"4" };
        self.put(b'D', &[b"Cj\0mx.example.test\0"]);
        self.event(b'C', 0x1, 0x1000, &[b"client.example.net\0", family, b"\x04\0", mail.client.as_bytes(), b"\0"])?;
        self.event(b'H', 0x2, 0x2000, &[mail.helo.as_bytes(), b"\0"])?;
        self.put(b'D', &[b"M{auth_authen}\0", mail.login.as_deref().unwrap_or_default().as_bytes(), b"\0"]);
        self.event(b'M', 0x4, 0x4000, &[b"<", &mail.from, b">\0"])?;
        for to in &mail.to {
            self.event(b'R', 0x8, 0x8000, &[b"<", to.as_bytes(), b">\0"])?;
        }
        self.put(b'D', &[b"Ti\0", mail.queue_id.as_bytes(), b"\0"]);
        self.event(b'T', 0x200, 0x1_0000, &[])?;
        for (name, value) in &mail.headers {
            let value = if self.protocol & 0x10_0000 == 0 { value.strip_prefix(b" ").unwrap_or(value) } else { value };
            self.event(b'L', 0x20, 0x80, &[name.as_bytes(), b"\0", value, b"\0"])?;
        }
        self.event(b'N', 0x40, 0x4_0000, &[])
    }

    /// Says whether the milter asked to skip the rest.
    pub fn send_chunk(&mut self, chunk: &[u8]) -> io::Result<bool> {
        Ok(self.event(b'B', 0x10, 0x8_0000, &[chunk])?.is_some())
    }

    pub fn send(&mut self, mail: &Mail) -> io::Result<Answer> {
        self.round_trips = 0;
        if let Some(reply) = self.send_header(mail)? {
            return self.answer(reply, 0);
        }
        let mut sent = 0;
        for chunk in mail.body.chunks(65_535) {
            sent += chunk.len();
            match self.event(b'B', 0x10, 0x8_0000, &[chunk])? {
                None => {}
                Some((b's', _)) => break,
                Some(verdict) => return self.answer(verdict, sent),
            }
        }
        self.end(sent)
    }

    pub fn end(&mut self, body_bytes_sent: usize) -> io::Result<Answer> {
        let reply = self.event(b'E', 0, 0, &[])?;
        self.answer(reply.unwrap_or((b'a', Vec::new())), body_bytes_sent)
    }

    fn answer(&mut self, mut reply: (u8, Vec<u8>), body_bytes_sent: usize) -> io::Result<Answer> {
        let mut edits = Vec::new();
        loop {
            let text = String::from_utf8_lossy(&reply.1).trim_end_matches('\0').to_owned();
            let verdict = match reply.0 {
                b'a' | b'c' => Verdict::Accept,
                b'd' => Verdict::Discard,
                b'y' => Verdict::Reply(text[..3].parse().unwrap()),
                edit => {
                    edits.push((char::from(edit), std::mem::replace(&mut reply, self.receive()?).1));
                    continue;
                }
            };
            return Ok(Answer { verdict, text, edits, body_bytes_sent, round_trips: self.round_trips });
        }
    }
}
