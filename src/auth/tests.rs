use super::testing::{authenticator, check, evidence, key_record, signed};
use super::*;
use crate::base::testing::Rng;
use crate::dns::StubResolver;
use crate::dns::rig::{Data, DnsServer, Fault};
use crate::dns::testing::Zone;
use Class::{DnsTrouble, Forged, Unverified, Verified};

fn zone() -> Zone {
    let key = key_record();
    Zone::with_texts(&[
        ("here.test", "v=spf1 ip4:192.0.2.1 -all"),
        ("away.test", "v=spf1 ~all"),
        ("bounce.away.test", "v=spf1 -all"),
        ("_dmarc.away.test", "v=DMARC1; p=none"),
        ("_dmarc.bank.test", "v=DMARC1; p=reject"),
        ("flaky.test", "v=spf1 -all"),
        ("s._domainkey.away.test", &key),
        ("s._domainkey.bank.test", &key),
        ("s._domainkey.evil.test", &key),
    ])
    .broken_at("broken.test")
    .broken_at("_domainkey.flaky.test")
    .broken_at("_dmarc.here.test")
}

fn post(from: &str) -> String {
    format!("From: {from}\r\nSubject: lunch\r\n\r\nHello.\r\n")
}

fn assert_evidence(cases: &[(&str, String, Class)]) {
    let authenticator = authenticator(zone());
    for (sender, message, expected) in cases {
        let results = check(&authenticator, sender, message);
        assert_eq!(evidence(&results, sender, message).class, *expected, "{sender}\n{message}\n{results:#?}");
    }
}

#[test]
fn evidence_on_honest_mail() {
    assert_evidence(&[
        ("al@here.test", post("al@plain.test"), Verified),
        ("al@away.test", signed("away.test", &post("al@away.test")), Verified),
        ("al@bounce.away.test", signed("away.test", &post("al@bounce.away.test")), Verified),
        ("al@here.test", signed("bank.test", &post("al@bank.test")), Verified),
        ("al@plain.test", post("al@plain.test"), Unverified),
        ("al@plain.test", post("undisclosed:;"), Unverified),
        ("<>", "\r\n".into(), Unverified),
    ]);
}

#[test]
fn a_failed_lookup_is_trouble_only_where_it_could_matter() {
    assert_evidence(&[
        ("al@broken.test", post("al@plain.test"), DnsTrouble),
        ("al@flaky.test", signed("flaky.test", &post("al@flaky.test")), DnsTrouble),
        ("al@here.test", post("al@broken.test"), DnsTrouble),
        ("al@here.test", post("al@here.test"), Verified),
        ("al@here.test", signed("broken.test", &post("al@plain.test")), Verified),
        ("al@plain.test", signed("broken.test", &post("al@plain.test")), Unverified),
    ]);
}

#[test]
fn a_forger_has_no_way_out() {
    let crowd = "a@1.test, a@2.test, a@3.test, a@4.test, a@5.test, a@bank.test";
    assert_evidence(&[
        ("al@away.test", post("al@away.test"), Forged),
        ("al@away.test", signed("evil.test", &post("al@away.test")), Forged),
        ("al@away.test", signed("broken.test", &post("al@away.test")), Forged),
        ("al@away.test", signed("away.test", &post("mallory@away.test")), Forged),
        ("al@away.test", post("al@broken.test"), Forged),
        ("al@away.test", signed("away.test; l=8", &post("al@away.test")) + "Buy now.\r\n", Forged),
        ("al@here.test", post("al@bank.test"), Forged),
        ("al@broken.test", signed("broken.test", &post("al@bank.test")), Forged),
        ("al@here.test", post("al@broken.test, al@bank.test"), Forged),
        ("al@here.test", post("al@here.test\r\nFrom: al@bank.test"), Forged),
        ("al@here.test", post(crowd), Forged),
        ("al@here.test", format!("From: boss@bank.test\r\n{}", signed("bank.test", &post("al@bank.test"))), Forged),
    ]);
}

#[test]
fn junk_signatures_do_not_push_out_the_authors() {
    let message = (0..9).fold(signed("bank.test", &post("al@bank.test")), |so_far, _| signed("evil.test", &so_far));
    let results = check(&authenticator(zone()), "al@bank.test", &message);
    assert_eq!(
        (evidence(&results, "al@bank.test", message).class, results.signatures.len(), results.signature_count),
        (Verified, 4, 10)
    );
}

#[test]
fn a_silent_domain_cannot_spend_the_time_of_another() {
    let server = DnsServer::start();
    server.add("_dmarc.bank.test", Data::Txt("v=DMARC1; p=reject"));
    server.add("away.test", Data::Txt("v=spf1 ptr include:spf.away.test -all"));
    server.add("spf.away.test", Data::Txt("v=spf1 -all"));
    for silent in ["evil.test", "client.test", "in-addr.arpa"] {
        server.set_fault(silent, Fault::Silence);
    }
    let authenticator = authenticator(StubResolver::new(vec![server.address()]));
    for (sender, from) in [("al@evil.test", "al@evil.test, al@bank.test"), ("al@away.test", "al@evil.test")] {
        let message = signed("evil.test", &post(from));
        assert_eq!(evidence(&check(&authenticator, sender, &message), sender, message).class, Forged, "{sender}");
    }
}

#[test]
fn a_second_message_needs_no_query() {
    let server = DnsServer::start();
    server.add("s._domainkey.bank.test", Data::Txt(&key_record()));
    let authenticator = authenticator(StubResolver::new(vec![server.address()]));
    let run = || (check(&authenticator, "al@bank.test", signed("bank.test", &post("al@bank.test"))), server.queries());
    let first = run();
    assert_eq!((first.0.dkim_result(), run()), (Status::Pass, first));
}

#[test]
fn damaged_input_is_survived() {
    let message = signed("example.org; c=relaxed/relaxed; l=3; i=@example.org; t=1; x=9999999999", &post("a@b.test"));
    let signature = message.lines().next().unwrap().split_once(':').unwrap().1;
    let rsa = openssl::rsa::Rsa::generate(1024).unwrap().public_key_to_der().unwrap();
    let rsa = format!("v=DKIM1; h=sha256; t=s; p={}", openssl::base64::encode_block(&rsa));
    let spf = "a/24//64 mx:%{d2} ptr ip6:::1/9 include:%{ir}.%{v}.test exists:%{L1r+-}.%{p} -all exp=%{h}\n\
               v=spf1 ?ip4:192.0.2.0/24 x=%{c}%_\na+b\nhelo.test";
    let results = "mx.example.org 1; spf=pass (a (b\\))) smtp.mailfrom=\"a b\"@example.org;\r\n dkim/1 = fail \
                   reason=\"x;\" header.i=@b.test header.b=ab==; dmarc=fail (p=reject) header.from=b.test";
    type Entry = fn(&[u8]);
    let samples: [(Entry, &str); 6] = [
        (fuzz::spf, spf),
        (fuzz::dkim_signature, signature),
        (fuzz::dkim_key, &key_record()),
        (fuzz::dkim_key, &rsa),
        (fuzz::dmarc_record, "v=DMARC1; p=reject; np=none; fo=0:s; t=y; rua=mailto:a%2Bb@c.test!1m,mailto:d@é.test"),
        (fuzz::authentication_results, results),
    ];
    let mut rng = Rng::new(66);
    for (entry, sample) in samples {
        (0..1000).for_each(|_| entry(&rng.damage(sample.as_bytes())));
    }
}
