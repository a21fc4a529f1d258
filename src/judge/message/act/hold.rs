//! Holding a message.

use log::Level;

use super::outcome::{Acted, Held, Outcome};
use super::report;
use crate::auth::{Class, Status, results};
use crate::base::error::Result;
use crate::base::named::Named;
use crate::confirm::held::Affected;
use crate::confirm::held::stored_facts::{Mark, StoredAuthor, StoredFacts};
use crate::confirm::{Hold, Stored};
use crate::judge::Services;
use crate::judge::message::decide::{Decision, Hinge, MessageRuling, Ruling};
use crate::judge::message::gather::{Arrival, Author, Facts, Spool, Who};
use crate::logging::Line;
use crate::mailer::wire;
use crate::reason::{HoldReason, RefusalReason};
use crate::store::holding::NewCopy;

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
    // The message is held whatever becomes of the notice, and a deferral would bring it a second time.
    let owed = owed_a_notice(facts, &ruling);
    let has_notice = services.confirm.notify_of_holding(hold.envelope, hold.headers, &owed).unwrap_or_else(|error| {
        Line::about(&hold.envelope.queue_id)
            .field("notice", "trouble")
            .text("detail", &error.to_string())
            .log(Level::Warn);
        false
    });
    if held.reference.is_some() || has_notice {
        shared.outbox_bell.ring();
    }
    // A `mixed` copy was held only because of the MTA, and can go out by itself now.
    let may_pass_now = hold.copies.iter().any(|copy| copy.reason == HoldReason::Mixed);
    if may_pass_now || shared.backlog.changes() != facts.rule_changes {
        shared.backlog.add(Affected::people(hold.stored_facts.people()));
    }
    Ok(Acted::Done(Outcome { held: Some(held), ..Outcome::of(ruling) }))
}

/// The protected recipients who accept the sender, and for whom the message is held as possibly forged. When SPF
/// verifies the sender, that can only be because of its From field.
fn owed_a_notice<'a>(facts: &'a Facts, ruling: &MessageRuling) -> Vec<&'a str> {
    let is_verified = facts.checks.as_ref().is_some_and(|checks| checks.results.spf_result() == Status::Pass);
    if !is_verified || facts.automatic.is_some() || facts.is_marked_as_spam || facts.sole_author == Some(Who::Sender) {
        return Vec::new();
    }
    let is_owed =
        |(place, _, why): &(usize, Ruling, HoldReason)| why.may_be_forged() && facts.sender.is_accepted_at(*place);
    ruling.holds(facts).into_iter().filter(is_owed).filter_map(|(place, ..)| facts.roles[place].protected()).collect()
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
        stored_facts: facts_to_store(facts),
    }))
}

/// The facts that do not change with the rules. `judge/held.rs` turns them back into `Facts`.
fn facts_to_store(facts: &Facts) -> StoredFacts {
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
    StoredFacts {
        sender: facts.sender.address.identity().into_owned(),
        authors: facts.authors.iter().map(author).collect(),
        sole_author: facts.sole_author.map(|who| facts.person(who).address.identity().into_owned()),
        from_field: facts.from_field,
        route: facts.route().map(String::from),
        forwarder: evidence.and_then(|evidence| evidence.forwarder.clone()),
        list: facts.list.as_ref().map(|list| list.id.clone()),
        marks: marks.into_iter().filter(|(_, applies)| *applies).map(|(mark, _)| mark).collect(),
    }
}
