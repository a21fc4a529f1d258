//! Which recipients are protected: the `challenges` table and the site's own queries.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use super::Directory;
use crate::base::error::Result;
use crate::base::named::Named;
use crate::base::pattern::PatternSet;
use crate::base::sync::Mutex;
use crate::config::challenge::{self, AddressPart, Query, Sql};
use crate::mail::{Address, address};
use crate::store::recipients::{Action, Entry};
use crate::store::site_query::{self, TextRow};
use crate::store::{MAIL_PATIENCE, Store};

const MOST_CACHED_ANSWERS: usize = 20_000;

/// Exact entries and patterns.
#[derive(Default)]
pub struct Rules {
    exact: HashMap<String, Arc<Entry>>,
    patterns: PatternSet<Arc<Entry>>,
}

impl Rules {
    pub fn new(mut entries: Vec<Entry>, longest_pattern: usize, origin: &str) -> Rules {
        // Of two spellings of one address, the map keeps the later: the stronger action.
        entries.sort_by_key(|entry| entry.action);
        let (patterns, exact): (Vec<_>, Vec<_>) = entries.into_iter().map(Arc::new).partition(|entry| entry.is_pattern);
        Rules {
            exact: exact.into_iter().map(|entry| (Address::new(&entry.recipient).folded().to_owned(), entry)).collect(),
            patterns: PatternSet::new(
                patterns.into_iter().map(|entry| (entry.recipient.clone(), entry)),
                longest_pattern,
                origin,
            ),
        }
    }

    fn answer(&self, address: &str) -> Option<Arc<Entry>> {
        let pattern =
            || self.patterns.matching(address).map(|(_, entry)| entry).max_by_key(|entry| entry.action).cloned();
        self.exact.get(address).cloned().or_else(pattern)
    }
}

pub struct Recipients {
    handlers: Vec<Option<QueryHandler>>,
    directory: Arc<Directory>,
}

impl Recipients {
    pub fn new(
        handlers: &[challenge::Handler],
        directory: Arc<Directory>,
        longest_pattern: usize,
    ) -> Result<Recipients> {
        let handler = |handler: &challenge::Handler| match handler {
            challenge::Handler::Internal => Ok(None),
            challenge::Handler::Query(query) => QueryHandler::new(query, longest_pattern).map(Some),
        };
        Ok(Recipients { handlers: handlers.iter().map(handler).collect::<Result<_>>()?, directory })
    }

    /// The entry that decides about an address, if any does.
    pub fn rule(&self, address: &Address) -> Result<Option<Arc<Entry>>> {
        let mut challenge = None;
        for handler in &self.handlers {
            for spelling in address.spellings() {
                let answer = match handler {
                    None => self.directory.recipients().answer(spelling),
                    Some(handler) => handler.answer(spelling)?,
                };
                match answer {
                    Some(entry) if entry.action == Action::Ignore => return Ok(Some(entry)),
                    answer => challenge = challenge.or(answer),
                }
            }
        }
        Ok(challenge)
    }

    /// The places of those that are protected.
    pub fn protected_among(&self, recipients: &[Address]) -> Result<Vec<usize>> {
        let place_if_protected =
            |(place, recipient)| self.is_protected(recipient).map(|is| is.then_some(place)).transpose();
        recipients.iter().enumerate().filter_map(place_if_protected).collect()
    }

    pub fn is_protected(&self, address: &Address) -> Result<bool> {
        Ok(self.rule(address)?.is_some_and(|entry| entry.action == Action::Challenge))
    }
}

pub struct QueryHandler {
    settings: Query,
    store: Store,
    longest_pattern: usize,
    answers: Mutex<HashMap<String, (Instant, Option<Action>)>>,
    patterns: Mutex<Option<Arc<FetchedPatterns>>>,
}

struct FetchedPatterns {
    when: Instant,
    rows: Vec<TextRow>,
    rules: Arc<Rules>,
}

impl QueryHandler {
    pub fn new(settings: &Query, longest_pattern: usize) -> Result<QueryHandler> {
        let store = Store::new(&settings.db, settings.db.pool_size, Some(MAIL_PATIENCE))?;
        Ok(QueryHandler {
            settings: settings.clone(),
            store,
            longest_pattern,
            answers: Mutex::default(),
            patterns: Mutex::default(),
        })
    }

    /// Runs both queries once.
    pub fn try_out(&self) -> Result<()> {
        self.exact("check@postconfirm.invalid").and_then(|_| self.patterns()).map(drop)
    }

    fn answer(&self, address: &str) -> Result<Option<Arc<Entry>>> {
        match self.exact(address)? {
            Some(action) => Ok(Some(Arc::new(self.entry(address, action, false)))),
            None => Ok(self.patterns()?.and_then(|rules| rules.answer(address))),
        }
    }

    fn entry(&self, recipient: &str, action: Action, is_pattern: bool) -> Entry {
        Entry { recipient: recipient.into(), action, source: format!("handler {}", self.settings.name), is_pattern }
    }

    fn run(&self, sql: &Sql, address: &str) -> Result<Vec<TextRow>> {
        let (local, domain) = address::split(address);
        let values =
            sql.parameters.iter().map(|part| Some(if *part == AddressPart::Local { local } else { domain }.into()));
        let rows = self.store.connect().and_then(|mut db| site_query::run(&mut db, &sql.text, values.collect()));
        rows.map_err(|error| error.during(format_args!("handler {}", self.settings.name)))
    }

    fn exact(&self, address: &str) -> Result<Option<Action>> {
        let Some(sql) = &self.settings.action_query else { return Ok(None) };
        let cached = self.answers.lock().get(address).copied();
        if let Some((_, action)) = cached.filter(|(when, _)| when.elapsed() < self.settings.cache_time) {
            return Ok(action);
        }
        let action = self.run(sql, address)?.first().and_then(|row| Action::from_name(row.first()?.as_deref()?));
        let mut answers = self.answers.lock();
        if answers.len() >= MOST_CACHED_ANSWERS {
            answers.clear();
        }
        answers.insert(address.to_owned(), (Instant::now(), action));
        Ok(action)
    }

    /// No lock is held over the query, so a slow database cannot queue the mail behind it.
    fn patterns(&self) -> Result<Option<Arc<Rules>>> {
        let Some(sql) = &self.settings.pattern_query else { return Ok(None) };
        let last = self.patterns.lock().clone();
        if let Some(fresh) = last.as_ref().filter(|last| last.when.elapsed() < self.settings.cache_time) {
            return Ok(Some(fresh.rules.clone()));
        }
        let rows = self.run(sql, "")?;
        let entry = |row: &TextRow| {
            Some(self.entry(row.first()?.as_deref()?, Action::from_name(row.get(1)?.as_deref()?)?, true))
        };
        let compile =
            || Arc::new(Rules::new(rows.iter().filter_map(entry).collect(), self.longest_pattern, &self.settings.name));
        let rules = last.filter(|last| last.rows == rows).map_or_else(compile, |same| same.rules.clone());
        *self.patterns.lock() = Some(Arc::new(FetchedPatterns { when: Instant::now(), rows, rules: rules.clone() }));
        Ok(Some(rules))
    }
}
