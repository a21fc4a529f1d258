//! `postconfirm recipient ...`

use super::call::{Call, Command, JSON, LIMIT};
use super::output;
use super::sender::{CHANGING, forget, subjects};
use crate::base::error::Result;
use crate::config::challenge::Handler;
use crate::confirm::operations;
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
        run: |call| forget(call, &call.settings()?.lists.recipients, operations::forget_recipient),
    },
];

fn list(call: &Call) -> Result<()> {
    let (page, mut db, containing) = (call.page()?, call.db()?, call.operands().first().map(String::as_str));
    output::listing(call.format(), &["recipient", "action", "type", "source"], |visit| {
        recipients::list(&mut db, containing, page, visit)
    })
}

fn set(call: &Call, action: Action) -> Result<()> {
    let subjects = subjects(call)?;
    call.change(|db| subjects.iter().try_for_each(|subject| operations::set_recipient(db, subject, action)))?;
    if !call.settings()?.challenge.handlers.iter().any(|handler| matches!(handler, Handler::Internal)) {
        log::warn!("this has no effect until the key 'challenges' lists the internal handler");
    }
    call.report(format_args!("{} set to {action}", subjects.len()))
}
