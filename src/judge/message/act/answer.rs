//! An outcome in the milter's terms.

use super::outcome::Judgement;
use crate::auth::results;
use crate::config::Settings;
use crate::config::auth::Quarantine;
use crate::delivery::stamp;
use crate::judge::message::decide::Decision;
use crate::judge::message::gather::{Arrival, removal};
use crate::milter::{Answer, Edit};
use crate::reason::PassReason;

impl Judgement {
    pub fn answer(&self, arrival: &Arrival, settings: &Settings) -> Answer {
        if settings.dry_run {
            return Answer::Accept(Vec::new());
        }
        if let Some(reply) = self.reply() {
            return Answer::Refuse(reply.into());
        }
        match self.decision() {
            Decision::Accept(PassReason::OwnMail) => Answer::Accept(vec![Edit::RemoveField(stamp::FIELD.into(), 1)]),
            Decision::Accept(_) => Answer::Accept(self.marks(settings).collect()),
            _ if self.outcome.ruling.is_split() => {
                let recipients = arrival.envelope.recipients.iter().zip(&self.facts.roles).enumerate();
                let taken_off = recipients.filter(|(place, (_, role))| self.outcome.ruling.at(*place, role).is_some());
                let removals = taken_off.flat_map(|(_, (recipient, _))| removal::edits(recipient));
                Answer::Accept(removals.chain(self.marks(settings)).collect())
            }
            _ => Answer::Discard,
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
