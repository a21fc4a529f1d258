//! What we know about a message: all that the decision may rest on. Gathering it changes nothing.

use super::checks::{self, Checks};
use super::people::{self, Author, Person};
use super::spool::Spool;
use super::{Arrival, Purpose, removal};
use crate::auth::{Backing, Class, Evidence, Sanction};
use crate::base::error::{Error, Result};
use crate::config::challenge::Treatment;
use crate::config::profile::Profile;
use crate::confirm::{Response, answers, recipient_key};
use crate::delivery::stamp;
use crate::judge::Services;
use crate::mail::{Address, domain};
use crate::milter::Excess;
use crate::review::{Obstacle, Order};

/// A fact that decides by itself. No others are gathered then.
#[derive(Debug)]
pub enum Conclusive {
    OverLimit(Excess),
    OwnMail,
    UserBlocked,
    Trouble(Error),
}

/// What a recipient is to the challenge process.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    /// With the protected address that it stands for.
    Protected(String),
    /// Takes replies to challenges, or owners' actions. For other mail it is unprotected.
    Ours,
    Unprotected,
}

impl Role {
    pub fn protected(&self) -> Option<&str> {
        if let Role::Protected(address) = self { Some(address) } else { None }
    }
}

/// What one recipient's profile makes of a stranger's message.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub automatic_mail: Treatment,
    /// Under `pass_replies`: it answers mail that this recipient sent.
    pub is_answered: bool,
}

impl Terms {
    pub fn of(profile: &Profile) -> Terms {
        Terms { automatic_mail: profile.automatic_mail, is_answered: false }
    }
}

#[derive(Debug, Default)]
pub struct Facts {
    pub conclusive: Option<Conclusive>,
    /// One for each recipient in the envelope.
    pub roles: Vec<Role>,
    /// Whether the MTA is sure to take off the recipients that are ours to decide about, if we ask it to.
    pub is_removal_sure: bool,
    /// The same for any choice of recipients.
    pub can_remove_any: bool,
    /// One for each recipient, or none when no stranger sent the message.
    pub terms: Vec<Terms>,
    /// Whether every address could be stored, and given to the relay again.
    pub addresses_usable: bool,
    /// Left empty for mail that is no concern of the challenge process.
    pub sender: Person,
    pub authors: Vec<Author>,
    /// Whether a challenge could reach the domain of the person whom it would be for.
    pub has_valid_domain: bool,
    pub is_logged_in: bool,
    pub is_in_pass_networks: bool,
    /// One of the `list_managers` sent it, from this host or a trusted one.
    pub is_list_mail: bool,
    pub is_marked_as_spam: bool,
    pub response: Response,
    /// For mail to the review address with a token: what an owner asks for, or why that cannot be done.
    pub order: Option<Result<Order, Obstacle>>,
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
        let settings = &services.settings.challenge;
        let review = services.review.as_ref();
        let order = review.map(|review| review.order_in(envelope, headers)).transpose()?.flatten();
        let role = |recipient| {
            Ok(match confirm.recipients.protected_as(recipient)? {
                _ if order.is_some() && review.is_some_and(|review| review.is_address(recipient)) => Role::Ours,
                Some(address) => Role::Protected(address),
                None if confirm.is_remail_sender(recipient) => Role::Ours,
                None => Role::Unprotected,
            })
        };
        let roles = envelope.recipients.iter().map(role).collect::<Result<Vec<_>>>()?;
        let is_relay = |client| services.settings.auth.as_ref().is_some_and(|auth| auth.is_relay(client));
        let is_passed =
            |client| settings.pass_networks.iter().any(|network| network.contains(client)) && !is_relay(client);
        let is_trusted = |client: std::net::IpAddr| {
            services
                .settings
                .auth
                .as_ref()
                .map_or(client.is_loopback(), |auth| auth.trusts(client) && !is_relay(client))
        };
        let mut facts = Facts {
            is_removal_sure: removal::is_sure(arrival, &roles),
            can_remove_any: removal::is_sure_of_any(arrival),
            roles,
            order,
            addresses_usable: envelope.sender.is_usable() && envelope.recipients.iter().all(Address::is_usable),
            is_logged_in: envelope.login.is_some(),
            is_in_pass_networks: envelope.client.address.is_some_and(is_passed),
            is_list_mail: !services.settings.list_managers.is_empty()
                && envelope.client.address.is_none_or(is_trusted)
                && services.shared.directory.recipients().is_list_managers(&recipient_key(envelope.sender.as_str())),
            false_results: checks::false_results(services, envelope, headers),
            ..Facts::default()
        };
        if facts.order.is_none() && facts.roles.iter().any(|role| *role != Role::Unprotected) {
            facts.response = confirm.response(envelope, headers)?;
        }
        // `explain` may be given no client, and would then report on checks that real mail never gets.
        if purpose != Purpose::Explain || envelope.client.address.is_some() {
            // Even a known sender's mail may turn out to be forged.
            let may_be_held = purpose != Purpose::DryRun && facts.any_protected();
            facts.checks = Checks::run(services, arrival, may_be_held, &facts)?;
        }
        if facts.any_protected() || !matches!(facts.response, Response::None) {
            people::gather(services, arrival, &mut facts, purpose)?;
            facts.note_what_stops_a_challenge(services, arrival)?;
            people::look_up_before_refusing(services, &mut facts)?;
        }
        Ok(facts)
    }

    /// Most mail passes on its sender's standing, and is spared this.
    pub(super) fn note_what_stops_a_challenge(&mut self, services: &Services, arrival: &mut Arrival) -> Result<()> {
        let disowned_author = self.authors.iter().find(|author| author.is_disowned);
        let is_doubted = disowned_author.is_some() || self.class() == Some(Class::Forged);
        if self.sender.standing.state.is_settled() && !is_doubted && self.response.challenged().is_none() {
            return Ok(());
        }
        let asked = &disowned_author.or(self.proved_author()).map_or(&self.sender, |author| &author.person).address;
        let (headers, spam_header) = (&arrival.headers, &services.settings.challenge.spam_header);
        (self.automatic, self.has_valid_domain, self.is_marked_as_spam) = (
            services.confirm.automatic_sign(&arrival.envelope, headers, asked, &self.response)?,
            domain::is_valid(asked.domain()),
            spam_header.as_ref().is_some_and(|header| header.marks(headers)),
        );
        self.note_terms(services, arrival)
    }

    fn note_terms(&mut self, services: &Services, arrival: &mut Arrival) -> Result<()> {
        let (confirm, mut ids, mut terms) = (&services.confirm, None, Vec::new());
        for role in &self.roles {
            let Role::Protected(user) = role else {
                terms.push(Terms::of(services.settings.profiles.site()));
                continue;
            };
            let (profile, mut is_answered) = (confirm.profile(user), false);
            if profile.pass_replies && !self.sender.is_refused_or_known_at(terms.len()) {
                if ids.is_none() {
                    ids = Some(self.ids_referred_to(services, arrival)?);
                }
                let (sender, author) =
                    (&self.sender.address, self.proved_author().map(|author| &author.person.address));
                let domains = [sender].into_iter().chain(author).filter(|it| it.is_null() || !it.domain().is_empty());
                let domains: Vec<_> = domains.map(Address::domain).collect();
                is_answered = confirm.has_written(user, ids.as_deref().unwrap_or_default(), &domains)?;
            }
            terms.push(Terms { is_answered, ..Terms::of(profile) });
        }
        self.terms = terms;
        Ok(())
    }

    fn ids_referred_to(&self, services: &Services, arrival: &mut Arrival) -> Result<Vec<String>> {
        let is_bounce = arrival.envelope.sender.is_null();
        if is_bounce {
            arrival.keep_body(&self.false_results, &services.settings.limits)?;
        }
        let body = arrival.spool().and_then(Spool::body).filter(|_| is_bounce);
        Ok(answers::ids_referred_to(&arrival.headers, body.unwrap_or_default()))
    }

    pub fn proved_author_place(&self) -> Option<usize> {
        self.authors.iter().position(|author| author.backing == Backing::Proved)
    }

    pub fn proved_author(&self) -> Option<&Author> {
        self.proved_author_place().map(|place| &self.authors[place])
    }

    /// The author at this place in `authors`, or else the envelope sender.
    pub fn person(&self, author: Option<usize>) -> &Person {
        author.map_or(&self.sender, |place| &self.authors[place].person)
    }

    pub(super) fn has_presumed_stranger(&self) -> bool {
        self.sender.is_presumed_stranger || self.authors.iter().any(|author| author.person.is_presumed_stranger)
    }

    /// The protected addresses that the message is for.
    pub fn protected(&self) -> impl Iterator<Item = &str> {
        self.roles.iter().filter_map(Role::protected)
    }

    pub fn any_protected(&self) -> bool {
        self.protected().next().is_some()
    }

    pub fn evidence(&self) -> Option<&Evidence> {
        self.checks.as_ref().map(|checks| &checks.evidence)
    }

    pub fn class(&self) -> Option<Class> {
        self.evidence().map(|evidence| evidence.class)
    }

    pub fn route(&self) -> Option<&str> {
        self.evidence()?.route.as_deref()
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
