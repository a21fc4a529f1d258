//! `postconfirm ledger`: who sends what, flags and limits, and blocked users.

use serde_json::json;

use super::call::{Call, Command, DRY_RUN, Flag, JSON, LIMIT, VERBOSE};
use super::checklist::Checklist;
use super::output::{self, Progress};
use crate::base::clock;
use crate::base::error::{Kind, Result};
use crate::base::named::Named;
use crate::config::Settings;
use crate::config::ledger::Hook;
use crate::config::section::as_number;
use crate::dns::name;
use crate::ledger::{Ledger, blocking};
use crate::store::{self, Db, Page};

const NEWER: Flag = Flag::with_value("newer-than", "TIME", "count only mail that is this recent");
const TOP: i64 = 20;
const DOMAIN_COLUMNS: &[&str] =
    &["domain", "messages", "as_author", "spf_pass", "dkim_pass", "dmarc_pass", "dmarc_fail", "refused", "whitelisted"];
const USER_COLUMNS: &[&str] = &["user", "messages", "recipients", "last_24h", "clients"];

pub const COMMANDS: &[Command] = &[
    Command {
        name: "ledger show",
        operands: "DOMAIN|USER",
        summary: "show what a domain or user has sent, and its flags or limit",
        flags: &[NEWER, JSON],
        run: show,
    },
    Command {
        name: "ledger top",
        operands: "",
        summary: "list the domains that send the most, and how well they authenticate",
        flags: &[Flag::switch("users", "list our own users instead"), NEWER, LIMIT, JSON],
        run: top,
    },
    Command {
        name: "ledger set",
        operands: "DOMAIN|USER",
        summary: "set a domain's flags or a user's limit",
        flags: &[
            Flag::with_value("whitelisted", "LEVEL", "-1 shoots on sight, 0 is neutral, and 3 rescues"),
            Flag::with_value("add-dmarc", "N", "1 enforces the domain's DMARC policy, -1 exempts it"),
            Flag::with_value("recipient-limit", "N", "a user's recipients in 24 hours; 0 for no limit, or 'default'"),
        ],
        run: set,
    },
    Command { name: "ledger blocked", operands: "", summary: "list blocked users", flags: &[JSON], run: blocked },
    Command {
        name: "ledger block",
        operands: "USER",
        summary: "refuse a logged-in user's mail",
        flags: &[Flag::with_value("reason", "TEXT", "a note for the listing")],
        run: block,
    },
    Command { name: "ledger unblock", operands: "USER", summary: "let a user send again", flags: &[], run: unblock },
    Command { name: "ledger hooks", operands: "", summary: "print the SQL hooks in force", flags: &[JSON], run: hooks },
    Command {
        name: "ledger purge",
        operands: "",
        summary: "delete records past ledger.retention now; the daemon does so hourly",
        flags: &[DRY_RUN, VERBOSE],
        run: purge,
    },
];

pub fn open(call: &Call) -> Result<Ledger> {
    let missing = || Kind::Config.error("the configuration has no ledger section; see postconfirm-ledger(7)");
    Ledger::new(call.settings()?)?.ok_or_else(missing)
}

fn own_tables(ledger: &Ledger) -> Result<Db> {
    let missing = || Kind::Config.error("this needs the built-in tables of the ledger; run 'postconfirm migrate'");
    ledger.own_tables()?.ok_or_else(missing)
}

/// For `migrate`: gives a database of the ledger's own the built-in tables.
pub fn migrate(call: &Call) -> Result<()> {
    let ledger =
        Ledger::new(call.settings()?)?.filter(|ledger| ledger.settings.builtin && ledger.settings.db.is_some());
    if let Some(mut db) = ledger.map(|ledger| ledger.connect()).transpose()?.flatten()
        && db.attempt(call.is_dry_run(), store::ledger::create_tables)?
    {
        call.report("created the ledger's tables")?;
    }
    Ok(())
}

/// For `check`.
pub fn check(settings: &Settings, checklist: &mut Checklist) {
    let Some(ledger) = Ledger::new(settings).transpose() else { return };
    let connected = ledger.and_then(|ledger| ledger.connect().map(|_| ledger));
    let Some(ledger) = checklist.test("ledger", connected, "start PostgreSQL, or correct ledger.db") else { return };
    for (key, result) in ledger.check_hooks() {
        checklist.test(&format!("ledger.{key}"), result, "correct the SQL, or run 'postconfirm migrate'");
    }
    if let Some(result) = ledger.check_block_file() {
        checklist.test("ledger.blocked_user_list", result, "make it readable; users' mail is deferred meanwhile");
    }
}

fn show(call: &Call) -> Result<()> {
    let (ledger, subject) = (open(call)?, call.operands()[0].trim());
    let (mut db, within) = (own_tables(&ledger)?, call.parsed(NEWER.long, clock::parse_duration)?);
    if let Some(domain) = name::domain(subject)
        && let Some(record) = store::ledger::one(&mut db, store::ledger::domains, &domain, within)?
    {
        return output::record(
            call.format(),
            &[DOMAIN_COLUMNS, &["add_dmarc", "sent_to", "last_seen"]].concat(),
            &record,
        );
    }
    let user = ledger.user(subject);
    let block = blocking::list(&call.store()?, &ledger)?.into_iter().find(|block| block["user"] == user);
    let found = store::ledger::one(&mut db, store::ledger::users, &user, within)?;
    let mut record = found
        .or(block.as_ref().map(|_| json!({"user": user})))
        .ok_or_else(|| Kind::NotFound.error(format_args!("the ledger has nothing about {subject}")))?;
    if record["recipient_limit"].is_null() {
        record["recipient_limit"] = ledger.settings.recipient_limit.into();
    }
    (record["blocked"], record["reason"]) = (block.is_some().into(), block.unwrap_or_default()["reason"].take());
    output::record(
        call.format(),
        &[USER_COLUMNS, &["recipient_limit", "last_seen", "blocked", "reason"]].concat(),
        &record,
    )
}

fn top(call: &Call) -> Result<()> {
    let (listing, columns): (store::ledger::Listing, _) = match call.has("users") {
        true => (store::ledger::users, USER_COLUMNS),
        false => (store::ledger::domains, DOMAIN_COLUMNS),
    };
    let (within, page) = (call.parsed(NEWER.long, clock::parse_duration)?, call.page()?);
    let (mut db, page) = (own_tables(&open(call)?)?, Page { limit: page.limit.or(Some(TOP)), ..page });
    output::listing(call.format(), columns, |visit| listing(&mut db, None, within, page, visit))
}

fn set(call: &Call) -> Result<()> {
    let integer = |text: &str| {
        text.trim().parse::<i32>().map(i64::from).map_err(|_| format!("expected a whole number, found '{text}'"))
    };
    let limit =
        |text: &str| (!text.eq_ignore_ascii_case("default")).then(|| as_number::<i32>(text).map(i64::from)).transpose();
    let flags = (call.parsed("whitelisted", integer)?, call.parsed("add-dmarc", integer)?);
    let (ledger, subject) = (open(call)?, call.operands()[0].trim());
    match (flags, call.parsed("recipient-limit", limit)?) {
        ((None, None), Some(limit)) => {
            store::ledger::set_limit(&mut own_tables(&ledger)?, &ledger.user(subject), limit)
        }
        ((None, None), None) | (_, Some(_)) => {
            Err(call.usage("give --whitelisted or --add-dmarc for a domain, or --recipient-limit for a user"))
        }
        ((whitelisted, add_dmarc), None) => {
            let domain = name::domain(subject)
                .ok_or_else(|| Kind::Data.error(format_args!("'{subject}' is not a domain name")))?;
            store::ledger::set_flags(&mut own_tables(&ledger)?, &domain, whitelisted, add_dmarc)
        }
    }
}

fn blocked(call: &Call) -> Result<()> {
    let records = blocking::list(&call.store()?, &open(call)?)?;
    output::listing(call.format(), &["user", "since", "source", "reason"], |visit| {
        records.into_iter().try_for_each(visit)
    })
}

fn block(call: &Call) -> Result<()> {
    let reason = call.value("reason").unwrap_or("blocked by an operator".into());
    blocking::block(&call.store()?, &open(call)?, &call.operands()[0], &reason).map(drop)
}

fn unblock(call: &Call) -> Result<()> {
    blocking::unblock(&call.store()?, &open(call)?, &call.operands()[0])
}

/// As configuration, to be pasted and changed. Without a `ledger` section, the built-in ones.
fn hooks(call: &Call) -> Result<()> {
    let settings = call.settings()?;
    let sql = |hook: Hook| match &settings.ledger {
        Some(ledger) => ledger.hooks.get(&hook).map(|statement| statement.source.as_str()),
        None => hook.built_in(),
    };
    let variables = |hook: Hook| hook.variables().into_iter().map(Named::name).collect::<Vec<_>>();
    if call.has("json") {
        let record = |&hook: &Hook| json!({"key": hook.key(), "sql": sql(hook), "variables": variables(hook)});
        return output::json(&Hook::ALL.iter().map(record).collect());
    }
    for &hook in Hook::ALL {
        variables(hook).chunks(8).try_for_each(|names| output::line(format_args!("# {}", names.join(" "))))?;
        let setting = match sql(hook).map(|sql| sql.replace('\\', "\\\\").replace('"', "\\\"").replace('\t', "\\t")) {
            Some(sql) => format!("{}: \"\"\"\n{sql}\n\"\"\",\n\n", hook.key()),
            None => format!("# {} is not set\n\n", hook.key()),
        };
        setting.lines().try_for_each(output::line)?;
    }
    Ok(())
}

fn purge(call: &Call) -> Result<()> {
    let (ledger, mut progress) = (open(call)?, Progress::new("messages deleted"));
    let (mut db, mut work) = (own_tables(&ledger)?, |db: &mut Db| {
        ledger.purge(db, |count| {
            progress.show(count);
            true
        })
    });
    let deleted = if call.is_dry_run() { db.attempt(true, work) } else { work(&mut db) }?;
    drop(progress);
    call.report(format_args!("{deleted} messages deleted"))
}
