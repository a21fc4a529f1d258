//! The checks `sender_auth` and `quota`.

use std::sync::Arc;

use super::chain::{Aside, Chain};
use crate::base::error::Result;
use crate::base::named::Named;
use crate::config::policy::{Check, Replies};
use crate::outbound::{self, Account, Reason};
use crate::policy::Stage;
use crate::store::quota::{self, Charge, Outcome};

impl Chain<'_> {
    pub(super) fn sender_auth(&mut self) -> Result<()> {
        let (check, settings) = (Check::SenderAuth, &self.settings.sender_auth);
        if self.request.stage() == Stage::Other {
            self.pass(check, Aside::NotApplicable);
        } else if let Some(account) = self.account(check, &settings.replies)? {
            let reason = outbound::authorise(&account, &self.sender, settings);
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
        let Some(account) = self.account(check, &settings.replies)? else { return Ok(()) };
        let Some(limit @ 1..) = account.limit else {
            self.conclude(check, Reason::NoQuota, false, &settings.replies);
            return Ok(());
        };
        let charge = Charge { user_id: account.id, limit, instance: self.request.get("instance").into(), cost };
        let submit = if self.is_rehearsal || services.settings.dry_run { quota::quote } else { quota::charge };
        let receipt = submit(&services.shared.store, charge, settings)?;
        self.ruling.figures.extend([("used", receipt.used), ("limit", limit)]);
        let is_accepted = !matches!(receipt.outcome, Outcome::OverQuota | Outcome::TooSoon);
        self.conclude(check, receipt.outcome, is_accepted, &settings.replies);
        Ok(())
    }

    /// The user's account. A request without one is refused here.
    fn account(&mut self, check: Check, replies: &Replies) -> Result<Option<Arc<Account>>> {
        let Some(user) = outbound::user(self.request, self.settings) else {
            self.refuse(check, Reason::NoUser, self.settings.no_user_key_response.clone());
            return Ok(None);
        };
        self.services.require_fresh()?;
        let account = self.services.shared.policy.accounts.user(user, &self.services.shared.store)?;
        if account.is_none() {
            self.conclude(check, Reason::UnknownUser, false, replies);
        }
        Ok(account)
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
