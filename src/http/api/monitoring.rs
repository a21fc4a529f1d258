//! `/metrics`, in Prometheus's text format, and `/healthz`.

use std::fmt::Display;
use std::time::Duration;

use serde_json::json;

use super::route::{Call, Route, route};
use super::{JSON, VERSION, detail, send_json};
use crate::base::error::Result;
use crate::config::policy::Check;
use crate::http::Response;
use crate::logging::counters;
use crate::store::{greylist, outbox, quota, senders, stash};

/// The daemon asks the database for news more than once a second.
const LONGEST_SILENCE: Duration = Duration::from_secs(5);
/// Prometheus gives a scrape ten seconds, and then keeps nothing of it.
const PATIENCE: Duration = Duration::from_secs(3);

pub fn routes() -> Vec<Route> {
    let health = route("GET", "/healthz", "Say whether the daemon is in touch with its database").sends(JSON, health);
    vec![
        route("GET", "/metrics", "Give counters and gauges to Prometheus").sends("text/plain", metrics),
        Route { needs_token: false, ..health },
    ]
}

/// Anyone may ask, so the answer comes from memory and names nothing.
fn health(call: &Call) -> Result<Response> {
    Ok(match call.host.last_in_step {
        Some(when) if when.elapsed() <= LONGEST_SILENCE => send_json(200, &json!({"status": "ok"})),
        _ => detail(503, "the database is out of reach"),
    })
}

#[derive(Default)]
struct Exposition(String);

impl Exposition {
    /// Each sample has its labels in their braces. Their values are our own words, which need no escaping.
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, impl Display)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.0 += &format!("# HELP postconfirm_{name} {help}\n# TYPE postconfirm_{name} {kind}\n");
        self.0.extend(samples.into_iter().map(|(labels, value)| format!("postconfirm_{name}{labels} {value}\n")));
    }

    fn gauge(&mut self, name: &str, help: &str, value: i64) {
        self.family(name, help, [(String::new(), value)]);
    }

    fn by_state(&mut self, name: &str, help: &str, census: Vec<(impl Display, i64)>) {
        self.family(name, help, census.into_iter().map(|(state, count)| (format!("{{state=\"{state}\"}}"), count)));
    }
}

/// The counters are wanted most when the database is away, so that is no failure.
fn metrics(call: &Call) -> Result<Response> {
    let mut page = Exposition::default();
    page.family("build_info", "The daemon's version.", [(format!("{{version=\"{VERSION}\"}}"), 1)]);
    let events = counters::snapshot().into_iter().map(|((service, event, reason), count)| {
        (format!("{{service=\"{service}\",event=\"{event}\",reason=\"{reason}\"}}"), count)
    });
    page.family("events_total", "Verdicts and other events in this daemon, by their reason.", events);
    let counted = census(call, &mut page).inspect_err(|error| log::debug!("api: metrics: {error}"));
    page.gauge("database_up", "Whether the database answered this scrape.", counted.is_ok().into());
    Ok(Response::new(200, "text/plain; version=0.0.4; charset=utf-8", page.0))
}

fn census(call: &Call, page: &mut Exposition) -> Result<()> {
    call.host.readiness.clone()?;
    let (mut db, policy) = (call.api.store.with_patience(Some(PATIENCE)).connect()?, &call.settings().policy);
    page.by_state("senders", "Senders in the database.", senders::census(&mut db)?);
    page.by_state("held_messages", "Messages in the stash.", stash::census(&mut db)?);
    let (depth, age) = outbox::census(&mut db)?;
    page.gauge("outbox_messages", "Messages that wait to be sent.", depth);
    page.gauge("outbox_age_seconds", "How long the oldest of them has been due.", age);
    if policy.may_greylist() {
        page.gauge("greylist_keys", "Rows in the greylist.", greylist::count(&mut db)?);
    }
    if policy.runs(Check::Quota) {
        page.gauge("users_at_quota", "Users who can send no more just now.", quota::exhausted(&mut db, &policy.quota)?);
    }
    Ok(())
}
