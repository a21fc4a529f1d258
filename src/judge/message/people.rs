//! Whom a message is from: its envelope sender and its authors, and what the rules say of each.
//!
//! Memory knows every settled sender, but cannot tell a new stranger from a pending one. The statement that holds a
//! message reads that anyway, and holds nothing if it finds a rule that memory lacked. So a stranger is presumed to be
//! new, and the database is asked only when the message is about to be refused. That saves a query for each held
//! message, which counts in a flood, and lets a known author's mail pass while the database is away.

use super::decision::{Verdict, decide};
use super::facts::Role;
use super::{Arrival, Facts, Purpose};
use crate::auth::{Backing, spf};
use crate::base::error::Result;
use crate::confirm::{Response, Scoped, Standing};
use crate::judge::Services;
use crate::mail::Address;
use crate::store::routes;
use crate::store::senders::State;

#[derive(Debug, Default)]
pub struct Person {
    pub address: Address,
    pub standing: Standing,
    /// They have vouched for the route that the message came by.
    pub knows_route: bool,
    /// What each recipient's own rules say of them. Empty when there are none anywhere.
    pub scoped: Vec<Option<Scoped>>,
    /// They are not settled in memory, and have not been looked up.
    pub(super) is_presumed_stranger: bool,
}

/// An address in From that is not the envelope sender.
#[derive(Debug)]
pub struct Author {
    pub person: Person,
    pub backing: Backing,
    /// Under `auth.check_author`: they are accepted, their domain's SPF fails, and no signature stands for them.
    pub is_disowned: bool,
}

impl Person {
    pub fn is_accepted(&self) -> bool {
        self.standing.state == State::Accept
    }

    /// Whether some rule decides about them for the recipient at this place.
    pub fn is_refused_or_known_at(&self, place: usize) -> bool {
        self.standing.is_refused() || self.is_accepted() || self.scoped.get(place).is_some_and(Option::is_some)
    }

    fn is_accepted_by_any(&self) -> bool {
        self.is_accepted() || self.scoped.iter().flatten().any(|rule| rule.state == State::Accept)
    }
}

/// Sets `facts.sender` and `facts.authors`. The checks have been run.
pub fn gather(services: &Services, arrival: &Arrival, facts: &mut Facts, purpose: Purpose) -> Result<()> {
    let may_presume = purpose == Purpose::Live && matches!(facts.response, Response::None);
    let (directory, route) = (&services.shared.directory, facts.route().map(String::from));
    let person = |address: &Address| -> Result<Person> {
        let identity = address.identity();
        let recalled = directory.recall(&identity).filter(|_| may_presume);
        let scoped = directory.scoped_rules.about(&identity).map(|rules| {
            let at = |role: &Role| rules.at(&services.confirm.recipients.names(role.protected()?), route.as_deref());
            facts.roles.iter().map(at).collect()
        });
        Ok(Person {
            scoped: scoped.unwrap_or_default(),
            address: address.clone(),
            standing: recalled.map_or_else(|| directory.standing(&identity, &services.shared.store), Ok)?,
            knows_route: route.as_ref().is_some_and(|route| directory.has_route(&identity, route)),
            is_presumed_stranger: recalled.is_some_and(|standing| !standing.state.is_settled()),
        })
    };
    facts.sender = person(&arrival.envelope.sender)?;
    let Some((checks, settings)) = facts.checks.as_ref().zip(services.settings.auth.as_ref()) else { return Ok(()) };
    let (envelope, evidence) = (checks.relayed.as_ref().unwrap_or(&arrival.envelope), &checks.evidence);
    // These lookups get their own time, or a forger would use it up with slow DNS of their own.
    let dns = services.lookups();
    let fails_spf = |author: &Address| {
        let session = spf::Session::of(&envelope.client, author, &envelope.mta).filter(|_| evidence.sealed.is_none());
        session.is_some_and(|session| session.check_sender(dns).result.is_failure())
    };
    let is_checked = settings.check_author && evidence.forwarder.is_none();
    for (address, backing) in &evidence.authors {
        let is_sender = address.identity() == envelope.sender.identity();
        if !is_sender && (is_checked || *backing > Backing::None) {
            let person = person(address)?;
            let is_disowned =
                is_checked && person.is_accepted_by_any() && *backing < Backing::Recovered && fails_spf(address);
            facts.authors.push(Author { person, backing: *backing, is_disowned });
        }
    }
    Ok(())
}

/// For when all the facts are in.
pub fn look_up_before_refusing(services: &Services, facts: &mut Facts) -> Result<()> {
    let is_refused = || {
        let decision = decide(facts, &services.settings).decision;
        !decision.is_scoped && !matches!(decision.verdict, Verdict::Accept | Verdict::Hold)
    };
    if facts.has_presumed_stranger() && is_refused() { look_up(services, facts) } else { Ok(()) }
}

/// Asks the database about everyone, whatever memory says.
pub fn look_up(services: &Services, facts: &mut Facts) -> Result<()> {
    let (db, route) = (&mut services.shared.store.connect()?, facts.route().map(String::from));
    for person in [&mut facts.sender].into_iter().chain(facts.authors.iter_mut().map(|author| &mut author.person)) {
        let identity = person.address.identity();
        person.standing = services.shared.directory.look_up(&identity, db)?;
        person.is_presumed_stranger = false;
        if let Some(route) = route.as_ref().filter(|_| person.is_accepted()) {
            person.knows_route = routes::age(db, &identity, route)?.is_some();
        }
    }
    Ok(())
}
