//! Entry points for a fuzzer. Each panics only when it finds a bug.

use std::sync::Arc;
use std::time::Instant;

use super::arc::Chain;
use super::check::Options;
use super::dkim::key::{Key, Keys};
use super::dmarc::Record as DmarcRecord;
use super::spf::Session;
use super::{Authenticator, Results, Status, results};
use crate::dns::{Answer, Kind, Lookups, Record, Resolver};
use crate::mail::{Address, Client, Envelope, Headers, split_message};

/// The key of RFC 8463's example.
const KEY: &[u8] = b"k=ed25519; p=11qYAYKxCrfVS/7TyWQHOg7hcvPapiMlrwIaaPcHURo=";

/// Picks its TXT records by the name that is asked for.
struct Texts<F>(F);

impl<F: Fn(&str) -> Vec<u8> + Send + Sync> Resolver for Texts<F> {
    fn lookup(&self, name: &str, kind: Kind, _: Instant) -> Answer {
        Ok(Arc::new([match kind {
            Kind::Txt => Record::Text(self.0(name)),
            Kind::A | Kind::Aaaa => Record::Address([192, 0, 2, 2].into()),
            Kind::Mx | Kind::Ptr => Record::Host("mx.example.org".into()),
        }]))
    }
}

fn envelope() -> Envelope {
    let client = Client { name: None, address: Some([192, 0, 2, 1].into()), helo: "mx.example.org".into() };
    Envelope { client, sender: Address::new("a@example.org"), ..Envelope::default() }
}

fn is_printable(text: &str) -> bool {
    text.bytes().all(|byte| matches!(byte, b' '..=b'~'))
}

/// Lines: the terms of `example.org`, the TXT record of every other name, a local part and a HELO name.
pub fn spf(input: &[u8]) {
    let mut lines = input.split(|&byte| byte == b'\n');
    let [terms, other, local, helo] = [(); 4].map(|()| lines.next().unwrap_or_default());
    let resolver = Texts(|name: &str| if name == "example.org" { [b"v=spf1 ", terms].concat() } else { other.into() });
    let (sender, helo) = (Address::new([local, b"@example.org"].concat()), String::from_utf8_lossy(helo));
    for client in [[192, 0, 2, 1].into(), [0x2001, 0xdb8, 0, 0, 0, 0, 0, 1_u16].into()] {
        let session = Session { client, helo: &helo, sender: &sender, receiver: "" };
        let outcome = session.check(Lookups { resolver: &resolver, deadline: Instant::now() });
        assert!(is_printable(&outcome.received_spf(session)) && is_printable(&outcome.explanation(client)));
    }
}

/// The value of a `DKIM-Signature` field.
pub fn dkim_signature(value: &[u8]) {
    let mut headers = Headers::default();
    headers.push(b"DKIM-Signature", value);
    headers.push(b"From", b" a@example.org");
    assert_eq!(check(&headers, b"text\r\n").signatures.len(), 1);
}

pub fn dkim_key(record: &[u8]) {
    if let Ok(key) = Key::parse(record) {
        assert!(!key.verifies(&[7; 32], b"no signature"));
    }
}

pub fn dmarc_record(text: &[u8]) {
    let Some(record) = DmarcRecord::parse(text) else { return };
    assert_eq!(DmarcRecord::from_tags(&record.to_string()).to_string(), record.to_string());
    assert!(record.rua.iter().all(|address| is_printable(address) && Address::written(address).is_ok()));
}

/// The value of a field, which matters most when it begins with `mx.example.org;`.
pub fn authentication_results(value: &[u8]) {
    let mut headers = Headers::default();
    headers.push(results::FIELD.as_bytes(), value);
    let is_claimed = results::claims(value, "mx.example.org");
    if let Some(results) = results::trusted(&envelope(), &headers, "mx.example.org") {
        assert!(is_claimed);
        assert_is_writable(&results);
    }
}

/// A whole message, through every check and through recovery.
pub fn recovery(message: &[u8]) {
    let (headers, body) = split_message(message);
    assert!(!check(&headers, body).dmarc.is_empty());
}

/// A whole message. No chain can pass, since the fuzzer lacks the private key.
pub fn arc(message: &[u8]) {
    let (headers, body) = split_message(message);
    let Some(mut chain) = Chain::begin(&headers) else { return };
    chain.feed(body);
    let dns = Lookups { resolver: &Texts(|_: &str| KEY.into()), deadline: Instant::now() };
    let outcome = chain.finish(&headers, dns, &Keys::default());
    assert!(outcome.result == Status::Fail && outcome.problem.is_some() && is_printable(&outcome.sealer));
    assert!(outcome.recorded.is_empty() && !outcome.vouches);
}

pub fn private_key(file: &[u8]) {
    let _ = super::dkim::PrivateKey::parse(file);
}

/// The value of a `Received` field.
pub fn received(value: &[u8]) {
    let Some(client) = crate::mail::received::client(value) else { return };
    // A HELO name may be any text, as when it comes from the MTA.
    assert!(client.address.is_some() && !client.helo.contains(char::is_control));
    assert!(is_printable(&client.name.unwrap_or_default()));
}

fn check(headers: &Headers, body: &[u8]) -> Results {
    let resolver =
        Texts(|name: &str| if name.starts_with("_dmarc.") { b"v=DMARC1; p=reject".into() } else { KEY.into() });
    let authenticator = Authenticator::new(Arc::new(resolver), Options { most_signatures: 4, recover: true });
    let mut check = authenticator.begin(&envelope(), headers, |_| 0);
    check.feed(body);
    let results = authenticator.finish(check, Some(body), Instant::now());
    assert_is_writable(&results);
    results
}

fn assert_is_writable(results: &Results) {
    let value = results::value("mx.example.org", results, false);
    assert!(value.split(";\n\t").all(|line| is_printable(line) && !line.contains(';') && line.len() < 998));
}
