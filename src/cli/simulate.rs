//! `postconfirm ledger simulate`: the hooks on an invented message. The options are those of zfilter_db.

use super::call::{Call, Command, Flag, VERBOSE};
use super::{ledger, message_file, output};
use crate::base::error::Result;
use crate::base::text;
use crate::config::ledger::{Backend, Hook};
use crate::ledger::simulation::{self, Simulation};
use crate::ledger::{Direction, Dump, Ledger};
use crate::mail::split_message;

pub const COMMAND: Command = Command {
    name: "ledger simulate",
    operands: "[ARG...]",
    summary: "run the ledger's hooks on an invented message",
    flags: &[
        Flag::with_value("set-stats", "i|o", "record a message in or out; ARGs are its domains"),
        Flag::with_value("set-stats-domain", "DOMAIN[/TOKEN...]", "one of its domains; ARGs are then its values"),
        Flag::with_value("message", "FILE", "take the header's values from this message"),
        Flag::switch("db-sql-domain-flags", "look up each ARG's flags; org=DOMAIN sets org_domain"),
        Flag::switch("db-sql-whitelisted", "the same with the legacy hook"),
        Flag::switch("config", "list the db_ keys"),
        Flag::switch("dry-run", "print the SQL and run nothing").short("n"),
        Flag::switch("test", "print every hook's variables and run nothing"),
        VERBOSE,
    ],
    run,
};

fn run(call: &Call) -> Result<()> {
    let direction = call.parsed("set-stats", |text| match text.to_ascii_lowercase().as_str() {
        "i" | "in" | "incoming" => Ok(Direction::Incoming),
        "o" | "out" | "outgoing" => Ok(Direction::Outgoing),
        _ => Err(format!("expected i or o, found '{text}'")),
    })?;
    let lookups = [("db-sql-domain-flags", Hook::DomainFlags), ("db-sql-whitelisted", Hook::Whitelisted)];
    let lookups: Vec<_> = lookups.into_iter().filter(|(flag, _)| call.has(flag)).map(|(_, hook)| hook).collect();
    let mut ledger = ledger::open(call)?;
    let is_test = call.has("test") || ledger.settings.backend == Backend::Test;
    if is_test || call.is_dry_run() {
        let shows_sql = call.is_dry_run() && !call.has("test");
        ledger = ledger.dumping(Dump { shows_sql, write: |text| text.lines().try_for_each(output::line) });
    }
    match (call.has("config"), direction, &lookups[..]) {
        (true, None, []) => list_keys(call, &ledger),
        (false, Some(direction), []) => record(call, &ledger, direction, !is_test && !call.is_dry_run()),
        (false, None, &[hook]) => look_up(call, &ledger, hook),
        _ => Err(call.usage("give one of --set-stats, --db-sql-domain-flags, --db-sql-whitelisted and --config")),
    }
}

fn record(call: &Call, ledger: &Ledger, direction: Direction, is_real: bool) -> Result<()> {
    let described = call.values("set-stats-domain");
    let (values, domains) =
        if described.is_empty() { (&[][..], call.operands()) } else { (call.operands(), &described[..]) };
    let headers = message_file::read(call)?.map(|message| split_message(&message).0);
    let objection = Simulation { direction, values, domains, headers: headers.as_ref() }.run(ledger)?;
    if is_real {
        call.report(format_args!("recorded an {direction} message"))?;
    }
    if is_real && direction == Direction::Outgoing {
        output::line(format_args!("check_user: {}", objection.as_deref().unwrap_or("0")))?;
    }
    Ok(())
}

fn look_up(call: &Call, ledger: &Ledger, hook: Hook) -> Result<()> {
    if call.operands().is_empty() {
        return Err(call.usage("DOMAIN is missing"));
    }
    let mut organization = None;
    for operand in call.operands() {
        if let Some(name) = operand.strip_prefix("org=") {
            organization = Some(name);
            continue;
        }
        let flags = simulation::look_up(ledger, hook, operand, organization)?;
        output::line(format_args!("{operand}: whitelisted={} add_dmarc={}", flags.whitelisted, flags.add_dmarc))?;
    }
    Ok(())
}

fn list_keys(call: &Call, ledger: &Ledger) -> Result<()> {
    let settings = &ledger.settings;
    let db = settings.db.as_ref().unwrap_or(&call.settings()?.db);
    let (hosts, ports): (Vec<_>, Vec<_>) =
        db.hosts.iter().map(|(host, port)| (host.as_str(), port.to_string())).unzip();
    for (key, value) in [
        ("backend", settings.backend.to_string()),
        ("host", hosts.join(",")),
        ("port", ports.join(",")),
        ("user", db.user.clone()),
        ("password", if db.password.is_some() { "(hidden)" } else { "(none)" }.into()),
        ("database", db.name.clone()),
        ("opt_tls", db.ssl_mode.to_string()),
        ("timeout", settings.timeout.as_secs_f64().to_string()),
        ("trace_sql", settings.trace_sql.to_string()),
    ] {
        output::line(format_args!("db_{key} = {value}"))?;
    }
    let mut hooks = settings.hooks.iter();
    hooks.try_for_each(|(hook, sql)| {
        output::line(format_args!("{} = {}", hook.key(), text::one_line(&sql.source, usize::MAX)))
    })
}
