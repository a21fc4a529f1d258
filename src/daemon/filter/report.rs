//! What is noted about a verdict: the log line, the counter and the ledger's record.

use log::Level;

use super::Passage;
use crate::auth::Results;
use crate::auth::dmarc::Policy;
use crate::base::named::Named;
use crate::confirm::{Decision, Reason, Verdict};
use crate::daemon::screening;
use crate::ledger::{Fate, MessageStatus};
use crate::logging::{Line, counters};
use crate::mail::Address;

impl Passage<'_> {
    /// Deferred mail will come again, and our own has been recorded when it first came.
    pub(super) fn record(&self) {
        let Some((ledger, auth)) = self.services.ledger.as_ref().zip(self.services.settings.auth.as_ref()) else {
            return;
        };
        let Decision { verdict, reason, .. } = self.assessment.decision;
        let status = match verdict {
            Verdict::Defer => return,
            _ if reason == Reason::OwnMail => return,
            Verdict::Accept | Verdict::Hold => MessageStatus::Accept,
            Verdict::Reject => MessageStatus::Reject,
            Verdict::Discard => MessageStatus::Drop,
        };
        let as_forgery = match (status, reason) {
            (MessageStatus::Reject | MessageStatus::Drop, Reason::Dmarc | Reason::Forged) => Policy::Reject,
            _ if reason == Reason::Forged || self.is_quarantined() => Policy::Quarantine,
            _ => Policy::None,
        };
        let (queue, fate) = (&self.services.shared.ledger_queue, Fate { status, reason: reason.name(), as_forgery });
        let mail = (&self.message.envelope, &self.message.headers);
        match &self.screened {
            Some(screened) => ledger.record_incoming(queue, mail, (&screened.findings, &screened.opinion), fate),
            None if screening::is_outgoing(auth, mail.0) => ledger.record_outgoing(queue, mail, fate),
            None => {}
        }
    }

    pub(super) fn log(&self) {
        let findings = self.screened.as_ref().map(|screened| &screened.findings);
        let (decision, envelope) = (self.assessment.decision, &self.message.envelope);
        counters::count(("milter", decision.verdict.name(), decision.reason.name()));
        Line::about(&envelope.queue_id)
            .field("verdict", decision.verdict)
            .field("reason", decision.reason)
            .address("from", envelope.sender.as_str())
            .addresses("to", envelope.recipients.iter().map(Address::as_str))
            .optional("client", envelope.client.address)
            .addresses("user", envelope.login.iter().map(String::as_str))
            .optional("evidence", self.screened.as_ref().map(|screened| screened.origin.evidence))
            .optional("spf", findings.map(Results::spf_result))
            .optional("dkim", findings.map(Results::dkim_result))
            .optional("dmarc", findings.map(Results::dmarc_result))
            .optional("quarantine", self.is_quarantined().then_some("yes"))
            .optional("rescued", self.screened.as_ref().filter(|screened| screened.opinion.is_rescued).map(|_| "yes"))
            .optional("scope", decision.protected_only.then_some("recipient"))
            .optional("challenge", self.challenge_queued.map(|queued| if queued { "queued" } else { "none" }))
            .addresses("challenged", self.assessment.challenged.iter().map(Address::as_str))
            .optional("released", self.released)
            .optional("dry_run", self.services.settings.dry_run.then_some("yes"))
            .text("detail", self.trouble.as_deref().or(self.assessment.automatic_sign).unwrap_or_default())
            .log(if decision.verdict == Verdict::Defer { Level::Warn } else { Level::Info });
    }
}
