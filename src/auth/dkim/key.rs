//! Public keys from DNS (RFC 6376, sections 3.6.1 and 6.1.2).

use std::ops::RangeInclusive;
use std::sync::Arc;

use openssl::error::ErrorStack;
use openssl::md::Md;
use openssl::pkey::{Id, PKey, Public};
use openssl::pkey_ctx::PkeyCtx;
use openssl::rsa::Rsa;
use openssl::sign::Verifier;

use super::Problem;
use super::signature::{Algorithm, Signature, Signer};
use super::tags::Tags;
use crate::auth::Status;
use crate::base::sync::Mutex;
use crate::dns::cache::Cache;
use crate::dns::{Kind, Lookups, Record};

const CACHED_KEYS: usize = 4096;
const CACHED_BYTES: usize = 4 << 20;
/// RFC 8301 sets the floor. The ceilings bound what one signature can cost us.
pub(super) const MODULUS_BITS: RangeInclusive<i32> = 1024..=8192;
const EXPONENT_BITS: RangeInclusive<i32> = 2..=33;

pub const UNAVAILABLE: Problem = Problem(Status::TempError, "DNS gave no answer for the key");
const MALFORMED: Problem = Problem::permanent("the key is malformed");

pub struct Key {
    algorithm: Algorithm,
    allows_subdomains: bool,
    is_testing: bool,
    public: PKey<Public>,
}

impl Key {
    pub fn parse(record: &[u8]) -> Result<Key, Problem> {
        let tags = Tags::parse(record).filter(|tags| tags.get("v").is_none_or(|v| v == "DKIM1")).ok_or(MALFORMED)?;
        let bytes = tags.base64("p").ok_or(MALFORMED)?;
        if bytes.is_empty() {
            return Err(Problem::permanent("the key is revoked"));
        }
        if tags.lists("h", &["sha256"]) == Some(false) || tags.lists("s", &["*", "email"]) == Some(false) {
            return Err(Problem::permanent("the key is for another use"));
        }
        let (algorithm, public) = match tags.get("k").unwrap_or("rsa").to_ascii_lowercase().as_str() {
            "rsa" => (Algorithm::Rsa, PKey::from_rsa(rsa_key(&bytes)?)),
            "ed25519" => (Algorithm::Ed25519, PKey::public_key_from_raw_bytes(&bytes, Id::ED25519)),
            _ => return Err(Problem::permanent("the key is of an unknown type")),
        };
        let allows_subdomains = tags.lists("t", &["s"]) != Some(true);
        let is_testing = tags.lists("t", &["y"]) == Some(true);
        Ok(Key { algorithm, allows_subdomains, is_testing, public: public.map_err(|_| MALFORMED)? })
    }

    /// With `t=y`, the domain asks that what this key signs be treated as unsigned.
    pub fn is_testing(&self) -> bool {
        self.is_testing
    }

    pub fn verifies(&self, digest: &[u8; 32], signature: &[u8]) -> bool {
        self.try_to_verify(digest, signature).unwrap_or(false)
    }

    fn try_to_verify(&self, digest: &[u8; 32], signature: &[u8]) -> Result<bool, ErrorStack> {
        if self.algorithm == Algorithm::Ed25519 {
            return Verifier::new_without_digest(&self.public)?.verify_oneshot(signature, digest);
        }
        let mut context = PkeyCtx::new(&self.public)?;
        context.verify_init()?;
        context.set_signature_md(Md::sha256())?;
        context.verify(digest, signature)
    }

    fn suits(&self, signer: &Signer, for_subdomain: bool) -> bool {
        self.algorithm == signer.algorithm && (self.allows_subdomains || !for_subdomain)
    }
}

/// The RFC's text asks for a bare key and its example shows a wrapped one, so both are in use.
fn rsa_key(der: &[u8]) -> Result<Rsa<Public>, Problem> {
    let key = Rsa::public_key_from_der(der).or_else(|_| Rsa::public_key_from_der_pkcs1(der)).map_err(|_| MALFORMED)?;
    let is_sound = MODULUS_BITS.contains(&key.n().num_bits()) && EXPONENT_BITS.contains(&key.e().num_bits());
    if is_sound { Ok(key) } else { Err(Problem::permanent("the key is too small or too large")) }
}

/// Parsed keys by the text of their records, so DNS alone decides how long a key is valid.
pub struct Keys(Mutex<Cache<Vec<u8>, Arc<Key>>>);

impl Default for Keys {
    fn default() -> Keys {
        Keys(Mutex::new(Cache::new(CACHED_KEYS, CACHED_BYTES)))
    }
}

impl Keys {
    pub fn fetch(&self, dns: Lookups, signature: &Signature) -> Result<Arc<Key>, Problem> {
        self.find(dns, &signature.signer(), signature.for_subdomain)
    }

    pub fn find(&self, dns: Lookups, signer: &Signer, for_subdomain: bool) -> Result<Arc<Key>, Problem> {
        const MOST_RECORDS: usize = 4;
        let name = format!("{}._domainkey.{}", signer.selector, signer.domain);
        let records = dns.records(&name, Kind::Txt).map_err(|_| UNAVAILABLE)?;
        let mut problem = Problem::permanent("there is no key");
        for record in records.iter().filter_map(Record::text).take(MOST_RECORDS) {
            problem = match self.parsed(record) {
                Ok(key) if key.suits(signer, for_subdomain) => return Ok(key),
                Ok(_) => Problem::permanent("the key does not suit the signature"),
                Err(problem) => problem,
            };
        }
        Err(problem)
    }

    fn parsed(&self, record: &[u8]) -> Result<Arc<Key>, Problem> {
        if let Some(key) = self.0.lock().get(record) {
            return Ok(key);
        }
        let key = Arc::new(Key::parse(record)?);
        self.0.lock().insert(record.to_vec(), key.clone(), record.len());
        Ok(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::auth::testing::key_record;

    #[test]
    fn the_testing_flag_is_read() {
        let is_testing = |flags| Key::parse(format!("{flags}{}", key_record()).as_bytes()).unwrap().is_testing();
        assert_eq!(["", "t=s;", "t=y;", "t=s : y;"].map(is_testing), [false, false, true, true]);
    }
}
