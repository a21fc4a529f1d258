//! `postconfirm check`: everything that the daemon depends on, each with what to do when it is wrong.

use std::time::Duration;

use super::call::{Call, Command, Flag, JSON};
use super::checklist::Checklist;
use super::{output, postfix_check, signing_check};
use crate::base::error::{Kind, Result};
use crate::base::key::Key;
use crate::config::Settings;
use crate::config::challenge::Handler;
use crate::confirm::{ChallengeWriter, QueryHandler};
use crate::http::{Pages, Tokens};
use crate::mail::Address;
use crate::mailer::Mailer;
use crate::store::{Store, lists, schema};

pub const COMMAND: Command = Command {
    name: "check",
    operands: "",
    summary: "test the configuration, keys, template, database, relay and Postfix",
    flags: &[Flag::switch("verbose", "also list what is right; the default on a terminal").short("v"), JSON],
    run,
};

fn run(call: &Call) -> Result<()> {
    let mut checklist = Checklist::default();
    if let Some(settings) = checklist.test("configuration", call.settings(), "correct the file; see postconfirm.cfg(5)")
    {
        settings.warnings.iter().for_each(|warning| checklist.warn("configuration", warning, "see postconfirm.cfg(5)"));
        if settings.runs_milter() {
            files(settings, &mut checklist);
        }
        signing_check::keys(settings, &mut checklist);
        super::policy::check(settings, &mut checklist);
        http(settings, &mut checklist);
        let is_database_ready = database(settings, &mut checklist);
        services(settings, &mut checklist);
        if settings.runs_milter() {
            postfix_check::run(settings, || is_database_ready.then(|| call.services().ok())?, &mut checklist);
        }
        super::sync_lists::check(settings, &mut checklist);
        super::ledger::check(settings, &mut checklist);
    }
    call.exit_code.set(checklist.first_failure.map_or(0, Kind::exit_code));
    if call.has("json") {
        return output::json(&checklist.records.into());
    }
    let is_verbose = call.has("verbose") || std::io::IsTerminal::is_terminal(&std::io::stdout());
    for item in &checklist.records {
        let text = |key: &str| item[key].as_str().unwrap_or_default();
        let level = if text("result") == "failed" { log::Level::Error } else { log::Level::Warn };
        match text("result") {
            "ok" if is_verbose => output::line(format_args!("{}: ok", text("check")))?,
            "ok" => {}
            _ => log::log!(level, "{}: {} ({})", text("check"), text("problem"), text("advice")),
        }
    }
    Ok(())
}

fn files(settings: &Settings, checklist: &mut Checklist) {
    let (path, old_paths) = (settings.challenge.key_file.as_deref(), &settings.challenge.old_key_files);
    let key = checklist.test("key", Key::load(path, old_paths), "key_file must name a secret that this user can read");
    for path in path.into_iter().chain(old_paths.iter().map(AsRef::as_ref)) {
        checklist.warn_if_exposed("key", path, ", and with it confirm any address");
    }
    let writer = ChallengeWriter::for_each_profile(settings, &key.unwrap_or_else(|| Key::new(b"")));
    checklist.test("template", writer, "correct it, or remove mail_template to use the built-in one");
    for file in settings.lists.senders.iter().chain(&settings.lists.recipients).filter(|file| !file.path.exists()) {
        checklist.warn("lists", &format!("{} does not exist", file.path.display()), &format!("correct {}", file.key));
    }
}

fn http(settings: &Settings, checklist: &mut Checklist) {
    if settings.web.is_some() {
        let pages = Pages::for_each_profile(&settings.profiles);
        checklist.test("web.template", pages, "correct it, or remove web.template to use the built-in one");
    }
    if let Some(path) = settings.api.as_ref().map(|api| &api.token_file) {
        checklist.test("token", Tokens::load(path), "api.token_file must name a secret that this user can read");
        checklist.warn_if_exposed("token", path, "");
    }
}

/// Says whether the database is fit for use.
fn database(settings: &Settings, checklist: &mut Checklist) -> bool {
    let db = Store::new(&settings.db, 1, Some(Duration::from_secs(10))).and_then(|store| store.connect());
    let advice = "start PostgreSQL, or correct the db section; see postconfirm-setup(7)";
    let Some(mut db) = checklist.test("database", db, advice) else { return false };
    checklist.test("encoding", schema::require_utf8(&mut db), "stop the daemon while you do");
    if checklist
        .test("schema", schema::require_current(&mut db), "the daemon does not start until this is right")
        .is_none()
    {
        return false;
    }
    super::policy::check_default_quota(settings, &mut db, checklist);
    if settings.runs_milter() {
        signing_check::protected_domains(settings, &mut db, checklist);
        for (command, entry) in lists::with_wildcards(&mut db).unwrap_or_default() {
            if let Some(pattern) = Address::new(&entry).as_wildcard() {
                let advice = format!("remove it with '{command} forget', and add it with --pattern '{pattern}'");
                checklist.warn(
                    "rules",
                    &format!("the {command} '{entry}' is stored as an address, and matches nobody"),
                    &advice,
                );
            }
        }
    }
    true
}

fn services(settings: &Settings, checklist: &mut Checklist) {
    for handler in &settings.challenge.handlers {
        if let Handler::Query(query) = handler {
            let answer = QueryHandler::new(query, settings.limits.pattern_size).and_then(|handler| handler.try_out());
            checklist.test(
                &format!("handler {}", query.name),
                answer,
                "correct its db or its SQL; mail is deferred meanwhile",
            );
        }
    }
    if !settings.runs_milter() {
        return;
    }
    let relay = Mailer::connect(&settings.relay).map(Mailer::quit);
    checklist.test("relay", relay, "start the MTA, or correct the smtp_ keys; mail waits in the outbox meanwhile");
}
