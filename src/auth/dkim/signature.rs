//! The `DKIM-Signature` field (RFC 6376, sections 3.5 and 6.1.1).

use super::body::{BodyForm, Canonical};
use super::tags::{Tags, words};
use super::{Outcome, Problem};
use crate::base::named::{Named, named};
use crate::dns::name;
use crate::mail::Field;

const MOST_SIGNED_FIELDS: usize = 256;
/// Seconds by which the signer's clock may be behind ours.
const CLOCK_SKEW: u64 = 300;

named! {
    pub enum Algorithm {
        Rsa = "rsa-sha256",
        Ed25519 = "ed25519-sha256",
    }
}

pub struct Signature {
    pub domain: String,
    pub selector: String,
    pub fingerprint: String,
    pub algorithm: Algorithm,
    /// Whether `i=` names a domain below `d=`.
    pub for_subdomain: bool,
    pub header_form: Canonical,
    pub signed_names: String,
    pub body_form: BodyForm,
    pub body_digest: [u8; 32],
    pub value: Vec<u8>,
    pub raw_field: Vec<u8>,
    /// The field's name, and its value with `b=` emptied, as the signer hashed them.
    pub blank_field: (Vec<u8>, Vec<u8>),
}

/// Names the key that made a signature.
#[derive(Clone, PartialEq, Eq)]
pub struct Signer {
    pub domain: String,
    pub selector: String,
    pub algorithm: Algorithm,
}

impl Signer {
    pub fn parse(tags: &Tags) -> Result<Signer, Problem> {
        require(tags.lists("a", &["rsa-sha1"]) != Some(true), "rsa-sha1 is no longer safe")?;
        Ok(Signer {
            domain: tags.get("d").and_then(name::domain).ok_or(Problem::permanent("d= is no domain"))?,
            selector: tags.get("s").and_then(name::domain).ok_or(Problem::permanent("s= is no selector"))?,
            algorithm: tags.get("a").and_then(Algorithm::from_name).ok_or(Problem::permanent("a= is unknown"))?,
        })
    }
}

impl Signature {
    pub fn parse(field: Field, now: i64) -> Result<Signature, Problem> {
        let tags = Tags::parse(field.value).ok_or(Problem::permanent("the signature is malformed"))?;
        require(tags.get("v") == Some("1"), "the version is not 1")?;
        let mut signature = Signature::from_tags(field, &tags, now)?;
        if let Some(agent) = tags.quoted_printable("i") {
            let host = String::from_utf8_lossy(&agent).rsplit_once('@').and_then(|(_, host)| name::domain(host));
            let host = host.filter(|host| name::is_within(host, &signature.domain));
            signature.for_subdomain = host.ok_or(Problem::permanent("i= is outside d="))? != signature.domain;
        }
        Ok(signature)
    }

    /// Leaves out `v=` and `i=`, the tags in which an `ARC-Message-Signature` differs (RFC 8617, section 4.1.2).
    pub fn from_tags(field: Field, tags: &Tags, now: i64) -> Result<Signature, Problem> {
        require(tags.lists("q", &["dns/txt"]) != Some(false), "the key is not in DNS")?;
        let Signer { domain, selector, algorithm } = Signer::parse(tags)?;
        require(tags.lists("h", &["from"]) == Some(true), "From is not signed")?;
        let signed_names = tags.get("h").unwrap_or_default();
        require(words(signed_names).count() <= MOST_SIGNED_FIELDS, "too many fields are signed")?;

        let (signed_at, expiry) = (number(tags, "t")?, number(tags, "x")?.unwrap_or(u64::MAX));
        require(signed_at.is_none_or(|signed_at| signed_at <= expiry), "x= comes before t=")?;
        require(expiry.saturating_add(CLOCK_SKEW) >= now.unsigned_abs(), "the signature has expired")?;

        let (header_form, canonical) = forms(tags).ok_or(Problem::permanent("c= is unknown"))?;
        let body_digest = tags.base64("bh").and_then(|digest| digest.try_into().ok());
        Ok(Signature {
            domain,
            selector,
            fingerprint: fingerprint(tags),
            algorithm,
            for_subdomain: false,
            header_form,
            signed_names: signed_names.into(),
            body_form: BodyForm { canonical, limit: number(tags, "l")? },
            body_digest: body_digest.ok_or(Problem::permanent("bh= is malformed"))?,
            value: tags.base64("b").ok_or(Problem::permanent("b= is malformed"))?,
            raw_field: field.raw.to_vec(),
            blank_field: (field.name.to_vec(), without_b(field.value)),
        })
    }

    pub fn signer(&self) -> Signer {
        Signer { domain: self.domain.clone(), selector: self.selector.clone(), algorithm: self.algorithm }
    }
}

pub fn require(holds: bool, reason: &'static str) -> Result<(), Problem> {
    if holds { Ok(()) } else { Err(Problem::permanent(reason)) }
}

/// As much as can be said about a field that does not parse.
pub fn describe(value: &[u8], Problem(result, reason): Problem) -> Outcome {
    let tags = Tags::parse(value);
    let name_in = |tag| tags.as_ref().and_then(|tags| name::domain(tags.get(tag)?)).unwrap_or_default();
    Outcome {
        domain: name_in("d"),
        selector: name_in("s"),
        fingerprint: tags.as_ref().map(fingerprint).unwrap_or_default(),
        result,
        problem: Some(reason),
        order: 0,
        partial: false,
        vouches: false,
        recovered: None,
    }
}

fn fingerprint(tags: &Tags) -> String {
    tags.get("b").unwrap_or_default().chars().filter(char::is_ascii_graphic).take(8).collect()
}

/// Numbers too large to hold are as good as infinite.
pub fn number(tags: &Tags, name: &str) -> Result<Option<u64>, Problem> {
    let Some(digits) = tags.get(name) else { return Ok(None) };
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(Problem::permanent("a number is malformed"));
    }
    Ok(Some(digits.parse().unwrap_or(u64::MAX)))
}

fn forms(tags: &Tags) -> Option<(Canonical, Canonical)> {
    let both = tags.get("c").unwrap_or("simple");
    let (header, body) = both.split_once('/').unwrap_or((both, "simple"));
    Canonical::from_name(header).zip(Canonical::from_name(body))
}

pub fn without_b(value: &[u8]) -> Vec<u8> {
    let tags = value.split(|&byte| byte == b';').map(|tag| match tag.iter().position(|&byte| byte == b'=') {
        Some(equals) if tag[..equals].trim_ascii() == b"b" => &tag[..=equals],
        _ => tag,
    });
    tags.collect::<Vec<_>>().join(&b';')
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::auth::testing::signed;
    use crate::mail::split_message;

    #[test]
    fn the_agent_is_decoded() {
        for (agent, for_subdomain) in [
            ("al=40a.test", Some(false)),
            ("al@b.a.\r\n\ttest", Some(true)),
            ("=FF=4\r\n 0b=2ea.test", Some(true)),
            ("SRS0=x=+1=@a.test", Some(false)),
            ("al@a.test=40evil.test", None),
            ("al=3D40a.test", None),
            ("al=4", None),
        ] {
            let message = signed("a.test", "From: al@a.test\r\n\r\n").replace("s=s;", &format!("s=s; i={agent};"));
            let signature = Signature::parse(split_message(message.as_bytes()).0.iter().next().unwrap(), 0);
            assert_eq!(signature.ok().map(|signature| signature.for_subdomain), for_subdomain, "{agent}");
        }
    }
}
