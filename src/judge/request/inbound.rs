//! The checks `spf` and `greylist`, each of which draws on the other.

use std::net::IpAddr;
use std::time::Duration;

use super::chain::{Aside, Chain, SPF_HEADER};
use crate::auth::{Status, spf};
use crate::base::error::Result;
use crate::base::named::named;
use crate::config::policy::Check;
use crate::config::policy_values::Domains;
use crate::config::spf::{Action, Spf};
use crate::dns::{self, Record};
use crate::greylist::{Attempt, Reason};
use crate::policy::{Stage, fill};
use crate::store::accounts::DomainFlags;
use crate::store::senders::State;

/// After this long without news the database is taken to be away, and no request waits for it.
const LONGEST_SILENCE: Duration = Duration::from_secs(2);

named! {
    /// Why a request is let through unexamined, or in spite of its triplet.
    enum Exemption {
        LoggedIn = "logged_in",
        TrustedNetwork = "trusted_network",
        HeloWhitelisted = "helo_whitelisted",
        DomainNotFlagged = "domain_not_flagged",
        AlreadyPassed = "already_passed",
        ConfirmedSender = "confirmed_sender",
        DomainWhitelisted = "domain_whitelisted",
        ChallengeReply = "challenge_reply",
    }
}

fn action_for(result: Status, settings: &Spf) -> &Action {
    match result {
        Status::Pass => &settings.pass,
        Status::Fail => &settings.fail,
        Status::SoftFail => &settings.softfail,
        Status::None => &settings.none,
        Status::Neutral | Status::Policy => &settings.neutral,
        Status::TempError => &settings.temperror,
        Status::PermError => &settings.permerror,
    }
}

impl Chain<'_> {
    pub(super) fn spf(&mut self) -> Result<()> {
        let (check, settings) = (Check::Spf, &self.settings.spf);
        let Some(client) = self.ruling.client.filter(|_| self.request.stage() != Stage::Other) else {
            self.pass(check, Aside::NotApplicable);
            return Ok(());
        };
        if let Some(exemption) =
            self.client_exemption(client).or(self.is_trusted(client).then_some(Exemption::TrustedNetwork))
        {
            self.pass(check, exemption);
            return Ok(());
        }
        let is_enforced = self.covers(settings.domains, |flags| flags.check_spf)?;
        let outcome = self.spf_outcome(client);
        let mut action = if is_enforced { action_for(outcome.result, settings) } else { &Action::Prepend };
        if *action == Action::Greylist {
            self.pass(check, outcome.result);
            self.attempt(Check::Greylist, |chain| chain.greylist(Some(&outcome.explanation(client))));
            if self.is_over() {
                return Ok(());
            }
            action = &settings.pass;
        } else if !matches!(action, Action::Refuse(_)) {
            self.pass(check, outcome.result);
        }
        match action {
            Action::Refuse(reply) => {
                self.refuse(check, outcome.result, fill(reply, &[("{reason}", &outcome.explanation(client))]))
            }
            Action::Pass(action) => self.propose(action),
            Action::Prepend | Action::Greylist if self.can_prepend() && self.lacks_spf_header() => {
                self.propose(&[SPF_HEADER, &outcome.received_spf(self.session(client))].concat());
            }
            Action::Prepend | Action::Greylist => {}
        }
        Ok(())
    }

    /// `spf_doubt` is given when SPF asks for greylisting, whatever the recipient's domain wants.
    pub(super) fn greylist(&mut self, spf_doubt: Option<&str>) -> Result<()> {
        if !self.was_greylisted {
            if let Some(client) = self.client_to_greylist(spf_doubt.is_some())? {
                self.was_greylisted = true;
                self.judge_triplet(client, spf_doubt)?;
            }
            self.message.is_past_greylist |= !self.is_over();
        }
        Ok(())
    }

    /// The client, if this request is to be greylisted. Otherwise the request passes, with the reason noted.
    fn client_to_greylist(&mut self, is_forced: bool) -> Result<Option<IpAddr>> {
        let stage = self.request.stage();
        let is_about_mail = match stage {
            Stage::Recipient => !self.recipient.is_null(),
            stage => matches!(stage, Stage::Data | Stage::EndOfMessage),
        };
        let Some(client) = self.ruling.client.filter(|_| is_about_mail) else {
            self.pass(Check::Greylist, Aside::NotApplicable);
            return Ok(None);
        };
        let exemption = match self.client_exemption(client) {
            Some(exemption) => exemption,
            None if stage != Stage::Recipient && self.message.is_past_greylist => Exemption::AlreadyPassed,
            None if is_forced || self.covers(self.settings.greylist.domains, |flags| flags.greylist)? => {
                return Ok(Some(client));
            }
            None => Exemption::DomainNotFlagged,
        };
        self.pass(Check::Greylist, exemption);
        Ok(None)
    }

    fn judge_triplet(&mut self, client: IpAddr, spf_doubt: Option<&str>) -> Result<()> {
        let (check, greylist) = (Check::Greylist, &self.services.greylist);
        let client_name = self.request.get("client_name");
        if let Some(reason) = greylist.whitelisted(client, client_name, &self.recipient) {
            self.pass(check, reason);
            return Ok(());
        }
        let spf = (self.checks.contains(&Check::Spf) && !self.is_trusted(client)).then(|| self.spf_outcome(client));
        let proven_domain = spf.as_ref().filter(|spf| spf.result == Status::Pass).map(|spf| spf.domain.as_str());
        self.services.require_fresh()?;
        let (sender, recipient, has_passed) = (&self.sender, &self.recipient, self.message.has_passed);
        let judgement = greylist.judge(&Attempt { client, sender, recipient, proven_domain, has_passed })?;
        let decision = judgement.decision;
        if decision.defers()
            && let Some(exemption) = self.sender_exemption(client, proven_domain)
        {
            self.pass(check, exemption);
            return Ok(());
        }
        if !self.is_rehearsal {
            greylist.remember(judgement)?;
        }
        if decision.defers() {
            self.ruling.figures.push(("wait", decision.seconds.into()));
            let deferral = greylist.deferral(decision.seconds, &self.recipient);
            let action = if let Some(doubt) = spf_doubt { format!("{deferral}; {doubt}") } else { deferral };
            self.refuse(check, decision.reason, action);
            return Ok(());
        }
        if decision.reason == Reason::Retried {
            self.ruling.figures.push(("delay", decision.seconds.into()));
            self.greylist_header = greylist.header(decision.seconds).filter(|_| self.can_prepend());
        }
        self.message.has_passed = true;
        self.pass(check, decision.reason);
        self.propose(&self.settings.greylist.acceptance);
        Ok(())
    }

    /// Every reason to spare a sender who would otherwise wait belongs here. It is asked last, as it may
    /// need the database; while that is away the sender just waits. `proven_domain` has passed SPF.
    fn sender_exemption(&self, client: IpAddr, proven_domain: Option<&str>) -> Option<Exemption> {
        let (services, shared) = (self.services, &self.services.shared);
        if let Some((ledger, domain)) = services.ledger.as_ref().zip(proven_domain)
            && ledger.skips_greylisting(client, self.request.get("client_name"), domain)
        {
            return Some(Exemption::DomainWhitelisted);
        }
        if self.sender.is_null() {
            return None;
        }
        let may_be_reply = self.settings.confirm_correspondents
            && (services.confirm.is_remail_sender(&self.recipient)
                || services.confirm.recipients.is_protected(&self.recipient).unwrap_or(false));
        if !may_be_reply && proven_domain.is_none() {
            return None;
        }
        let identity = self.sender.identity();
        let is_in_touch = shared.last_in_step().is_some_and(|when| when.elapsed() < LONGEST_SILENCE);
        let looked_up = is_in_touch.then(|| shared.directory.standing(&identity, &shared.store).ok()).flatten();
        match looked_up.or_else(|| shared.directory.recall(&identity))?.state {
            State::Accept if proven_domain.is_some() => Some(Exemption::ConfirmedSender),
            State::Confirm if may_be_reply => Some(Exemption::ChallengeReply),
            _ => None,
        }
    }

    fn client_exemption(&self, client: IpAddr) -> Option<Exemption> {
        if !self.request.get("sasl_username").is_empty() {
            return Some(Exemption::LoggedIn);
        }
        self.is_whitelisted_helo(client).then_some(Exemption::HeloWhitelisted)
    }

    /// SPF says nothing about our own hosts, or about a relay, whose client we cannot see from here.
    fn is_trusted(&self, client: IpAddr) -> bool {
        self.services
            .settings
            .auth
            .as_ref()
            .map_or(client.is_loopback(), |auth| auth.trusts(client) || auth.is_relay(client))
    }

    /// Anyone can give a listed name, so DNS must tie it to the client, forwards and back.
    fn is_whitelisted_helo(&self, client: IpAddr) -> bool {
        let given = Some(self.request.get("helo_name")).filter(|name| !name.is_empty());
        let given = given.unwrap_or_else(|| self.request.get("client_name")).trim_end_matches('.');
        let mut listed = self.settings.helo_whitelist.iter().filter(|entry| entry.name.eq_ignore_ascii_case(given));
        let Some(entry) = listed.find(|entry| entry.address.is_none_or(|address| address == client)) else {
            return false;
        };
        let dns = self.services.lookups();
        let is_proven = || {
            dns.addresses(&entry.name, client).is_ok_and(|records| records.contains(&Record::Address(client)))
                && (dns.records(&dns::name::pointer(client), dns::Kind::Ptr))
                    .is_ok_and(|records| records.iter().any(|record| record.host() == Some(&entry.name)))
        };
        let is_whitelisted = entry.address.is_some() && client.is_loopback() || is_proven();
        if !is_whitelisted && entry.address.is_some() {
            log::warn!("policy.helo_whitelist: DNS does not tie {} to {client} both ways", entry.name);
        }
        is_whitelisted
    }

    fn covers(&self, domains: Domains, flag: fn(DomainFlags) -> bool) -> Result<bool> {
        if domains == Domains::All {
            return Ok(true);
        }
        let shared = &self.services.shared;
        self.services.require_fresh()?;
        // At DATA Postfix names no recipient if there are several, and any of them may be in a flagged domain.
        let is_at_data = matches!(self.request.stage(), Stage::Data | Stage::EndOfMessage);
        if is_at_data && self.recipient.is_null() && !self.message.was_asked_about_recipient {
            return shared.policy.accounts.any_domain(&shared.store).map(flag);
        }
        shared.policy.accounts.domain(self.recipient.domain(), &shared.store).map(flag)
    }

    fn can_prepend(&self) -> bool {
        self.request.stage() != Stage::EndOfMessage
    }

    fn session(&self, client: IpAddr) -> spf::Session<'_> {
        let receiver = &self.settings.hostname;
        spf::Session { client, helo: self.request.get("helo_name"), sender: &self.sender, receiver }
    }

    fn spf_outcome(&mut self, client: IpAddr) -> spf::Outcome {
        let outcome = self.message.spf.take().unwrap_or_else(|| self.session(client).check(self.services.lookups()));
        self.message.spf.insert(outcome).clone()
    }
}
