//! Holding a message.

use super::outcome::{Acted, Held, Outcome};
use super::report;
use crate::auth::{Class, results};
use crate::base::error::Result;
use crate::base::named::Named;
use crate::base::text;
use crate::confirm::held::Affected;
use crate::confirm::held::stored_facts::{Mark, StoredAuthor, StoredFacts};
use crate::confirm::{Hold, Stored};
use crate::judge::Services;
use crate::judge::message::decide::{Decision, Hinge, MessageRuling, Ruling};
use crate::judge::message::gather::{Arrival, Author, Facts, Spool, Who};
use crate::mail::Headers;
use crate::mailer::wire;
use crate::reason::{HoldReason, RefusalReason};
use crate::store::holding::NewCopy;

/// RFC 2919 allows a list's id 255 bytes, and a description may come before it.
const LONGEST_LIST_ID: usize = 1000;

pub fn hold(services: &Services, arrival: &mut Arrival, facts: &Facts, ruling: MessageRuling) -> Result<Acted> {
    let hold = match prepare(services, arrival, facts, &ruling)? {
        Ok(hold) => hold,
        Err(_) if facts.has_presumed_stranger() => return Ok(Acted::FactsAreStale),
        Err(reason) => return Ok(Acted::Done(Outcome::of_refusal(reason))),
    };
    let held = match services.confirm.hold(&hold)? {
        Stored::Held { sender_was, reference } => Held { sender_was, reference },
        Stored::TooManyHeld => return Ok(Acted::Done(Outcome::of_refusal(RefusalReason::TooManyHeld))),
        Stored::SenderHasRule => return Ok(Acted::FactsAreStale),
    };
    let shared = &services.shared;
    if held.reference.is_some() {
        shared.outbox_bell.ring();
    }
    // A `mixed` copy was held only because of the MTA, and can go out by itself now.
    let may_pass_now = hold.copies.iter().any(|copy| copy.reason == HoldReason::Mixed);
    if may_pass_now || shared.backlog.changes() != facts.rule_changes {
        shared.backlog.add(Affected::people(hold.stored_facts.people()));
    }
    Ok(Acted::Done(Outcome { held: Some(held), ..Outcome::of(ruling) }))
}

/// What holding would come to, as far as the limits on held mail go. It changes nothing.
pub fn foresee(services: &Services, arrival: &mut Arrival, facts: &Facts, ruling: MessageRuling) -> Result<Outcome> {
    if !matches!(ruling.leading.decision, Decision::Hold { .. }) {
        return Ok(Outcome::of(ruling));
    }
    let refusal = match prepare(services, arrival, facts, &ruling)? {
        Ok(hold) => services.confirm.is_full(&hold)?.then_some(RefusalReason::TooManyHeld),
        Err(reason) => Some(reason),
    };
    Ok(refusal.map_or(Outcome::of(ruling), Outcome::of_refusal))
}

/// Fetches the body. The inner error is why the message cannot be held.
fn prepare<'a>(
    services: &Services,
    arrival: &'a mut Arrival,
    facts: &'a Facts,
    ruling: &MessageRuling,
) -> Result<Result<Hold<'a>, RefusalReason>> {
    arrival.keep_body(&facts.false_results, &services.settings.limits)?;
    let arrival = &*arrival;
    let content = match arrival.spool().map_or(Err(RefusalReason::Trouble), Spool::content) {
        Ok(content) if wire::hides_final_dot(content) => return Ok(Err(RefusalReason::BareCr)),
        Ok(content) => content,
        Err(reason) => return Ok(Err(reason)),
    };
    let leading = ruling.leading;
    let holds = ruling.holds(facts);
    let Some(leading_place) = holds.iter().position(|(_, ruling, _)| *ruling == leading) else {
        return Ok(Err(RefusalReason::Trouble));
    };
    let copy = |&(place, ruling, reason): &(usize, Ruling, HoldReason)| {
        let recipient = &arrival.envelope.recipients[place];
        let protected = facts.roles[place].protected();
        NewCopy {
            recipient,
            names: services.confirm.recipients.names(protected.unwrap_or(recipient.as_str())),
            is_protected: protected.is_some(),
            sender: &facts.person(ruling.who).address,
            route: ruling.route(facts),
            reason,
        }
    };
    let like_leading = holds.iter().filter(|(_, ruling, _)| *ruling == leading);
    let own_fields =
        facts.results_field().map(|value| format!("{}: {}\r\n", results::FIELD, value.replace('\n', "\r\n")));
    let standing = facts.person(leading.who).standing;
    Ok(Ok(Hold {
        envelope: &arrival.envelope,
        headers: &arrival.headers,
        content,
        own_fields: own_fields.unwrap_or_default(),
        copies: holds.iter().map(copy).collect(),
        leading: leading_place,
        ask: leading.decision.question(),
        protected: like_leading.filter_map(|(place, ..)| facts.roles[*place].protected()).collect(),
        is_verified: leading.who != Who::Sender
            || leading.hinge == Hinge::Route
            || facts.class() == Some(Class::Verified),
        has_seen_rule: standing.state.is_settled() || standing.never_allow,
        evidence: facts.class().map(Named::name),
        summary: report::summary(facts, arrival, holds[leading_place].2, &services.settings),
        stored_facts: facts_to_store(facts, &arrival.headers),
    }))
}

/// The facts that do not change with the rules. `judge/held.rs` turns them back into `Facts`.
fn facts_to_store(facts: &Facts, headers: &Headers) -> StoredFacts {
    let evidence = facts.evidence();
    let marks = [
        (Mark::Disowned, evidence.is_some_and(|evidence| evidence.is_disowned)),
        (Mark::FailsDmarc, evidence.is_some_and(|evidence| evidence.fails_dmarc)),
        (Mark::AwaitsKey, evidence.is_some_and(|evidence| evidence.awaits_key)),
        (Mark::RouteInDoubt, evidence.is_some_and(|evidence| evidence.is_route_in_doubt)),
        (Mark::InPassNetworks, facts.is_in_pass_networks),
        (Mark::Spam, facts.is_marked_as_spam),
        (Mark::Automatic, facts.automatic.is_some()),
    ];
    let author = |author: &Author| StoredAuthor {
        identity: author.person.address.identity().into_owned(),
        backing: author.backing,
        is_disowned: author.is_disowned,
    };
    let list = match headers.all("List-Id").collect::<Vec<_>>()[..] {
        [list] if list.len() <= LONGEST_LIST_ID => Some(text::one_line(&text::decode(list), LONGEST_LIST_ID)),
        _ => None,
    };
    StoredFacts {
        sender: facts.sender.address.identity().into_owned(),
        authors: facts.authors.iter().map(author).collect(),
        from_field: facts.from_field,
        route: facts.route().map(String::from),
        forwarder: evidence.and_then(|evidence| evidence.forwarder.clone()),
        list,
        marks: marks.into_iter().filter(|(_, applies)| *applies).map(|(mark, _)| mark).collect(),
    }
}
