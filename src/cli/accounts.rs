//! `postconfirm user ...`, `quota ...`, `domain ...` and `email ...`

use super::call::{Call, Command, DRY_RUN, Flag, JSON, LIMIT, VERBOSE};
use super::output;
use crate::base::error::{Context, Kind, Result};
use crate::config::section::{as_flag, as_number};
use crate::outbound::UNLIMITED;
use crate::outbound::operations::{self, id_of, named};
use crate::store::accounts::{self, Fields, Filter, Table};
use crate::store::{Db, Record, quota};

pub const CREATE: Flag = Flag::switch("create", "add a domain or address that is not there yet");
const LISTING: &[Flag] = &[LIMIT, JSON];
const CHANGING: &[Flag] = &[DRY_RUN, VERBOSE];
const SWITCHING: &[Flag] =
    &[Flag::with_value("enforce", "Y|N", "switch it on or off; without this, over"), DRY_RUN, VERBOSE];

const fn command(
    name: &'static str,
    operands: &'static str,
    summary: &'static str,
    flags: &'static [Flag],
    run: fn(&Call) -> Result<()>,
) -> Command {
    Command { name, operands, summary, flags, run }
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    command("user list", "[TEXT]", "list users, or those that contain TEXT", LISTING, |call| list(call, Table::Users)),
    command("user show", "USER", "show a user's quota, domains and addresses", &[JSON],
        |call| show(call, Table::Users)),
    command("user add", "USER...", "add users",
        &[Flag::with_value("quota", "NAME", "give them this quota"), DRY_RUN, VERBOSE], |call| add(call, Table::Users)),
    command("user remove", "USER...", "remove users", CHANGING, |call| remove(call, Table::Users)),
    command("user allow", "USER SOURCE...", "let a user send from domains or addresses", &[CREATE, DRY_RUN, VERBOSE],
        allow),
    command("user deny", "USER SOURCE...", "take that back", CHANGING,
        |call| for_sources(call, "denied", operations::deny)),

    command("quota list", "[TEXT]", "list quotas", LISTING, |call| list(call, Table::Quotas)),
    command("quota set", "NAME LIMIT", "add a quota, or change its limit, which may be unlimited", CHANGING, set_quota),
    command("quota remove", "NAME...", "remove quotas", CHANGING, |call| remove(call, Table::Quotas)),
    command("quota assign", "USER NAME", "give a user a quota", CHANGING, assign),
    command("quota unassign", "USER", "take a user's quota away", CHANGING, assign),
    command("quota show", "USER", "show what a user has sent and has left", &[JSON], show_usage),
    command("quota reset", "USER", "forget what a user has sent", CHANGING, reset),

    command("domain list", "[TEXT]", "list domains", LISTING, |call| list(call, Table::Domains)),
    command("domain show", "DOMAIN", "show a domain's flags and users", &[JSON], |call| show(call, Table::Domains)),
    command("domain add", "DOMAIN...", "add domains", CHANGING, |call| add(call, Table::Domains)),
    command("domain remove", "DOMAIN...", "remove domains", CHANGING, |call| remove(call, Table::Domains)),
    command("domain greylist", "DOMAIN", "switch greylisting of a domain's incoming mail", SWITCHING,
        |call| switch(call, "greylist", |on| Fields { greylist: Some(on), ..Fields::default() })),
    command("domain check-spf", "DOMAIN", "switch SPF enforcement on a domain's incoming mail", SWITCHING,
        |call| switch(call, "check_spf", |on| Fields { check_spf: Some(on), ..Fields::default() })),

    command("email list", "[TEXT]", "list the addresses that users can be allowed", LISTING,
        |call| list(call, Table::Emails)),
    command("email show", "ADDRESS", "show who may send from an address", &[JSON], |call| show(call, Table::Emails)),
    command("email add", "ADDRESS...", "add addresses", CHANGING, |call| add(call, Table::Emails)),
    command("email remove", "ADDRESS...", "remove addresses", CHANGING, |call| remove(call, Table::Emails)),
];

fn list(call: &Call, table: Table) -> Result<()> {
    let literally = |text: &String| text.replace('\\', r"\\").replace('%', r"\%").replace('_', r"\_");
    let like = call.operands().first().map(|text| format!("%{}%", literally(text)));
    let (page, mut db, filter) = (call.page()?, call.db()?, Filter { like: like.as_deref(), linked_to: None });
    output::listing(call.format(), table.columns(), |visit| accounts::list(&mut db, table, filter, page, visit))
}

fn show(call: &Call, table: Table) -> Result<()> {
    let mut db = call.db()?;
    let id = id_of(&mut db, table, &call.operands()[0])?;
    let mut record = operations::describe(&mut db, table, id)?;
    let links = ["quota", "domains", "emails", "users"];
    if !call.has("json") {
        for linked in links {
            record[linked] = match &record[linked] {
                Record::Array(rows) => rows.iter().map(|row| row["name"].clone()).collect(),
                row => row["name"].clone(),
            };
        }
    }
    output::record(call.format(), &[table.columns(), &links].concat(), &record)
}

fn add(call: &Call, table: Table) -> Result<()> {
    let quota = call.value("quota");
    call.change(|db| {
        call.operands().iter().try_for_each(|name| {
            operations::create(db, table, &named(name))?;
            quota.iter().try_for_each(|quota| operations::assign_quota(db, name, Some(quota)))
        })
    })?;
    call.report(format_args!("{} added to {table}", call.operands().len()))
}

fn remove(call: &Call, table: Table) -> Result<()> {
    let removed = call.change(|db| {
        let ids = call.operands().iter().map(|name| id_of(db, table, name)).collect::<Result<_>>()?;
        accounts::delete(db, table, ids)
    })?;
    call.report(format_args!("{removed} removed from {table}"))
}

fn allow(call: &Call) -> Result<()> {
    for_sources(call, "allowed", |db, user, source| operations::allow(db, user, source, call.has("create")))
}

fn for_sources(call: &Call, done: &str, change: impl Fn(&mut Db, &str, &str) -> Result<()>) -> Result<()> {
    let (user, sources) = (&call.operands()[0], &call.operands()[1..]);
    call.change(|db| sources.iter().try_for_each(|source| change(db, user, source)))?;
    call.report(format_args!("{} {done} for {user}", sources.len()))
}

fn set_quota(call: &Call) -> Result<()> {
    let (name, limit) = (&call.operands()[0], &call.operands()[1]);
    let units = if limit.eq_ignore_ascii_case("unlimited") { Ok(UNLIMITED) } else { as_number(limit) };
    let fields = Fields { quota: Some(units.context(Kind::Data, "LIMIT")?), ..named(name) };
    call.change(|db| match id_of(db, Table::Quotas, name) {
        Err(error) if error.kind == Kind::NotFound => operations::create(db, Table::Quotas, &fields).map(drop),
        id => operations::update(db, Table::Quotas, id?, &fields),
    })?;
    call.report(format_args!("{name} set to {limit}"))
}

fn assign(call: &Call) -> Result<()> {
    let (user, quota) = (&call.operands()[0], call.operands().get(1).map(String::as_str));
    call.change(|db| operations::assign_quota(db, user, quota))?;
    call.report(format_args!("the quota of {user} is {}", quota.unwrap_or("none")))
}

fn show_usage(call: &Call) -> Result<()> {
    let mut db = call.db()?;
    let id = id_of(&mut db, Table::Users, &call.operands()[0])?;
    let usage = operations::usage(&mut db, id, &call.settings()?.policy.quota)?;
    output::record(call.format(), &["user", "quota", "limit", "margin", "used", "remaining"], &usage)
}

fn reset(call: &Call) -> Result<()> {
    let window = call.settings()?.policy.quota.window;
    let dropped =
        call.change(|db| id_of(db, Table::Users, &call.operands()[0]).and_then(|id| quota::reset(db, id, window)))?;
    call.report(format_args!("{dropped} units dropped"))
}

fn switch(call: &Call, column: &str, fields: fn(bool) -> Fields) -> Result<()> {
    let wanted = call.parsed("enforce", as_flag)?;
    let is_on = call.change(|db| {
        let id = id_of(db, Table::Domains, &call.operands()[0])?;
        let is_on =
            wanted.unwrap_or(accounts::get(db, Table::Domains, id)?.is_some_and(|domain| domain[column] == false));
        operations::update(db, Table::Domains, id, &fields(is_on)).map(|()| is_on)
    })?;
    let state = format!("{column} is {}", if is_on { "on" } else { "off" });
    // Whoever switches over cannot know the result without being told.
    if wanted.is_none() && !call.is_dry_run() { output::line(state) } else { call.report(state) }
}
