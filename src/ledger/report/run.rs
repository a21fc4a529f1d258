//! Finding the reports that are owed, and sending each of them once.

use std::path::Path;
use std::time::{Duration, Instant};

use super::parts::{Part, Parts};
use super::targets::{self, Target};
use crate::auth::dmarc::walk::Walk;
use crate::auth::dmarc::{Published, Record};
use crate::base::clock::{self, DAY};
use crate::base::error::{Context, Kind, Result};
use crate::base::text;
use crate::config::ledger::{Hook, Report, Variable};
use crate::dns::cache::Cache;
use crate::dns::{Lookups, Resolver, Unavailable, name};
use crate::ledger::Ledger;
use crate::ledger::hooks::{Values, cell, number, objection};
use crate::store::site_query::TextRow;
use crate::store::{Db, reports};

/// No report is made for a day further back, and so none need be remembered for longer.
pub const OLDEST: i64 = 366 * DAY;

pub struct Run<'a> {
    pub ledger: &'a Ledger,
    pub settings: &'a Report,
    /// The main database.
    pub db: &'a mut Db,
    pub resolver: &'a dyn Resolver,
    pub dns_timeout: Duration,
    /// A directory to write to, in place of sending.
    pub output: Option<&'a Path>,
    pub dry_run: bool,
}

pub enum Outcome {
    Made {
        messages: u64,
        targets: Vec<String>,
    },
    /// It stays owed.
    NoTarget,
}

/// What DNS made of the targets, record and domain in a row. A dead server is then waited for once, not once a day.
type Verified = Cache<TextRow, Audience>;

#[derive(Clone, Default)]
struct Audience {
    published: Option<Published>,
    usable: Vec<String>,
    /// What DNS gave no answer about. While there is any, the report stays owed.
    in_doubt: Vec<String>,
}

/// The start of each finished day that the ledger may still hold.
pub fn finished_days(ledger: &Ledger) -> Vec<i64> {
    let today = clock::start_of_day(clock::now());
    (ledger.kept_since().unwrap_or(0).max(today - OLDEST)..today).step_by(DAY as usize).collect()
}

impl Run<'_> {
    /// `tell` hears of each report by its day and domain. Trouble with one does not stop the others.
    pub fn all(&mut self, days: &[i64], mut tell: impl FnMut(i64, &str, Result<Outcome>) -> Result<()>) -> Result<()> {
        let mut verified = Verified::new(10_000, usize::MAX);
        for &day in days {
            let period = Values::default().with(Variable::Period, DAY).with(Variable::PeriodEnd, day + DAY);
            let mut due = Vec::new();
            self.ledger.hooks.session_within(None, |session| {
                session.each_row(Hook::DmarcAggDomain, &period, |row| {
                    due.extend((number(&row, 2)? < day + DAY).then_some(row));
                    Ok(())
                })
            })?;
            for row in &due {
                match self.one(row, day, &mut verified).transpose() {
                    Some(Err(error)) if error.kind == Kind::Unavailable => return Err(error),
                    Some(outcome) => tell(day, cell(row, 1).unwrap_or_default(), outcome)?,
                    None => {}
                }
            }
        }
        if self.dry_run { Ok(()) } else { reports::forget_before(self.db, clock::now() - OLDEST - DAY) }
    }

    /// None when there was no mail, or the report has been made before.
    fn one(&mut self, row: &TextRow, day: i64, verified: &mut Verified) -> Result<Option<Outcome>> {
        let given = cell(row, 1).unwrap_or_default();
        let domain = name::domain(given.trim())
            .ok_or_else(|| Kind::Data.error(format_args!("'{}' is not a domain name", text::one_line(given, 80))))?;
        let key = [1, 4, 5].map(|column| cell(row, column).map(String::from)).to_vec();
        let audience = verified.get(&key).map_or_else(|| self.audience(&domain, row), Ok)?;
        verified.insert(key, audience.clone(), 0);
        let is_last = audience.in_doubt.is_empty();
        if !is_last {
            let (day, in_doubt) = (clock::iso_day(day), audience.in_doubt.join(", "));
            log::warn!("{day} {domain}: DNS gave no answer about {in_doubt}; the report stays owed");
        }
        let Some(published) = audience.published.filter(|_| !audience.usable.is_empty()) else {
            return Ok(Some(Outcome::NoTarget));
        };
        let mut targets = audience.usable;
        let values = Values::default()
            .with_optional(Variable::DomainRef, cell(row, 0))
            .with(Variable::Domain, &domain)
            .with(Variable::PeriodStart, day)
            .with(Variable::PeriodEnd, day + DAY);
        let messages = self.make(&published, &mut targets, is_last, day, &values)?;
        // Also when it was made before: that run may have ended between its commit and this.
        if is_last && messages != Some(0) && !self.dry_run {
            self.ledger.hooks.session_within(None, |session| session.run(Hook::SetDmarcAgg, vec![&values]))?;
        }
        Ok(messages.filter(|&messages| messages > 0).map(|messages| Outcome::Made { messages, targets }))
    }

    /// Returns how many messages the report tells of; None when it has been made before.
    /// Drops the `targets` that have had it. Unless `is_last`, it stays owed to others.
    fn make(
        &mut self,
        published: &Published,
        targets: &mut Vec<String>,
        is_last: bool,
        day: i64,
        values: &Values,
    ) -> Result<Option<u64>> {
        let (hooks, settings, output, domain) = (&self.ledger.hooks, self.settings, self.output, &published.domain);
        self.db.attempt(self.dry_run, |db| {
            if !reports::claim(db, domain, day)? {
                return Ok(None);
            }
            // A report that has gone to only some addresses has a note for each, in place of the domain's.
            let note = |address: &String| format!("{domain} {address}");
            let all = std::mem::take(targets);
            for address in &all {
                targets.extend(reports::claim(db, &note(address), day)?.then(|| address.clone()));
            }
            if is_last {
                all.iter().try_for_each(|address| reports::unclaim(db, &note(address), day))?;
            } else {
                reports::unclaim(db, domain, day)?;
            }
            if targets.is_empty() {
                return Ok(None);
            }
            let mut deliver = |part: Option<Part>| match (part, output) {
                (None, _) => Ok(()),
                (Some(part), Some(directory)) => write_file(directory, &part),
                (Some(part), None) => {
                    reports::queue(db, settings.email.as_str(), targets, &part.into_mail(settings, domain, targets))
                }
            };
            let mut parts = Parts::new(settings, published, day);
            hooks.session_within(None, |session| {
                session.each_row(Hook::DmarcAggRecord, values, |row| deliver(parts.add(&row)?))
            })?;
            deliver(parts.finish()?)?;
            if parts.messages == 0 {
                reports::unclaim(db, domain, day)?;
                targets.iter().try_for_each(|address| reports::unclaim(db, &note(address), day))?;
            }
            Ok(Some(parts.messages))
        })
    }

    fn dns(&self) -> Lookups<'_> {
        Lookups { resolver: self.resolver, deadline: Instant::now() + self.dns_timeout }
    }

    /// The record as it was stored, or from DNS if that is missing or damaged.
    fn published(&self, domain: &str, row: &TextRow) -> Result<Option<Published>, Unavailable> {
        let rua = targets::parse(cell(row, 4).unwrap_or_default());
        match cell(row, 5).map(Record::from_tags) {
            Some(record) if record.p.is_some() && !rua.is_empty() => {
                Ok(Some(Published { domain: domain.into(), record: Record { rua, ..record } }))
            }
            _ => Ok(Walk::new(self.dns(), domain).published()?.filter(|published| published.domain == domain)),
        }
    }

    fn audience(&self, domain: &str, row: &TextRow) -> Result<Audience> {
        let Ok(published) = self.published(domain, row) else {
            return Ok(Audience { in_doubt: vec!["its DMARC record".into()], ..Audience::default() });
        };
        let (mut usable, mut in_doubt) = (Vec::new(), Vec::new());
        for target in published.iter().flat_map(|published| &published.record.rua) {
            let verdict = targets::verify(self.dns(), domain, target);
            in_doubt.extend((verdict == Target::DnsTrouble).then(|| target.clone()));
            let Target::Allowed(addresses) = verdict else { continue };
            for address in addresses {
                let values = Values::default().with(Variable::DmarcRcpt, &address);
                let answer = self
                    .ledger
                    .hooks
                    .session_within(None, |session| session.run(Hook::CheckDmarcRcpt, vec![&values]))?;
                if objection(&answer).is_none() && !usable.contains(&address) {
                    usable.push(address);
                }
            }
        }
        Ok(Audience { published, usable, in_doubt })
    }
}

/// Under another name first, so that whoever collects the files never sees half of one.
fn write_file(directory: &Path, part: &Part) -> Result<()> {
    let (path, temporary) = (directory.join(&part.file_name), directory.join(format!(".new{}", std::process::id())));
    let write = || {
        std::fs::create_dir_all(directory)?;
        std::fs::write(&temporary, &part.gzipped)?;
        std::fs::File::open(&temporary)?.sync_all()?;
        std::fs::rename(&temporary, &path)
    };
    write().context(Kind::System, path.display())
}
