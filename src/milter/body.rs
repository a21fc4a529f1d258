//! Reading a body from the MTA while the filter waits.

use std::io;

use super::negotiation::{Agreement, SKIP};
use super::packet::{self, Packets};
use super::{Abandoned, Body, Transport};

pub struct Incoming<'a, T> {
    pub packets: &'a mut Packets<T>,
    pub agreement: Agreement,
    pub progress: Progress,
}

pub enum Progress {
    Unread,
    /// The end of the message has come, and the MTA waits for the answer.
    Complete,
    Abandoned,
    Broken(io::Error),
}

impl<T: Transport> Body for Incoming<'_, T> {
    fn stream(&mut self, take: &mut dyn FnMut(&[u8]) -> bool) -> Result<(), Abandoned> {
        self.progress = self.read_to_end(take).unwrap_or_else(Progress::Broken);
        if matches!(self.progress, Progress::Complete) { Ok(()) } else { Err(Abandoned) }
    }
}

impl<T: Transport> Incoming<'_, T> {
    fn read_to_end(&mut self, take: &mut dyn FnMut(&[u8]) -> bool) -> io::Result<Progress> {
        let (mut wants_more, mut out) = (true, Vec::new());
        loop {
            let reply = match self.packets.next()? {
                None => return Ok(Progress::Abandoned),
                Some((b'D', [b'N' | b'B' | b'E', ..])) => continue,
                Some((b'N', _)) if !self.agreement.expects_answer_to(b'N') => continue,
                Some((b'N', _)) => b'c',
                Some((b'B', chunk)) => {
                    wants_more = wants_more && take(chunk);
                    if wants_more || !self.agreement.uses(SKIP) { b'c' } else { b's' }
                }
                Some((b'E', chunk)) => {
                    if wants_more {
                        take(chunk);
                    }
                    return Ok(Progress::Complete);
                }
                Some(_) => {
                    self.packets.put_back();
                    return Ok(Progress::Abandoned);
                }
            };
            out.clear();
            packet::put(&mut out, reply, &[]);
            self.packets.send(&out)?;
        }
    }
}
