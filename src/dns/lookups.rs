//! The lookups for one message, which share a deadline.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use super::{Answer, Failure, Kind, Record, Resolver, Unavailable};

/// Enough for a slow server, or for two tries.
const BRIEF: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
pub struct Lookups<'a> {
    pub resolver: &'a dyn Resolver,
    pub deadline: Instant,
}

/// Lookups that store their own result. Running a job again replaces that result.
pub type Job<'a> = Box<dyn FnMut(Lookups) + Send + 'a>;

impl Lookups<'_> {
    /// Empty also when the name does not exist.
    pub fn records(self, name: &str, kind: Kind) -> Result<Arc<[Record]>, Unavailable> {
        records_in(self.resolver.lookup(name, kind, self.deadline))
    }

    /// The addresses of `name` in the family of `like`.
    pub fn addresses(self, name: &str, like: IpAddr) -> Result<Arc<[Record]>, Unavailable> {
        self.records(name, Kind::of_address(like))
    }

    pub fn exists(self, name: &str) -> Result<bool, Unavailable> {
        match self.resolver.lookup(name, Kind::A, self.deadline) {
            Err(Failure::Temporary) => Err(Unavailable),
            answer => Ok(answer.is_ok()),
        }
    }

    /// For lookups that a stranger can stall, and that must leave time for those after them.
    pub fn with_half_the_time(self) -> Self {
        Lookups { deadline: self.deadline - self.deadline.saturating_duration_since(Instant::now()) / 2, ..self }
    }

    /// For lookups that mail can do without, and that a dead zone must not make it wait long for.
    pub fn briefly(self) -> Self {
        Lookups { deadline: self.deadline.min(Instant::now() + BRIEF), ..self }
    }

    pub fn has_time(self) -> bool {
        Instant::now() < self.deadline
    }

    /// What `work` gives, if the cache has an answer to all of its lookups.
    pub fn without_waiting<T>(self, work: impl FnOnce(Lookups) -> T) -> Option<T> {
        let watched = Watched { resolver: self.resolver, missed: AtomicBool::new(false) };
        let result = work(Lookups { resolver: &watched, deadline: Instant::now() });
        (!watched.missed.into_inner()).then_some(result)
    }

    /// Gives every job the whole of the time, so that a stalled domain cannot make another one time out.
    /// Only jobs that the cache cannot answer cost a thread.
    pub fn side_by_side(self, mut jobs: Vec<Job>) {
        jobs.retain_mut(|job| self.without_waiting(job).is_none());
        let Some((first, others)) = jobs.split_first_mut() else { return };
        thread::scope(|scope| {
            for job in others {
                // A job that gets no thread keeps the temporary failure of its first run.
                let _ = thread::Builder::new().name("dns".into()).spawn_scoped(scope, move || job(self));
            }
            first(self);
        });
    }
}

pub(super) fn records_in(answer: Answer) -> Result<Arc<[Record]>, Unavailable> {
    match answer {
        Ok(records) => Ok(records),
        Err(Failure::NoSuchName) => Ok(Arc::default()),
        Err(Failure::Temporary) => Err(Unavailable),
    }
}

struct Watched<'a> {
    resolver: &'a dyn Resolver,
    missed: AtomicBool,
}

impl Resolver for Watched<'_> {
    fn lookup(&self, name: &str, kind: Kind, deadline: Instant) -> Answer {
        let answer = self.resolver.lookup(name, kind, deadline);
        if answer == Err(Failure::Temporary) {
            self.missed.store(true, Ordering::Relaxed);
        }
        answer
    }
}
