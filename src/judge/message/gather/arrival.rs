//! What arrived: the envelope, the header, and a body that is fetched only when something needs it.

use super::spool::Spool;
use crate::auth::Check;
use crate::base::error::{Kind, Result};
use crate::config::Limits;
use crate::mail::{Envelope, Headers};
use crate::milter::{Body, Excess, Message};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Live,
    /// The verdict is logged, and nothing else is done.
    DryRun,
    /// Nothing is done or logged.
    Explain,
}

pub struct Arrival<'a> {
    pub envelope: Envelope,
    pub headers: Headers,
    /// Set when part of the envelope or header was left out.
    pub excess: Option<Excess>,
    pub can_remove_recipients: bool,
    /// None once it has been read.
    body: Option<&'a mut dyn Body>,
    spool: Option<Spool>,
    is_abandoned: bool,
}

impl<'a> Arrival<'a> {
    pub fn new(message: Message, body: &'a mut dyn Body) -> Arrival<'a> {
        let Message { envelope, headers, excess, can_remove_recipients } = message;
        Arrival { envelope, headers, excess, can_remove_recipients, body: Some(body), spool: None, is_abandoned: false }
    }

    /// Fetches the body, which can be done once. It goes into `spool` and to `check`, where those are given.
    pub fn read_body(&mut self, mut spool: Option<Spool>, mut check: Option<&mut Check>) -> Result<()> {
        let Some(body) = self.body.take() else { return Ok(()) };
        let read = body.stream(&mut |chunk| {
            check.iter_mut().for_each(|check| check.feed(chunk));
            spool.iter_mut().for_each(|spool| spool.add(chunk));
            check.is_some() || spool.as_ref().is_some_and(Spool::wants_more)
        });
        self.spool = spool;
        self.is_abandoned = read.is_err();
        read.map_err(|_| Kind::Unavailable.error("the MTA gave the message up"))
    }

    /// Fetches the body into the spool, unless it has been read.
    pub fn keep_body(&mut self, false_results: &[u32], limits: &Limits) -> Result<()> {
        let spool = self.body.is_some().then(|| Spool::new(&self.headers, false_results, limits));
        self.read_body(spool, None)
    }

    pub fn spool(&self) -> Option<&Spool> {
        self.spool.as_ref()
    }

    /// Whether the MTA gave the message up before its end, and so expects no verdict.
    pub fn is_abandoned(&self) -> bool {
        self.is_abandoned
    }
}
