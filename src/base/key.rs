//! The site's secret, and the hashes made with it.

use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha224;

use super::error::{Context, Kind, Result};

pub const HASH_LENGTH: usize = 38;

/// The first secret makes hashes. Any others are former ones, whose hashes still verify.
#[derive(Clone)]
pub struct Key(Vec<Hmac<Sha224>>);

impl Key {
    /// Every byte of a file counts, a last newline too.
    pub fn load(path: Option<&Path>, old_paths: &[PathBuf]) -> Result<Key> {
        const ADVICE: &str = "make one with: (umask 027; head -c 32 /dev/urandom | base64 >FILE)";
        let path = path.ok_or_else(|| Kind::Config.error(format_args!("key_file is not set; {ADVICE}")))?;
        let read = |(key, path): (&str, &Path)| {
            let secret = std::fs::read(path).context(Kind::Config, format_args!("{key} {}", path.display()))?;
            if secret.trim_ascii().is_empty() {
                return Err(Kind::Config.error(format_args!("{key} {} is empty; {ADVICE}", path.display())));
            }
            Ok(mac(&secret))
        };
        let old = old_paths.iter().map(|path| ("old_key_files", path.as_path()));
        [("key_file", path)].into_iter().chain(old).map(read).collect::<Result<_>>().map(Key)
    }

    pub fn new(secret: &[u8]) -> Key {
        Key(vec![mac(secret)])
    }

    /// HMAC-SHA224, in URL-safe base64 without padding.
    pub fn hash(&self, text: &str) -> String {
        self.hashes(text).next().unwrap_or_default()
    }

    /// Under each secret.
    pub fn hashes(&self, text: &str) -> impl Iterator<Item = String> {
        self.0.iter().map(move |mac| URL_SAFE_NO_PAD.encode(mac.clone().chain_update(text).finalize().into_bytes()))
    }

    /// The name in a link's token, which is a hash of `hashed_text(name)` and then the name. None when the hash is wrong.
    pub fn name_in_link<'a>(&self, token: &'a str, hashed_text: fn(&str) -> String) -> Option<&'a str> {
        // Punctuation from the sentence around a link is often taken along.
        let (hash, name) =
            token.trim_end_matches(|c: char| !c.is_ascii_alphanumeric()).split_at_checked(HASH_LENGTH)?;
        self.verify(&hashed_text(name), hash).then_some(name)
    }

    pub fn verify(&self, text: &str, hash: &str) -> bool {
        hash.len() == HASH_LENGTH && self.hashes(text).any(|ours| openssl::memcmp::eq(ours.as_bytes(), hash.as_bytes()))
    }
}

pub fn is_hash_letter(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_')
}

fn mac(secret: &[u8]) -> Hmac<Sha224> {
    Hmac::new_from_slice(secret).expect("HMAC takes a key of any length")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_rfc_4231() {
        let hash = Key::new(b"Jefe").hash("what do ya want for nothing?");
        let hex: String = URL_SAFE_NO_PAD.decode(hash).unwrap().iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(hex, "a30e01098bc6dbbf45690f3a7e9e6d0f8bbea2a39e6148008fd05e44");
    }
}
