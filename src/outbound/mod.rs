//! Mail from our own users: who they are, which senders they may use, and how much they may send.

mod accounts;
pub mod chapps;
mod dry_run;
pub mod operations;

use crate::base::named::named;
use crate::config::outbound::{Quota, SenderAuth};
use crate::config::policy::Policy;
use crate::mail::{Address, domain};
use crate::policy::{Request, Stage};
use crate::store::quota::Cost;
pub use accounts::{Account, Accounts};
pub use dry_run::DryRunCharges;

/// The largest limit that a quota can have. Its users are not charged.
pub const UNLIMITED: i64 = i32::MAX as i64;

named! {
    pub enum Reason {
        DomainAllowed = "domain_allowed",
        AddressAllowed = "address_allowed",
        NullSenderAllowed = "null_sender_allowed",
        Unlimited = "unlimited",
        NoUser = "no_user",
        UnknownUser = "unknown_user",
        NullSender = "null_sender",
        NoDomain = "no_domain",
        SenderForbidden = "sender_forbidden",
        NoQuota = "no_quota",
    }
}

impl Reason {
    pub fn allows(self) -> bool {
        self <= Reason::Unlimited
    }
}

/// Whom a request is from.
pub fn user<'a>(request: &'a Request, settings: &Policy) -> Option<&'a str> {
    let keys = [settings.user_key.as_str(), "sasl_username", "ccert_subject", "sender", "client_address"];
    let tried = if settings.require_user_key { &keys[..1] } else { &keys };
    tried.iter().map(|key| request.get(key)).find(|name| !matches!(*name, "" | "None"))
}

pub fn authorise(account: &Account, sender: &Address, settings: &SenderAuth) -> Reason {
    match sender.domain() {
        _ if sender.is_null() && settings.null_sender_ok => Reason::NullSenderAllowed,
        _ if sender.is_null() => Reason::NullSender,
        "" => Reason::NoDomain,
        domain if account.domains.contains(&domain::key(domain)) => Reason::DomainAllowed,
        _ if account.emails.contains(&*sender.in_punycode()) => Reason::AddressAllowed,
        _ => Reason::SenderForbidden,
    }
}

/// None for a request that is not about a recipient or a whole message.
pub fn cost(request: &Request, recipient: &Address, settings: &Quota) -> Option<Cost> {
    match request.stage() {
        Stage::Mail | Stage::Other => None,
        _ if !settings.counting_recipients => Some(Cost::Message(1)),
        Stage::Recipient => Some(Cost::Recipient(format!("<{}>", recipient.folded()))),
        Stage::Data | Stage::EndOfMessage => {
            Some(Cost::Message(request.get("recipient_count").parse::<u32>().unwrap_or(1).max(1).into()))
        }
    }
}
