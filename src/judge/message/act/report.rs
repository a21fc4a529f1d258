//! What is noted about a verdict: the log line, the counter, a held message's summary and the ledger's record.

use log::Level;

use super::outcome::Judgement;
use crate::auth::Results;
use crate::auth::dmarc::Policy;
use crate::base::json::Object;
use crate::base::named::Named;
use crate::config::Settings;
use crate::judge::Services;
use crate::judge::message::decide::{Decision, Hinge, RuleScope, Verdict};
use crate::judge::message::gather::{Arrival, Facts, Purpose, Who, checks};
use crate::ledger::{Fate, MessageStatus};
use crate::logging::{Line, counters};
use crate::mail::Address;
use crate::reason::{DiscardReason, HoldReason, PassReason, RefusalReason};

pub fn log(judgement: &Judgement, arrival: &Arrival, purpose: Purpose) {
    let Judgement { facts, outcome } = judgement;
    let ruling = outcome.ruling.leading;
    let verdict = ruling.decision.verdict();
    let envelope = &arrival.envelope;
    let checks = facts.checks.as_ref();
    let author = (ruling.who != Who::Sender).then(|| facts.person(ruling.who).address.as_str());
    let reference = outcome.held.as_ref().and_then(|held| held.reference.as_ref());
    let results = checks.map(|checks| &checks.results);
    let relayed = checks.and_then(|checks| checks.relayed.as_ref());
    counters::count(("milter", verdict.name(), judgement.reason()));
    Line::about(&envelope.queue_id)
        .field("verdict", verdict)
        .field("reason", judgement.reason())
        .address("from", envelope.sender.as_str())
        .addresses("to", envelope.recipients.iter().map(Address::as_str))
        .optional("client", relayed.unwrap_or(envelope).client.address)
        .optional("relay", relayed.and(envelope.client.address))
        .addresses("user", envelope.login.iter().map(String::as_str))
        .addresses("author", author.into_iter())
        .optional("route", ruling.route(facts))
        .optional("list", facts.list.as_ref().filter(|_| ruling.hinge == Hinge::List).map(|list| &list.id))
        .optional("forwarder", facts.evidence().and_then(|evidence| evidence.forwarder.as_ref()))
        .optional("evidence", facts.class())
        .optional("spf", results.map(Results::spf_result))
        .optional("dkim", results.map(Results::dkim_result))
        .optional("dmarc", results.map(Results::dmarc_result))
        .optional("arc", results.and_then(|results| results.arc.as_ref()).map(|arc| arc.result))
        .optional("quarantine", facts.is_quarantined().then_some("yes"))
        .optional("rescued", checks.filter(|checks| checks.reputation.is_rescued).map(|_| "yes"))
        .optional("scope", outcome.ruling.is_split().then_some("recipient"))
        .optional("verdicts", outcome.ruling.verdicts())
        .optional("rule", (ruling.scope == RuleScope::Recipient).then_some("scoped"))
        .optional("challenge", outcome.held.as_ref().map(|_| if reference.is_some() { "queued" } else { "none" }))
        .addresses("challenged", facts.response.challenged().into_iter())
        .optional("released", outcome.released)
        .optional("ref", reference)
        .optional("dry_run", (purpose == Purpose::DryRun).then_some("yes"))
        .text("detail", judgement.trouble().map(ToString::to_string).as_deref().or(facts.automatic).unwrap_or_default())
        .log(if verdict == Verdict::Defer { Level::Warn } else { Level::Info });
}

/// What `stash show` says of where a held message came from, as JSON.
pub fn summary(facts: &Facts, arrival: &Arrival, why: HoldReason, settings: &Settings) -> String {
    let envelope = &arrival.envelope;
    let spam_header = settings.challenge.spam_header.as_ref().and_then(|header| header.mark_in(&arrival.headers));
    let marked_by = if why == HoldReason::Spam { spam_header } else { facts.automatic };
    let mut summary = Object::with_room(1024);
    summary
        .text("sender", envelope.sender.as_str())
        .text("client", envelope.client.address.map(|address| address.to_string()).as_deref())
        .text("client_name", envelope.client.name.as_deref())
        .text("helo", &*envelope.client.helo)
        .text("login", envelope.login.as_deref())
        .text("marked_by", marked_by)
        .text("evidence", facts.class().map(Named::name))
        .objects("checks", facts.checks.iter().flat_map(|checks| checks.describe(envelope)));
    summary.finish()
}

/// Deferred mail is left out, since it will come again. So is our own: a release was recorded when it was held.
pub fn record(judgement: &Judgement, arrival: &Arrival, services: &Services) {
    let Some((ledger, auth)) = services.ledger.as_ref().zip(services.settings.auth.as_ref()) else { return };
    let facts = &judgement.facts;
    let decision = judgement.decision();
    let status = match decision.verdict() {
        Verdict::Defer => return,
        _ if decision == Decision::Accept(PassReason::OwnMail) => return,
        Verdict::Accept | Verdict::Hold => MessageStatus::Accept,
        Verdict::Reject => MessageStatus::Reject,
        Verdict::Discard => MessageStatus::Drop,
    };
    let as_forgery = match decision {
        Decision::Refuse(RefusalReason::Dmarc | RefusalReason::Forged) => Policy::Reject,
        Decision::Discard(DiscardReason::Forged) => Policy::Reject,
        Decision::Hold { why, .. } if why.may_be_forged() => Policy::Quarantine,
        _ if facts.is_quarantined() => Policy::Quarantine,
        _ => Policy::None,
    };
    let queue = &services.shared.ledger_queue;
    let fate = Fate { status, reason: judgement.reason(), as_forgery };
    let relayed = facts.checks.as_ref().and_then(|checks| checks.relayed.as_ref());
    let mail = (relayed.unwrap_or(&arrival.envelope), &arrival.headers);
    match &facts.checks {
        Some(checks) => ledger.record_incoming(queue, mail, (&checks.results, &checks.reputation), fate),
        None if checks::is_outgoing(auth, mail.0) => ledger.record_outgoing(queue, mail, fate),
        None => {}
    }
}
