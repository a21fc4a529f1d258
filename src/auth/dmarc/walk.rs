//! The DNS tree walk, which finds organizational domains and policies (RFC 9989, section 4.10).

use super::record::{Policy, Record};
use crate::dns::{self, Kind, Lookups, Unavailable, name};

const MOST_PARENT_LABELS: usize = 7;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Walk {
    pub start: String,
    /// From the longest name to the shortest.
    found: Vec<(String, Record)>,
    /// False when DNS failed before the end.
    is_complete: bool,
}

/// The record that applies to a domain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Published {
    /// Where it was found.
    pub domain: String,
    pub record: Record,
}

impl Walk {
    /// A walk that knows nothing yet.
    pub fn pending(start: &str) -> Walk {
        Walk { start: start.into(), found: Vec::new(), is_complete: false }
    }

    /// `start` is canonical.
    pub fn new(dns: Lookups, start: &str) -> Walk {
        let mut walk = Walk::pending(start);
        let parent_labels = start.matches('.').count().min(MOST_PARENT_LABELS);
        let parents = (1..=parent_labels).rev().map(|count| name::last_labels(start, count));
        for domain in [start].into_iter().chain(parents) {
            let Ok(texts) = dns.records(&format!("_dmarc.{domain}"), Kind::Txt) else { return walk };
            let mut records = texts.iter().filter_map(dns::Record::text).filter_map(Record::parse);
            let (Some(record), None) = (records.next(), records.next()) else { continue };
            let is_last = record.psd.is_some();
            walk.found.push((domain.into(), record));
            if is_last {
                break;
            }
        }
        Walk { is_complete: true, ..walk }
    }

    pub fn organization(&self) -> Result<&str, Unavailable> {
        match self.found.last() {
            _ if !self.is_complete => Err(Unavailable),
            Some((suffix, record)) if record.psd == Some(true) => {
                Ok(name::last_labels(&self.start, suffix.split('.').count() + 1))
            }
            Some((shortest, _)) => Ok(shortest),
            None => Ok(&self.start),
        }
    }

    pub fn has_record_at(&self, domain: &str) -> bool {
        self.found.iter().any(|(other, _)| other == domain)
    }

    /// The start's own record, or else its organization's, or else its public suffix's.
    pub fn published(&self) -> Result<Option<Published>, Unavailable> {
        let at = |wanted: &str| self.found.iter().find(|(domain, _)| domain == wanted);
        let chosen = match at(&self.start) {
            Some(own) => Some(own),
            None => at(self.organization()?).or(self.found.last()),
        };
        let usable = chosen.filter(|(_, record)| record.p.is_some());
        Ok(usable.cloned().map(|(domain, record)| Published { domain, record }))
    }
}

impl Published {
    /// What it asks for mail from `author` that fails, one level milder while the domain is testing.
    pub fn policy(&self, author: &str, author_exists: bool) -> Policy {
        let policy = match author_exists {
            _ if author == self.domain => self.record.for_itself(),
            true => self.record.for_subdomain(),
            false => self.record.for_missing_subdomain(),
        };
        match policy {
            Policy::Reject if self.record.testing => Policy::Quarantine,
            _ if self.record.testing => Policy::None,
            _ => policy,
        }
    }
}

/// Whether two domains have enough in common that walks could give them one organization.
pub fn are_related(one: &str, other: &str) -> bool {
    name::last_labels(one, 2) == name::last_labels(other, 2)
}

/// The walks for one message.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Walks(pub Vec<Walk>);

impl Walks {
    fn organization_of(&self, domain: &str) -> Result<&str, Unavailable> {
        self.0.iter().find(|walk| walk.start == domain).ok_or(Unavailable)?.organization()
    }

    /// Relaxed alignment. Trouble in the DNS of `other` matters only if it lies inside the organization of `domain`.
    pub fn share_organization(&self, domain: &str, other: &str) -> Result<bool, Unavailable> {
        if domain == other || !are_related(domain, other) {
            return Ok(domain == other);
        }
        let organization = self.organization_of(domain)?;
        Ok(name::is_within(other, organization) && self.organization_of(other)? == organization)
    }
}
