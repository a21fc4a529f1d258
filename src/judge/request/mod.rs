//! Judging a policy request: what is answered and logged. `chain` runs the checks.

mod chain;
mod inbound;
mod outbound;
pub mod upkeep;

use std::sync::Arc;

use log::Level;

use super::Services;
use crate::base::error::Result;
use crate::base::named::Named;
use crate::config::Settings;
use crate::config::policy::Check;
use crate::greylist::{self, Greylist};
use crate::logging::{Line, counters};
use crate::outbound::{Accounts, DryRunCharges};
use crate::policy::Request;
use crate::store::Store;
use chain::Chain;
pub use chain::{Message, Ruling, Verdict};

/// What the checks keep for as long as the process lasts.
#[derive(Default)]
pub struct Memory {
    greylist: Arc<greylist::Memory>,
    accounts: Accounts,
    dry_run_charges: DryRunCharges,
}

impl Memory {
    /// Greylisting under these settings, with its whitelists read anew.
    pub fn greylisting(&self, settings: &Arc<Settings>, store: &Store) -> Result<Greylist> {
        Greylist::new(settings.clone(), store.clone(), self.greylist.clone())
    }
}

/// What the checks would say, with nothing charged or remembered.
pub fn rehearse(services: &Services, checks: &[Check], request: &Request) -> Ruling {
    Chain::new(services, checks, request, &mut Message::default(), true).run()
}

/// The action for the MTA. None when there is trouble, for which the MTA defers by itself.
pub fn answer(services: &Services, checks: &[Check], request: &Request, message: &mut Message) -> Option<String> {
    let ruling = Chain::new(services, checks, request, message, false).run();
    log(&ruling, request, &services.settings);
    if services.settings.dry_run { Some("DUNNO".into()) } else { ruling.action }
}

fn log(ruling: &Ruling, request: &Request, settings: &Settings) {
    ruling.steps.iter().for_each(|step| counters::count((step.check.name(), step.verdict.name(), step.reason)));
    let Some((last, earlier)) = ruling.steps.split_last() else { return };
    let level = if ruling.trouble.is_some() { Level::Warn } else { Level::Info };
    if !log::log_enabled!(level) {
        return;
    }
    let is_outbound = ruling.steps.iter().any(|step| matches!(step.check, Check::SenderAuth | Check::Quota));
    let user = if is_outbound { crate::outbound::user(request, &settings.policy) } else { None };
    let line = Line::about(request.get("queue_id"))
        .field("verdict", last.verdict)
        .field("reason", last.reason)
        .field("check", last.check);
    let line = earlier.iter().fold(line, |line, step| line.field(step.check.name(), step.reason));
    let line = line
        .address("from", request.get("sender"))
        .addresses("to", Some(request.get("recipient")).filter(|recipient| !recipient.is_empty()).into_iter())
        .optional("client", ruling.client)
        .text("user", user.unwrap_or_default());
    (ruling.figures.iter().fold(line, |line, (name, figure)| line.field(name, figure)))
        .optional("dry_run", settings.dry_run.then_some("yes"))
        .text("detail", &ruling.trouble.as_ref().map(ToString::to_string).unwrap_or_default())
        .log(level);
}
