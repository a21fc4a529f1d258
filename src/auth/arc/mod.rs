//! Validation of ARC chains (RFC 8617, section 5.2).

mod seal;
mod sets;
#[cfg(test)]
mod tests;

use super::Status;
use super::dkim::Problem;
use super::dkim::body::BodyHasher;
use super::dkim::key::{Keys, UNAVAILABLE};
use super::dkim::signature::{Signature, Signer, require};
use super::dkim::tags::Tags;
use crate::base::clock;
use crate::dns::Lookups;
use crate::mail::Headers;
use seal::Seal;
use sets::Set;

/// Each key costs a lookup, at a name of the sender's choosing.
const MOST_KEYS: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    /// Pass, Fail, or TempError when a key lookup failed and nothing else is wrong.
    pub result: Status,
    /// Why it did not pass.
    pub problem: Option<&'static str>,
    /// The canonical `d=` of the last seal, or empty. Unless the chain passes, it is only a claim.
    pub sealer: String,
    /// On a pass, the last `ARC-Authentication-Results` value without its `i=N;`, trimmed.
    pub recorded: Vec<u8>,
    /// On a pass, whether the last set covers the whole body and the fields that a reader sees, with no test key.
    pub vouches: bool,
}

/// The ARC sets of one message, while its body streams past.
pub struct Chain {
    sealer: String,
    links: Result<Links, Problem>,
}

/// A chain that is well formed.
struct Links {
    /// Oldest first.
    seals: Vec<Seal>,
    /// The newest, since forwarders may break the older ones.
    signature: Signature,
    hasher: BodyHasher,
    recorded: Vec<u8>,
    /// Without repeats. The newest come first, so a forged top set costs no lookups for the sets below it.
    signers: Vec<Signer>,
}

impl Chain {
    /// None when the message has no ARC field.
    pub fn begin(headers: &Headers) -> Option<Chain> {
        let links = match sets::read(headers) {
            Ok(sets) => Links::read(&sets, sets.last()?),
            Err(reason) => Err(Problem(Status::Fail, reason)),
        };
        Some(Chain { sealer: sets::sealer(headers).unwrap_or_default(), links })
    }

    pub fn needs_body(&self) -> bool {
        self.links.is_ok()
    }

    pub fn feed(&mut self, chunk: &[u8]) {
        if let Ok(links) = &mut self.links {
            links.hasher.feed(chunk);
        }
    }

    pub fn finish(&self, headers: &Headers, dns: Lookups, keys: &Keys) -> Outcome {
        let sealer = self.sealer.clone();
        let links = self.links.as_ref().map_err(|problem| *problem);
        match links.and_then(|links| Ok((links.verify(headers, dns, keys)?, links.recorded.clone()))) {
            Ok((vouches, recorded)) => Outcome { result: Status::Pass, problem: None, sealer, recorded, vouches },
            Err(Problem(status, reason)) => {
                let result = if status == Status::TempError { status } else { Status::Fail };
                Outcome { result, problem: Some(reason), sealer, recorded: Vec::new(), vouches: false }
            }
        }
    }
}

impl Links {
    fn read(sets: &[Set], last: &Set) -> Result<Links, Problem> {
        let tags = Tags::parse(last.signature.value).ok_or(Problem(Status::Fail, "the signature is malformed"))?;
        let signature = Signature::from_tags(last.signature, &tags, clock::now())?;
        require(signature.times_signed(sets::SEAL) == 0, "the message signature covers a seal")?;
        let seals = seal::read(sets)?;
        let mut signers = vec![signature.signer()];
        for seal in seals.iter().rev() {
            if !signers.contains(&seal.signer) {
                signers.push(seal.signer.clone());
            }
        }
        require(signers.len() <= MOST_KEYS, "the chain uses too many keys")?;
        let hasher = BodyHasher::new(signature.body_form);
        Ok(Links { seals, signature, hasher, recorded: last.recorded().to_vec(), signers })
    }

    /// Whether the chain, being valid, vouches for the message.
    fn verify(&self, headers: &Headers, dns: Lookups, keys: &Keys) -> Result<bool, Problem> {
        let signature = &self.signature;
        let body = self.hasher.clone().finish().filter(|body| body.digest == signature.body_digest);
        let body = body.ok_or(Problem(Status::Fail, "the body has changed"))?;
        let fields: Vec<_> = headers.iter().collect();
        let mut vouches = !body.partial && signature.covers_what_is_shown(&fields);
        let mut is_complete = true;
        for signer in &self.signers {
            let key = match keys.find(dns, signer, false) {
                // Another key may yet show that the chain fails for good.
                Err(UNAVAILABLE) => {
                    is_complete = false;
                    continue;
                }
                key => key?,
            };
            let signs_message = *signer == signature.signer();
            if signs_message {
                let is_valid = key.verifies(&signature.header_digest(&fields), &signature.value);
                require(is_valid, "the header does not match the signature")?;
            }
            let mut seals = self.seals.iter().rev().filter(|seal| seal.signer == *signer);
            require(seals.all(|seal| key.verifies(&seal.digest, &seal.value)), "a seal does not match the chain")?;
            let signs_last_set = signs_message || self.seals.last().is_some_and(|seal| seal.signer == *signer);
            vouches &= !(signs_last_set && key.is_testing());
        }
        if is_complete { Ok(vouches) } else { Err(UNAVAILABLE) }
    }
}
