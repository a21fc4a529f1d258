//! One request on its way through a listener's checks. The first refusal ends it.

use std::net::IpAddr;

use crate::auth::spf;
use crate::base::error::{Error, Result};
use crate::base::named::{Named, named};
use crate::config::greylist::OnTrouble;
use crate::config::policy::{Check, Policy};
use crate::judge::Services;
use crate::mail::Address;
use crate::policy::{Request, Stage};

pub const SPF_HEADER: &str = "PREPEND Received-SPF: ";

named! {
    pub enum Verdict {
        Pass = "pass",
        Defer = "defer",
        Reject = "reject",
        /// The MTA gets no answer, and defers by itself.
        Trouble = "trouble",
    }
}

named! {
    /// Reasons that belong to no one check.
    pub enum Aside {
        NotApplicable = "not_applicable",
        Trouble = "trouble",
    }
}

pub struct Step {
    pub check: Check,
    pub verdict: Verdict,
    pub reason: &'static str,
}

#[derive(Default)]
pub struct Ruling {
    pub steps: Vec<Step>,
    /// The reply to the MTA; None when a check met trouble.
    pub action: Option<String>,
    pub client: Option<IpAddr>,
    pub figures: Vec<(&'static str, i64)>,
    pub trouble: Option<Error>,
}

/// What a connection remembers between the requests about one message.
#[derive(Default)]
pub struct Message {
    identity: [String; 3],
    pub spf: Option<spf::Outcome>,
    pub was_asked_about_recipient: bool,
    has_spf_header: bool,
    has_greylist_header: bool,
    /// Some recipient of the message got past greylisting, for whatever reason.
    pub is_past_greylist: bool,
    /// Some recipient passed by its triplet. The client earns one pass for each message, not for each recipient.
    pub has_passed: bool,
}

pub struct Chain<'a> {
    pub services: &'a Services,
    pub settings: &'a Policy,
    pub checks: &'a [Check],
    pub request: &'a Request,
    pub sender: Address,
    pub recipient: Address,
    pub message: &'a mut Message,
    /// Nothing is to be charged or remembered.
    pub is_rehearsal: bool,
    pub ruling: Ruling,
    /// A reply has room for one action, so this is sent only where no check has another.
    pub greylist_header: Option<String>,
    /// The request is greylisted once, whichever check asks first.
    pub was_greylisted: bool,
}

impl<'a> Chain<'a> {
    pub fn new(
        services: &'a Services,
        checks: &'a [Check],
        request: &'a Request,
        message: &'a mut Message,
        is_rehearsal: bool,
    ) -> Self {
        let identity = ["instance", "client_address", "sender"].map(|name| request.get(name));
        if identity[0].is_empty() || message.identity != identity {
            *message = Message { identity: identity.map(String::from), ..Message::default() };
        }
        message.was_asked_about_recipient |= request.stage() == Stage::Recipient;
        let client = identity[1].parse::<IpAddr>().ok().map(|address| address.to_canonical());
        Chain {
            services,
            settings: &services.settings.policy,
            checks,
            request,
            sender: Address::unquoted(identity[2]),
            recipient: Address::unquoted(request.get("recipient")),
            message,
            is_rehearsal,
            ruling: Ruling { client, ..Ruling::default() },
            greylist_header: None,
            was_greylisted: false,
        }
    }

    pub fn run(mut self) -> Ruling {
        for &check in self.checks {
            match check {
                Check::SenderAuth => self.attempt(check, Chain::sender_auth),
                Check::Quota => self.attempt(check, Chain::quota),
                Check::Spf => self.attempt(check, Chain::spf),
                Check::Greylist => self.attempt(check, |chain| chain.greylist(None)),
            }
            if self.is_over() {
                return self.ruling;
            }
        }
        let header = self.greylist_header.filter(|_| self.ruling.action.is_none() && !self.message.has_greylist_header);
        self.message.has_greylist_header |= header.is_some();
        let action = self.ruling.action.or(header.map(|header| format!("PREPEND {header}"))).unwrap_or("DUNNO".into());
        self.message.has_spf_header |= action.starts_with(SPF_HEADER);
        Ruling { action: Some(action), ..self.ruling }
    }

    pub fn attempt(&mut self, check: Check, run: impl FnOnce(&mut Self) -> Result<()>) {
        let Err(error) = run(self) else { return };
        self.ruling.trouble = Some(error);
        let on_trouble = match check {
            Check::Greylist => self.settings.greylist.on_trouble,
            Check::Spf => self.settings.spf.on_trouble,
            Check::SenderAuth | Check::Quota => OnTrouble::Defer,
        };
        if on_trouble == OnTrouble::Pass {
            self.pass(check, Aside::Trouble);
        } else {
            self.note(check, Verdict::Trouble, Aside::Trouble);
            self.ruling.action = None;
        }
    }

    pub fn is_over(&self) -> bool {
        self.ruling.steps.last().is_some_and(|step| step.verdict != Verdict::Pass)
    }

    pub fn lacks_spf_header(&self) -> bool {
        !self.message.has_spf_header
    }

    fn note(&mut self, check: Check, verdict: Verdict, reason: impl Named) {
        self.ruling.steps.push(Step { check, verdict, reason: reason.name() });
    }

    pub fn pass(&mut self, check: Check, reason: impl Named) {
        self.note(check, Verdict::Pass, reason);
    }

    /// Makes this the reply, unless a later check has one too.
    pub fn propose(&mut self, action: &str) {
        if !action.eq_ignore_ascii_case("DUNNO") {
            self.ruling.action = Some(action.into());
        }
    }

    pub fn refuse(&mut self, check: Check, reason: impl Named, action: String) {
        let is_temporary =
            action.starts_with('4') || action.get(..5).is_some_and(|word| word.eq_ignore_ascii_case("DEFER"));
        self.note(check, if is_temporary { Verdict::Defer } else { Verdict::Reject }, reason);
        self.ruling.action = Some(action);
    }
}
