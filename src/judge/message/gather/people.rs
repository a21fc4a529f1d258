//! Whom a message is from: its envelope sender and its authors, and what the rules say of each.
//!
//! Memory knows every settled sender, but cannot tell a new stranger from a pending one. Holding a message reads that
//! anyway, and holds nothing if it finds a rule that memory lacked. So a stranger is presumed to be new, and the
//! database is asked only when the message is about to be refused. That saves a query for each held message, which
//! counts in a flood. It also lets a known author's mail pass while the database is away.

use super::arrival::{Arrival, Purpose};
use super::facts::{Author, Facts, FromField, Person, Role};
use crate::auth::{Backing, spf};
use crate::base::error::Result;
use crate::confirm::{Response, Scoped};
use crate::judge::Services;
use crate::mail::Address;
use crate::store::routes;

/// Sets `facts.sender`, `facts.authors` and `facts.from_field`. The checks have been run.
pub fn gather(services: &Services, arrival: &Arrival, facts: &mut Facts, purpose: Purpose) -> Result<()> {
    let may_presume = purpose == Purpose::Live && matches!(facts.response, Response::None);
    facts.rule_changes = services.shared.backlog.changes();
    facts.sender = person(services, facts, &arrival.envelope.sender, may_presume)?;
    let Some((checks, settings)) = facts.checks.as_ref().zip(services.settings.auth.as_ref()) else { return Ok(()) };
    let envelope = checks.relayed.as_ref().unwrap_or(&arrival.envelope);
    let evidence = &checks.evidence;
    let mut authors = Vec::new();
    for (address, backing) in &evidence.authors {
        let is_sender = address.identity() == envelope.sender.identity();
        if !is_sender && (are_authors_checked(services, facts) || *backing > Backing::None) {
            let person = person(services, facts, address, may_presume)?;
            authors.push(Author { person, backing: *backing, is_disowned: false });
        }
    }
    facts.from_field = match evidence.authors.len() {
        _ if settings.check_author && evidence.has_more_authors => FromField::TooManyToCheck,
        0 | 1 => FromField::OneAuthor,
        _ => FromField::SeveralAuthors,
    };
    facts.authors = authors;
    check_authors(services, arrival, facts, Person::is_accepted_by_any);
    Ok(())
}

fn are_authors_checked(services: &Services, facts: &Facts) -> bool {
    services.settings.auth.as_ref().is_some_and(|auth| auth.check_author)
        && facts.evidence().is_some_and(|evidence| evidence.forwarder.is_none())
}

/// Under `auth.check_author`, finds out whether the authors that `is_wanted` picks are disowned.
pub fn check_authors(services: &Services, arrival: &Arrival, facts: &mut Facts, is_wanted: fn(&Person) -> bool) {
    let is_checked = are_authors_checked(services, facts);
    let Some(checks) = facts.checks.as_ref().filter(|checks| is_checked && checks.evidence.sealed.is_none()) else {
        return;
    };
    let envelope = checks.relayed.as_ref().unwrap_or(&arrival.envelope);
    // These lookups get their own time, or a forger would use it up with slow DNS of their own.
    let dns = services.lookups();
    for author in
        facts.authors.iter_mut().filter(|author| author.backing < Backing::Recovered && is_wanted(&author.person))
    {
        let session = spf::Session::of(&envelope.client, &author.person.address, &envelope.mta);
        author.is_disowned = session.is_some_and(|session| session.check_sender(dns).result.is_failure());
    }
}

fn person(services: &Services, facts: &Facts, address: &Address, may_presume: bool) -> Result<Person> {
    let directory = &services.shared.directory;
    let identity = address.identity();
    let recalled = directory.recall(&identity).filter(|_| may_presume);
    Ok(Person {
        address: address.clone(),
        standing: recalled.map_or_else(|| directory.standing(&identity, &services.shared.store), Ok)?,
        knows_route: facts.route().is_some_and(|route| directory.has_route(&identity, route)),
        scoped: scoped_rules(services, facts, &identity),
        is_presumed_stranger: recalled.is_some_and(|standing| !standing.state.is_settled()),
    })
}

fn scoped_rules(services: &Services, facts: &Facts, identity: &str) -> Vec<Option<Scoped>> {
    let Some(rules) = services.shared.directory.scoped_rules.about(identity) else { return Vec::new() };
    let at = |role: &Role| rules.at(&services.confirm.recipients.names(role.protected()?), facts.route());
    facts.roles.iter().map(at).collect()
}

/// Asks the database about everyone, whatever memory says.
pub fn look_up(services: &Services, facts: &mut Facts) -> Result<()> {
    let db = &mut services.shared.store.connect()?;
    let route = facts.route().map(String::from);
    for person in [&mut facts.sender].into_iter().chain(facts.authors.iter_mut().map(|author| &mut author.person)) {
        let identity = person.address.identity();
        person.standing = services.shared.directory.look_up(&identity, db)?;
        person.is_presumed_stranger = false;
        if let Some(route) = route.as_ref().filter(|_| person.is_accepted()) {
            person.knows_route = routes::age(db, &identity, route)?.is_some();
        }
    }
    facts.is_looked_up = true;
    Ok(())
}
