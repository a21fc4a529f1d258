//! What the tests of this feature share.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use openssl::pkey::{Id, PKey, Private};
use openssl::sign::Signer;
use serde_json::Value;

use super::check::Options;
use super::dkim::signature::Signature;
use super::{Authenticator, Evidence, Results};
use crate::dns::Resolver;
use crate::dns::testing::Zone;
use crate::mail::{Address, Client, Envelope, split_message};

/// A folder of the conformance data that lies beside the checkout. Only CI insists on it.
pub fn public_data(folder: &str) -> Option<PathBuf> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data").join(folder);
    if !path.is_dir() {
        assert!(std::env::var_os("CI").is_none(), "{} is missing", path.display());
        // Written directly, because the harness hides what a passing test prints.
        writeln!(std::io::stderr(), "skipped: {} is missing", path.display()).unwrap();
        return None;
    }
    Some(path)
}

/// The keys, and each message with the facts about it.
pub fn dkimpy_cases(arguments: &[&str]) -> (Zone, Vec<(Vec<u8>, Value)>) {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/peers/dkim_cases.py");
    let output = Command::new("/usr/bin/python3").arg(script).args(arguments).output().expect("Python is installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let mut lines = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<Value>().map(Result::unwrap);
    let keys = lines.next().unwrap();
    let keys: Vec<_> = keys.as_object().unwrap().iter().map(|(name, key)| (&**name, key.as_str().unwrap())).collect();
    let case = |facts: Value| (facts["message"].as_str().unwrap().chars().map(|c| c as u8).collect(), facts);
    (Zone::with_texts(&keys), lines.map(case).collect())
}

/// From 192.0.2.1.
pub fn envelope(sender: &str) -> Envelope {
    let client = Client { name: None, address: Some([192, 0, 2, 1].into()), helo: "client.test".into() };
    Envelope { client, sender: Address::new(sender), ..Envelope::default() }
}

pub fn authenticator(resolver: impl Resolver + 'static) -> Authenticator {
    Authenticator::new(Arc::new(resolver), Options { most_signatures: 4, recover: true })
}

/// Does what the milter does.
pub fn check(authenticator: &Authenticator, sender: &str, message: impl AsRef<[u8]>) -> Results {
    let (headers, body) = split_message(message.as_ref());
    let mut check = authenticator.begin(&envelope(sender), &headers, |_| 0);
    if check.needs_body() {
        body.chunks(1 + body.len() % 37).for_each(|chunk| check.feed(chunk));
    }
    let whole_body = check.wants_whole_body().then_some(body);
    authenticator.finish(check, whole_body, Instant::now() + Duration::from_secs(2))
}

pub fn evidence(results: &Results, sender: &str, message: impl AsRef<[u8]>) -> Evidence {
    Evidence::of(results, (&envelope(sender), &split_message(message.as_ref()).0), &[])
}

fn private_key() -> PKey<Private> {
    PKey::private_key_from_raw_bytes(&[1; 32], Id::ED25519).unwrap()
}

/// The record for what `signed` signs.
pub fn key_record() -> String {
    format!("k=ed25519; p={}", STANDARD.encode(private_key().raw_public_key().unwrap()))
}

/// The message under one more signature, with selector `s`. `tags` is the domain, and any further tags.
pub fn signed(tags: &str, message: &str) -> String {
    let (headers, body) = split_message(message.as_bytes());
    let field = |digest: &[u8]| {
        let digest = STANDARD.encode(digest);
        format!("DKIM-Signature: v=1; a=ed25519-sha256; s=s; h=from:subject; d={tags}; bh={digest}; b=")
    };
    let parsed = |field: &str| Signature::parse(split_message(field.as_bytes()).0.iter().next().unwrap(), 0).unwrap();
    let field = field(&parsed(&field(&[0; 32])).body_form.hash(body).unwrap().digest);
    let digest = parsed(&field).header_digest(&headers.iter().collect::<Vec<_>>());
    let value = Signer::new_without_digest(&private_key()).unwrap().sign_oneshot_to_vec(&digest).unwrap();
    format!("{field}{}\r\n{message}", STANDARD.encode(value))
}
