//! List managers: reading their lists, members and owners into our tables.

pub mod enrolment;
mod folders;
pub mod mailman;
mod mlmmj;
mod rest;
mod roster;
mod sympa;

use std::time::Instant;

use crate::base::error::{Kind, Result};
use crate::config::Settings;
use crate::config::list_managers::{ListManager, Source};
use crate::store::list_sources::{self, Difference, Reading, source_of};
use crate::store::{Db, lists};
use roster::Roster;
pub use roster::Rules;

#[derive(Clone, Copy)]
pub struct Options {
    pub dry_run: bool,
    /// Go on even if most rows would be lost.
    pub force: bool,
}

/// Reads one source, and makes its rows match in one transaction. `is_stored` is told what changed.
pub fn sync(
    db: &mut Db,
    settings: &Settings,
    manager: &ListManager,
    rules: &Rules,
    options: Options,
    mut is_stored: impl FnMut(&Difference) -> Result<()>,
) -> Result<()> {
    let (begun, source, mut roster) = (Instant::now(), source_of(&manager.name), Roster::new(manager, rules)?);
    match &manager.source {
        Source::Mailman(mailman) => mailman::read(mailman, manager.timeout, &mut roster),
        Source::SympaTables(database) => sympa::read_tables(database, manager.timeout, &mut roster),
        Source::SympaDumps(directory, domain) => sympa::read_dumps(directory, domain.as_deref(), &mut roster),
        Source::Mlmmj(directory) => mlmmj::read(directory, &mut roster),
    }?;
    let confirmed_sources = settings.lists.confirmed_sources();
    let (differences, enrolment) = db.attempt(options.dry_run, |db| {
        lists::lock(db)?;
        if !list_sources::note_reading(db, &source, begun.elapsed())? {
            return Ok((Vec::new(), None));
        }
        roster.finish().upload(db)?;
        let differences = list_sources::replace(db, &source)?;
        let sum = |count: fn(&Difference) -> i64| differences.iter().map(count).sum();
        let all = Difference { what: "rows", before: sum(|one| one.before), added: 0, removed: sum(|one| one.removed) };
        differences.iter().chain([&all]).try_for_each(|difference| refuse_great_loss(difference, options))?;
        let names = confirmed_sources.iter().map(String::as_str).collect();
        Ok((differences, manager.confirmed_list().map(|_| list_sources::enrolment_changes(db, names)).transpose()?))
    })?;
    differences.iter().try_for_each(&mut is_stored)?;
    let Some((missing, surplus, before)) = enrolment else { return Ok(()) };
    let difference = Difference {
        what: "members of confirmed_list",
        before,
        added: missing.len() as i64,
        removed: surplus.len() as i64,
    };
    refuse_great_loss(&difference, options)?;
    if !options.dry_run {
        enrolment::make_equal(manager, &missing, &surplus)?;
    }
    is_stored(&difference)
}

/// An export that failed without saying so looks like this.
fn refuse_great_loss(Difference { what, before, removed, .. }: &Difference, options: Options) -> Result<()> {
    if *before >= 20 && removed * 2 > *before && !options.force {
        return Err(
            Kind::Data.error(format_args!("{removed} of {before} {what} would go; if that is right, give --force"))
        );
    }
    Ok(())
}

/// Removes the rows of a source that is no longer configured.
pub fn forget(db: &mut Db, source: &str, dry_run: bool) -> Result<()> {
    db.attempt(dry_run, |db| {
        lists::lock(db)?;
        Reading::begin()?.upload(db)?;
        list_sources::replace(db, source).and_then(|_| list_sources::forget(db, source))
    })
}

/// Whether the source can be reached, without reading it all.
pub fn try_out(manager: &ListManager) -> Result<()> {
    match &manager.source {
        Source::Mailman(mailman) => mailman::try_out(mailman, manager.timeout),
        Source::SympaTables(database) => {
            crate::store::Store::new(database, 1, Some(manager.timeout))?.connect().map(drop)
        }
        Source::SympaDumps(directory, _) | Source::Mlmmj(directory) => folders::entries(directory).map(drop),
    }
}
