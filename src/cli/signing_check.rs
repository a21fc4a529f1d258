//! What `postconfirm check` says of signing: whether DNS has each key, and which protected domains have none.

use std::collections::BTreeSet;
use std::time::Instant;

use super::checklist::Checklist;
use crate::auth::dkim::key::Key;
use crate::auth::dkim::{Problem, SigningKey};
use crate::base::error::{Kind, Result};
use crate::config::Settings;
use crate::config::challenge::Handler;
use crate::config::signing::as_domain;
use crate::delivery::signing::load_key;
use crate::dns::{self, Lookups, Record, name};
use crate::mail::Address;
use crate::store::Db;
use crate::store::recipients::{self, Action, Entry};

pub fn keys(settings: &Settings, checklist: &mut Checklist) {
    let resolver = dns::resolver(&settings.dns);
    for entry in &settings.signing_keys {
        let (domain, selector, file) = (&entry.domain, &entry.selector, entry.key_file.display());
        let subject = format!("signing_keys {domain} {selector}");
        let advice = "key_file must name a private RSA or Ed25519 key that this user can read";
        let Some(key) = checklist.test(&subject, load_key(entry), advice) else { continue };
        checklist.warn_if_exposed(&subject, &entry.key_file, &format!(", and with it sign as {domain}"));
        let dns = Lookups { resolver: &*resolver, deadline: Instant::now() + settings.dns.timeout };
        let published = published(&key, dns);
        let advice = match &published {
            Err(error) if error.kind == Kind::Unavailable => "try again, or correct dns.servers".into(),
            _ => format!(
                "publish what this prints: postconfirm signing-key {domain} --existing --selector {selector} --key-file {file}"
            ),
        };
        let subject = format!("DNS {}", key.record_name());
        if checklist.test(&subject, published, &advice).is_some_and(|public| public.is_testing()) {
            checklist.warn(&subject, "with t=y, receivers treat our mail as unsigned", "take t=y out of the record");
        }
    }
}

fn published(key: &SigningKey, dns: Lookups) -> Result<Key> {
    let records = dns.records(&key.record_name(), dns::Kind::Txt).map_err(|_| Kind::Unavailable.error("no answer"))?;
    let public = match records.iter().filter_map(Record::text).collect::<Vec<_>>()[..] {
        [] => Err("there is no record"),
        [record] => Key::parse(record).map_err(|Problem(_, reason)| reason),
        _ => Err("there are several records, and a receiver may take any of them"),
    };
    public
        .and_then(|public| if key.private.pairs_with(&public) { Ok(public) } else { Err("the record has another key") })
        .map_err(|problem| Kind::Config.error(problem))
}

/// Only warns, since a signer beside us may do the job.
pub fn protected_domains(settings: &Settings, db: &mut Db, checklist: &mut Checklist) {
    let handlers = &settings.challenge.handlers;
    let entries = if handlers.iter().any(Handler::is_internal) { recipients::all(db) } else { Ok(Vec::new()) };
    let Some(mut entries) = checklist.test("recipients", entries, "let db.user read the table challenges") else {
        return;
    };
    entries.retain(|entry| entry.action == Action::Challenge);
    let domains: BTreeSet<_> = entries.iter().flat_map(domains_of).collect();
    let mut warn = |problem: &str, domain: &str| {
        let advice = format!(
            "run 'postconfirm signing-key {domain}', publish the record and add the line that it prints, \
             then run 'postconfirm check' and reload"
        );
        checklist.warn("signing", problem, &advice);
    };
    for domain in &domains {
        if !settings.signing_keys.iter().any(|key| name::is_within(domain, &key.domain)) {
            warn(&format!("challenges from {domain} are unsigned, and may be taken for spam"), domain);
        }
    }
    let protects = !entries.is_empty() || !handlers.iter().all(Handler::is_internal);
    if protects && domains.is_empty() && settings.signing_keys.is_empty() {
        warn("challenges are unsigned, and may be taken for spam", "DOMAIN");
    }
}

fn domains_of(entry: &Entry) -> Vec<String> {
    match entry.is_pattern {
        true => literal_domains(&entry.recipient),
        false => as_domain(Address::new(&entry.recipient).domain()).into_iter().collect(),
    }
}

/// The domains that are spelt out between an `@` and the end of a branch. A bare dot is taken to mean a dot.
fn literal_domains(pattern: &str) -> Vec<String> {
    let plain = pattern.replace("[.]", ".").replace("\\.", ".").replace("\\-", "-").replace("\\Z", "$");
    let ending = |branch: &str| as_domain(branch.rsplit_once('@')?.1.trim_end_matches([')', '$'])).ok();
    plain.split('|').filter_map(ending).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_pattern_names_only_the_domains_that_it_spells_out() {
        for (pattern, expected) in [
            (r"^[^@]+@Lists\.a\-b[.]test$", "lists.a-b.test"),
            (r"(wg|rg)-.*@a.test\Z", "a.test"),
            (r"^(x@a\.test|y@b\.test)$", "a.test b.test"),
            (r".*@a\.test\.(org|net)", ""),
            (r".*@.*\.a\.test", ""),
            (r".*@a\.tests?", ""),
            (r"wg-[^@]*", ""),
        ] {
            assert_eq!(super::literal_domains(pattern).join(" "), expected, "{pattern}");
        }
    }
}
