//! The record of a message that was checked.

use super::entry::{Entry, Relations, Role, Signature};
use super::hooks::Values;
use super::{Fate, Reputation};
use crate::auth::dmarc::{self, Policy};
use crate::auth::spf::Identity;
use crate::auth::{Results, Sanction, Status};
use crate::config::ledger::Variable::*;
use crate::mail::Headers;

pub fn entry(message: Values, headers: &Headers, results: &Results, reputation: &Reputation, fate: Fate) -> Entry {
    let dmarc = results.dmarc.first();
    let word = |result: Option<Status>| match result {
        Some(Status::Pass) => Status::Pass,
        None | Some(Status::None) => Status::None,
        Some(_) => Status::Fail,
    };
    let (disposition, reason) =
        dmarc.map_or((Policy::None, "none"), |dmarc| disposition(dmarc, results, reputation, fate));
    let message = message
        .with(MessageStatus, fate.status)
        .with(DmarcDkim, word(dmarc.map(|dmarc| dmarc.dkim)))
        .with(DmarcSpf, word(dmarc.map(|dmarc| dmarc.spf)))
        .with(DmarcDispo, disposition)
        .with(DmarcReason, reason)
        .with(ReceivedCount, headers.all("Received").count())
        .with(SignaturesCount, results.signature_count);
    Entry::incoming(message, relations(results, reputation))
}

/// What was done under the author's policy, and why that is not what it asks.
fn disposition(
    dmarc: &dmarc::Outcome,
    results: &Results,
    reputation: &Reputation,
    fate: Fate,
) -> (Policy, &'static str) {
    let done = if dmarc.demand() == Policy::None { Policy::None } else { fate.as_forgery };
    let is_testing = dmarc.published.as_ref().is_some_and(|published| published.record.testing);
    let reason = match done {
        Policy::None if reputation.is_rescued && dmarc.demand() != Policy::None => "trusted_forwarder",
        Policy::None if results.signatures.iter().any(|signature| signature.recovered.is_some()) => "mailing_list",
        Policy::None if dmarc.is_undecided() => "other",
        _ if reputation.sanction == Some(Sanction::NoSuchAuthor) => "none",
        _ if done != dmarc.demand() => "local_policy",
        _ if is_testing && matches!(dmarc.result, Status::Fail | Status::TempError) => "policy_test_mode",
        _ => "none",
    };
    (done, reason)
}

/// Of several From domains, the one that did worst counts as the author.
fn relations(results: &Results, reputation: &Reputation) -> Relations {
    let mut relations = Relations::default();
    if let Some(dmarc) = results.dmarc.first() {
        let organization = dmarc.organization.as_deref().unwrap_or_default();
        for (domain, role, is_missing) in [
            (&*dmarc.author, Role::Author, dmarc.author_is_missing),
            (organization, Role::Organization, dmarc.organization_is_missing),
        ] {
            if let Some(relation) = relations.add(domain, role) {
                relation.roles.extend([Role::Aligned].into_iter().chain(is_missing.then_some(Role::Missing)));
            }
        }
        if let Some(published) = &dmarc.published
            && let Some(relation) = relations.add(&published.domain, Role::Dmarc)
        {
            relation.record = Some(published.record.clone());
        }
        for domain in &dmarc.aligned {
            relations.add(domain, Role::Aligned);
        }
    }
    // The sender's result comes last, and stands where one name is both.
    for spf in results.helo_spf.iter().chain(&results.spf) {
        let role = if spf.identity == Identity::Helo { Role::SpfHelo } else { Role::Spf };
        if let Some(relation) = relations.add(&spf.domain, role) {
            relation.spf = Some(spf.result);
        }
    }
    for signature in &results.signatures {
        if let Some(relation) = relations.add(&signature.domain, Role::Dkim) {
            let (selector, is_recovered) = (signature.selector.clone(), signature.recovered.is_some());
            relation.signatures.push(Signature {
                selector,
                result: signature.result,
                order: signature.order,
                is_recovered,
            });
        }
    }
    for domain in &reputation.listed_domains {
        relations.add(domain, Role::Dnswl);
    }
    relations
}
