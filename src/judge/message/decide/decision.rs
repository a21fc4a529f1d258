//! What a decision is, and what it rests on.

use crate::base::named::{Named, named};
use crate::config::Settings;
use crate::config::auth::Unverified;
use crate::config::challenge::{HoldScope, Treatment};
use crate::judge::message::gather::{Facts, Role, Who};
use crate::reason::{DiscardReason, Extent, HoldReason, PassReason, Question, RefusalReason};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Accept(PassReason),
    Discard(DiscardReason),
    /// Rejects or defers, as the reason's reply says.
    Refuse(RefusalReason),
    Hold {
        why: HoldReason,
        /// Set when the sender is to be challenged, unless they have been already.
        ask: Option<Question>,
    },
}

named! {
    /// A decision in one word, for the log.
    pub enum Verdict {
        Accept = "accept",
        Hold = "hold",
        Discard = "discard",
        Reject = "reject",
        Defer = "defer",
    }
}

impl Decision {
    pub fn hold_unasked(why: HoldReason) -> Decision {
        Decision::Hold { why, ask: None }
    }

    pub fn verdict(self) -> Verdict {
        match self {
            Decision::Accept(_) => Verdict::Accept,
            Decision::Discard(_) => Verdict::Discard,
            Decision::Refuse(why) if why.is_temporary() => Verdict::Defer,
            Decision::Refuse(_) => Verdict::Reject,
            Decision::Hold { .. } => Verdict::Hold,
        }
    }

    pub fn reason(self) -> &'static str {
        match self {
            Decision::Accept(why) => why.name(),
            Decision::Discard(why) => why.name(),
            Decision::Refuse(why) => why.name(),
            Decision::Hold { why, .. } => why.logged_as(),
        }
    }

    pub fn question(self) -> Option<Question> {
        if let Decision::Hold { ask, .. } = self { ask } else { None }
    }

    pub fn extent(self) -> Extent {
        match self {
            Decision::Accept(_) | Decision::Refuse(_) => Extent::Everyone,
            Decision::Discard(why) => why.extent(),
            Decision::Hold { why, .. } => why.extent(),
        }
    }

    /// Whether the decision is about a recipient in this role, when the others get the message.
    pub fn concerns(self, role: &Role) -> bool {
        match role {
            Role::Protected(_) => true,
            Role::Ours => self.extent() == Extent::ProtectedAndOurs,
            Role::Unprotected => false,
        }
    }
}

/// A decision for one recipient, with what it rests on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ruling {
    pub decision: Decision,
    /// Whom it is about. Held mail is held under this person.
    pub who: Who,
    pub scope: RuleScope,
    pub hinge: Hinge,
}

/// Whose rule decided.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RuleScope {
    Site,
    Recipient,
}

/// What a rule would have to name, to let the message pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hinge {
    Address,
    /// Nothing proves that the message is the person's, so the route that it came by counts too.
    Route,
    /// The mailing list and its route, whoever wrote the message.
    List,
}

impl From<Decision> for Ruling {
    fn from(decision: Decision) -> Ruling {
        Ruling { decision, who: Who::Sender, scope: RuleScope::Site, hinge: Hinge::Address }
    }
}

impl Ruling {
    pub fn route(self, facts: &Facts) -> Option<&str> {
        facts.route().filter(|_| self.hinge == Hinge::Route)
    }
}

/// The settings that bear on the decision. It sees no others.
#[derive(Clone, Copy, Debug)]
pub struct Choices {
    pub hold_scope: HoldScope,
    pub pass_logged_in: bool,
    /// For a recipient whose terms were not gathered.
    pub automatic_mail: Treatment,
    pub forged: Treatment,
    pub unverified: Unverified,
    pub ask_new_route: bool,
}

impl Choices {
    pub fn of(settings: &Settings) -> Choices {
        let auth = settings.auth.as_ref();
        Choices {
            hold_scope: settings.challenge.hold_scope,
            pass_logged_in: settings.challenge.pass_logged_in,
            automatic_mail: settings.profiles.site().automatic_mail,
            forged: auth.map_or(Treatment::Hold, |auth| auth.forged),
            unverified: auth.map_or(Unverified::Challenge, |auth| auth.unverified),
            ask_new_route: auth.is_some_and(|auth| auth.ask_new_route),
        }
    }
}
