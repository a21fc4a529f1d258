//! A message in memory, within the limits.

use crate::auth::results;
use crate::base::budget::Claim;
use crate::config::Limits;
use crate::mail::Headers;
use crate::reason::RefusalReason;

pub struct Spool {
    largest: usize,
    size: usize,
    header_size: usize,
    /// None once a limit has been passed.
    kept: Option<(Vec<u8>, Claim)>,
}

impl Spool {
    /// `false_results` are the `Authentication-Results` fields to leave out, counted from 1 and in order.
    pub fn new(headers: &Headers, false_results: &[u32], limits: &Limits) -> Spool {
        let mut spool = Spool {
            largest: limits.message_size,
            size: 0,
            header_size: 0,
            kept: Some((Vec::new(), Claim::new(limits.buffered_bytes))),
        };
        if false_results.is_empty() {
            spool.add(headers.as_bytes());
        } else {
            let mut is_false = (1..).map(|nth| false_results.binary_search(&nth).is_ok());
            let kept = headers.iter().filter(|field| !field.is(results::FIELD) || is_false.next() == Some(false));
            kept.for_each(|field| spool.add(field.raw));
        }
        spool.add(b"\r\n");
        spool.header_size = spool.size;
        spool
    }

    pub fn add(&mut self, bytes: &[u8]) {
        self.size += bytes.len();
        self.kept.take_if(|(content, claim)| {
            let fits = self.size <= self.largest && claim.grow(bytes.len()) && reserve(content, bytes.len());
            if fits {
                content.extend_from_slice(bytes);
            }
            !fits
        });
    }

    /// When buffers are full the rest is still counted, since a message that is too large anyway gets 552, not 452.
    pub fn wants_more(&self) -> bool {
        self.size <= self.largest
    }

    /// The whole message, or why it was not kept.
    pub fn content(&self) -> Result<&[u8], RefusalReason> {
        let why_not =
            if self.size > self.largest { RefusalReason::MessageTooLarge } else { RefusalReason::BuffersFull };
        self.kept.as_ref().map(|(content, _)| &content[..]).ok_or(why_not)
    }

    pub fn body(&self) -> Option<&[u8]> {
        self.content().ok().map(|content| &content[self.header_size..])
    }
}

/// Makes room for `more`, or says that the system has none. Doubling would waste too much on a large message.
fn reserve(content: &mut Vec<u8>, more: usize) -> bool {
    content.capacity() - content.len() >= more || content.try_reserve_exact(more.max(content.len() / 8)).is_ok()
}
