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

impl HoldReason {
    /// Mail held for these reasons goes out as soon as its sender is accepted.
    pub const AWAITING_SENDER: &[HoldReason] = &[HoldReason::Unconfirmed, HoldReason::Unverified];
    /// Mail held for these reasons goes out when an operator allows its sender.
    pub const GENUINE: &[HoldReason] =
        &[HoldReason::Unconfirmed, HoldReason::Unverified, HoldReason::Automatic, HoldReason::Spam];

    pub fn list(reasons: &[HoldReason]) -> Vec<&'static str> {
        reasons.iter().map(|reason| reason.name()).collect()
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

    pub fn extent(self) -> Extent {
        use HoldReason::*;
        match self {
            Unconfirmed => Extent::ByHoldScope,
            Automatic | Unverified | Forged | Spam | NewRoute | Rejected | Mixed => Extent::Protected,
        }
    }
}
