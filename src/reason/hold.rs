//! Why mail is held.

use super::Extent;
use crate::base::named::{Named, named};

named! {
    /// These are the names in the tables and in the `stash` commands.
    pub enum HoldReason {
        Unconfirmed = "unconfirmed",
        Automatic = "automatic",
        Unverified = "unverified",
        Forged = "forged",
        Spam = "spam",
        NewRoute = "new_route",
        /// For a recipient who refuses the sender, when others do not.
        Rejected = "rejected",
        /// For a recipient who accepts the message, when the MTA cannot be trusted to take the others off.
        Mixed = "mixed",
    }
}

/// What a challenge asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Question {
    /// Whether a stranger sent the message.
    Address,
    /// Whether an accepted sender's mail comes by this route.
    Route,
}

/// What must be assumed of mail that is known only by the reason that it is held for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Implication {
    Nothing,
    /// Its sender may never have seen it, so their confirmation says nothing about it.
    Suspect,
    /// Its sender's domain disowned it.
    Disowned,
    DisownedAndSuspect,
    /// No rule can be trusted to let it pass.
    Anything,
}

/// Why an owner is shown a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Waiting {
    /// The relay did not take it.
    Failed,
    /// A challenge covers it.
    Pending,
    /// No challenge covers it.
    Held(HoldReason),
}

impl Waiting {
    /// In the order of a digest.
    pub fn all() -> Vec<Waiting> {
        let held = HoldReason::ALL.iter().copied().map(Waiting::Held);
        let mut all: Vec<_> = held.chain([Waiting::Failed, Waiting::Pending]).collect();
        all.sort_by_key(|waiting| waiting.rank());
        all
    }

    pub fn name(self) -> &'static str {
        match self {
            Waiting::Failed => "failed",
            Waiting::Pending => "pending",
            Waiting::Held(reason) => reason.name(),
        }
    }

    /// Its place in a digest. The likeliest to be honest come first.
    pub fn rank(self) -> u8 {
        use HoldReason::*;
        match self {
            Waiting::Failed => 0,
            Waiting::Held(Mixed) => 1,
            Waiting::Held(Unconfirmed) => 2,
            Waiting::Held(Automatic) => 3,
            Waiting::Held(NewRoute) => 4,
            Waiting::Held(Unverified) => 5,
            Waiting::Pending => 6,
            Waiting::Held(Forged) => 7,
            Waiting::Held(Spam) => 8,
            Waiting::Held(Rejected) => 9,
        }
    }

    /// Such mail comes after all other mail in a digest, whoever sent it.
    pub fn is_likely_unwanted(self) -> bool {
        self.rank() > Waiting::Pending.rank()
    }

    /// For an owner.
    pub fn in_words(self) -> &'static str {
        use HoldReason::*;
        match self {
            Waiting::Failed => "It was released, but could not be delivered.",
            Waiting::Pending => "The sender has been asked to confirm, and has not yet.",
            Waiting::Held(Mixed) => "It also went to someone whose rules differ.",
            Waiting::Held(Unconfirmed) => "Our request to confirm did not reach the sender.",
            Waiting::Held(Automatic) => "A program sent it, so nobody could be asked to confirm.",
            Waiting::Held(NewRoute) => "The sender is known, but it came a new way and may be forged.",
            Waiting::Held(Unverified) => "We could not tell whether the sender's address is real.",
            Waiting::Held(Forged) => "The sender's address is probably forged.",
            Waiting::Held(Spam) => "The spam filter marked it.",
            Waiting::Held(Rejected) => "The sender was blocked at this address, but no longer is.",
        }
    }
}

impl HoldReason {
    /// The names of the reasons that meet a condition, for a statement that must not name any itself.
    pub fn names_where(holds: impl Fn(HoldReason) -> bool) -> Vec<&'static str> {
        HoldReason::ALL.iter().filter(|reason| holds(**reason)).map(|reason| reason.name()).collect()
    }

    /// The reason in the log, unless the facts give a more exact one.
    pub fn logged_as(self) -> &'static str {
        use HoldReason::*;
        match self {
            Unconfirmed => "sender_unknown",
            Rejected => "sender_rejected",
            Mixed => "mixed_rules",
            Automatic | Unverified | Forged | Spam | NewRoute => self.name(),
        }
    }

    /// Whether the address that the mail is held under may belong to someone who did not send it.
    pub fn may_be_forged(self) -> bool {
        use HoldReason::*;
        match self {
            Forged | NewRoute => true,
            Unconfirmed | Automatic | Unverified | Spam | Rejected | Mixed => false,
        }
    }

    /// What the challenge asks that such mail draws. None for mail that draws none.
    pub fn question(self) -> Option<Question> {
        use HoldReason::*;
        match self {
            Unconfirmed => Some(Question::Address),
            NewRoute => Some(Question::Route),
            Automatic | Unverified | Forged | Spam | Rejected | Mixed => None,
        }
    }

    /// What `sender resend` may ask about such mail. A sender stays pending while mail waits for that question.
    pub fn awaits(self) -> Option<Question> {
        use HoldReason::*;
        match self {
            Unconfirmed | Unverified => Some(Question::Address),
            NewRoute => Some(Question::Route),
            Automatic | Forged | Spam | Rejected | Mixed => None,
        }
    }

    pub fn is_refused_on_arrival(self) -> bool {
        use HoldReason::*;
        match self {
            Rejected => true,
            Unconfirmed | Automatic | Unverified | Forged | Spam | NewRoute | Mixed => false,
        }
    }

    /// What the reason alone tells of mail that has no stored facts.
    pub fn implies(self) -> Implication {
        use HoldReason::*;
        match self {
            Unconfirmed | Automatic | Unverified => Implication::Nothing,
            Spam => Implication::Suspect,
            NewRoute => Implication::Disowned,
            Forged => Implication::DisownedAndSuspect,
            // An older release gave these two reasons to spam and forgeries too.
            Rejected | Mixed => Implication::Anything,
        }
    }

    pub fn extent(self) -> Extent {
        use HoldReason::*;
        match self {
            Unconfirmed => Extent::ByHoldScope,
            Automatic | Unverified | Forged | Spam | NewRoute | Rejected | Mixed => Extent::Protected,
        }
    }
}
