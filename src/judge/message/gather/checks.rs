//! The checks on where a message comes from: SPF, DKIM, DMARC and the ledger's flags.

use super::arrival::Arrival;
use super::facts::{Checks, Facts};
use super::spool::Spool;
use crate::auth::dmarc::Policy;
use crate::auth::{Evidence, Status, relays, results, spf};
use crate::base::error::Result;
use crate::config::auth::Auth;
use crate::confirm::Response;
use crate::judge::Services;
use crate::ledger::Reputation;
use crate::mail::{Envelope, Headers, list_id, mailboxes};
use crate::store::senders::State;

/// None for mail that is not checked. A signature needs the body, and that can be read only once: so `may_be_held`
/// says whether to keep it.
pub fn run(services: &Services, arrival: &mut Arrival, may_be_held: bool, facts: &Facts) -> Result<Option<Checks>> {
    let auth = services.settings.auth.as_ref().zip(services.authenticator.as_ref());
    let Some((settings, authenticator)) = auth.filter(|(settings, _)| !is_outgoing(settings, &arrival.envelope)) else {
        return Ok(None);
    };
    let relayed = relays::original_envelope(settings, &arrival.envelope, &arrival.headers);
    let envelope = relayed.as_ref().unwrap_or(&arrival.envelope);
    let headers = &arrival.headers;
    let mut ledger = services
        .ledger
        .as_ref()
        .map(|ledger| (ledger, ledger.begin_lookups(services.lookups().briefly(), &envelope.client, headers)));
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
                let may_be_held = may_be_held && !is_sure_to_pass(services, envelope, headers, facts);
                let spool = (may_be_held || check.wants_whole_body())
                    .then(|| Spool::new(headers, &facts.false_results, &services.settings.limits));
                arrival.read_body(spool, Some(&mut check))?;
            }
            // The time for lookups starts only now, since a body can take minutes to arrive.
            let dns = services.lookups();
            (authenticator.finish(check, arrival.spool().and_then(Spool::body), dns.deadline), dns)
        }
    };
    let mail = (relayed.as_ref().unwrap_or(&arrival.envelope), &arrival.headers);
    let evidence = Evidence::of(&results, mail, &settings.forwarders);
    let is_excused = evidence.excuses_dmarc();
    let mut reputation = match ledger {
        Some((ledger, lookups)) => ledger.reputation(lookups, dns, mail, &results, settings, is_excused),
        None => Reputation { sanction: results.sanction(settings, is_excused, |_| 0), ..Reputation::default() },
    };
    reputation.is_rescued |= is_excused && results.dmarc.iter().any(|dmarc| dmarc.demand() != Policy::None);
    let mut checks = Checks { results, evidence, reputation, relayed, field: None };
    if is_ours || checks.is_quarantined() {
        let id = authserv_id(services, &arrival.envelope);
        checks.field = Some(results::value(id, &checks.results, checks.is_quarantined()));
    }
    Ok(Some(checks))
}

/// Whether no signature could get this message held: its only author is its sender, who is accepted everywhere, and
/// whose SPF passes, and it names no list. Should DNS or a rule change while the body arrives, the message is deferred.
fn is_sure_to_pass(services: &Services, envelope: &Envelope, headers: &Headers, facts: &Facts) -> bool {
    let directory = &services.shared.directory;
    let identity = envelope.sender.identity();
    let is_only_author = || match &headers.all("From").collect::<Vec<_>>()[..] {
        [from] => matches!(&mailboxes::read(from, 2).addresses[..], [author] if author.identity() == identity),
        _ => false,
    };
    let passes = |session: spf::Session| session.check_sender(services.lookups().briefly()).result == Status::Pass;
    matches!(facts.response, Response::None)
        && headers.first(list_id::FIELD).is_none()
        && directory.recall(&identity).is_some_and(|standing| standing.state == State::Accept)
        && directory.scoped_rules.about(&identity).is_none()
        && is_only_author()
        && spf::Session::of(&envelope.client, &envelope.sender, &envelope.mta).is_some_and(passes)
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
