//! Rules for recipients that come from a site's own SQL.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use super::recipient_rules::Rules;
use crate::base::error::Result;
use crate::base::named::Named;
use crate::base::sync::Mutex;
use crate::config::challenge::{AddressPart, Query, Sql};
use crate::mail::spelling;
use crate::store::recipients::{Action, Entry};
use crate::store::site_query::{self, TextRow};
use crate::store::{MAIL_PATIENCE, Store};

const MOST_CACHED_ANSWERS: usize = 20_000;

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

    pub(super) fn exact(&self, address: &str) -> Result<Option<Arc<Entry>>> {
        Ok(self.action(address)?.map(|action| Arc::new(self.entry(address, action, false))))
    }

    pub(super) fn pattern(&self, address: &str) -> Result<Option<Arc<Entry>>> {
        Ok(self.patterns()?.and_then(|rules| rules.pattern(address)))
    }

    fn entry(&self, recipient: &str, action: Action, is_pattern: bool) -> Entry {
        Entry { recipient: recipient.into(), action, source: format!("handler {}", self.settings.name), is_pattern }
    }

    fn run(&self, sql: &Sql, address: &str) -> Result<Vec<TextRow>> {
        let (local, domain) = spelling::split(address);
        let values =
            sql.parameters.iter().map(|part| Some(if *part == AddressPart::Local { local } else { domain }.into()));
        let rows = self.store.connect().and_then(|mut db| site_query::run(&mut db, &sql.text, values.collect()));
        rows.map_err(|error| error.during(format_args!("handler {}", self.settings.name)))
    }

    fn action(&self, address: &str) -> Result<Option<Action>> {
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
