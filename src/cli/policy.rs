//! `postconfirm spawn`, and what `explain`, `check` and `status` say of the policy service.

use std::time::Duration;

use serde_json::json;

use super::call::{Call, Command};
use super::checklist::Checklist;
use super::output;
use crate::base::error::{Context, Kind, Result};
use crate::base::named::Named;
use crate::config::Settings;
use crate::config::policy::{Check, Listener};
use crate::config::section::as_choice;
use crate::daemon::spawn;
use crate::greylist::Whitelist;
use crate::judge::Services;
use crate::judge::request::{Verdict, rehearse};
use crate::mail::{Address, Envelope};
use crate::outbound::operations::default_limit;
use crate::policy::{self, Request};
use crate::store::{Db, Record, greylist, quota};

pub const SPAWN: &str = "spawn";

pub const COMMANDS: &[Command] = &[Command {
    name: SPAWN,
    operands: "CHECK...",
    summary: "answer policy requests on standard input, for Postfix's spawn",
    flags: &[],
    run: serve_standard_input,
}];

fn serve_standard_input(call: &Call) -> Result<()> {
    let checks = call.operands().iter().flat_map(|names| names.split(',')).map(as_choice);
    let checks = checks.collect::<Result<_, _>>().context(Kind::Usage, "CHECK")?;
    spawn::serve(call.setup()?.settings()?, checks)
}

/// What each listener would answer at each RCPT. Each recipient is judged as if it were the only one.
pub fn explain(services: &Services, envelope: &Envelope) -> Vec<Record> {
    let explain = |listener: &Listener, recipient: &Address| {
        let mut request = Request::default();
        request.set("client_address", &envelope.client.address.map(|client| client.to_string()).unwrap_or_default());
        request.set("client_name", envelope.client.name.as_deref().unwrap_or("unknown"));
        request.set("helo_name", &envelope.client.helo);
        // The login stands for whichever attribute names the user.
        for name in [services.settings.policy.user_key.as_str(), "sasl_username"] {
            if request.get(name).is_empty() {
                request.set(name, envelope.login.as_deref().unwrap_or_default());
            }
        }
        request.set("sender", envelope.sender.as_str());
        request.set("recipient", recipient.as_str());
        let ruling = rehearse(services, &listener.checks, &request);
        let steps = ruling
            .steps
            .iter()
            .map(|step| json!({"check": step.check.name(), "verdict": step.verdict.name(), "reason": step.reason}));
        json!({
            "listener": listener.listen.endpoint.to_string(),
            "recipient": recipient.as_str(),
            "verdict": ruling.steps.last().map_or(Verdict::Pass, |step| step.verdict).name(),
            "checks": Record::from_iter(steps),
            "action": ruling.action,
            "trouble": ruling.trouble.map(|error| error.to_string()),
        })
    };
    let listeners = services.settings.policy.listeners.iter();
    listeners.flat_map(|listener| envelope.recipients.iter().map(move |to| explain(listener, to))).collect()
}

pub fn print_explanation(records: &[Record]) -> Result<()> {
    let text = |record: &Record, key: &str| record[key].as_str().unwrap_or_default().to_owned();
    records.iter().try_for_each(|record| {
        let steps = record["checks"].as_array().into_iter().flatten();
        let steps: Vec<_> = steps.map(|step| format!("{} {}", text(step, "check"), text(step, "reason"))).collect();
        let [listener, recipient, verdict, action, trouble] =
            ["listener", "recipient", "verdict", "action", "trouble"].map(|key| text(record, key));
        let outcome = if action.is_empty() { trouble } else { action };
        output::line(format_args!("policy {listener} <{recipient}>: {verdict} ({}): {outcome}", steps.join(", ")))
    })
}

pub fn check(settings: &Settings, checklist: &mut Checklist) {
    if !settings.policy.may_greylist() {
        return;
    }
    for load in [Whitelist::of_clients, Whitelist::of_recipients] {
        let list = checklist.test("whitelist", load(&settings.policy.greylist), "name a file that this user can read");
        for complaint in list.iter().flat_map(|list| &list.complaints) {
            checklist.warn("whitelist", complaint, "see postconfirm-policy(7)");
        }
    }
}

pub fn check_default_quota(settings: &Settings, db: &mut Db, checklist: &mut Checklist) {
    if let Some(name) = &settings.policy.quota.default {
        checklist.test(
            "quota",
            default_limit(db, name),
            "add it with 'postconfirm quota set'; users without a quota are deferred meanwhile",
        );
    }
}

/// A complaint for each listener that does not answer.
pub fn probe(settings: &Settings, patience: Duration) -> impl Iterator<Item = String> {
    settings.policy.listeners.iter().map(|listener| &listener.listen.endpoint).filter_map(move |endpoint| {
        let error = endpoint.connect(patience).and_then(policy::probe).err()?;
        Some(format!("policy service not answering on {endpoint}: {error}"))
    })
}

pub fn figures(settings: &Settings, db: &mut Db) -> Result<Vec<(String, i64)>> {
    let mut figures = Vec::new();
    if settings.policy.may_greylist() {
        figures.push(("greylist_keys".into(), greylist::count(db)?));
    }
    if settings.policy.runs(Check::Quota) {
        if let Some(name) = &settings.policy.quota.default {
            default_limit(db, name)?;
        }
        figures.push(("users_at_quota".into(), quota::exhausted(db, &settings.policy.quota)?));
    }
    Ok(figures)
}
