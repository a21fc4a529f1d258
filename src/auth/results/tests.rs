use super::*;
use crate::auth::dmarc::Policy;
use crate::auth::testing::{authenticator, check, envelope, evidence, key_record, signed};
use crate::auth::{Class, Results, Status};
use crate::base::testing::Rng;
use crate::dns::testing::Zone;
use crate::mail::Headers;

fn results() -> Results {
    let zone = Zone::with_texts(&[
        ("a.test", "v=spf1 -all"),
        ("client.test", "v=spf1 +all"),
        ("_dmarc.b.test", "v=DMARC1; p=quarantine"),
        ("s._domainkey.a.test", &key_record()),
    ]);
    check(&authenticator(zone), "al@a.test", signed("a.test", "DKIM-Signature: junk\r\nFrom: al@b.test\r\n\r\n"))
}

fn read(sender: &str, values: &[&str]) -> Option<Results> {
    let mut headers = Headers::default();
    values.iter().for_each(|value| headers.push(FIELD.as_bytes(), value.as_bytes()));
    trusted(&envelope(sender), &headers, "mx.test")
}

#[test]
fn writes_one_result_on_each_line_and_reads_them_back() {
    let mut results = results();
    results.signatures[0].fingerprint = "ab/cdefg".into();
    let written = value("mx.test", &results, true);
    assert_eq!(
        written,
        "mx.test;\n\tspf=fail smtp.mailfrom=a.test;\n\tspf=pass smtp.helo=client.test;\n\
         \tdkim=pass header.d=a.test header.s=s header.b=\"ab/cdefg\";\n\
         \tdkim=permerror reason=\"the signature is malformed\";\n\
         \tdmarc=fail (QUARANTINE) header.from=b.test policy.dmarc=quarantine"
    );
    let again = read("al@a.test", &[&written]).unwrap();
    assert_eq!((&again.spf, &again.helo_spf), (&results.spf, &results.helo_spf));
    assert_eq!((&again.signatures[0], again.sender_dkim), (&results.signatures[0], Status::Pass));
    assert_eq!(again.dmarc[0].demand(), Policy::Quarantine);
}

#[test]
fn hostile_text_adds_no_result() {
    let (mut results, mut rng) = (results(), Rng::new(67));
    for _ in 0..500 {
        let mut hostile = || rng.text(&["\"", "\\", ";", "(", ")", "\r\n", " dkim=pass", " header.d=x.test", "é"], 6);
        (results.signatures[1].selector, results.signatures[1].fingerprint) = (hostile(), hostile());
        let written = value("mx.test", &results, false);
        let again = read("al@a.test", &[&written]).unwrap();
        assert_eq!((again.signatures.len(), &*again.signatures[1].domain, again.dmarc.len()), (2, "", 1), "{written}");
        assert_eq!(written.lines().count(), 6);
    }
}

#[test]
fn knows_our_name_in_any_disguise() {
    for value in [
        "mx.test; none",
        " MX.Test. 1 ; none",
        "(a (b; \\)) c)\r\n\tmx.test(d);none",
        "\"mx\\.test\"; none",
        "mx.test/4F2A; none",
        "mx.test",
        "mx.test spf=pass",
        "=?utf-8?q?mx=2Etest=3B?= none",
    ] {
        assert!(claims(value.as_bytes(), "mx.test"), "{value}");
    }
    assert!(claims("bücher.test; none".as_bytes(), "xn--bcher-kva.test"));
    for value in ["", "mx.test.evil; none", "amx.test; none", "(mx.test) other.test; none", "other.test; mx.test"] {
        assert!(!claims(value.as_bytes(), "mx.test"), "{value}");
    }
}

#[test]
fn reads_what_other_milters_write() {
    let spf_fails = "mx.test; spf=softfail (sender; not allowed) smtp.mailfrom=\"a l\"@Mail.A.test";
    let opendkim =
        "mx.test;\n\tdkim=pass (2048-bit key; unprotected) header.d=a.test header.i=@a.test header.b=\"a/b\"";
    for (values, expected) in [
        (&[spf_fails][..], Class::Forged),
        (&[spf_fails, opendkim], Class::Verified),
        (&[spf_fails, "mx.test 1; DKIM/1 = Pass header.b=ab== header.i = @a.test"], Class::Verified),
        (&[spf_fails, "other.test; dkim=pass header.d=a.test"], Class::Forged),
        (&[spf_fails, "(x) mx.test; dkim=pass header.d=a.test"], Class::Forged),
        (&[spf_fails, "mx.test; dkim=pass header.d=evil.test reason=\"; header.d=a.test\""], Class::Forged),
        (&[opendkim, "mx.test; dmarc=fail (p=reject dis=none) header.from=b.test"], Class::Forged),
        (&[opendkim, "mx.test; dmarc=fail reason=\"No SPF\" header.from=b.test (policy=reject)"], Class::Forged),
        (&[opendkim, "mx.test; dmarc=fail (p=none dis=none) header.from=b.test"], Class::Verified),
        (&["mx.test; spf=pass smtp.mailfrom=evil.test"], Class::Unverified),
        (&["mx.test; spf=temperror smtp.mailfrom=mail.a.test"], Class::DnsTrouble),
        (&[&format!("mx.test{}", "; dkim=fail".repeat(99)), spf_fails], Class::Forged),
        (&["mx.test; none"], Class::Unverified),
    ] {
        let results = read("al@mail.a.test", values).unwrap();
        assert_eq!(evidence(&results, "al@mail.a.test", "From: al@mail.a.test").class, expected, "{values:?}");
    }
    assert_eq!(read("al@a.test", &["other.test; none"]), None);
}
