//! Which DKIM keys sign a message that we have written.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::auth::dkim::signature::Algorithm;
use crate::auth::dkim::{PrivateKey, SigningKey};
use crate::base::clock;
use crate::base::error::{Context, Kind, Result};
use crate::config::Settings;
use crate::config::signing::KeyEntry;
use crate::dns::name;
use crate::mail::{mailboxes, split_message};

/// Leaves room for certificates beside the key.
const LARGEST_FILE: u64 = 1 << 20;

pub struct Signer {
    keys: Vec<SigningKey>,
}

impl Signer {
    pub fn load(settings: &Settings) -> Result<Signer> {
        settings.signing_keys.iter().map(load_key).collect::<Result<_>>().map(Signer::new)
    }

    fn new(mut keys: Vec<SigningKey>) -> Signer {
        // Some verifiers read only the first signature, and many know only RSA.
        keys.sort_by_key(|key| key.private.algorithm != Algorithm::Rsa);
        Signer { keys }
    }

    /// A `DKIM-Signature` field, with its CRLF, for each key of the From domain or else of its nearest parent that
    /// has any. Empty when no key fits.
    pub fn fields_for(&self, message: &[u8]) -> Result<String> {
        let (headers, body) = split_message(message);
        let authors = mailboxes::read(headers.first("From").unwrap_or_default(), 1).addresses;
        let domain = authors.first().and_then(|author| name::domain(author.domain())).unwrap_or_default();
        let owners = self.keys.iter().map(|key| &key.domain).filter(|owner| name::is_within(&domain, owner));
        let nearest = owners.max_by_key(|owner| owner.len());
        let sign = |key: &SigningKey| {
            key.field(&headers, body, clock::now()).context(Kind::System, format_args!("signing for {}", key.domain))
        };
        self.keys.iter().filter(|key| Some(&key.domain) == nearest).map(sign).collect()
    }
}

pub fn load_key(entry: &KeyEntry) -> Result<SigningKey> {
    let private = read_key_file(&entry.key_file)?;
    Ok(SigningKey { domain: entry.domain.clone(), selector: entry.selector.clone(), private })
}

pub fn read_key_file(path: &Path) -> Result<PrivateKey> {
    let (mut content, subject) = (Vec::new(), format!("signing key {}", path.display()));
    File::open(path)
        .and_then(|file| file.take(LARGEST_FILE).read_to_end(&mut content))
        .context(Kind::Config, &subject)?;
    PrivateKey::parse(&content).context(Kind::Config, &subject)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::auth::Status;
    use crate::auth::dkim::Verification;
    use crate::auth::dkim::key::Key;

    fn signer(domains: &[&str]) -> Signer {
        let key = |(number, domain): (usize, &&str)| SigningKey {
            domain: domain.to_string(),
            selector: format!("s{number}"),
            private: PrivateKey::generate(Algorithm::Ed25519).unwrap(),
        };
        Signer::new(domains.iter().enumerate().map(key).collect())
    }

    #[test]
    fn all_keys_of_the_nearest_domain_sign() {
        let signer = signer(&["a.test", "b.a.test", "b.a.test", "xn--bcher-kva.test"]);
        for (from, expected) in [
            ("x@A.test", "0"),
            ("x@c.a.test", "0"),
            ("x@c.b.a.test", "12"),
            ("\"y@a.test\" <x@bücher.test>", "3"),
            ("x@ba.test", ""),
            ("x@[192.0.2.1]", ""),
            ("x", ""),
            ("", ""),
        ] {
            let fields = signer.fields_for(format!("From: {from}\r\n\r\n").as_bytes()).unwrap();
            assert_eq!(fields.split("; s=s").skip(1).map(|rest| &rest[..1]).collect::<String>(), expected, "{from}");
            assert!(fields.lines().all(|line| line.len() <= 78));
        }
    }

    #[test]
    fn no_field_that_a_reader_sees_can_be_added() {
        let (signer, message) = (signer(&["a.test"]), "From: x@a.test\r\nSubject: a\r\n b\r\n\r\nText \r\n");
        let (fields, public) = (signer.fields_for(message.as_bytes()).unwrap(), &signer.keys[0].private.record);
        for name in ["Received", "From", "To", "Cc", "Subject", "Date", "Reply-To", "Sender", "Content-Type"] {
            let changed = format!("{name}: y\r\n{fields}{message}");
            let (headers, body) = split_message(changed.as_bytes());
            let mut verification = Verification::begin(&headers, 1, |_| 0);
            verification.feed(body);
            let outcomes = verification.finish(&headers, &[Key::parse(public.as_bytes()).map(Arc::new)]);
            assert_eq!(outcomes[0].result == Status::Pass, name == "Received", "{name}");
        }
    }
}
