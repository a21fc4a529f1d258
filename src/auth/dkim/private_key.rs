//! A key that we sign with. It has no `Debug`, and no error quotes it, so it cannot reach a log.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use openssl::error::ErrorStack;
use openssl::md::Md;
use openssl::pkey::{Id, PKey, Private};
use openssl::pkey_ctx::PkeyCtx;
use openssl::rsa::Rsa;

use super::key::{Key, MODULUS_BITS};
use super::signature::Algorithm;
use super::{Problem, pem};

/// What RFC 8301 advises. Verifiers need not take much more.
const NEW_MODULUS_BITS: u32 = 2048;

pub struct PrivateKey {
    pub algorithm: Algorithm,
    /// The text of the TXT record that publishes it.
    pub record: String,
    secret: PKey<Private>,
}

impl PrivateKey {
    pub fn generate(algorithm: Algorithm) -> Result<PrivateKey, String> {
        let secret = match algorithm {
            Algorithm::Rsa => Rsa::generate(NEW_MODULUS_BITS).and_then(PKey::from_rsa),
            Algorithm::Ed25519 => PKey::generate_ed25519(),
        };
        PrivateKey::new(secret.map_err(|cause| cause.to_string())?)
    }

    /// Takes PEM or, as OpenDKIM does, DER.
    pub fn parse(file: &[u8]) -> Result<PrivateKey, String> {
        let secret = match PKey::private_key_from_der(file) {
            Ok(secret) => secret,
            Err(_) => PKey::private_key_from_der(&pem::private_key(file)?).map_err(|_| pem::DAMAGED)?,
        };
        PrivateKey::new(secret)
    }

    /// Refuses a key whose signatures would not verify.
    fn new(secret: PKey<Private>) -> Result<PrivateKey, String> {
        let (bits, least, most) = (secret.bits(), MODULUS_BITS.start(), MODULUS_BITS.end());
        let (algorithm, name, public) = match secret.id() {
            Id::RSA if !MODULUS_BITS.contains(&bits.cast_signed()) => {
                return Err(format!("the key has {bits} bits, and an RSA key needs {least} to {most}"));
            }
            Id::RSA => (Algorithm::Rsa, "rsa", secret.public_key_to_der()),
            Id::ED25519 => (Algorithm::Ed25519, "ed25519", secret.raw_public_key()),
            _ => return Err("the key is neither RSA nor Ed25519".into()),
        };
        let record = format!("v=DKIM1; k={name}; p={}", STANDARD.encode(public.map_err(|_| pem::DAMAGED)?));
        let public = Key::parse(record.as_bytes()).map_err(|Problem(_, reason)| reason)?;
        let key = PrivateKey { algorithm, record, secret };
        if key.pairs_with(&public) { Ok(key) } else { Err(pem::DAMAGED.into()) }
    }

    pub fn to_pem(&self) -> Result<Vec<u8>, ErrorStack> {
        self.secret.private_key_to_pem_pkcs8()
    }

    pub fn pairs_with(&self, public: &Key) -> bool {
        const ANY_DIGEST: &[u8; 32] = &[1; 32];
        self.sign(ANY_DIGEST).is_ok_and(|signature| public.verifies(ANY_DIGEST, &signature))
    }

    pub(super) fn sign(&self, digest: &[u8; 32]) -> Result<Vec<u8>, ErrorStack> {
        if self.algorithm == Algorithm::Ed25519 {
            return openssl::sign::Signer::new_without_digest(&self.secret)?.sign_oneshot_to_vec(digest);
        }
        let (mut context, mut signature) = (PkeyCtx::new(&self.secret)?, Vec::new());
        context.sign_init()?;
        context.set_signature_md(Md::sha256())?;
        context.sign_to_vec(digest, &mut signature)?;
        Ok(signature)
    }
}

#[cfg(test)]
mod tests {
    use openssl::symm::Cipher;

    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn a_key_is_the_same_however_it_was_saved() {
        let rsa = Rsa::generate(1024).unwrap();
        let ed25519 = PKey::generate_ed25519().unwrap();
        for (pem, der) in [
            (rsa.private_key_to_pem(), rsa.private_key_to_der()),
            (ed25519.private_key_to_pem_pkcs8(), ed25519.private_key_to_der()),
        ] {
            let pem = String::from_utf8(pem.unwrap()).unwrap();
            let record = PrivateKey::parse(&der.unwrap()).unwrap().record;
            for file in [
                pem.clone().into_bytes(),
                format!("\u{feff}{}", pem.replace('\n', "\r\n")).into(),
                pem.replace('\n', " ").into(),
                pem.replace('\n', "\\n").into(),
                pem.replace('\n', "\n\n\u{a0}\t").into(),
                format!("Notes\n-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n{pem}more").into(),
                format!("\u{feff}{pem}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
            ] {
                assert_eq!(PrivateKey::parse(&file).map(|key| key.record).as_ref(), Ok(&record));
            }
        }
    }

    #[test]
    fn what_is_wrong_with_a_key_is_named() {
        let (rsa, cipher) = (Rsa::generate(512).unwrap(), Cipher::aes_128_cbc());
        let ed25519 = PKey::generate_ed25519().unwrap();
        let pem = ed25519.private_key_to_pem_pkcs8().unwrap();
        for (file, complaint) in [
            (rsa.private_key_to_pem().unwrap(), "512 bits"),
            (rsa.private_key_to_pem_passphrase(cipher, b"word").unwrap(), "passphrase"),
            (ed25519.private_key_to_pem_pkcs8_passphrase(cipher, b"word").unwrap(), "passphrase"),
            (ed25519.public_key_to_pem().unwrap(), "public"),
            (b"s._domainkey IN TXT \"v=DKIM1; p=AAAA\"".to_vec(), "public"),
            (PKey::generate_ed448().unwrap().private_key_to_pem_pkcs8().unwrap(), "neither"),
            (b"-----BEGIN OPENSSH PRIVATE KEY-----\nAAAA\n-----END OPENSSH PRIVATE KEY-----".to_vec(), "SSH"),
            (pem[..60].to_vec(), "cut short"),
            (pem.repeat(2), "more than one"),
            (b"\n".to_vec(), "empty"),
            (b"a secret".to_vec(), "no private key"),
        ] {
            let error = PrivateKey::parse(&file).err().unwrap();
            assert!(error.contains(complaint), "{complaint}: {error}");
        }
    }

    #[test]
    fn a_changed_file_is_refused_or_still_signs() {
        let (mut rng, pem) = (Rng::new(7), Rsa::generate(1024).unwrap().private_key_to_pem().unwrap());
        for _ in 0..100 {
            let mut file = pem.clone();
            file[rng.below(pem.len())] = rng.pick(b"Az-\n\0\xff");
            if let Ok(key) = PrivateKey::parse(&file) {
                assert!(key.pairs_with(&Key::parse(key.record.as_bytes()).unwrap()));
            }
        }
    }
}
