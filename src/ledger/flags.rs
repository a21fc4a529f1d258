//! What the operator's tables say about a domain. This is the one hook that mail waits for.

use std::time::{Duration, Instant};

use super::hooks::{self, Hooks, Values};
use crate::base::error::Result;
use crate::base::sync::Mutex;
use crate::config::ledger::{Hook, Variable};
use crate::dns::cache::Cache;
use crate::logging::Outage;
use crate::mail::Client;
use crate::store::site_query::TextRow;

const CACHED_ANSWERS: usize = 20_000;
const CACHED_BYTES: usize = 4 << 20;
/// How long a hook that failed is left alone, so that not every message waits for it.
const REST: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, Default)]
pub struct Flags {
    pub whitelisted: i64,
    pub add_dmarc: i64,
}

pub fn ask(hooks: &Hooks, hook: Hook, values: &Values, timeout: Duration) -> Result<Flags> {
    let row = hooks.session_within(Some(timeout), |session| session.run(hook, vec![values]))?;
    let column = |at| hooks::number(&row, at).map_err(|error| error.during(hook.key()));
    Ok(Flags { whitelisted: column(0)?, add_dmarc: if hook == Hook::DomainFlags { column(1)? } else { 0 } })
}

/// Recent answers, by the values that the hook was given.
pub struct Memory {
    answers: Mutex<Cache<TextRow, (Flags, Instant)>>,
    trouble: Mutex<(Outage, Option<Instant>)>,
}

impl Default for Memory {
    fn default() -> Memory {
        Memory { answers: Mutex::new(Cache::new(CACHED_ANSWERS, CACHED_BYTES)), trouble: Mutex::default() }
    }
}

impl Memory {
    /// An old answer serves when there is no new one.
    fn flags(&self, hooks: &Hooks, values: &Values, time_left: Duration) -> Option<Flags> {
        let Some((hook, statement)) = hooks.settings.flags_hook() else { return Some(Flags::default()) };
        let key = hooks::bind(statement, &vec![values]);
        let known = self.answers.lock().get(&key);
        let is_fresh = known.is_some_and(|(_, when)| when.elapsed() < hooks.settings.cache_time);
        if is_fresh || time_left.is_zero() || self.trouble.lock().1.is_some_and(|failed| failed.elapsed() < REST) {
            return known.map(|(flags, _)| flags);
        }
        let answer = ask(hooks, hook, values, time_left);
        let (outage, failed) = &mut *self.trouble.lock();
        *failed = answer.is_err().then(Instant::now);
        let answer = outage.note("looking up domain flags", answer);
        if let Some(flags) = answer {
            let bytes = key.iter().flatten().map(String::len).sum();
            self.answers.lock().insert(key, (flags, Instant::now()), bytes);
        }
        answer.or(known.map(|(flags, _)| flags))
    }
}

/// The lookups for one message: one for each domain, and all within `db_timeout`.
pub struct FlagLookups {
    values: Values,
    known: Vec<(String, Flags)>,
    spent: Duration,
    /// Some domain's flags could not be had, and count as none.
    pub is_incomplete: bool,
}

impl FlagLookups {
    pub fn new(client: &Client, organization: Option<String>) -> FlagLookups {
        let values = Values::default()
            .with_optional(Variable::Ip, client.address)
            .with_optional(Variable::Iprev, client.name.as_deref().map(str::to_lowercase))
            .with_optional(Variable::OrgDomain, organization);
        FlagLookups { values, known: Vec::new(), spent: Duration::ZERO, is_incomplete: false }
    }

    pub fn look_up(&mut self, ledger: &super::Ledger, domain: &str) -> Flags {
        if !domain.is_empty() && self.known.iter().all(|(other, _)| other != domain) {
            let (start, values) = (Instant::now(), self.values.clone().with(Variable::Domain, domain));
            let flags = ledger.flags.flags(&ledger.hooks, &values, ledger.settings.timeout.saturating_sub(self.spent));
            self.spent += start.elapsed();
            self.is_incomplete |= flags.is_none();
            self.known.push((domain.into(), flags.unwrap_or_default()));
        }
        self.known().find(|(other, _)| *other == domain).map(|(_, flags)| flags).unwrap_or_default()
    }

    pub fn known(&self) -> impl Iterator<Item = (&str, Flags)> {
        self.known.iter().map(|(domain, flags)| (domain.as_str(), *flags))
    }
}
