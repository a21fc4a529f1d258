//! The ARC fields of a message, sorted into sets (RFC 8617, sections 4.2 and 5.2).

use crate::auth::dkim::tags::Tags;
use crate::dns::name;
use crate::mail::{Field, Headers};

const RESULTS: &str = "ARC-Authentication-Results";
const SIGNATURE: &str = "ARC-Message-Signature";
pub const SEAL: &str = "ARC-Seal";
const NAMES: [&str; 3] = [RESULTS, SIGNATURE, SEAL];
const MOST_SETS: usize = 50;

pub struct Set<'a> {
    pub results: Field<'a>,
    pub signature: Field<'a>,
    pub seal: Field<'a>,
}

impl Set<'_> {
    pub fn recorded(&self) -> &[u8] {
        split_results(self.results.value).map_or(&[], |(_, recorded)| recorded)
    }
}

/// Oldest first, and empty when there is no ARC field.
pub fn read(headers: &Headers) -> Result<Vec<Set<'_>>, &'static str> {
    let mut sets: Vec<[Option<Field>; 3]> = Vec::new();
    for field in headers.iter() {
        let Some(kind) = NAMES.iter().position(|name| field.is(name)) else { continue };
        let instance = instance(field).ok_or("an ARC field is malformed")?;
        if instance > MOST_SETS {
            return Err("the chain is too long");
        }
        sets.resize(sets.len().max(instance), [None; 3]);
        if sets[instance - 1][kind].replace(field).is_some() {
            return Err("an ARC field is repeated");
        }
    }
    let whole =
        |[results, signature, seal]: [_; 3]| Some(Set { results: results?, signature: signature?, seal: seal? });
    sets.into_iter().map(whole).collect::<Option<_>>().ok_or("an ARC field is missing")
}

/// The domain that the newest seal claims, even in a broken chain.
pub fn sealer(headers: &Headers) -> Option<String> {
    let seals = headers.iter().filter(|field| field.is(SEAL)).take(MOST_SETS);
    name::domain(Tags::parse(seals.max_by_key(|seal| instance(*seal))?.value)?.get("d")?)
}

/// From 1 to 99.
fn instance(field: Field) -> Option<usize> {
    let tags = if field.is(RESULTS) { split_results(field.value)?.0 } else { Tags::parse(field.value)? };
    let digits = tags.get("i").filter(|digits| digits.len() <= 2 && digits.bytes().all(|byte| byte.is_ascii_digit()));
    digits?.parse().ok().filter(|&instance| instance > 0)
}

/// The leading `i=` tag, and the results that follow it.
fn split_results(value: &[u8]) -> Option<(Tags<'_>, &[u8])> {
    let end = value.iter().position(|&byte| byte == b';')?;
    Some((Tags::parse(&value[..end])?, value[end + 1..].trim_ascii()))
}
