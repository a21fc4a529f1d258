//! Which recipients are protected.
//!
//! Each spelling of a recipient is judged alone, and any protected one protects. A spelling stands for a mailbox,
//! which has an address in each of the `local_domains`, and in both forms of an international domain.

use std::sync::Arc;

use super::recipient_rules::key;
use super::{Directory, QueryHandler};
use crate::base::error::Result;
use crate::config::Settings;
use crate::config::challenge::Handler;
use crate::config::profile::Profiles;
use crate::mail::{Address, domain, spelling};
use crate::store::recipients::{Action, Entry};

pub struct Recipients {
    /// None stands for the internal handler.
    handlers: Vec<Option<QueryHandler>>,
    directory: Arc<Directory>,
    delimiters: String,
    local_domains: Vec<String>,
}

/// The entry that decides about a recipient.
pub struct Rule {
    pub entry: Arc<Entry>,
    /// The address that it answered for, folded.
    pub address: String,
}

impl Rule {
    pub fn protects(&self) -> bool {
        self.entry.action == Action::Challenge
    }

    fn exempts_by_pattern(&self) -> bool {
        self.entry.is_pattern && !self.protects()
    }
}

impl Recipients {
    pub fn new(settings: &Settings, directory: Arc<Directory>) -> Result<Recipients> {
        let handler = |handler: &Handler| match handler {
            Handler::Internal => Ok(None),
            Handler::Query(query) => QueryHandler::new(query, settings.limits.pattern_size).map(Some),
        };
        Ok(Recipients {
            handlers: settings.challenge.handlers.iter().map(handler).collect::<Result<_>>()?,
            directory,
            delimiters: settings.challenge.recipient_delimiter.clone(),
            local_domains: settings.challenge.local_domains.clone(),
        })
    }

    pub fn has_query_handler(&self) -> bool {
        self.handlers.iter().any(Option::is_some)
    }

    /// Asks each query handler once.
    pub fn try_out(&self) -> Result<()> {
        self.handlers.iter().flatten().try_for_each(QueryHandler::try_out)
    }

    pub fn rule(&self, recipient: &Address) -> Result<Option<Rule>> {
        let mut exemption = None;
        for spelling in recipient.spellings() {
            match self.rule_for_spelling(&spelling)? {
                Some(rule) if rule.protects() => return Ok(Some(rule)),
                rule => exemption = exemption.or(rule),
            }
        }
        Ok(exemption)
    }

    /// The protected address that mail for this recipient reaches, if it reaches one.
    pub fn protected_as(&self, recipient: &Address) -> Result<Option<String>> {
        let in_given_case =
            |rule: Rule| if rule.address == recipient.folded() { recipient.as_str().into() } else { rule.address };
        Ok(self.rule(recipient)?.filter(Rule::protects).map(in_given_case))
    }

    pub fn is_protected(&self, recipient: &Address) -> Result<bool> {
        Ok(self.rule(recipient)?.is_some_and(|rule| rule.protects()))
    }

    /// The addresses under which a mailbox may have owners, rules or a profile, with its own first. An extension
    /// counts as the address without it, unless someone has made it a recipient of its own.
    pub fn names(&self, mailbox: &str) -> Vec<String> {
        let mailbox = key(mailbox);
        let (local, domain) = spelling::split(&mailbox);
        let domains = self.domains_like(domain);
        let in_each_domain = |local| domains.iter().map(move |domain| at(local, domain));
        let mut names: Vec<_> =
            [mailbox.clone()].into_iter().chain(in_each_domain(local).filter(|it| *it != mailbox)).collect();
        if let Some((name, _)) = self.split_extension(local) {
            let (rules, owners) = (self.directory.recipients(), self.directory.owners());
            if !names.iter().any(|whole| rules.exact(whole).is_some() || owners.has_exact(whole)) {
                names.extend(in_each_domain(name));
            }
        }
        names
    }

    pub fn profile_place(&self, profiles: &Profiles, mailbox: &str) -> usize {
        profiles.place_of(|| self.names(mailbox))
    }

    fn rule_for_spelling(&self, spelling: &str) -> Result<Option<Rule>> {
        let (local, domain) = spelling::split(spelling);
        let domains = self.domains_like(domain);
        let whole = self.rule_for_mailbox(local, &domains)?;
        let Some((name, extension)) = self.split_extension(local) else { return Ok(whole) };
        // Anyone can end an extension in `-request`. So a pattern that exempts must be about extensions, and shows
        // that by no longer matching once the delimiter is a letter.
        let is_answered = match &whole {
            Some(rule) if rule.exempts_by_pattern() => {
                let without_delimiter = self.rule_for_mailbox(&format!("{name}x{extension}"), &domains)?;
                !without_delimiter.is_some_and(|rule| rule.exempts_by_pattern())
            }
            whole => whole.is_some(),
        };
        Ok(if is_answered { whole } else { self.rule_for_mailbox(name, &domains)?.or(whole) })
    }

    /// Splits where Postfix does, which leaves a list's `owner-wg` and `wg-request` whole.
    fn split_extension<'a>(&self, local: &'a str) -> Option<(&'a str, &'a str)> {
        let local = local.strip_prefix('"').and_then(|open| open.strip_suffix('"')).unwrap_or(local);
        let (name, extension) = local.split_once(|c| self.delimiters.contains(c))?;
        let is_list_address =
            local[name.len()..].starts_with('-') && (local.starts_with("owner-") || local.ends_with("-request"));
        (!name.is_empty() && !is_list_address).then_some((name, extension))
    }

    /// The domains that have the same mailboxes as this one, in both forms. Those that other hosts can reach come
    /// first, since a challenge is From the first that a rule answers for.
    fn domains_like(&self, domain: &str) -> Vec<String> {
        let mut domains = vec![domain::canonical(domain).unwrap_or(domain.into()).into_owned()];
        // An MTA delivers `wg` and `wg@[192.0.2.1]`, with its own address, to a local mailbox.
        let is_local = domain.is_empty() || domain.starts_with('[') || self.local_domains.contains(&domains[0]);
        if is_local && !self.local_domains.is_empty() {
            let given = domains[0].clone();
            domains.extend(self.local_domains.iter().filter(|other| **other != given).cloned());
            domains.sort_by_cached_key(|domain| !domain::is_valid(domain));
        }
        let in_unicode: Vec<_> = domains.iter().filter_map(|domain| domain::in_unicode(domain)).collect();
        domains.extend(in_unicode);
        domains
    }

    /// In each handler an exact entry beats a pattern. Otherwise `ignore` beats `challenge`.
    fn rule_for_mailbox(&self, local: &str, domains: &[String]) -> Result<Option<Rule>> {
        let (addresses, mut protection) = (domains.iter().map(|domain| at(local, domain)).collect::<Vec<_>>(), None);
        for handler in &self.handlers {
            let rule = match handler {
                None => {
                    let rules = self.directory.recipients();
                    strongest(&addresses, [&|address| Ok(rules.exact(address)), &|address| Ok(rules.pattern(address))])?
                }
                Some(query) => {
                    strongest(&addresses, [&|address| query.exact(address), &|address| query.pattern(address)])?
                }
            };
            match rule {
                Some(rule) if !rule.protects() => return Ok(Some(rule)),
                rule => protection = protection.or(rule),
            }
        }
        Ok(protection)
    }
}

fn at(local: &str, domain: &str) -> String {
    if domain.is_empty() { local.to_owned() } else { [local, "@", domain].concat() }
}

type Ask<'a> = &'a dyn Fn(&str) -> Result<Option<Arc<Entry>>>;

/// The strongest answer for any of the addresses, from the first kind of entry that has one.
fn strongest(addresses: &[String], kinds: [Ask; 2]) -> Result<Option<Rule>> {
    for ask in kinds {
        let mut found = None::<Rule>;
        for address in addresses {
            let is_stronger = |entry: &Arc<Entry>| found.as_ref().is_none_or(|rule| entry.action > rule.entry.action);
            if let Some(entry) = ask(address)?.filter(is_stronger) {
                found = Some(Rule { entry, address: address.clone() });
            }
        }
        if found.is_some() {
            return Ok(found);
        }
    }
    Ok(None)
}
