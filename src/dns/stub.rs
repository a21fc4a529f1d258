//! A resolver that asks recursive servers and remembers their answers, and briefly their failures.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use super::cache::Cache;
use super::inquiry::{Inquiry, Settled, Trouble};
use super::wire::{Content, MOST_ALIASES};
use super::{Answer, Failure, Kind, Record, Resolver, name};
use crate::base::sync::Mutex;

const CACHED_ANSWERS: usize = 50_000;
const CACHED_BYTES: usize = 16 << 20;
const LONGEST_TTL: u32 = 86_400;
const LONGEST_NEGATIVE_TTL: u32 = 3600;
/// A failure is remembered (RFC 9520) for ten times as long as it took, within these bounds.
const SHORTEST_FAILURE: Duration = Duration::from_secs(5);
const LONGEST_FAILURE: Duration = Duration::from_secs(60);

type Question = (String, Kind);

pub struct StubResolver {
    servers: Vec<SocketAddr>,
    /// The server that answered last is asked first, so a dead one is not waited for every time.
    favourite: AtomicUsize,
    cache: Mutex<Cache<Question, Known>>,
}

#[derive(Clone)]
struct Known {
    answer: Answer,
    expiry: Instant,
    /// Holds only for lookups with no more time than this, so that a hurried one cannot spoil a name for others.
    patience: Duration,
}

impl StubResolver {
    pub fn new(servers: Vec<SocketAddr>) -> StubResolver {
        let cache = Mutex::new(Cache::new(CACHED_ANSWERS, CACHED_BYTES));
        StubResolver { servers, favourite: AtomicUsize::new(0), cache }
    }

    fn known(&self, question: &Question, now: Instant) -> Option<Known> {
        self.cache.lock().get(question).filter(|known| now < known.expiry)
    }

    fn inquire(&self, name: &str, kind: Kind) -> Inquiry {
        let (others, first) = self.servers.split_at(self.favourite.load(Ordering::Relaxed));
        Inquiry::begin(first.iter().chain(others).copied(), name, kind)
    }

    /// The answer, and for how many seconds it holds.
    fn resolve(&self, mut inquiry: Inquiry, kind: Kind, deadline: Instant) -> Result<(Answer, u32), Trouble> {
        let (mut shortest, mut aliases) = (LONGEST_TTL, 0);
        loop {
            let Settled { server, content, ttl } = inquiry.finish(deadline)?;
            self.favourite.store(self.servers.iter().position(|one| *one == server).unwrap_or(0), Ordering::Relaxed);
            shortest = shortest.min(ttl);
            let denial_ttl = shortest.min(LONGEST_NEGATIVE_TTL);
            let target = match content {
                Content::Alias(_) if aliases == MOST_ALIASES => return Err(Trouble::Failed),
                Content::Alias(target) => target,
                Content::NoSuchName => return Ok((Err(Failure::NoSuchName), denial_ttl)),
                Content::Records(records) if records.is_empty() => return Ok((Ok(records.into()), denial_ttl)),
                Content::Records(records) => return Ok((Ok(records.into()), shortest)),
            };
            inquiry = self.inquire(&name::canonical(&target).ok_or(Trouble::Failed)?, kind);
            aliases += 1;
        }
    }

    fn remember_failure(&self, question: Question, trouble: Trouble, began: Instant, deadline: Instant) {
        let patience = match trouble {
            Trouble::Unreachable => return,
            Trouble::Failed => Duration::MAX,
            // With a margin, since no two messages have exactly the same time left.
            Trouble::OutOfTime => deadline.saturating_duration_since(began).mul_f32(1.1),
        };
        let now = Instant::now();
        let expiry = now + ((now - began) * 10).clamp(SHORTEST_FAILURE, LONGEST_FAILURE);
        let mut cache = self.cache.lock();
        // Another thread may have got an answer meanwhile, or waited longer.
        if cache.get(&question).is_none_or(|known| known.expiry <= now || known.patience < patience) {
            let bytes = question.0.len();
            cache.insert(question, Known { answer: Err(Failure::Temporary), expiry, patience }, bytes);
        }
    }
}

impl Resolver for StubResolver {
    fn lookup(&self, name: &str, kind: Kind, deadline: Instant) -> Answer {
        self.finish(name, kind, None, deadline)
    }

    fn begin(&self, name: &str, kind: Kind) -> Option<Inquiry> {
        let question = (name::canonical(name)?.into_owned(), kind);
        let is_known = self.known(&question, Instant::now()).is_some_and(|known| known.patience == Duration::MAX);
        (!is_known).then(|| self.inquire(&question.0, kind))
    }

    fn finish(&self, name: &str, kind: Kind, begun: Option<Inquiry>, deadline: Instant) -> Answer {
        let question = (name::canonical(name).ok_or(Failure::NoSuchName)?.into_owned(), kind);
        let now = Instant::now();
        let left = deadline.saturating_duration_since(now);
        let (inquiry, until) = match (self.known(&question, now).filter(|known| left <= known.patience), begun) {
            // Not worth another wait, but the answer may be here already.
            (Some(Known { answer: Err(Failure::Temporary), .. }), Some(inquiry)) => (inquiry, now),
            (Some(known), _) => return known.answer,
            (None, Some(inquiry)) => (inquiry, deadline),
            (None, None) if left.is_zero() => return Err(Failure::Temporary),
            (None, None) => (self.inquire(&question.0, kind), deadline),
        };
        let (answer, ttl) = match self.resolve(inquiry, kind, until) {
            Ok(resolved) => resolved,
            Err(trouble) => {
                self.remember_failure(question, trouble, now, until);
                return Err(Failure::Temporary);
            }
        };
        // Even an answer that may not be kept takes the place of a failure.
        if ttl > 0 || self.known(&question, now).is_some() {
            let bytes = question.0.len() + answer.iter().flat_map(|records| records.iter()).map(size).sum::<usize>();
            let expiry = now + Duration::from_secs(ttl.into());
            self.cache.lock().insert(
                question,
                Known { answer: answer.clone(), expiry, patience: Duration::MAX },
                bytes,
            );
        }
        answer
    }
}

fn size(record: &Record) -> usize {
    size_of::<Record>() + record.text().map_or(0, <[u8]>::len) + record.host().map_or(0, str::len)
}
