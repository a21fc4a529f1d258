use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use openssl::rsa::Rsa;

use super::*;
use crate::auth::testing::{authenticator, check, dkimpy_cases, key_record, public_data, signed};
use crate::dns::testing::Zone;
use crate::mail::split_message;

const MESSAGE: &str = "From: al@a.test\r\nSubject: lunch\r\n\r\nHello.\r\n";

#[test]
fn the_public_signatures_pass() {
    let Some(folder) = public_data("dkim") else { return };
    let read = |name: &str| std::fs::read_to_string(folder.join(name)).unwrap();
    let files = ["001", "002", "003"].map(|name| read(&format!("mail-auth/{name}.txt")));
    let (keys, mut messages): (Vec<_>, Vec<_>) = files.iter().map(|file| file.split_once("\n\n").unwrap()).unzip();
    let others = ["dkimpy/rfc6376.signed.msg", "dkimpy/ed25519test2.msg"].map(read);
    messages.extend(others.iter().map(String::as_str));
    let exim_key = read("dkimpy/eximtest.dns");
    let keys = keys.into_iter().flat_map(str::lines).map(|line| line.split_once(' ').unwrap());
    let keys: Vec<_> = keys.chain([("sed._domainkey.test.ex", &*exim_key)]).collect();
    let authenticator = authenticator(Zone::with_texts(&keys));
    let results = |ending: &str| -> Vec<_> {
        let results = messages.iter().map(|message| check(&authenticator, "", format!("{message}{ending}")));
        results.flat_map(|results| results.signatures).map(|signature| signature.result).collect()
    };
    assert_eq!(results(""), [Status::Pass; 8]);
    assert_eq!(results(&"more\n".repeat(20)), [Status::Fail; 8]);
}

#[test]
fn agrees_with_dkimpy() {
    let (zone, cases) = dkimpy_cases(&["damage", "1500"]);
    let authenticator = authenticator(zone);
    let mut passes = 0;
    for (message, facts) in &cases {
        let outcome = check(&authenticator, "", message).signatures.remove(0);
        let expected = match facts["quirk"].as_str() {
            None => facts["dkimpy"] == true,
            // RFC 8301, section 3.1: rsa-sha1 must not be used for verifying.
            Some("sha1") => false,
            // RFC 6376, section 3.4.4: space at the end of a line is ignored. dkimpy keeps it if no CRLF follows.
            Some("space at the very end") => false,
            Some(other) => panic!("{other}"),
        };
        assert_eq!(outcome.result == Status::Pass, expected, "{outcome:?} {facts}");
        assert!(facts["quirk"].is_null() || facts["dkimpy"] == true, "no longer a difference: {facts}");
        passes += usize::from(expected);
    }
    assert!(cases.len() == 1500 && (700..1200).contains(&passes), "{passes} pass");
}

fn outcome(key: &str, message: &str) -> Outcome {
    let zone = Zone::with_texts(&[("s._domainkey.a.test", key)]).broken_at("broken.test");
    check(&authenticator(zone), "", message).signatures.remove(0)
}

#[test]
fn a_signature_must_keep_the_rules() {
    let good = signed("a.test", MESSAGE);
    for (message, result, problem) in [
        (signed("A.test; x=99999999999999999999999; i=al@b.a.test; z=?", MESSAGE), Status::Pass, ""),
        (signed("a.test; x=1000", MESSAGE), Status::PermError, "the signature has expired"),
        (signed("b.test", MESSAGE), Status::PermError, "there is no key"),
        (signed("broken.test", MESSAGE), Status::TempError, "DNS gave no answer for the key"),
        (good.replace("s=s;", "s=s; i=@evila.test;"), Status::PermError, "i= is outside d="),
        (good.replace("s=s;", "s=s; l=99;"), Status::Fail, "the body has changed"),
        (good.replace("h=from:", "h="), Status::PermError, "From is not signed"),
        (good.replace("ed25519-", "rsa-"), Status::PermError, "the key does not suit the signature"),
        (format!("From: boss@a.test\r\n{good}"), Status::Policy, "a From field is not signed"),
    ] {
        let outcome = outcome(&key_record(), &message);
        assert_eq!((outcome.result, outcome.problem.unwrap_or_default()), (result, problem), "{message}");
    }
}

#[test]
fn a_key_must_keep_the_rules() {
    let (key, message) = (key_record(), signed("a.test; i=@b.a.test", MESSAGE));
    let weak = STANDARD.encode(Rsa::generate(768).unwrap().public_key_to_der().unwrap());
    for (record, problem) in [
        (format!("v=DKIM1; h=sha1:sha256; s=email; t=y; {key};"), None),
        (format!("v=DKIM2; {key}"), Some("the key is malformed")),
        (format!("h=sha1; {key}"), Some("the key is for another use")),
        (format!("s=tlsrpt; {key}"), Some("the key is for another use")),
        (format!("t=y:s; {key}"), Some("the key does not suit the signature")),
        (format!("p={weak}"), Some("the key is too small or too large")),
        ("v=DKIM1; p=".into(), Some("the key is revoked")),
    ] {
        assert_eq!(outcome(&record, &message).problem, problem, "{record}");
    }
}

#[test]
fn text_after_the_signed_length_is_noticed() {
    let message = signed("a.test; l=8", MESSAGE);
    for (added, partial) in [("", false), ("\r\n\r\n", false), ("x", true)] {
        let outcome = outcome(&key_record(), &format!("{message}{added}"));
        assert_eq!((outcome.result, outcome.partial), (Status::Pass, partial));
    }
}

#[test]
fn ranking_comes_before_the_cap() {
    let message =
        ["liked.test", "c.test", "b.test"].iter().fold(MESSAGE.to_owned(), |so_far, one| signed(one, &so_far));
    let (headers, _) = split_message(format!("DKIM-Signature: d=junk.test\r\n{message}").as_bytes());
    let ranked = |most| -> Vec<_> {
        let verification = Verification::begin(&headers, most, |domain| domain == "liked.test");
        let outcomes = verification.finish(&headers, &vec![Err(key::UNAVAILABLE); verification.signatures.len()]);
        outcomes.iter().map(|outcome| format!("{} {}", outcome.order, outcome.domain)).collect()
    };
    assert_eq!(ranked(2), ["1 liked.test", "2 b.test"]);
    assert_eq!(ranked(9), ["1 liked.test", "2 b.test", "3 c.test", "4 junk.test"]);
}
