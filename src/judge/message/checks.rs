//! The checks on where a message comes from: SPF, DKIM, DMARC and the ledger's flags.

use super::Arrival;
use super::spool::Spool;
use crate::auth::{Evidence, Results, Sanction, results};
use crate::base::error::Result;
use crate::config::auth::Auth;
use crate::judge::Services;
use crate::ledger::Reputation;
use crate::mail::{Envelope, Headers};

#[derive(Debug)]
pub struct Checks {
    pub results: Results,
    pub evidence: Evidence,
    pub reputation: Reputation,
    /// The value of our `Authentication-Results`. None when another milter's stands for it.
    pub field: Option<String>,
}

impl Checks {
    /// None for mail that is not checked. A signature needs the body, and that can be read only once: so `may_be_held`
    /// says whether to keep it, and `false_results` which fields to leave out then.
    pub(super) fn run(
        services: &Services,
        arrival: &mut Arrival,
        may_be_held: bool,
        false_results: &[u32],
    ) -> Result<Option<Checks>> {
        let auth = services.settings.auth.as_ref().zip(services.authenticator.as_ref());
        let Some((settings, authenticator)) = auth.filter(|(settings, _)| !is_outgoing(settings, &arrival.envelope))
        else {
            return Ok(None);
        };
        let (envelope, headers) = (&arrival.envelope, &arrival.headers);
        let mut ledger = services.ledger.as_ref().map(|ledger| {
            (ledger, ledger.begin_lookups(services.lookups().with_half_the_time(), &envelope.client, headers))
        });
        let trusted = settings.trust_results_from.as_ref().and_then(|id| results::trusted(envelope, headers, id));
        let is_ours = trusted.is_none();
        let (results, dns) = match trusted {
            Some(results) => (results, services.lookups()),
            None => {
                let rank = |signer: &str| {
                    ledger.as_mut().map_or(0, |(ledger, lookups)| lookups.look_up(ledger, signer).whitelisted)
                };
                let mut check = authenticator.begin(envelope, headers, rank);
                if check.needs_body() {
                    let spool = (may_be_held || check.wants_whole_body())
                        .then(|| Spool::new(headers, false_results, &services.settings.limits));
                    arrival.read_body(spool, Some(&mut check))?;
                }
                // The time for lookups starts only now, since a body can take minutes to arrive.
                let dns = services.lookups();
                (authenticator.finish(check, arrival.spool().and_then(Spool::body), dns.deadline), dns)
            }
        };
        let mail = (&arrival.envelope, &arrival.headers);
        let reputation = match ledger {
            Some((ledger, lookups)) => ledger.reputation(lookups, dns, mail, &results, settings),
            None => Reputation { sanction: results.sanction(settings, |_| 0), ..Reputation::default() },
        };
        let mut checks = Checks { evidence: results.evidence(), results, reputation, field: None };
        if is_ours || checks.is_quarantined() {
            checks.field =
                Some(results::value(authserv_id(services, mail.0), &checks.results, checks.is_quarantined()));
        }
        Ok(Some(checks))
    }

    pub fn is_quarantined(&self) -> bool {
        self.reputation.sanction == Some(Sanction::DmarcQuarantine)
    }
}

/// Whether the message is from one of our own users or hosts.
pub fn is_outgoing(settings: &Auth, envelope: &Envelope) -> bool {
    envelope.login.is_some() || envelope.client.address.is_some_and(|client| settings.trusts(client))
}

fn authserv_id<'a>(services: &'a Services, envelope: &'a Envelope) -> &'a str {
    let configured = services.settings.auth.as_ref().and_then(|auth| auth.authserv_id.as_deref());
    configured.unwrap_or(if envelope.mta.is_empty() { &services.settings.relay.helo } else { &envelope.mta })
}

/// Which `Authentication-Results` fields claim to be ours, counted from 1. Those from a trusted network are left
/// alone, as it may be bringing back mail that we have checked. A logged-in user's are not.
pub fn false_results(services: &Services, envelope: &Envelope, headers: &Headers) -> Vec<u32> {
    let Some(settings) = &services.settings.auth else { return Vec::new() };
    if envelope.login.is_none() && is_outgoing(settings, envelope) {
        return Vec::new();
    }
    let is_false = |value: &[u8]| {
        results::claims(value, authserv_id(services, envelope))
            && !settings.trust_results_from.as_ref().is_some_and(|id| results::is_plainly_from(value, id))
    };
    headers.all(results::FIELD).zip(1..).filter(|(value, _)| is_false(value)).map(|(_, nth)| nth).collect()
}
