//! Judging held mail again, a batch at a time.
//!
//! Nothing here waits for a lock. When someone else has locked a message, all mail of its sender is postponed, so that
//! it still goes out in its order.

use std::borrow::Cow;
use std::collections::BTreeSet;

use super::backlog::Affected;
use super::rulebook::Rulebook;
use super::{HeldMail, HeldMessage, Occasion, Prospect};
use crate::base::error::Result;
use crate::reason::HoldReason;
use crate::store::Db;
use crate::store::challenges::Challenge;
use crate::store::copies::{self, BATCH, Batch, Change, Cursor, HeldCopy, HoldState, Id, Transition};

/// What judging came to.
#[derive(Default)]
pub struct Judged {
    /// How many messages had a copy released.
    pub released: i64,
    pub postponed: Affected,
}

impl Judged {
    pub fn add(&mut self, other: Judged) {
        self.released += other.released;
        self.postponed.add(other.postponed);
    }
}

/// A message, with a prospect for each of its copies.
pub struct Assessment {
    pub message: HeldMessage,
    prospects: Vec<Prospect>,
}

impl Assessment {
    fn held_copies(&self) -> impl Iterator<Item = (&HeldCopy, &Prospect)> {
        self.message.copies.iter().zip(&self.prospects).filter(|(copy, _)| copy.state == HoldState::Held)
    }

    pub fn releases(&self) -> impl Iterator<Item = Change> {
        self.held_copies().filter_map(|(copy, prospect)| match prospect {
            Prospect::Release(cause) => Some(Change { id: self.message.id, place: copy.place, cause: cause.clone() }),
            Prospect::Refused | Prospect::Forged | Prospect::Stays => None,
        })
    }

    /// The copies that a rule has begun or ceased to refuse. No owner is shown imported mail, so it needs no such mark.
    fn refusals(&self) -> impl Iterator<Item = (i64, i32, bool)> {
        let id = self.message.id;
        let marks = self.held_copies().map(|(copy, prospect)| (copy, *prospect == Prospect::Refused));
        let changed = marks.filter(move |(copy, is_refused)| copy.is_refused != *is_refused && !id.imported);
        changed.map(move |(copy, is_refused)| (id.number, copy.place, is_refused))
    }

    /// The copies that have come to count as forged, by their message's number and their place.
    fn forgeries(&self) -> impl Iterator<Item = (i64, i32)> {
        let forged = self.held_copies().filter(|(_, prospect)| **prospect == Prospect::Forged);
        forged.map(|(copy, _)| (self.message.id.number, copy.place))
    }

    pub fn changes_something(&self) -> bool {
        self.releases().next().is_some() || self.refusals().next().is_some() || self.forgeries().next().is_some()
    }

    fn people(&self) -> Affected {
        Affected::people(self.message.people())
    }
}

/// What an answer to a challenge would do.
pub struct Forecast {
    /// The messages that it would release, each with the recipients who would get it.
    pub releases: Vec<(Id, Vec<String>)>,
    /// Some rule would still refuse mail of that sender's.
    pub leaves_a_refusal: bool,
}

impl HeldMail {
    /// Judges all the mail that a change of rules may bear on. Returns how many messages that released.
    pub fn judge_again(&self, db: &mut Db, affected: &Affected) -> Result<i64> {
        let mut judged = self.judge_people(db, &affected.people)?;
        let mut cursor = Cursor::START;
        while affected.everyone
            && let Some(more) = self.judge_next_of_all(db, &mut cursor)?
        {
            judged.add(more);
        }
        Ok(judged.released)
    }

    /// Judges the oldest of one sender's mail, for a caller whom an MTA or a browser is waiting for. The rule that the
    /// caller has changed makes each daemon judge the rest.
    pub fn judge_first_batch(&self, db: &mut Db, identity: &str) -> Result<i64> {
        let person = Affected::people([identity]).people;
        Ok(self.judge_up_to(db, &Vec::from_iter(person.iter().map(String::as_str)), BATCH)?.released)
    }

    pub fn judge_people(&self, db: &mut Db, people: &BTreeSet<String>) -> Result<Judged> {
        let mut judged = Judged::default();
        for some in Vec::from_iter(people.iter().map(String::as_str)).chunks(BATCH) {
            judged.add(self.judge_up_to(db, some, usize::MAX)?);
        }
        Ok(judged)
    }

    /// One step of a walk over all held mail. None at its end.
    pub fn judge_next_of_all(&self, db: &mut Db, cursor: &mut Cursor) -> Result<Option<Judged>> {
        let assessed = db.by_index(|db| cursor.next(db)?.map(|batch| self.assess(db, &batch)).transpose())?;
        assessed.map(|assessments| self.judge_those_with_changes(db, &assessments)).transpose()
    }

    /// A rule can change in the middle of a walk. So the walk only finds whose mail has something to be done, and all
    /// of their mail is then judged from its oldest.
    pub fn judge_those_with_changes(&self, db: &mut Db, assessments: &[Assessment]) -> Result<Judged> {
        let changing = assessments.iter().filter(|assessment| assessment.changes_something());
        self.judge_people(db, &changing.flat_map(|assessment| assessment.people().people).collect())
    }

    /// Stops after the batch in which it has judged `most` messages.
    fn judge_up_to(&self, db: &mut Db, people: &[&str], most: usize) -> Result<Judged> {
        let mut judged = Judged::default();
        let mut cursor = Cursor::START;
        let mut copies_seen = 0;
        while copies_seen < most {
            let step = |db: &mut Db| {
                let Some(batch) = cursor.next_from(db, people)? else { return Ok(None) };
                let assessments = self.assess(db, &batch)?;
                self.store(db, &batch, &assessments, &mut judged)?;
                Ok(Some(assessments.iter().map(|assessment| assessment.message.copies.len()).sum::<usize>()))
            };
            let Some(count) = db.by_index(step)? else { break };
            copies_seen += count;
        }
        Ok(judged)
    }

    /// Reads a batch and today's rules, and decides. It changes nothing.
    pub fn assess(&self, db: &mut Db, batch: &Batch) -> Result<Vec<Assessment>> {
        let messages = self.read(db, batch)?;
        let rules = self.rulebook(db, messages.iter().flat_map(HeldMessage::people))?;
        Ok(self.assess_under(messages, &rules))
    }

    fn assess_under(&self, messages: Vec<HeldMessage>, rules: &Rulebook) -> Vec<Assessment> {
        let assess = |message| Assessment { prospects: (self.decider)(&message, Occasion::Rules(rules)), message };
        messages.into_iter().map(assess).collect()
    }

    /// Today's rules about these people and lists.
    pub fn rulebook<'a>(&self, db: &mut Db, identities: impl Iterator<Item = Cow<'a, str>>) -> Result<Rulebook> {
        Rulebook::read(db, identities, &self.patterns, &self.settings, self.recipients.clone())
    }

    fn store(&self, db: &mut Db, batch: &Batch, assessments: &[Assessment], judged: &mut Judged) -> Result<()> {
        let mut changing: Vec<_> = assessments.iter().filter(|assessment| assessment.changes_something()).collect();
        if changing.is_empty() {
            return Ok(());
        }
        let numbers: Vec<_> = changing.iter().map(|assessment| assessment.message.id.number).collect();
        let locked = BTreeSet::from_iter(copies::try_lock(db, batch.imported, &numbers)?);
        for busy in changing.iter().filter(|assessment| !locked.contains(&assessment.message.id.number)) {
            judged.postponed.people.extend(busy.people().people);
        }
        let postponed = &judged.postponed.people;
        changing.retain(|assessment| postponed.is_empty() || postponed.is_disjoint(&assessment.people().people));

        let refusals: Vec<_> = changing.iter().flat_map(|assessment| assessment.refusals()).collect();
        copies::set_refused(db, &refusals)?;
        let forgeries: Vec<_> = changing.iter().flat_map(|assessment| assessment.forgeries()).collect();
        copies::set_reason(db, &forgeries, HoldReason::Forged)?;
        let releases: Vec<_> = changing.iter().flat_map(|assessment| assessment.releases()).collect();
        judged.released += copies::change(db, &releases, Transition::Release, self.keeps_history())?;
        Ok(())
    }

    /// What would happen to the sender's mail if they answered now. It stops after about `most` messages.
    pub fn forecast(&self, db: &mut Db, challenge: &Challenge, most: usize) -> Result<Forecast> {
        let identity = challenge.identity();
        let person = crate::mail::identity::without_tag(&identity);
        let leaves_a_refusal =
            self.rulebook(db, [Cow::from(&identity)].into_iter())?.has_refusal_for_a_recipient(&identity);
        let mut forecast = Forecast { releases: Vec::new(), leaves_a_refusal };
        let mut cursor = Cursor::START;
        while forecast.releases.len() < most
            && let Some(batch) = cursor.next_from(db, &[&person])?
        {
            let messages = self.read(db, &batch)?;
            let mut rules =
                self.rulebook(db, messages.iter().flat_map(HeldMessage::people).chain([Cow::from(&identity)]))?;
            rules.assume_answer(challenge);
            for assessment in self.assess_under(messages, &rules) {
                forecast.leaves_a_refusal |= assessment.prospects.contains(&Prospect::Refused);
                let released =
                    assessment.held_copies().filter(|(_, prospect)| matches!(prospect, Prospect::Release(_)));
                let recipients: Vec<_> = released.map(|(copy, _)| copy.recipient.clone()).collect();
                forecast.releases.extend((!recipients.is_empty()).then_some((assessment.message.id, recipients)));
            }
        }
        forecast.releases.truncate(most);
        Ok(forecast)
    }
}
