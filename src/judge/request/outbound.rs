//! The checks `sender_auth` and `quota`.

use super::chain::{Aside, Chain};
use crate::base::error::Result;
use crate::base::named::Named;
use crate::config::outbound::Replies;
use crate::config::policy::Check;
use crate::outbound::{self, DryRunCharges, Reason, UNLIMITED};
use crate::policy::Stage;
use crate::store::quota::{self, Charge, Outcome};

impl<'a> Chain<'a> {
    pub(super) fn sender_auth(&mut self) -> Result<()> {
        let (check, settings) = (Check::SenderAuth, &self.settings.sender_auth);
        if self.request.stage() == Stage::Other {
            self.pass(check, Aside::NotApplicable);
        } else if let Some(user) = self.user(check)? {
            let account = self.services.shared.policy.accounts.user(user, &self.services.shared.store)?;
            let reason = account.map_or(Reason::UnknownUser, |it| outbound::authorise(&it, &self.sender, settings));
            self.conclude(check, reason, reason.allows(), &settings.replies);
        }
        Ok(())
    }

    pub(super) fn quota(&mut self) -> Result<()> {
        let (check, settings, services) = (Check::Quota, &self.settings.quota, self.services);
        let Some(cost) = outbound::cost(self.request, &self.recipient, settings) else {
            self.pass(check, Aside::NotApplicable);
            return Ok(());
        };
        let Some(user) = self.user(check)? else { return Ok(()) };
        let (memory, store) = (&services.shared.policy, &services.shared.store);
        let mut account = memory.accounts.user(user, store)?;
        let limit = match (account.as_ref().and_then(|account| account.limit), &settings.default) {
            (None, Some(default)) => memory.accounts.default_limit(default, store)?,
            (limit, _) => limit.unwrap_or(0),
        };
        let is_real = !self.is_rehearsal && !services.settings.dry_run;
        if account.is_none() && is_real && (1..UNLIMITED).contains(&limit) {
            account = memory.accounts.enrol(user, store)?;
        }
        let user_id = account.map(|account| account.id);
        let uncharged = match limit {
            UNLIMITED => Some(Reason::Unlimited),
            ..1 if user_id.is_some() || settings.default.is_some() => Some(Reason::NoQuota),
            _ if user_id.is_none() && (is_real || limit < 1) => Some(Reason::UnknownUser),
            _ => None,
        };
        if let Some(reason) = uncharged {
            self.conclude(check, reason, reason.allows(), &settings.replies);
            return Ok(());
        }
        let charge =
            Charge { user_id: user_id.unwrap_or(0), limit, instance: self.request.get("instance").into(), cost };
        let receipt = match user_id {
            _ if is_real => quota::charge(store, charge, settings)?,
            Some(_) if self.is_rehearsal => quota::quote(store, charge, settings)?,
            None if self.is_rehearsal => DryRunCharges::default().charge(user, &charge, 0, settings),
            _ => {
                let stored = user_id.map(|id| quota::used(&mut store.connect()?, id, settings.window)).transpose()?;
                memory.dry_run_charges.charge(user, &charge, stored.unwrap_or(0), settings)
            }
        };
        self.ruling.figures.extend([("used", receipt.used), ("limit", limit)]);
        match (receipt.outcome, &settings.burst) {
            (Outcome::OverBurst, Some(burst)) => self.refuse(check, Outcome::OverBurst, burst.reply.clone()),
            (outcome, _) => self.conclude(
                check,
                outcome,
                !matches!(outcome, Outcome::OverQuota | Outcome::TooSoon),
                &settings.replies,
            ),
        }
        Ok(())
    }

    /// A request that names no user is refused here.
    fn user(&mut self, check: Check) -> Result<Option<&'a str>> {
        let Some(user) = outbound::user(self.request, self.settings) else {
            self.refuse(check, Reason::NoUser, self.settings.no_user_key_response.clone());
            return Ok(None);
        };
        self.services.require_fresh().map(|()| Some(user))
    }

    fn conclude(&mut self, check: Check, reason: impl Named, is_accepted: bool, replies: &Replies) {
        if is_accepted {
            self.pass(check, reason);
            self.propose(&replies.acceptance);
        } else {
            self.refuse(check, reason, replies.rejection.clone());
        }
    }
}
