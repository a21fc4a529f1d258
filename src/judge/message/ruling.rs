//! The decision for a whole message, and what is done when its recipients' decisions differ.

use super::decision::{Decision, Verdict, concerns};
use super::facts::{Facts, Role};
use super::reason::Reason;
use crate::base::named::Named;
use crate::config::challenge::HoldScope;

/// As many as the log shows recipients.
const MOST_VERDICTS_SHOWN: usize = 10;

#[derive(Debug, PartialEq, Eq)]
pub struct Ruling {
    /// When recipients differ: that of those who are worst off, short of being refused.
    pub decision: Decision,
    /// Empty unless they differ, and then one for each recipient in the envelope.
    pub each: Vec<Decision>,
}

impl From<Decision> for Ruling {
    fn from(decision: Decision) -> Ruling {
        Ruling { decision, each: Vec::new() }
    }
}

impl Ruling {
    /// `wanted` has a decision for each protected recipient. SMTP has one answer for all, so some can only be taken
    /// off a message that goes on; what should have been rejected is held instead.
    pub fn of_differing(wanted: &[Option<Decision>], facts: &Facts, hold_scope: HoldScope) -> Ruling {
        let first = |verdict| wanted.iter().flatten().find(|decision| decision.verdict == verdict).copied();
        if let Some(delay) = first(Verdict::Defer) {
            return delay.into();
        }
        let is_held_whole = hold_scope == HoldScope::Message && first(Verdict::Accept).is_none();
        let awaited = wanted.iter().flatten().find(|decision| decision.reason.awaits_confirmation());
        let unprotected = awaited.copied().filter(|_| is_held_whole);
        let unprotected = unprotected.unwrap_or(Decision::new(Verdict::Accept, Reason::Unprotected));
        let mut each: Vec<_> = wanted.iter().map(|decision| decision.unwrap_or(unprotected)).collect();

        let all_are = |each: &[Decision], verdicts: &[Verdict]| each.iter().all(|one| verdicts.contains(&one.verdict));
        if all_are(&each, &[Verdict::Accept]) || all_are(&each, &[Verdict::Reject, Verdict::Discard]) {
            let whole = [Verdict::Accept, Verdict::Reject, Verdict::Discard].into_iter().find_map(first);
            return whole.unwrap_or(unprotected).into();
        }
        for decision in &mut each {
            match decision.verdict {
                Verdict::Reject => decision.verdict = Verdict::Hold,
                Verdict::Accept if !facts.can_remove_any => {
                    *decision = Decision::new(Verdict::Hold, Reason::MixedRules)
                }
                _ => {}
            }
        }
        let weight = |one: &&Decision| (one.verdict != Verdict::Accept, one.verdict == Verdict::Hold, one.challenges);
        let leading = each.iter().rev().max_by_key(weight).copied().unwrap_or(unprotected);
        if leading.verdict == Verdict::Hold && !facts.addresses_usable {
            return Decision::refusal(Reason::BadAddress).into();
        }
        let protected_only = each.iter().any(|one| one.verdict == Verdict::Accept);
        Ruling { decision: Decision { protected_only, ..leading }, each }
    }

    /// When recipients differ: each one's verdict, with commas between them.
    pub fn verdicts(&self) -> Option<String> {
        let names: Vec<_> = self.each.iter().take(MOST_VERDICTS_SHOWN).map(|one| one.verdict.name()).collect();
        (!names.is_empty()).then(|| names.join(","))
    }

    /// The decision for the recipient at this place. None when they get the message now.
    pub fn at(&self, place: usize, role: &Role) -> Option<Decision> {
        let whole = Some(self.decision).filter(|whole| !whole.protected_only || concerns(whole.reason, role));
        let decision = self.each.get(place).copied().or(whole)?;
        (decision.verdict != Verdict::Accept).then_some(Decision { protected_only: false, ..decision })
    }

    /// Each decision to hold, with the places of the recipients that it is for. The leading one comes first.
    pub fn holds(&self, facts: &Facts) -> Vec<(Decision, Vec<usize>)> {
        let mut holds = vec![(Decision { protected_only: false, ..self.decision }, Vec::new())];
        for (place, decision) in facts.roles.iter().enumerate().filter_map(|(at, role)| Some((at, self.at(at, role)?)))
        {
            match holds.iter_mut().find(|(other, _)| *other == decision) {
                Some((_, places)) => places.push(place),
                None => holds.push((decision, vec![place])),
            }
        }
        holds.retain(|(decision, _)| decision.verdict == Verdict::Hold);
        holds
    }
}
