//! From the protected recipients' rulings to one answer for the MTA.

use super::decision::{Choices, Decision, Ruling, Verdict};
use super::whole;
use crate::base::named::Named;
use crate::config::challenge::HoldScope;
use crate::judge::message::gather::{Facts, Removal, Role};
use crate::reason::{Extent, HoldReason, PassReason, Question, RefusalReason};

/// As many as the log shows recipients.
const MOST_VERDICTS_SHOWN: usize = 10;

#[derive(Debug, PartialEq, Eq)]
pub struct MessageRuling {
    /// When recipients differ, this is the ruling of those who are worst off.
    pub leading: Ruling,
    reach: Reach,
}

#[derive(Debug, PartialEq, Eq)]
enum Reach {
    /// The leading ruling is for all recipients.
    Everyone,
    /// The leading ruling is for those whom it concerns, and the others get the message now.
    Concerned,
    /// A ruling for each recipient in the envelope.
    Each(Vec<Ruling>),
}

impl From<Decision> for MessageRuling {
    fn from(decision: Decision) -> MessageRuling {
        MessageRuling::for_everyone(decision.into())
    }
}

impl MessageRuling {
    fn for_everyone(leading: Ruling) -> MessageRuling {
        MessageRuling { leading, reach: Reach::Everyone }
    }

    /// For a ruling that all protected recipients share. This settles whether it is for the unprotected too.
    pub fn of_shared(leading: Ruling, facts: &Facts, choices: Choices) -> MessageRuling {
        let decision = leading.decision;
        if decision.verdict() == Verdict::Hold && !facts.addresses_usable {
            return Decision::Refuse(RefusalReason::BadAddress).into();
        }
        let has_others = !facts.roles.iter().all(|role| decision.concerns(role));
        let can_split = has_others && facts.removal >= Removal::OfProtected;
        let may_split = match decision.extent() {
            Extent::Everyone => false,
            Extent::Protected => true,
            Extent::ByHoldScope => choices.hold_scope == HoldScope::Recipient,
            // A token must not carry a message past a sanction to the other recipients.
            Extent::ProtectedAndOurs => match whole::on_sanction(facts) {
                Some(delay) if delay.verdict() == Verdict::Defer && can_split => return delay.into(),
                sanction => sanction.is_none(),
            },
        };
        MessageRuling { leading, reach: if may_split && can_split { Reach::Concerned } else { Reach::Everyone } }
    }

    /// `wanted` has a ruling for each protected recipient. SMTP has one answer for all of them, so a recipient can
    /// only be taken off a message that goes on. A copy that should have been rejected is held instead.
    pub fn of_differing(wanted: &[Option<Ruling>], facts: &Facts, choices: Choices) -> MessageRuling {
        let rulings = || wanted.iter().flatten().copied();
        let first = |verdict| rulings().find(|ruling| ruling.decision.verdict() == verdict);
        if let Some(delay) = first(Verdict::Defer) {
            return MessageRuling::for_everyone(delay);
        }
        let is_held_whole = choices.hold_scope == HoldScope::Message && first(Verdict::Accept).is_none();
        let challenged = rulings().find(|ruling| ruling.decision.question() == Some(Question::Address));
        let unprotected =
            challenged.filter(|_| is_held_whole).unwrap_or(Decision::Accept(PassReason::Unprotected).into());
        let each: Vec<_> = wanted.iter().map(|ruling| ruling.unwrap_or(unprotected)).collect();

        let all_are = |verdicts: &[Verdict]| each.iter().all(|ruling| verdicts.contains(&ruling.decision.verdict()));
        if all_are(&[Verdict::Accept]) || all_are(&[Verdict::Reject, Verdict::Discard]) {
            let whole = [Verdict::Accept, Verdict::Reject, Verdict::Discard].into_iter().find_map(first);
            return MessageRuling::for_everyone(whole.unwrap_or(unprotected));
        }
        let each: Vec<_> = each.into_iter().map(|ruling| feasible_for_one(ruling, facts.removal)).collect();
        let weight = |ruling: &&Ruling| {
            let verdict = ruling.decision.verdict();
            (verdict != Verdict::Accept, verdict == Verdict::Hold, ruling.decision.question().is_some())
        };
        let leading = each.iter().rev().max_by_key(weight).copied().unwrap_or(unprotected);
        if leading.decision.verdict() == Verdict::Hold && !facts.addresses_usable {
            return Decision::Refuse(RefusalReason::BadAddress).into();
        }
        MessageRuling { leading, reach: Reach::Each(each) }
    }

    /// Whether some recipients get the message now, and others do not.
    pub fn is_split(&self) -> bool {
        match &self.reach {
            Reach::Everyone => false,
            Reach::Concerned => true,
            Reach::Each(each) => each.iter().any(|ruling| ruling.decision.verdict() == Verdict::Accept),
        }
    }

    /// When recipients differ: each one's verdict, with commas between them.
    pub fn verdicts(&self) -> Option<String> {
        let Reach::Each(each) = &self.reach else { return None };
        let names = each.iter().take(MOST_VERDICTS_SHOWN).map(|ruling| ruling.decision.verdict().name());
        Some(names.collect::<Vec<_>>().join(","))
    }

    /// The ruling for the recipient at this place. None when they get the message now.
    pub fn at(&self, place: usize, role: &Role) -> Option<Ruling> {
        let ruling = match &self.reach {
            Reach::Everyone => Some(self.leading),
            Reach::Concerned => Some(self.leading).filter(|leading| leading.decision.concerns(role)),
            Reach::Each(each) => each.get(place).copied(),
        };
        ruling.filter(|ruling| ruling.decision.verdict() != Verdict::Accept)
    }

    /// The place, the ruling and the reason of each recipient whom the message is held for.
    pub fn holds(&self, facts: &Facts) -> Vec<(usize, Ruling, HoldReason)> {
        let held = |(place, role)| {
            let ruling = self.at(place, role)?;
            if let Decision::Hold { why, .. } = ruling.decision { Some((place, ruling, why)) } else { None }
        };
        facts.roles.iter().enumerate().filter_map(held).collect()
    }
}

/// What can be done for one recipient, when others get something else.
fn feasible_for_one(ruling: Ruling, removal: Removal) -> Ruling {
    match ruling.decision {
        Decision::Refuse(why) => {
            Ruling { decision: why.held_instead_as().map_or(ruling.decision, Decision::hold_unasked), ..ruling }
        }
        Decision::Accept(_) if removal < Removal::OfAny => Decision::hold_unasked(HoldReason::Mixed).into(),
        Decision::Accept(_) | Decision::Discard(_) | Decision::Hold { .. } => ruling,
    }
}
