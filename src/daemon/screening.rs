//! The checks on where a message comes from, as the milter and `explain` run them.

use super::Services;
use crate::auth::{Check, Origin, Results, Sanction, results};
use crate::config::auth::Auth;
use crate::ledger::{FlagLookups, Reputation};
use crate::mail::{Envelope, Headers};

/// A message between its header and its findings.
pub struct Screening {
    source: Source,
    inquiry: Option<FlagLookups>,
}

enum Source {
    Own(Box<Check>),
    TrustedMilter(Box<Results>),
}

pub struct Screened {
    pub findings: Results,
    pub origin: Origin,
    pub opinion: Reputation,
    /// The value of our `Authentication-Results`. None when another milter's stands for it.
    pub results: Option<String>,
}

impl Screening {
    /// None for mail that is not checked.
    pub fn begin(services: &Services, envelope: &Envelope, headers: &Headers) -> Option<Screening> {
        let (settings, authenticator) = services.settings.auth.as_ref().zip(services.authenticator.as_ref())?;
        if is_outgoing(settings, envelope) {
            return None;
        }
        let ledger = services.ledger.as_ref();
        let mut inquiry = ledger
            .map(|ledger| ledger.begin_lookups(services.lookups().with_half_the_time(), &envelope.client, headers));
        let rank = |signer: &str| {
            ledger.zip(inquiry.as_mut()).map_or(0, |(ledger, inquiry)| inquiry.look_up(ledger, signer).whitelisted)
        };
        let source = match settings.trust_results_from.as_ref().and_then(|id| results::trusted(envelope, headers, id)) {
            Some(findings) => Source::TrustedMilter(Box::new(findings)),
            None => Source::Own(Box::new(authenticator.begin(envelope, headers, rank))),
        };
        Some(Screening { source, inquiry })
    }

    pub fn needs_body(&self) -> bool {
        matches!(&self.source, Source::Own(check) if check.needs_body())
    }

    pub fn wants_whole_body(&self) -> bool {
        matches!(&self.source, Source::Own(check) if check.wants_whole_body())
    }

    pub fn feed(&mut self, chunk: &[u8]) {
        if let Source::Own(check) = &mut self.source {
            check.feed(chunk);
        }
    }

    /// `services` are those that it began with.
    pub fn finish(
        self,
        services: &Services,
        mail: (&Envelope, &Headers),
        whole_body: Option<&[u8]>,
    ) -> Option<Screened> {
        let (settings, authenticator) = services.settings.auth.as_ref().zip(services.authenticator.as_ref())?;
        let dns = services.lookups();
        let (findings, is_ours) = match self.source {
            Source::Own(check) => (authenticator.finish(*check, whole_body, dns.deadline), true),
            Source::TrustedMilter(findings) => (*findings, false),
        };
        let opinion = match services.ledger.as_ref().zip(self.inquiry) {
            Some((ledger, inquiry)) => ledger.reputation(inquiry, dns, mail, &findings, settings),
            None => Reputation { sanction: findings.sanction(settings, |_| 0), ..Reputation::default() },
        };
        let origin = Origin {
            evidence: findings.evidence(),
            sanction: opinion.sanction,
            skips_challenge: opinion.skips_challenge,
        };
        let is_quarantined = origin.sanction == Some(Sanction::DmarcQuarantine);
        let results = (is_ours || is_quarantined)
            .then(|| results::value(authserv_id(services, mail.0), &findings, is_quarantined));
        Some(Screened { findings, origin, opinion, results })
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

/// Which `Authentication-Results` fields claim to be ours, counted from 1. A trusted network may bring back mail
/// that we have checked, but a login is no licence to speak for us.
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
