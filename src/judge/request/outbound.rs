//! The checks `sender_auth` and `quota`.

use super::chain::{Aside, Chain};
use crate::base::error::Result;
use crate::base::named::Named;
use crate::config::outbound::Replies;
use crate::config::policy::Check;
use crate::outbound::{self, DryRunCharges, Reason, UNLIMITED};
use crate::policy::Stage;
use crate::store::quota::{self, Charge, Cost, Outcome, Receipt};

enum Allowance {
    /// Without an id for a login that a dry run or `explain` would have enrolled.
    Limited {
        user_id: Option<i64>,
        limit: i64,
    },
    Uncharged(Reason),
}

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
        let (check, settings) = (Check::Quota, &self.settings.quota);
        let Some(cost) = outbound::cost(self.request, &self.recipient, settings) else {
            self.pass(check, Aside::NotApplicable);
            return Ok(());
        };
        let Some(user) = self.user(check)? else { return Ok(()) };
        let (user_id, limit) = match self.allowance(user)? {
            Allowance::Limited { user_id, limit } => (user_id, limit),
            Allowance::Uncharged(reason) => {
                self.conclude(check, reason, reason.allows(), &settings.replies);
                return Ok(());
            }
        };
        let receipt = self.charge(user, user_id, limit, cost)?;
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

    /// Whether what is decided is stored.
    fn is_real(&self) -> bool {
        !self.is_rehearsal && !self.services.settings.dry_run
    }

    /// A login that falls under `quota.default` gets its row here.
    fn allowance(&self, user: &str) -> Result<Allowance> {
        let (accounts, store) = (&self.services.shared.policy.accounts, &self.services.shared.store);
        let (mut account, default) = (accounts.user(user, store)?, &self.settings.quota.default);
        let limit = match (account.as_ref().and_then(|account| account.limit), default) {
            (None, Some(default)) => accounts.default_limit(default, store)?,
            (limit, _) => limit.unwrap_or(0),
        };
        if account.is_none() && self.is_real() && (1..UNLIMITED).contains(&limit) {
            account = accounts.enrol(user, store)?;
        }
        let user_id = account.map(|account| account.id);
        Ok(match limit {
            UNLIMITED => Allowance::Uncharged(Reason::Unlimited),
            ..1 if user_id.is_some() || default.is_some() => Allowance::Uncharged(Reason::NoQuota),
            _ if user_id.is_none() && (self.is_real() || limit < 1) => Allowance::Uncharged(Reason::UnknownUser),
            _ => Allowance::Limited { user_id, limit },
        })
    }

    /// In the database; or only asking it, for `explain`; or in memory, in a dry run.
    fn charge(&self, user: &str, user_id: Option<i64>, limit: i64, cost: Cost) -> Result<Receipt> {
        let (shared, settings, instance) = (&self.services.shared, &self.settings.quota, self.request.get("instance"));
        let charge = Charge { user_id: user_id.unwrap_or(0), limit, instance: instance.into(), cost };
        match user_id {
            _ if self.is_real() => quota::charge(&shared.store, charge, settings),
            Some(_) if self.is_rehearsal => quota::quote(&shared.store, charge, settings),
            None if self.is_rehearsal => Ok(DryRunCharges::default().charge(user, &charge, 0, settings)),
            _ => {
                let stored = user_id.map(|id| quota::used(&mut shared.store.connect()?, id, settings.window));
                Ok(shared.policy.dry_run_charges.charge(user, &charge, stored.transpose()?.unwrap_or(0), settings))
            }
        }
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
