//! The milter protocol, versions 2 to 6. It gathers a message and asks a `Filter` about it.

mod body;
mod negotiation;
mod packet;
mod session;
#[cfg(test)]
mod tests;

use std::io::{self, Read, Write};

use socket2::Socket;

use crate::mail::{Envelope, Headers};
pub use negotiation::probe;
pub use session::{Bounds, serve};

pub struct Message {
    pub envelope: Envelope,
    pub headers: Headers,
    /// Set when part of the envelope or header was left out.
    pub excess: Option<Excess>,
    /// Whether the MTA lets us take recipients off.
    pub can_remove_recipients: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Excess {
    Recipients,
    HeaderBytes,
    Memory,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Accept(Vec<Edit>),
    Discard,
    /// A whole SMTP reply, 4xx or 5xx.
    Refuse(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Edit {
    /// Deletes the nth field of this name, counted from 1.
    RemoveField(String, u32),
    /// Puts a field on top. The value has no leading space, and is folded with LF.
    InsertField(&'static str, String),
    RemoveRecipient(Vec<u8>),
    /// Has the MTA keep the message in its hold queue, for this reason.
    Quarantine(&'static str),
}

pub trait Filter {
    /// Called at the end of the header. An answer that needs no body spares the MTA sending it.
    fn judge(&self, message: Message, body: &mut dyn Body) -> Answer;

    /// Whether most messages that pass are edited.
    fn mostly_edits(&self) -> bool {
        false
    }

    /// Why mail would be deferred just now, for `probe`.
    fn trouble(&self) -> Option<String> {
        None
    }
}

/// The part of a message that has not arrived yet.
pub trait Body {
    /// Gives `take` one chunk after another, for as long as it returns true, and then waits for the end of the
    /// message. Call it once at most. When it fails, nobody is waiting for the filter's answer any more.
    fn stream(&mut self, take: &mut dyn FnMut(&[u8]) -> bool) -> Result<(), Abandoned>;
}

/// The MTA has given the message up.
#[derive(Debug)]
pub struct Abandoned;

/// A body that is in memory already.
impl Body for &[u8] {
    fn stream(&mut self, take: &mut dyn FnMut(&[u8]) -> bool) -> Result<(), Abandoned> {
        take(self);
        Ok(())
    }
}

pub trait Transport: Read + Write {
    /// Called before waiting for more when nothing has been sent since the last read.
    fn acknowledge(&self) {}
}

/// A connection from the MTA.
pub struct Stream<'a> {
    pub socket: &'a Socket,
    pub is_tcp: bool,
}

impl Read for Stream<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.socket.read(buffer)
    }
}

impl Write for Stream<'_> {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        self.socket.write(buffer)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Transport for Stream<'_> {
    /// The MTA's next small write waits for our ACK of its last, which the kernel would delay by 40 ms.
    fn acknowledge(&self) {
        #[cfg(target_os = "linux")]
        if self.is_tcp {
            let _ = self.socket.set_tcp_quickack(true);
        }
    }
}
