//! What speaks against challenging a sender: signs of automatic mail, a spam filter's mark, and each recipient's terms.

use super::arrival::Arrival;
use super::facts::{Facts, FromField, Role, Terms};
use super::spool::Spool;
use crate::auth::Class;
use crate::base::error::Result;
use crate::confirm::answers;
use crate::judge::Services;
use crate::mail::{Address, domain};

/// Most mail passes on its sender's standing, and is spared this work.
pub fn note(services: &Services, arrival: &mut Arrival, facts: &mut Facts) -> Result<()> {
    let disowned_author = facts
        .each_author()
        .find(|(_, author)| author.is_disowned && author.person.is_accepted_by_any())
        .map(|(who, _)| who);
    let is_doubted =
        disowned_author.is_some() || facts.class() == Some(Class::Forged) || facts.from_field != FromField::OneAuthor;
    if facts.sender.standing.state.is_settled() && !is_doubted && !facts.response.is_reply_to_us() {
        return Ok(());
    }
    let asked = &facts.person(disowned_author.unwrap_or(facts.author_or_sender())).address;
    let automatic = services.confirm.automatic_sign(&arrival.envelope, &arrival.headers, asked, &facts.response)?;
    facts.has_valid_domain = domain::is_valid(asked.domain());
    facts.automatic = automatic;
    facts.is_marked_as_spam = is_marked_as_spam(services, arrival);
    facts.terms = terms(services, arrival, facts)?;
    Ok(())
}

pub fn is_marked_as_spam(services: &Services, arrival: &Arrival) -> bool {
    services.settings.challenge.spam_header.as_ref().is_some_and(|header| header.mark_in(&arrival.headers).is_some())
}

fn terms(services: &Services, arrival: &mut Arrival, facts: &Facts) -> Result<Vec<Terms>> {
    let mut ids = None;
    let mut terms = Vec::new();
    for (place, role) in facts.roles.iter().enumerate() {
        let Role::Protected(user) = role else {
            terms.push(Terms::of(services.settings.profiles.site()));
            continue;
        };
        let profile = services.confirm.profile(user);
        let mut is_answered = false;
        if profile.pass_replies && !facts.sender.is_refused_or_known_at(place) {
            if ids.is_none() {
                ids = Some(ids_referred_to(services, arrival, facts)?);
            }
            is_answered = services.confirm.has_written(user, ids.as_deref().unwrap_or_default(), &domains(facts))?;
        }
        terms.push(Terms { is_answered, ..Terms::of(profile) });
    }
    Ok(terms)
}

/// Those of the sender and of a proved author. The null sender's is empty.
fn domains(facts: &Facts) -> Vec<&str> {
    let author = facts.proved_author().map(|who| &facts.person(who).address);
    let addresses = [&facts.sender.address].into_iter().chain(author);
    addresses.filter(|address| address.is_null() || !address.domain().is_empty()).map(Address::domain).collect()
}

fn ids_referred_to(services: &Services, arrival: &mut Arrival, facts: &Facts) -> Result<Vec<String>> {
    let is_bounce = arrival.envelope.sender.is_null();
    if is_bounce {
        arrival.keep_body(&facts.false_results, &services.settings.limits)?;
    }
    let body = arrival.spool().and_then(Spool::body).filter(|_| is_bounce);
    Ok(answers::ids_referred_to(&arrival.headers, body.unwrap_or_default()))
}
