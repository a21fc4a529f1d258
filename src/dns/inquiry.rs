//! One question, put to the servers in turn until one of them settles it.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::Kind;
use super::transport::Exchange;
use super::wire::{Content, Reply};
use crate::base::sys;

/// How long a server has before the next try. It doubles with each round.
const FIRST_PATIENCE: Duration = Duration::from_secs(1);
const ROUNDS: u32 = 5;

/// Every server that was asked is listened to until the end, so a late answer counts.
pub struct Inquiry {
    name: String,
    kind: Kind,
    /// The tries to come, each with its round. A server that fails loses its own.
    queue: VecDeque<(SocketAddr, u32)>,
    open: Vec<Exchange>,
    /// When the latest try was sent, and in which round. None once its server has failed.
    latest: Option<(Instant, u32)>,
    has_failed: bool,
}

pub struct Settled {
    pub server: SocketAddr,
    pub content: Content,
    pub ttl: u32,
}

pub enum Trouble {
    /// The servers said that they have no answer, or let every try pass.
    Failed,
    OutOfTime,
    /// No server could be reached, which says nothing about the name.
    Unreachable,
}

impl Inquiry {
    /// Sends the first try and does not wait. `name` is canonical.
    pub(super) fn begin(servers: impl Iterator<Item = SocketAddr>, name: &str, kind: Kind) -> Inquiry {
        let queue = servers.map(|server| (server, 0)).collect();
        let mut inquiry = Inquiry { name: name.into(), kind, queue, open: Vec::new(), latest: None, has_failed: false };
        inquiry.try_next();
        inquiry
    }

    /// An answer that has already arrived counts even after the deadline.
    pub(super) fn finish(mut self, deadline: Instant) -> Result<Settled, Trouble> {
        while !self.open.is_empty() {
            let due = self.next_try(deadline);
            let patience = due.saturating_duration_since(Instant::now());
            let ready = sys::first_readable(&self.open, patience).map_err(|_| Trouble::Unreachable)?;
            if let Some(settled) = ready.and_then(|place| self.hear(place, deadline)) {
                return Ok(settled);
            }
            let now = Instant::now();
            if now >= deadline {
                return Err(Trouble::OutOfTime);
            }
            if now >= due || self.latest.is_none() {
                if self.queue.is_empty() && now >= due {
                    return Err(Trouble::Failed);
                }
                self.try_next();
            }
        }
        Err(if self.has_failed { Trouble::Failed } else { Trouble::Unreachable })
    }

    /// Comes early when time is short, so that each server gets its turn in the round.
    fn next_try(&self, deadline: Instant) -> Instant {
        let Some((sent, round)) = self.latest else { return deadline };
        let shares = 1 + self.queue.iter().filter(|(_, other)| *other == round).count() as u32;
        (sent + (FIRST_PATIENCE * (1 << round)).min(deadline.saturating_duration_since(sent) / shares)).min(deadline)
    }

    fn try_next(&mut self) {
        while let Some((server, round)) = self.queue.pop_front() {
            let known = self.open.iter().position(|exchange| exchange.server == server);
            let exchange =
                known.map_or_else(|| Exchange::open(server, &self.name, self.kind), |at| Ok(self.open.remove(at)));
            if let Ok(exchange) = exchange.and_then(|exchange| exchange.send().map(|()| exchange)) {
                self.open.push(exchange);
                self.queue.extend((round + 1 < ROUNDS).then_some((server, round + 1)));
                self.latest = Some((Instant::now(), round));
                return;
            }
        }
    }

    fn hear(&mut self, place: usize, deadline: Instant) -> Option<Settled> {
        let server = self.open[place].server;
        match self.open[place].receive(deadline).transpose()? {
            Ok(Reply::Settled { content, ttl }) => return Some(Settled { server, content, ttl }),
            reply => self.has_failed |= reply.is_ok(),
        }
        self.open.remove(place);
        self.queue.retain(|(other, _)| *other != server);
        if place == self.open.len() {
            self.latest = None;
        }
        None
    }
}
