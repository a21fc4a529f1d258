//! Keeping a Mailman list equal to our confirmed senders, so that Mailman does not moderate them.

use std::time::Duration;

use super::rest::{Rest, escaped};
use crate::base::error::{Kind, Result};
use crate::config::list_managers::ListManager;
use crate::store::{Db, challenges};

/// Mail waits meanwhile, and only for a minute.
const LONGEST_FOR_THE_DAEMON: Duration = Duration::from_secs(10);
const REMOVED_AT_ONCE: usize = 100;

struct ConfirmedList<'a> {
    rest: Rest<'a>,
    source: &'a str,
    id: String,
}

impl ConfirmedList<'_> {
    /// Also sees to it that the list's owner is not sent a notice for each change.
    fn open(manager: &ListManager, timeout: Duration) -> Result<Option<ConfirmedList<'_>>> {
        let Some((settings, name)) = manager.confirmed_list() else { return Ok(None) };
        let (rest, path) = (Rest { settings, timeout }, format!("/lists/{}", escaped(name)));
        let id = rest.require("GET", &path, &[])?["list_id"].as_str().map(String::from);
        let id = id.ok_or_else(|| Kind::Data.error(format_args!("{path}: the answer is broken")))?;
        rest.require("PATCH", &format!("{path}/config"), &[("admin_notify_mchanges", "false")])?;
        Ok(Some(ConfirmedList { rest, source: &manager.name, id }))
    }

    fn add(&self, address: &str) -> Result<()> {
        let form = [
            ("list_id", &*self.id),
            ("subscriber", address),
            ("pre_verified", "true"),
            ("pre_confirmed", "true"),
            ("pre_approved", "true"),
            ("send_welcome_message", "false"),
            ("delivery_status", "by_moderator"),
        ];
        let answer = self.rest.send("POST", "/members", &form)?;
        match answer.status {
            // 409: they are there already.
            201 | 409 => {}
            400 => log::warn!("{}: confirmed_list: {address}: {}; skipped", self.source, answer.complaint()),
            _ => return Err(Kind::Unavailable.error(format_args!("/members: {}", answer.complaint()))),
        }
        Ok(())
    }
}

pub(super) fn make_equal(manager: &ListManager, missing: &[String], surplus: &[String]) -> Result<()> {
    if missing.is_empty() && surplus.is_empty() {
        return Ok(());
    }
    let Some(list) = ConfirmedList::open(manager, manager.timeout)? else { return Ok(()) };
    // Removing through the roster sends no goodbye.
    for some in surplus.chunks(REMOVED_AT_ONCE) {
        let form: Vec<_> = some.iter().map(|address| ("emails", address.as_str())).collect();
        list.rest.require("DELETE", &format!("/lists/{}/roster/member", escaped(&list.id)), &form)?;
    }
    missing.iter().try_for_each(|address| list.add(address))
}

pub fn is_wanted(managers: &[ListManager]) -> bool {
    managers.iter().any(|manager| manager.confirmed_list().is_some())
}

/// Adds those who have just confirmed. Whoever is missed here is added by the next `sync-lists`.
pub fn add_newly_confirmed(db: &mut Db, managers: &[ListManager]) -> Result<()> {
    let add_to = |manager: &ListManager, address: &str| {
        let list = ConfirmedList::open(manager, manager.timeout.min(LONGEST_FOR_THE_DAEMON));
        list.and_then(|list| list.map_or(Ok(()), |list| list.add(address))).map_err(|error| error.during(&manager.name))
    };
    let add_one = |db: &mut Db| {
        let Some(identity) = challenges::claim_enrolment(db)? else { return Ok(false) };
        managers.iter().try_for_each(|manager| add_to(manager, &identity)).map(|()| true)
    };
    while db.transaction(add_one)? {}
    Ok(())
}
