//! `postconfirm sync-lists`, and what `check` and `status` say of list managers.

use super::call::{Call, Command, DRY_RUN, Flag, VERBOSE};
use super::checklist::Checklist;
use crate::base::clock::DAY;
use crate::base::error::Result;
use crate::config::Settings;
use crate::lists::{self, Options, Rules};
use crate::store::Db;
use crate::store::list_sources::{self, Difference, source_of};

pub const COMMAND: Command = Command {
    name: "sync-lists",
    operands: "",
    summary: "protect the lists of list_managers, accept their members and note their owners",
    flags: &[Flag::switch("force", "go on even if most of a source's rows would go"), DRY_RUN, VERBOSE],
    run,
};

fn run(call: &Call) -> Result<()> {
    let (settings, options) = (call.settings()?, Options { dry_run: call.is_dry_run(), force: call.has("force") });
    if settings.list_managers.is_empty() && !options.force {
        return call.report("list_managers is empty");
    }
    let db = &mut call.db()?;
    let rules = Rules::load(db, settings)?;
    for manager in &settings.list_managers {
        let report = |Difference { what, before, added, removed }: &Difference| match before + added {
            0 => Ok(()),
            sum => call.report(format_args!(
                "{}: {} {what}, {added} added, {removed} removed",
                manager.name,
                sum - removed
            )),
        };
        if let Err(error) = lists::sync(db, settings, manager, &rules, options, report) {
            log::error!("{}: {error}", manager.name);
            call.exit_code.set(error.kind.exit_code());
        }
    }
    for (source, _) in list_sources::ages(db)? {
        match settings.list_managers.iter().any(|manager| source_of(&manager.name) == source) {
            true => {}
            false if options.force => lists::forget(db, &source, options.dry_run)
                .and_then(|()| call.report(format_args!("{source}: removed")))?,
            false => log::warn!("the source {source} is no longer configured; --force removes its rows"),
        }
    }
    Ok(())
}

pub fn check(settings: &Settings, checklist: &mut Checklist) {
    for manager in &settings.list_managers {
        let advice = "correct its entry in list_managers; see postconfirm-lists(7)";
        checklist.test(&format!("list manager {}", manager.name), lists::try_out(manager), advice);
    }
}

/// A problem for each source that has not been read lately.
pub fn stale(settings: &Settings, db: &mut Db) -> Result<Vec<String>> {
    let ages = list_sources::ages(db)?;
    let is_fresh = |name: &&String| ages.iter().any(|(source, age)| *source == source_of(name) && *age < DAY);
    let names = settings.list_managers.iter().map(|manager| &manager.name).filter(|name| !is_fresh(name));
    Ok(names.map(|name| format!("list manager {name} has not been read for a day (run sync-lists)")).collect())
}
