//! Milter packets: a length, a command byte and a payload.

use std::io;

use super::Transport;

/// The largest that any MTA can be configured to send.
const LONGEST: usize = (1 << 20) + 1;
const USUAL_BUFFER: usize = 8 << 10;

pub fn malformed(cause: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.into())
}

pub struct Packets<T> {
    transport: T,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// Where the packet that `next` last gave begins.
    last: usize,
    owes_acknowledgement: bool,
}

impl<T: Transport> Packets<T> {
    pub fn new(transport: T) -> Self {
        Packets { transport, buffer: vec![0; USUAL_BUFFER], start: 0, end: 0, last: 0, owes_acknowledgement: false }
    }

    /// The next command and its payload; none when the peer has closed between packets.
    pub fn next(&mut self) -> io::Result<Option<(u8, &[u8])>> {
        let cut_short = || malformed("the connection ended inside a packet");
        if !self.fill(4)? {
            return if self.start == self.end { Ok(None) } else { Err(cut_short()) };
        }
        let length = Payload(&self.buffer[self.start..]).number()? as usize;
        if !(1..=LONGEST).contains(&length) {
            return Err(malformed(format!("a packet claims {length} bytes")));
        }
        if !self.fill(4 + length)? {
            return Err(cut_short());
        }
        let packet = &self.buffer[self.start + 4..][..length];
        (self.last, self.start) = (self.start, self.start + 4 + length);
        Ok(Some((packet[0], &packet[1..])))
    }

    /// Makes `next` give the packet that it has just given once more.
    pub fn put_back(&mut self) {
        self.start = self.last;
    }

    /// The buffer grows with the bytes that arrive, never with the length that a packet claims.
    fn fill(&mut self, wanted: usize) -> io::Result<bool> {
        while self.end - self.start < wanted {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
            if self.end == self.buffer.len() {
                self.buffer.resize(wanted.min(self.end * 4), 0);
            }
            if self.owes_acknowledgement {
                self.transport.acknowledge();
            }
            match self.transport.read(&mut self.buffer[self.end..]) {
                Ok(0) => return Ok(false),
                Ok(count) => (self.end, self.owes_acknowledgement) = (self.end + count, true),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(true)
    }

    /// Gives back what large packets took, so that an idle connection is small.
    pub fn shrink(&mut self) {
        if self.buffer.len() > USUAL_BUFFER && self.start == self.end {
            (self.buffer, self.start, self.end) = (vec![0; USUAL_BUFFER], 0, 0);
        }
    }

    /// One write for a whole answer: a second would wait for the MTA's delayed ACK.
    pub fn send(&mut self, packets: &[u8]) -> io::Result<()> {
        self.owes_acknowledgement = false;
        self.transport.write_all(packets)
    }
}

pub fn put(out: &mut Vec<u8>, command: u8, parts: &[&[u8]]) {
    out.extend((1 + parts.iter().map(|part| part.len() as u32).sum::<u32>()).to_be_bytes());
    out.push(command);
    parts.iter().for_each(|part| out.extend_from_slice(part));
}

/// The part of a payload that is still to be read.
pub struct Payload<'a>(pub &'a [u8]);

impl<'a> Payload<'a> {
    pub fn bytes<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or_else(|| malformed("a packet is too short"))?;
        self.0 = rest;
        Ok(*bytes)
    }

    pub fn number(&mut self) -> io::Result<u32> {
        self.bytes().map(u32::from_be_bytes)
    }

    pub fn string(&mut self) -> io::Result<&'a [u8]> {
        let string =
            std::ffi::CStr::from_bytes_until_nul(self.0).map_err(|_| malformed("a string has no NUL"))?.to_bytes();
        self.0 = &self.0[string.len() + 1..];
        Ok(string)
    }
}
