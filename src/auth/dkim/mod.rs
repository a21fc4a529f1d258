//! Verifying and making DKIM signatures (RFC 6376, 8301 and 8463).

pub mod body;
pub(super) mod header;
pub mod key;
mod pem;
mod private_key;
mod sign;
pub mod signature;
pub(super) mod tags;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use super::Status;
use crate::base::clock;
use crate::mail::{Field, Headers};
use body::{BodyHash, BodyHasher};
use key::Key;
pub use private_key::PrivateKey;
pub use sign::SigningKey;
use signature::Signature;

const FIELD: &str = "DKIM-Signature";
/// Fields beyond these are not even read, which bounds the work of ranking them.
const MOST_RANKED: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    /// Canonical, like the selector. Either is empty when the field does not give a usable one.
    pub domain: String,
    pub selector: String,
    /// The start of `b=`, which tells apart signatures of one domain (RFC 6008).
    pub fingerprint: String,
    pub result: Status,
    /// Why it did not pass.
    pub problem: Option<&'static str>,
    /// Its rank from 1, fixed before verification.
    pub order: usize,
    /// The body goes on past what `l=` covers, and anyone can have written the rest.
    pub partial: bool,
    /// It signs From and any Subject, no field that a reader is shown comes twice, and the key is not one for testing.
    pub vouches: bool,
    /// Set when it passes only with a mailing list's changes undone.
    pub recovered: Option<Recovered>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recovered {
    SameAuthor,
    /// It signs another From field, so it says nothing about the one that the message has now.
    OtherAuthor,
}

/// Why a signature does not pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Problem(pub Status, pub &'static str);

impl Problem {
    const fn permanent(reason: &'static str) -> Problem {
        Problem(Status::PermError, reason)
    }
}

/// The signatures of one message, while its body streams past.
pub struct Verification {
    /// In rank order, as are the malformed ones that follow them.
    pub signatures: Vec<Signature>,
    malformed: Vec<Outcome>,
    hashers: Vec<BodyHasher>,
}

/// For a signature that someone else has verified: whether every one of this domain in the header signs all that a
/// reader is shown. Which of them passed is not known.
pub fn all_cover_what_is_shown(headers: &Headers, domain: &str) -> bool {
    all_of_domain(headers, domain, Signature::covers_what_is_shown)
}

/// Whether every signature of this domain signs the field. True when the message has no such field.
pub fn all_cover(headers: &Headers, domain: &str, name: &str) -> bool {
    headers.first(name).is_none() || all_of_domain(headers, domain, |signature, _| signature.times_signed(name) > 0)
}

fn all_of_domain(headers: &Headers, domain: &str, holds: impl Fn(&Signature, &[Field]) -> bool) -> bool {
    let fields: Vec<_> = headers.iter().collect();
    let signatures = fields.iter().filter(|field| field.is(FIELD));
    let parsed = signatures.clone().take(MOST_RANKED).filter_map(|field| Signature::parse(*field, 0).ok());
    signatures.count() <= MOST_RANKED
        && parsed.filter(|signature| signature.domain == domain).all(|signature| holds(&signature, &fields))
}

pub fn count(headers: &Headers) -> usize {
    headers.all(FIELD).count()
}

impl Verification {
    /// Keeps the `most` signatures whose domains rank highest. Among equals, the topmost wins.
    pub fn begin<R: Ord>(headers: &Headers, most: usize, mut rank: impl FnMut(&str) -> R) -> Verification {
        let (mut signatures, mut malformed, now) = (Vec::new(), Vec::new(), clock::now());
        for field in headers.iter().filter(|field| field.is(FIELD)).take(MOST_RANKED) {
            match Signature::parse(field, now) {
                Ok(signature) => signatures.push(signature),
                Err(problem) => malformed.push(signature::describe(field.value, problem)),
            }
        }
        signatures.sort_by_cached_key(|signature| std::cmp::Reverse(rank(&signature.domain)));
        signatures.truncate(most);
        malformed.truncate(most - signatures.len());
        let mut hashers: Vec<BodyHasher> = Vec::new();
        for signature in &signatures {
            if hashers.iter().all(|hasher| hasher.form != signature.body_form) {
                hashers.push(BodyHasher::new(signature.body_form));
            }
        }
        Verification { signatures, malformed, hashers }
    }

    pub fn feed(&mut self, chunk: &[u8]) {
        self.hashers.iter_mut().for_each(|hasher| hasher.feed(chunk));
    }

    /// `keys` has one entry for each of `signatures`, and the outcomes begin in the same order.
    pub fn finish(&self, headers: &Headers, keys: &[Result<Arc<Key>, Problem>]) -> Vec<Outcome> {
        let fields: Vec<_> = headers.iter().collect();
        let hashes: Vec<_> = self.hashers.iter().map(|hasher| (hasher.form, hasher.clone().finish())).collect();
        let verified = self.signatures.iter().zip(keys).map(|(signature, key)| {
            let body = hashes.iter().find(|(form, _)| *form == signature.body_form).and_then(|(_, hash)| *hash);
            let problem = key.clone().and_then(|key| verify(signature, &key, &fields, body)).err();
            Outcome {
                domain: signature.domain.clone(),
                selector: signature.selector.clone(),
                fingerprint: signature.fingerprint.clone(),
                result: problem.map_or(Status::Pass, |Problem(result, _)| result),
                problem: problem.map(|Problem(_, reason)| reason),
                order: 0,
                partial: body.is_some_and(|body| body.partial),
                vouches: signature.covers_what_is_shown(&fields) && !key.as_ref().is_ok_and(|key| key.is_testing()),
                recovered: None,
            }
        });
        verified.chain(self.malformed.iter().cloned()).zip(1..).map(|(one, order)| Outcome { order, ..one }).collect()
    }
}

fn verify(signature: &Signature, key: &Key, fields: &[Field], body: Option<BodyHash>) -> Result<(), Problem> {
    if body.is_none_or(|body| body.digest != signature.body_digest) {
        return Err(Problem(Status::Fail, "the body has changed"));
    }
    if !key.verifies(&signature.header_digest(fields), &signature.value) {
        return Err(Problem(Status::Fail, "the header does not match the signature"));
    }
    if !signature.covers_every_from(fields) {
        return Err(Problem(Status::Policy, "a From field is not signed"));
    }
    Ok(())
}
