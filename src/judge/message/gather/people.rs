//! Whom a message is from: its envelope sender and its authors, and what the rules say of each.
//!
//! Memory knows every settled sender, but cannot tell a new stranger from a pending one. Holding a message reads that
//! anyway, and holds nothing if it finds a rule that memory lacked. So a stranger is presumed to be new, and the
//! database is asked only when the message is about to be refused. That saves a query for each held message, which
//! counts in a flood. It also lets a known author's mail pass while the database is away.

use super::arrival::{Arrival, Purpose};
use super::facts::{Author, Facts, FromField, List, Person, Role, Who};
use crate::auth::{Backing, spf};
use crate::base::error::Result;
use crate::confirm::{ListRule, Response, Scoped, Vouching};
use crate::judge::Services;
use crate::mail::{Address, identity, list_id};
use crate::store::{Db, routes};

/// Sets `facts.sender`, `facts.list` and the facts about authors. The checks have been run.
pub fn gather(services: &Services, arrival: &Arrival, facts: &mut Facts, purpose: Purpose) -> Result<()> {
    let may_presume = purpose == Purpose::Live && matches!(facts.response, Response::None);
    facts.rule_changes = services.shared.backlog.changes();
    facts.sender = person(services, facts, &arrival.envelope.sender, may_presume)?;
    facts.list = list_id::of(&arrival.headers).map(|id| list(services, facts, id));
    let Some((checks, settings)) = facts.checks.as_ref().zip(services.settings.auth.as_ref()) else { return Ok(()) };
    let evidence = &checks.evidence;
    let mut authors = Vec::new();
    let mut sole_author = None;
    for (address, backing) in &evidence.authors {
        if address.identity() == facts.sender.address.identity() {
            sole_author = Some(Who::Sender);
            continue;
        }
        let route = facts.route().filter(|_| evidence.has_sole_author);
        let is_vouched_for = |route| has_rule_for_route(services, facts, &address.identity(), route);
        let person = match route {
            _ if are_authors_checked(services, facts)
                || *backing > Backing::None
                || route.is_some_and(is_vouched_for) =>
            {
                person(services, facts, address, may_presume)?
            }
            // Their standing cannot matter today, so it is not looked up. A later rule for the route may let them in.
            Some(_) => Person { address: address.clone(), ..Person::default() },
            None => continue,
        };
        sole_author = Some(Who::Author(authors.len()));
        authors.push(Author { person, backing: *backing, is_disowned: false });
    }
    let sole_author = sole_author.filter(|_| evidence.has_sole_author);
    facts.from_field = match evidence.authors.len() {
        _ if settings.check_author && evidence.has_more_authors => FromField::TooManyToCheck,
        0 | 1 => FromField::OneAuthor,
        _ => FromField::SeveralAuthors,
    };
    facts.authors = authors;
    facts.sole_author = sole_author;
    check_authors(services, arrival, facts, Person::is_accepted_by_any);
    Ok(())
}

fn has_rule_for_route(services: &Services, facts: &Facts, identity: &str, route: &str) -> bool {
    services.shared.directory.vouching(identity, route) != Vouching::Nobody
        || scoped_rules(services, facts, identity).iter().flatten().any(|rule| rule.knows_route)
}

fn list(services: &Services, facts: &Facts, id: String) -> List {
    let all_rules = services.shared.directory.list_rules();
    let at = |role: &Role| {
        let names = services.confirm.recipients.names(role.protected()?);
        all_rules.at(facts.list_claim(&id), &names).map(ListRule::from)
    };
    let rules = if all_rules.knows(&id) { facts.roles.iter().map(at).collect() } else { Vec::new() };
    List { id, rules }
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
        facts.authors.iter_mut().filter(|author| author.backing < Backing::Signed && is_wanted(&author.person))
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
        vouching: facts.route().map_or(Vouching::Nobody, |route| directory.vouching(&identity, route)),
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
        if let Some(route) = route.as_ref().filter(|_| person.is_accepted_by_any()) {
            person.vouching = vouching_in(db, &identity, route)?;
        }
    }
    facts.is_looked_up = true;
    Ok(())
}

fn vouching_in(db: &mut Db, identity: &str, route: &str) -> Result<Vouching> {
    let mut vouching = Vouching::Nobody;
    routes::each(db, Some(vec![identity, &identity::without_tag(identity)]), &mut |row| {
        if row.domain == route {
            vouching = vouching.max(Vouching::by_source(&row.source));
        }
    })?;
    Ok(vouching)
}
