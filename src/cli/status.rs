//! `postconfirm status`: one line and an exit code, as a Nagios plugin gives them.

use std::time::Duration;

use serde_json::json;

use super::call::{Call, Command, Flag, JSON};
use super::output;
use crate::base::clock;
use crate::base::error::Result;
use crate::base::named::{Named, named};
use crate::config::Settings;
use crate::milter;
use crate::store::copies::HoldState;
use crate::store::{Store, challenges, digests, outbox, schema, senders, stash};

const PATIENCE: Duration = Duration::from_secs(4);
const LONGEST_UNTOLD: Duration = Duration::from_secs(2 * 86_400);
/// Spam brings some senders that no relay will take.
const FEW_REFUSALS: i64 = 5;

pub const COMMAND: Command = Command {
    name: "status",
    operands: "",
    summary: "report health in one line, for Nagios and its kin",
    flags: &[
        Flag::with_value("warning", "TIME", "warn when mail has waited this long in the outbox (15m)"),
        Flag::with_value("critical", "TIME", "be critical when it has waited this long (2h)"),
        JSON,
    ],
    run,
};

named! {
    /// In the order of their exit codes.
    enum Health {
        Ok = "OK",
        Warning = "WARNING",
        Critical = "CRITICAL",
        Unknown = "UNKNOWN",
    }
}

#[derive(Default)]
struct Report {
    problems: Vec<(Health, String)>,
    figures: Vec<(String, i64)>,
}

fn run(call: &Call) -> Result<()> {
    let report = examine(call)
        .unwrap_or_else(|error| Report { problems: vec![(Health::Unknown, error.to_string())], figures: Vec::new() });
    let health = report.problems.iter().map(|(health, _)| *health).max().unwrap_or(Health::Ok);
    call.exit_code.set(health as u8);
    let problems: Vec<_> = report.problems.iter().map(|(_, problem)| problem.replace('|', "/")).collect();
    if call.has("json") {
        let mut record: serde_json::Value = report.figures.into_iter().collect();
        (record["status"], record["problems"]) = (json!(health.name()), json!(problems));
        return output::json(&record);
    }
    let unit = |name: &str| if name.ends_with("_age") { "s" } else { "" };
    let figures: String = report.figures.iter().map(|(name, value)| format!(" {name}={value}{}", unit(name))).collect();
    let summary = if problems.is_empty() { "daemon answering".into() } else { problems.join("; ") };
    output::line(format_args!(
        "POSTCONFIRM {health} - {summary}{}{figures}",
        if figures.is_empty() { "" } else { " |" }
    ))
}

fn examine(call: &Call) -> Result<Report> {
    let threshold = |flag, default| {
        Ok::<_, crate::base::error::Error>(
            call.parsed(flag, clock::parse_duration)?.map_or(default, |time| time.as_secs() as i64),
        )
    };
    let thresholds = [(Health::Critical, threshold("critical", 7200)?), (Health::Warning, threshold("warning", 900)?)];
    let (settings, mut report) = (call.settings()?, Report::default());
    let endpoint = &settings.milter.endpoint;
    if settings.runs_milter() {
        // The daemon waits for the database as long as we wait for anything else.
        let socket = endpoint.connect(2 * PATIENCE);
        let problem = match socket.and_then(|socket| milter::probe(milter::Stream { socket: &socket, is_tcp: false })) {
            Ok(trouble) => trouble.map(|trouble| format!("the daemon defers mail: {trouble}")),
            Err(error) => Some(format!("daemon not answering on {endpoint}: {error}")),
        };
        report.problems.extend(problem.map(|problem| (Health::Critical, problem)));
    }
    report.problems.extend(super::policy::probe(settings, PATIENCE).map(|problem| (Health::Critical, problem)));
    if let Err(error) = count(settings, thresholds, &mut report) {
        report.problems.push((Health::Critical, error.to_string()));
    }
    Ok(report)
}

fn count(settings: &Settings, thresholds: [(Health, i64); 2], report: &mut Report) -> Result<()> {
    let mut db = Store::new(&settings.db, 1, Some(PATIENCE))?.connect()?;
    schema::require_current(&mut db)?;
    report
        .figures
        .extend(senders::census(&mut db)?.into_iter().map(|(state, count)| (format!("senders_{state}"), count)));
    for (state, count) in stash::census(&mut db)? {
        report.figures.push((state.to_string(), count));
        if state == HoldState::Failed && count > 0 {
            report.problems.push((Health::Warning, format!("{count} failed releases (see stash list --state failed)")));
        }
    }
    let (tried, refused) = challenges::count_refused(&mut db)?;
    if refused >= FEW_REFUSALS && 2 * refused >= tried {
        let problem =
            format!("the relay refused {refused} of the last day's {tried} challenges (see mail=challenge in the log)");
        report.problems.push((Health::Warning, problem));
    }
    if !settings.dry_run && !settings.runs_milter() {
        schema::require_writable(&mut db)?;
    }
    if settings.review.is_some() {
        let untold = digests::count_untold(&mut db, settings.time_to_live, LONGEST_UNTOLD)?;
        report.figures.push(("untold".into(), untold));
        if untold > 0 {
            let problem = format!("{untold} messages have waited two days with no owner told (is digest run daily?)");
            report.problems.push((Health::Warning, problem));
        }
    }
    report.problems.extend(super::sync_lists::stale(settings, &mut db)?.into_iter().map(|it| (Health::Warning, it)));
    report.figures.extend(super::policy::figures(settings, &mut db)?);
    let (depth, age) = outbox::census(&mut db)?;
    report.figures.extend([
        ("outbox".into(), depth),
        ("outbox_age".into(), age),
        ("challenges_refused".into(), refused),
    ]);
    if let Some((health, _)) = thresholds.into_iter().find(|&(_, longest)| depth > 0 && age >= longest) {
        report.problems.push((health, format!("mail has waited {age} s in the outbox")));
    }
    Ok(())
}
