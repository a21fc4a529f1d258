//! What is noted about a verdict: the log line, the counter, a held message's summary and the ledger's record.

use log::Level;
use serde_json::json;

use super::decision::{Decision, Verdict};
use super::reason::Reason;
use super::{Arrival, Facts, Judgement, Purpose, checks};
use crate::auth::Results;
use crate::auth::dmarc::Policy;
use crate::base::named::Named;
use crate::config::Settings;
use crate::judge::Services;
use crate::ledger::{Fate, MessageStatus};
use crate::logging::{Line, counters};
use crate::mail::Address;
use crate::store::Record;

pub fn log(judgement: &Judgement, arrival: &Arrival, purpose: Purpose) {
    let Judgement { facts, outcome } = judgement;
    let (decision, envelope, checks) = (outcome.ruling.decision, &arrival.envelope, facts.checks.as_ref());
    let results = checks.map(|checks| &checks.results);
    let relayed = checks.and_then(|checks| checks.relayed.as_ref());
    counters::count(("milter", decision.verdict.name(), decision.reason.name()));
    Line::about(&envelope.queue_id)
        .field("verdict", decision.verdict)
        .field("reason", decision.reason)
        .address("from", envelope.sender.as_str())
        .addresses("to", envelope.recipients.iter().map(Address::as_str))
        .optional("client", relayed.unwrap_or(envelope).client.address)
        .optional("relay", relayed.and(envelope.client.address))
        .addresses("user", envelope.login.iter().map(String::as_str))
        .addresses("author", decision.author.map(|_| facts.person(decision.author).address.as_str()).into_iter())
        .optional("route", decision.route(facts))
        .optional("forwarder", facts.evidence().and_then(|evidence| evidence.forwarder.as_ref()))
        .optional("evidence", facts.class())
        .optional("spf", results.map(Results::spf_result))
        .optional("dkim", results.map(Results::dkim_result))
        .optional("dmarc", results.map(Results::dmarc_result))
        .optional("arc", results.and_then(|results| results.arc.as_ref()).map(|arc| arc.result))
        .optional("quarantine", facts.is_quarantined().then_some("yes"))
        .optional("rescued", checks.filter(|checks| checks.reputation.is_rescued).map(|_| "yes"))
        .optional("scope", decision.protected_only.then_some("recipient"))
        .optional("verdicts", outcome.ruling.verdicts())
        .optional("rule", decision.is_scoped.then_some("scoped"))
        .optional("challenge", outcome.is_held.then_some(if outcome.reference.is_some() { "queued" } else { "none" }))
        .addresses("challenged", facts.response.challenged().into_iter())
        .optional("released", outcome.released)
        .optional("ref", outcome.reference.as_ref())
        .optional("dry_run", (purpose == Purpose::DryRun).then_some("yes"))
        .text("detail", judgement.trouble().map(ToString::to_string).as_deref().or(facts.automatic).unwrap_or_default())
        .log(if decision.verdict == Verdict::Defer { Level::Warn } else { Level::Info });
}

/// What is stored with a held message: why it is held, and enough to judge it again.
pub fn summary(facts: &Facts, arrival: &Arrival, decision: Decision, settings: &Settings) -> Record {
    let (envelope, spam_header) = (&arrival.envelope, settings.challenge.spam_header.as_ref());
    let marked_by = match decision.reason {
        Reason::Spam => spam_header.map(|header| header.name.as_str()),
        _ => facts.automatic,
    };
    let mut summary = json!({
        "sender": envelope.sender.as_str(),
        "client": envelope.client.address.map(|address| address.to_string()),
        "client_name": envelope.client.name,
        "helo": envelope.client.helo,
        "login": envelope.login,
        "marked_by": marked_by,
        "evidence": facts.class().map(Named::name),
        "checks": facts.checks.as_ref().map(|checks| checks.describe(envelope)),
    });
    summary.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, value| !value.is_null()));
    summary
}

/// Deferred mail is left out, since it will come again. So is our own: a release was recorded when it was held.
pub fn record(Judgement { facts, outcome }: &Judgement, arrival: &Arrival, services: &Services) {
    let Some((ledger, auth)) = services.ledger.as_ref().zip(services.settings.auth.as_ref()) else { return };
    let Decision { verdict, reason, .. } = outcome.ruling.decision;
    let status = match verdict {
        Verdict::Defer => return,
        _ if reason == Reason::OwnMail => return,
        Verdict::Accept | Verdict::Hold => MessageStatus::Accept,
        Verdict::Reject => MessageStatus::Reject,
        Verdict::Discard => MessageStatus::Drop,
    };
    let as_forgery = match (status, reason) {
        (MessageStatus::Reject | MessageStatus::Drop, Reason::Dmarc | Reason::Forged) => Policy::Reject,
        _ if matches!(reason, Reason::Forged | Reason::NewRoute) || facts.is_quarantined() => Policy::Quarantine,
        _ => Policy::None,
    };
    let (queue, fate) = (&services.shared.ledger_queue, Fate { status, reason: reason.name(), as_forgery });
    let relayed = facts.checks.as_ref().and_then(|checks| checks.relayed.as_ref());
    let mail = (relayed.unwrap_or(&arrival.envelope), &arrival.headers);
    match &facts.checks {
        Some(checks) => ledger.record_incoming(queue, mail, (&checks.results, &checks.reputation), fate),
        None if checks::is_outgoing(auth, mail.0) => ledger.record_outgoing(queue, mail, fate),
        None => {}
    }
}
