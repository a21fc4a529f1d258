//! An outcome in the milter's terms.

use super::decision::Verdict;
use super::reason::Reason;
use super::{Arrival, Judgement, removal};
use crate::auth::results;
use crate::config::Settings;
use crate::config::auth::Quarantine;
use crate::delivery::stamp;
use crate::milter::{Answer, Edit};

impl Judgement {
    pub fn answer(&self, arrival: &Arrival, settings: &Settings) -> Answer {
        let decision = self.outcome.ruling.decision;
        match decision.verdict {
            _ if settings.dry_run => Answer::Accept(Vec::new()),
            Verdict::Reject | Verdict::Defer => Answer::Refuse(decision.reason.reply().into()),
            Verdict::Accept if decision.reason == Reason::OwnMail => {
                Answer::Accept(vec![Edit::RemoveField(stamp::FIELD.into(), 1)])
            }
            Verdict::Accept => Answer::Accept(self.marks(settings).collect()),
            Verdict::Hold | Verdict::Discard if decision.protected_only => {
                let recipients = arrival.envelope.recipients.iter().zip(&self.facts.roles).enumerate();
                let taken_off = recipients.filter(|(place, (_, role))| self.outcome.ruling.at(*place, role).is_some());
                let removals = taken_off.flat_map(|(_, (recipient, _))| removal::edits(recipient));
                Answer::Accept(removals.chain(self.marks(settings)).collect())
            }
            Verdict::Hold | Verdict::Discard => Answer::Discard,
        }
    }

    /// What the checks leave on a message that goes on. Fields are removed from the bottom up, because removing one
    /// renumbers those below it.
    fn marks(&self, settings: &Settings) -> impl Iterator<Item = Edit> {
        let facts = &self.facts;
        let removals = facts.false_results.iter().rev().map(|&nth| Edit::RemoveField(results::FIELD.into(), nth));
        let uses_hold_queue = settings.auth.as_ref().is_some_and(|auth| auth.quarantine == Quarantine::Hold);
        removals
            .chain(facts.results_field().map(|value| Edit::InsertField(results::FIELD, value.into())))
            .chain((uses_hold_queue && facts.is_quarantined()).then_some(Edit::Quarantine("fails DMARC")))
    }
}
