//! What we know about a message: all that the decision may rest on. Gathering it changes nothing.

use super::checks::{self, Checks};
use super::{Arrival, Purpose, stranger};
use crate::auth::{Evidence, Sanction};
use crate::base::error::{Error, Result};
use crate::confirm::{Response, Standing};
use crate::delivery::stamp;
use crate::judge::Services;
use crate::mail::{Address, Envelope};
use crate::milter::Excess;

/// A fact that decides by itself. No others are gathered then.
#[derive(Debug)]
pub enum Conclusive {
    OverLimit(Excess),
    OwnMail,
    UserBlocked,
    Trouble(Error),
}

#[derive(Debug, Default)]
pub struct Facts {
    pub conclusive: Option<Conclusive>,
    /// Places in the envelope's list of recipients.
    pub protected: Vec<usize>,
    /// Some recipients are unprotected, and the MTA lets us take the others off.
    pub can_split: bool,
    /// Whether every address could be stored, and given to the relay again.
    pub addresses_usable: bool,
    pub sender: Standing,
    /// The sender has not been looked up; see `stranger`.
    pub(super) is_presumed_stranger: bool,
    pub response: Response,
    /// What shows that no person sent it.
    pub automatic: Option<&'static str>,
    /// None for mail that is not checked.
    pub checks: Option<Checks>,
    /// Which `Authentication-Results` fields only claim to be ours, counted from 1.
    pub false_results: Vec<u32>,
}

impl Facts {
    pub(super) fn gather(services: &Services, arrival: &mut Arrival, purpose: Purpose) -> Facts {
        let only = |conclusive| Facts { conclusive: Some(conclusive), ..Facts::default() };
        let gathered = conclusive(services, arrival).and_then(|conclusive| match conclusive {
            Some(conclusive) => Ok(only(conclusive)),
            None => Facts::gather_all(services, arrival, purpose),
        });
        gathered.unwrap_or_else(|error| only(Conclusive::Trouble(error)))
    }

    fn gather_all(services: &Services, arrival: &mut Arrival, purpose: Purpose) -> Result<Facts> {
        let (confirm, envelope, headers) = (&services.confirm, &arrival.envelope, &arrival.headers);
        let protected = confirm.recipients.protected_among(&envelope.recipients)?;
        let mut facts = Facts {
            can_split: arrival.can_remove_recipients && protected.len() < envelope.recipients.len(),
            addresses_usable: envelope.sender.is_usable() && envelope.recipients.iter().all(Address::is_usable),
            false_results: checks::false_results(services, envelope, headers),
            protected,
            ..Facts::default()
        };
        if facts.any_protected() || envelope.recipients.iter().any(|to| confirm.is_remail_sender(to)) {
            facts.response = confirm.response(envelope, headers)?;
        }
        // Mail that is no concern of the challenge process costs no lookup of its sender.
        if facts.any_protected() || !matches!(facts.response, Response::None) {
            stranger::presume_or_look_up(services, &envelope.sender, &mut facts, purpose)?;
            if !facts.sender.state.is_settled() || facts.response.challenged().is_some() {
                facts.automatic = confirm.automatic_sign(envelope, headers)?;
            }
        }
        // `explain` may be given no client, and would then report on checks that real mail never gets.
        if purpose != Purpose::Explain || envelope.client.address.is_some() {
            // Even a known sender's mail may turn out to be forged.
            let may_be_held = purpose == Purpose::Live && facts.any_protected();
            facts.checks = Checks::run(services, arrival, may_be_held, &facts.false_results)?;
        }
        stranger::look_up_unless_held(services, &arrival.envelope.sender, &mut facts)?;
        Ok(facts)
    }

    pub fn any_protected(&self) -> bool {
        !self.protected.is_empty()
    }

    pub fn protected_in<'a>(&self, envelope: &'a Envelope) -> impl Iterator<Item = &'a Address> {
        self.protected.iter().map(|&place| &envelope.recipients[place])
    }

    pub fn evidence(&self) -> Option<Evidence> {
        self.checks.as_ref().map(|checks| checks.evidence)
    }

    pub fn sanction(&self) -> Option<Sanction> {
        self.checks.as_ref()?.reputation.sanction
    }

    pub fn is_quarantined(&self) -> bool {
        self.checks.as_ref().is_some_and(Checks::is_quarantined)
    }

    /// The value of our `Authentication-Results`, if the message is to get one.
    pub fn results_field(&self) -> Option<&str> {
        self.checks.as_ref()?.field.as_deref()
    }
}

fn conclusive(services: &Services, arrival: &Arrival) -> Result<Option<Conclusive>> {
    let (envelope, shared) = (&arrival.envelope, &services.shared);
    if let Some(excess) = arrival.excess {
        return Ok(Some(Conclusive::OverLimit(excess)));
    }
    if stamp::is_on(envelope, &arrival.headers, &services.key, &shared.store)? {
        return Ok(Some(Conclusive::OwnMail));
    }
    services.require_fresh()?;
    let Some((ledger, login)) = services.ledger.as_ref().zip(envelope.login.as_ref()) else { return Ok(None) };
    Ok(ledger.refuses(&shared.blocked_users, login, &envelope.recipients)?.then_some(Conclusive::UserBlocked))
}
