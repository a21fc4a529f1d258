//! Where a domain's aggregate reports may be sent (RFC 9990).

use crate::auth::dmarc::record::{Record, mailboxes};
use crate::auth::dmarc::walk::{Walk, Walks, are_related};
use crate::dns::{self, Kind, Lookups, Unavailable, name};
use crate::mail::spelling;

/// What became of one address in `rua`.
#[derive(Debug, PartialEq, Eq)]
pub enum Target {
    /// The address itself, or those that its host wants used in its place.
    Allowed(Vec<String>),
    /// It is in another organization, which has not agreed to take this domain's reports.
    Refused,
    DnsTrouble,
}

/// The addresses in a comma list, with or without `mailto:`. Other schemes and size limits are dropped.
pub fn parse(rua: &str) -> Vec<String> {
    mailboxes(rua.split(','))
}

/// Without this check, any domain could point our reports at a stranger.
pub fn verify(dns: Lookups, policy_domain: &str, address: &str) -> Target {
    let (Some(domain), Some(host)) = (name::domain(policy_domain), name::domain(spelling::split(address).1)) else {
        return Target::Refused;
    };
    match is_internal(dns, &domain, &host) {
        Ok(true) => Target::Allowed(vec![address.into()]),
        Ok(false) => consent(dns, &domain, &host, address),
        Err(Unavailable) => Target::DnsTrouble,
    }
}

fn is_internal(dns: Lookups, domain: &str, host: &str) -> Result<bool, Unavailable> {
    let needs_walks = domain != host && are_related(domain, host);
    let walks = [domain, host].into_iter().filter(|_| needs_walks).map(|start| Walk::new(dns, start));
    Walks(walks.collect()).share_organization(domain, host)
}

fn consent(dns: Lookups, domain: &str, host: &str, address: &str) -> Target {
    let Ok(texts) = dns.records(&format!("{domain}._report._dmarc.{host}"), Kind::Txt) else {
        return Target::DnsTrouble;
    };
    let records: Vec<_> = texts.iter().filter_map(dns::Record::text).filter_map(Record::parse).collect();
    let replacements = mailboxes(records.iter().flat_map(|record| &record.rua).map(String::as_str));
    if records.is_empty() || replacements.iter().any(|other| spelling::split(other).1 != host) {
        return Target::Refused;
    }
    Target::Allowed(if replacements.is_empty() { vec![address.into()] } else { replacements })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dns::testing::Zone;

    #[test]
    fn keeps_plain_addresses_only() {
        let rua = "MAILTO:a@X.test!10m, a@x.test,https://x.test/@y.test,mailto:b%2Bc@x.test?subject=d,mailto:,\
                   mailto:e%0D%0Af@x.test,mailto:g%25y.test@x.test,mailto:root@localhost,h@[192.0.2.1],z:;";
        assert_eq!(parse(rua), ["a@x.test", "b+c@x.test"]);
    }

    #[test]
    fn other_organizations_must_consent() {
        let zone = Zone::with_texts(&[
            ("_dmarc.a.test", "v=DMARC1; p=none"),
            ("_dmarc.tenant.a.test", "v=DMARC1; p=none; psd=n"),
            ("a.test._report._dmarc.yes.test", "v=DMARC1"),
            ("a.test._report._dmarc.junk.test", "v=spf1 -all"),
            ("a.test._report._dmarc.moved.test", "v=DMARC1; rua=mailto:new@moved.test"),
            ("a.test._report._dmarc.away.test", "v=DMARC1; rua=mailto:r@away.test,mailto:r@victim.test"),
        ])
        .broken_at("broken.test");
        let allowed = |address: &str| Target::Allowed(vec![address.into()]);
        for (address, expected) in [
            ("r@a.test", allowed("r@a.test")),
            ("r@reports.a.test", allowed("r@reports.a.test")),
            ("r@yes.test", allowed("r@yes.test")),
            ("r@moved.test", allowed("new@moved.test")),
            ("r@tenant.a.test", Target::Refused),
            ("r@no.test", Target::Refused),
            ("r@junk.test", Target::Refused),
            ("r@away.test", Target::Refused),
            ("r@broken.test", Target::DnsTrouble),
        ] {
            assert_eq!(verify(zone.lookups(), "A.test", address), expected, "{address}");
        }
    }
}
