//! `postconfirm stash ...`

use std::io::{self, IsTerminal, Write};

use super::call::{Call, Command, DRY_RUN, FOR, Flag, JSON, LIMIT, VERBOSE};
use super::output::{self, Format};
use crate::base::error::{Kind, Result};
use crate::base::{clock, text};
use crate::config::section::as_choice;
use crate::confirm::held::{Deed, HeldMail};
use crate::mail::{Address, split_message};
use crate::store::copies::{Cause, HoldState, Id};
use crate::store::stash::{self, Filter};

const SENDER: Flag = Flag::with_value("sender", "ADDRESS", "only mail from this sender");
const RECIPIENT: Flag = Flag::with_value("recipient", "ADDRESS", "only mail for this recipient");
const OLDER: Flag = Flag::with_value("older-than", "TIME", "only mail older than this, such as 36h");
const NEWER: Flag = Flag::with_value("newer-than", "TIME", "only mail newer than this");
const REASON: Flag = Flag::with_value("reason", "REASON", "only mail held for this reason");
const STATE: Flag = Flag::with_value("state", "STATE", "only mail that is held, releasing or failed");
const CHOOSING: &[Flag] =
    &[SENDER, RECIPIENT, OLDER, NEWER, REASON, STATE, Flag::switch("all", "all held mail"), FOR, DRY_RUN, VERBOSE];

pub const COMMANDS: &[Command] = &[
    Command {
        name: "stash list",
        operands: "[ID...]",
        summary: "list held mail",
        flags: &[SENDER, RECIPIENT, OLDER, NEWER, REASON, STATE, LIMIT, JSON],
        run: list,
    },
    Command {
        name: "stash show",
        operands: "ID",
        summary: "show a held message's envelope, why it is held, and its header",
        flags: &[Flag::switch("raw", "write the message itself"), JSON],
        run: show,
    },
    Command {
        name: "stash release",
        operands: "[ID...]",
        summary: "deliver held mail without confirming its sender",
        flags: CHOOSING,
        run: release,
    },
    Command { name: "stash delete", operands: "[ID...]", summary: "delete held mail", flags: CHOOSING, run: delete },
];

fn filter(call: &Call) -> Result<Filter> {
    let address = |flag| call.value(flag).map(|text| Address::however_written(&text));
    Ok(Filter {
        ids: call
            .operands()
            .iter()
            .map(|id| id.parse().map_err(|cause| call.usage(cause)))
            .collect::<Result<Vec<Id>>>()?,
        sender: address("sender"),
        route: None,
        recipient: address("recipient"),
        older_than: call.parsed("older-than", clock::parse_duration)?,
        newer_than: call.parsed("newer-than", clock::parse_duration)?,
        reasons: call.parsed("reason", as_choice)?.into_iter().collect(),
        state: call.parsed("state", as_choice)?,
    })
}

fn list(call: &Call) -> Result<()> {
    let filter = filter(call)?;
    let page = call.page()?;
    let mut db = call.db()?;
    let columns = ["id", "created", "state", "reason", "sender", "recipients", "subject"];
    output::listing(call.format(), &columns, |visit| stash::list(&mut db, &filter, page, visit))
}

fn show(call: &Call) -> Result<()> {
    let id = filter(call)?.ids[0];
    let mut db = call.db()?;
    let mut message = Vec::new();
    let mut held = HeldMail::describe(&mut db, id)?;
    if !stash::read(&mut db, id, &mut message)? {
        return Err(Kind::NotFound.error(format_args!("message {id} has just left the stash")));
    }
    let show_lines =
        |bytes: &[u8]| text::decode(bytes).lines().try_for_each(|line| output::line(line.replace('\t', "    ")));
    if call.has("raw") {
        return if io::stdout().is_terminal() {
            show_lines(&message)
        } else {
            Ok(io::stdout().write_all(&message).and_then(|()| io::stdout().flush())?)
        };
    }
    let (headers, _) = split_message(&message);
    held["header"] = text::decode(headers.as_bytes()).into();
    output::record(
        call.format(),
        &[
            "id",
            "created",
            "state",
            "reason",
            "queue_id",
            "sender",
            "author",
            "route",
            "recipients",
            "size",
            "subject",
            "error",
        ],
        &held,
    )?;
    if call.has("json") {
        return Ok(());
    }
    output::entries("copy", &["recipient", "state", "reason", "refused", "reply"], &held["copies"])?;
    output::record(Format::Text, &["client", "client_name", "helo", "login", "marked_by", "evidence"], &held["facts"])?;
    output::checks(&held["facts"]["checks"])?;
    output::line("").and_then(|()| show_lines(headers.as_bytes()))
}

/// Refuses to act on everything by accident, or on some of the ids when others are wrong.
fn act(call: &Call, filter: &Filter, deed: Deed) -> Result<i64> {
    let is_chosen = [SENDER, RECIPIENT, OLDER, NEWER, REASON, STATE].iter().any(|flag| call.has(flag.long));
    if filter.ids.is_empty() && !is_chosen && !call.has("all") {
        return Err(call.usage("name the messages by id or by a filter, or give --all"));
    }
    let count = call.change(|db| {
        filter.ids.iter().try_for_each(|&id| HeldMail::describe(db, id).map(drop))?;
        let why = if deed == Deed::Release { "stash release" } else { "stash delete" };
        call.held_mail(db)?.act(db, filter, call.one_recipient()?.as_ref(), deed, &Cause::new(why, Cause::OPERATOR))
    })?;
    // From cron, finding nothing is the usual thing and no reason for a mail.
    if count == 0 && io::stderr().is_terminal() {
        log::warn!("no held message matches, or it is on its way already");
    }
    Ok(count)
}

fn release(call: &Call) -> Result<()> {
    call.report(format_args!("{} messages released", act(call, &filter(call)?, Deed::Release)?))
}

fn delete(call: &Call) -> Result<()> {
    let mut filter = filter(call)?;
    // Mail that someone has asked to be delivered goes only when it is named.
    if filter.ids.is_empty() {
        filter.state.get_or_insert(HoldState::Held);
    }
    call.report(format_args!("{} messages deleted", act(call, &filter, Deed::Delete)?))
}
