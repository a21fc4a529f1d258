//! What the policy service does between requests: following changes, writing the greylist and removing old rows.

use std::time::Duration;

use crate::base::error::Result;
use crate::base::sync::Stop;
use crate::config::policy::Check;
use crate::judge::{Services, Shared};
use crate::store::changes::{Change, Changes, Topic};
use crate::store::{Db, Store, greylist, quota};

const BETWEEN_BATCHES: Duration = Duration::from_millis(50);

pub fn follow(services: &Services, changes: &Changes) {
    let (memory, settings) = (&services.shared.policy, &services.settings.policy);
    if changes.contains_key(&Topic::Accounts) {
        memory.accounts.forget();
    }
    if let Some(change) = changes.get(&Topic::Greylist) {
        // A daemon that does not greylist keeps nothing, and reads the table if a reload has it begin.
        memory.greylist.follow(if settings.may_greylist() { change } else { &Change::Everything }, &settings.greylist);
    }
}

/// Says whether more of the greylist is left to read.
pub fn load_more(services: &Services, db: &mut Db) -> Result<bool> {
    let settings = &services.settings.policy;
    Ok(settings.may_greylist() && services.shared.policy.greylist.load_more(db, &settings.greylist)?)
}

/// Saves the greylist keys that have changed in memory.
pub fn write_greylist(shared: &Shared, store: &Store) -> Result<()> {
    shared.policy.greylist.write_back(store)
}

/// Each batch is a transaction of its own, and skips the rows that mail is using.
pub fn tidy(services: &Services, store: &Store, stop: &Stop) -> Result<()> {
    let settings = &services.settings.policy;
    if !services.may_write() {
        return Ok(());
    }
    let exhaust = |batch: &dyn Fn(&mut Db) -> Result<u64>| -> Result<()> {
        while batch(&mut store.connect()?)? > 0 && stop.sleep(BETWEEN_BATCHES) {}
        Ok(())
    };
    if settings.may_greylist() {
        exhaust(&|db| greylist::delete_lapsed(db, &settings.greylist))?;
        services.shared.policy.greylist.reload_if_it_fits(&mut store.connect()?, &settings.greylist)?;
    }
    if settings.runs(Check::Quota) {
        exhaust(&|db| quota::expire_idle(db, settings.quota.window))?;
        exhaust(&quota::delete_void)?;
    }
    Ok(())
}
