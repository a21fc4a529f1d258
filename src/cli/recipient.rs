//! `postconfirm recipient ...`

use super::call::{Call, Command, DRY_RUN, Flag, JSON, LIMIT, VERBOSE};
use super::output;
use super::sender::{CHANGING, report_forgotten, subjects};
use crate::base::error::{Kind, Result};
use crate::config::challenge::Handler;
use crate::confirm::operations::{self, Subject};
use crate::mail::Address;
use crate::store::owners;
use crate::store::recipients::{self, Action};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "recipient list",
        operands: "[TEXT]",
        summary: "list recipient rules, or those that contain TEXT",
        flags: &[LIMIT, JSON],
        run: list,
    },
    Command {
        name: "recipient challenge",
        operands: "ADDRESS...",
        summary: "protect recipients",
        flags: CHANGING,
        run: |call| set(call, Action::Challenge),
    },
    Command {
        name: "recipient ignore",
        operands: "ADDRESS...",
        summary: "exempt recipients from protection",
        flags: CHANGING,
        run: |call| set(call, Action::Ignore),
    },
    Command {
        name: "recipient forget",
        operands: "ADDRESS...",
        summary: "remove recipient rules",
        flags: CHANGING,
        run: forget,
    },
    Command {
        name: "recipient owner",
        operands: "RECIPIENT OWNER...",
        summary: "name who is told of a recipient's held mail, in place of those named before",
        flags: &[Flag::switch("pattern", "the recipient is a pattern"), DRY_RUN, VERBOSE],
        run: |call| set_owners(call, &call.operands()[1..]),
    },
    Command {
        name: "recipient disown",
        operands: "RECIPIENT",
        summary: "remove the owners that were named for a recipient",
        flags: CHANGING,
        run: |call| set_owners(call, &[]),
    },
    Command {
        name: "recipient owners",
        operands: "[TEXT]",
        summary: "list owners, or the rows that contain TEXT",
        flags: &[LIMIT, JSON],
        run: list_owners,
    },
];

fn set_owners(call: &Call, named: &[String]) -> Result<()> {
    let (settings, recipient) = (call.settings()?, &call.operands()[0]);
    let subject = Subject::new(recipient, call.has("pattern"), &settings.limits)?;
    let named = named.iter().map(|owner| Address::written(owner).map_err(|cause| Kind::Data.error(cause)));
    let named = named.collect::<Result<Vec<_>>>()?;
    let before = call.change(|db| operations::set_owners(db, &subject, &named))?;
    if named.is_empty() && before == 0 {
        return Err(Kind::NotFound.error(format_args!("no operator has named an owner for {recipient}")));
    }
    if settings.review.is_none() && !named.is_empty() {
        log::warn!("owners get no digests until the configuration has a review section");
    }
    call.report(format_args!("{} owners named, in place of {before}", named.len()))
}

fn list_owners(call: &Call) -> Result<()> {
    let (page, mut db, containing) = (call.page()?, call.db()?, call.operands().first().map(String::as_str));
    output::listing(call.format(), &["recipient", "owner", "type", "source"], |visit| {
        owners::list(&mut db, containing, page, visit)
    })
}

fn list(call: &Call) -> Result<()> {
    let (page, mut db, containing) = (call.page()?, call.db()?, call.operands().first().map(String::as_str));
    output::listing(call.format(), &["recipient", "action", "type", "source"], |visit| {
        recipients::list(&mut db, containing, page, visit)
    })
}

fn set(call: &Call, action: Action) -> Result<()> {
    let subjects = subjects(call)?;
    call.change(|db| subjects.iter().try_for_each(|subject| operations::set_recipient(db, subject, action)))?;
    if !call.settings()?.challenge.handlers.iter().any(Handler::is_internal) {
        log::warn!("this has no effect until the key 'challenges' lists the internal handler");
    }
    call.report(format_args!("{} set to {action}", subjects.len()))
}

fn forget(call: &Call) -> Result<()> {
    let sources: Vec<_> = call.change(|db| {
        call.operands().iter().map(|text| operations::forget_recipient(db, text, call.has("pattern"))).collect()
    })?;
    report_forgotten(call, &call.settings()?.lists.recipients, &sources, 0)
}
