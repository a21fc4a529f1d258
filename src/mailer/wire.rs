//! SMTP's replies and its form of a message, as bytes.

use std::fmt;
use std::io::{self, BufRead, Read, Write};

use crate::base::text;

const LONGEST_REPLY: u64 = 64 << 10;
const LONGEST_SHOWN: usize = 500;

#[derive(Debug)]
pub struct Reply {
    pub code: u16,
    pub lines: Vec<String>,
}

impl Reply {
    pub fn require(self, code: u16) -> io::Result<Reply> {
        if self.code == code { Ok(self) } else { Err(io::Error::other(self.to_string())) }
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&text::one_line(&format!("{} {}", self.code, self.lines.join(" ")), LONGEST_SHOWN))
    }
}

/// Only the code has to be well formed. The text may be in any encoding.
pub fn read_reply(source: &mut dyn BufRead) -> io::Result<Reply> {
    let (mut source, mut lines) = (source.take(LONGEST_REPLY), Vec::new());
    loop {
        let mut line = Vec::new();
        source.read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return Err(io::Error::other(if source.limit() == 0 {
                "a reply is too long"
            } else {
                "the connection was closed"
            }));
        }
        let code = line
            .get(..3)
            .and_then(|digits| str::from_utf8(digits).ok()?.parse().ok())
            .filter(|code| (200..600).contains(code));
        let code = code.ok_or_else(|| io::Error::other("a reply has no code"))?;
        lines.push(text::decode(line[4..].trim_ascii()).into_owned());
        if line[3] != b'-' {
            return Ok(Reply { code, lines });
        }
    }
}

/// Doubles each dot that starts a line, and ends with the final dot. Relays take a bare LF for the end of a line too.
pub fn write_data(out: &mut impl Write, message: &[u8]) -> io::Result<()> {
    for line in message.split_inclusive(|&byte| byte == b'\n') {
        if line.starts_with(b".") {
            out.write_all(b".")?;
        }
        out.write_all(line)?;
    }
    out.write_all(if message.ends_with(b"\r\n") { b".\r\n" } else { b"\r\n.\r\n" })
}

/// Whether a relay that takes a bare CR for the end of a line would find a final dot inside the message. Doubling that
/// dot would alter the message at any other relay, so such a message cannot be sent.
pub fn hides_final_dot(message: &[u8]) -> bool {
    message.ends_with(b"\r.") || message.windows(3).any(|three| matches!(three, b"\r.\r" | b"\r.\n"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn replies_are_read_whatever_their_text() {
        let mut source = &b"250-caf\xe9\r\n250 ok\r\n354\n25x no\r\n"[..];
        assert_eq!([(); 2].map(|()| read_reply(&mut source).unwrap().to_string()), ["250 café ok", "354"]);
        assert!(read_reply(&mut source).is_err() && read_reply(&mut source).is_err());
        assert!(read_reply(&mut &b"250-x\r\n".repeat(20_000)[..]).unwrap_err().to_string().contains("too long"));
    }

    #[test]
    fn a_message_arrives_unchanged_and_no_relay_finds_its_end_early() {
        let mut rng = Rng::new(13);
        for _ in 0..5000 {
            let message = rng.text(&["a", ".", ".", "\r", "\n", "\r\n"], 8) + "\r\n";
            if hides_final_dot(message.as_bytes()) {
                continue;
            }
            let mut sent = Vec::new();
            write_data(&mut sent, message.as_bytes()).unwrap();
            let data = String::from_utf8(sent).unwrap().strip_suffix(".\r\n").unwrap().to_owned();
            assert!(!data.split(['\r', '\n']).any(|line| line == "."), "{message:?}");
            let unstuffed: String =
                data.split_inclusive('\n').map(|line| line.strip_prefix('.').unwrap_or(line)).collect();
            assert_eq!(unstuffed, message);
        }
    }
}
