//! Gathering the facts about a message. This asks the features, changes nothing, and never asks the decision.

mod arrival;
pub mod checks;
mod facts;
mod marks;
mod people;
pub mod removal;
mod spool;

use std::net::IpAddr;

use crate::base::error::Result;
use crate::confirm::{self, Response, recipient_key};
use crate::delivery::stamp;
use crate::judge::Services;
use crate::mail::{Address, Envelope, identity};
use crate::store::senders::State;
pub use arrival::{Arrival, Purpose};
pub use facts::*;
pub use spool::Spool;

/// Any failure becomes the fact `Conclusive::Trouble`.
pub fn facts(services: &Services, arrival: &mut Arrival, purpose: Purpose) -> Facts {
    let only = |conclusive| Facts { conclusive: Some(conclusive), ..Facts::default() };
    let gathered = conclusive(services, arrival).and_then(|conclusive| match conclusive {
        Some(conclusive) => Ok(only(conclusive)),
        None => all_facts(services, arrival, purpose),
    });
    gathered.unwrap_or_else(|error| only(Conclusive::Trouble(error)))
}

/// Asks the database about everyone whom the message is from, whatever memory says.
pub fn look_up_again(services: &Services, arrival: &mut Arrival, facts: &mut Facts) -> Result<()> {
    people::look_up(services, facts)?;
    marks::note(services, arrival, facts)
}

/// Adds the facts that did not matter for today's decision, but may when the message is judged again.
pub fn complete_for_holding(services: &Services, arrival: &Arrival, facts: &mut Facts) {
    facts.is_marked_as_spam = marks::is_marked_as_spam(services, arrival);
    people::check_authors(services, arrival, facts, |author| !author.is_accepted_by_any());
}

fn conclusive(services: &Services, arrival: &Arrival) -> Result<Option<Conclusive>> {
    let envelope = &arrival.envelope;
    let shared = &services.shared;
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

fn all_facts(services: &Services, arrival: &mut Arrival, purpose: Purpose) -> Result<Facts> {
    let envelope = &arrival.envelope;
    let headers = &arrival.headers;
    let order = services.review.as_ref().map(|review| review.order_in(envelope, headers)).transpose()?.flatten();
    let roles = envelope.recipients.iter().map(|recipient| role(services, recipient, order.is_some()));
    let mut roles = roles.collect::<Result<Vec<_>>>()?;
    let is_list_mail = is_list_mail(services, envelope);
    // A post can be a reply to an old challenge, and the list's copies keep its header.
    let may_be_response = order.is_none() && !is_list_mail;
    let response = if may_be_response { response(services, arrival, &mut roles)? } else { Response::None };
    let mut facts = Facts {
        removal: removal::what_is_sure(arrival, &roles),
        roles,
        order,
        response,
        addresses_usable: envelope.sender.is_usable() && envelope.recipients.iter().all(Address::is_usable),
        is_logged_in: envelope.login.is_some(),
        is_in_pass_networks: envelope.client.address.is_some_and(|client| is_in_pass_networks(services, client)),
        is_list_mail,
        false_results: checks::false_results(services, envelope, headers),
        ..Facts::default()
    };
    // `explain` may be given no client, and would then report on checks that real mail never gets.
    if purpose != Purpose::Explain || envelope.client.address.is_some() {
        // Even a known sender's mail may turn out to be forged.
        let may_be_held = purpose != Purpose::DryRun && facts.any_protected();
        facts.checks = checks::run(services, arrival, may_be_held, &facts)?;
    }
    if facts.any_protected() || !matches!(facts.response, Response::None) {
        people::gather(services, arrival, &mut facts, purpose)?;
        marks::note(services, arrival, &mut facts)?;
    }
    Ok(facts)
}

fn role(services: &Services, recipient: &Address, has_order: bool) -> Result<Role> {
    let takes_order = has_order && services.review.as_ref().is_some_and(|review| review.is_address(recipient));
    Ok(match services.confirm.recipients.protected_as(recipient)? {
        _ if takes_order => Role::Ours,
        Some(address) => Role::Protected(address),
        None if services.confirm.is_remail_sender(recipient) => Role::Ours,
        None => Role::Unprotected,
    })
}

/// A challenge can be answered at the address that it came from, even if that address is no longer protected. The
/// address then takes the role `Ours`.
fn response(services: &Services, arrival: &Arrival, roles: &mut [Role]) -> Result<Response> {
    let Arrival { envelope, headers, .. } = arrival;
    let is_for_us = |roles: &[Role]| roles.iter().any(|role| *role != Role::Unprotected);
    if !is_for_us(roles) && !confirm::may_answer_challenge_from(&envelope.recipients, headers) {
        return Ok(Response::None);
    }
    let response = services.confirm.response(envelope, headers)?;
    // With no row for its sender, a token is not ours but that of a site with the same key.
    if let Response::Valid(valid) = &response
        && valid.standing.state != State::Unknown
    {
        let challenger = recipient_key(&valid.challenge.recipient);
        for (recipient, role) in envelope.recipients.iter().zip(&mut *roles) {
            if *role == Role::Unprotected && recipient_key(recipient.as_str()) == challenger {
                *role = Role::Ours;
            }
        }
    }
    Ok(if is_for_us(roles) { response } else { Response::None })
}

/// A relay brings other people's mail, so it never counts.
fn is_in_pass_networks(services: &Services, client: IpAddr) -> bool {
    let settings = &services.settings;
    settings.challenge.pass_networks.iter().any(|network| network.contains(client))
        && !settings.auth.as_ref().is_some_and(|auth| auth.is_relay(client))
}

/// postsrsd on this host may have rewritten the list's envelope.
fn is_list_mail(services: &Services, envelope: &Envelope) -> bool {
    let settings = &services.settings;
    let is_trusted = |client: IpAddr| settings.auth.as_ref().map_or(client.is_loopback(), |auth| auth.trusts(client));
    let is_list_managers =
        |address: &str| services.shared.directory.recipients().is_list_managers(&recipient_key(address));
    !settings.list_managers.is_empty()
        && envelope.client.address.is_none_or(is_trusted)
        && (is_list_managers(envelope.sender.as_str())
            || identity::before_srs(&envelope.sender.identity()).is_some_and(|original| is_list_managers(&original)))
}
