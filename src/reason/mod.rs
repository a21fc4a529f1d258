//! Why a message gets its verdict, and all that follows from each reason.
//!
//! The log, the counters, `explain` and the tables use these names. No match here has a `_` arm, so a new reason does
//! not compile until everything about it has been chosen.

mod hold;
mod refusal;

use crate::base::named::named;
pub use hold::{HoldReason, Implication, Question, Waiting};
pub use refusal::{MailFate, RefusalReason};

named! {
    pub enum PassReason {
        OwnMail = "own_mail",
        Unprotected = "unprotected",
        SenderAccepted = "sender_accepted",
        ListAccepted = "list_accepted",
        LoggedIn = "logged_in",
        PassNetwork = "pass_network",
        ListMail = "list_mail",
        DomainWhitelisted = "domain_whitelisted",
        AnswerToUser = "answer_to_user",
        Automatic = "automatic",
    }
}

named! {
    pub enum DiscardReason {
        Confirmed = "confirmed",
        ResponseAutomatic = "response_automatic",
        ResponseBlocked = "response_blocked",
        ResponseRepeated = "response_repeated",
        OwnerAction = "owner_action",
        ActionHeader = "action_header",
        SenderDiscarded = "sender_discarded",
        ListDiscarded = "list_discarded",
        NeverAllow = "never_allow",
        Forged = "forged",
        Automatic = "automatic",
    }
}

/// Whom a verdict is for, when a message also has recipients who are not protected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    Everyone,
    Protected,
    /// The protected recipients, and the addresses that take replies and owners' actions.
    ProtectedAndOurs,
    /// Everyone or the protected recipients, as `hold_scope` says.
    ByHoldScope,
}

impl DiscardReason {
    pub fn extent(self) -> Extent {
        use DiscardReason::*;
        match self {
            Confirmed | ResponseAutomatic | ResponseBlocked | ResponseRepeated | OwnerAction => {
                Extent::ProtectedAndOurs
            }
            ActionHeader => Extent::Everyone,
            SenderDiscarded | ListDiscarded | NeverAllow => Extent::ByHoldScope,
            Forged | Automatic => Extent::Protected,
        }
    }
}
