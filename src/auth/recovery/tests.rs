use super::*;
use crate::auth::testing::{authenticator, check, dkimpy_cases, evidence, key_record, signed};
use crate::auth::{Class, Results, fuzz};
use crate::base::testing::Rng;
use crate::dns::testing::Zone;

#[test]
fn undoes_what_mailman_does() {
    let (zone, cases) = dkimpy_cases(&["lists"]);
    let (authenticator, mut rng) = (authenticator(zone), Rng::new(68));
    assert_eq!(cases.len(), 120);
    for (message, facts) in &cases {
        let results = check(&authenticator, "talk-bounces@lists.test", message);
        let (recovered, original_author) = match facts["rewritten"].as_bool().unwrap() {
            true => (Recovered::OtherAuthor, Some("author.test")),
            false => (Recovered::SameAuthor, None),
        };
        assert_eq!(facts["dkimpy"], false);
        assert_eq!(results.signatures[0].recovered, Some(recovered), "{facts}");
        assert_eq!(results.original_author.as_deref(), original_author, "{facts}");
        for _ in 0..10 {
            fuzz::recovery(&rng.damage(message));
        }
    }
}

/// A signed post with the usual tag and footer, and then one more change.
fn after_changing(from: &str, to: &str) -> Results {
    let post = signed("a.test", "From: al@a.test\r\nSubject: lunch\r\n\r\nHello.\r\n");
    let post = format!("List-Id: <talk.test>\r\n{}____\r\nTalk\r\n", post.replace("lunch", "[Talk] lunch"));
    let key = key_record();
    let zone = Zone::with_texts(&[("s._domainkey.a.test", &key), ("_dmarc.a.test", "v=DMARC1; p=reject")]);
    check(&authenticator(zone), "al@a.test", post.replace(from, to))
}

#[test]
fn a_recovered_signature_satisfies_dmarc_but_verifies_no_sender() {
    let results = after_changing("", "");
    assert_eq!((results.dmarc[0].result, results.dmarc[0].by_recovery), (Status::Pass, true));
    assert_eq!(evidence(&results, "al@a.test", "From: al@a.test").class, Class::Unverified);
}

#[test]
fn a_signature_for_one_author_does_not_vouch_for_another() {
    for field in ["Author", "Original-From", "X-Original-From", "Reply-To", "Cc"] {
        let results = after_changing("From:", &format!("From: boss@a.test\r\n{field}:"));
        assert_eq!(results.signatures[0].recovered, Some(Recovered::OtherAuthor), "{field}");
        assert_eq!(evidence(&results, "al@a.test", "From: boss@a.test").class, Class::Forged);
    }
}

#[test]
fn larger_changes_are_not_undone() {
    for (from, to) in [
        ("Hello", "Buy now"),
        ("____", "P.S."),
        ("Talk\r\n", &"Buy now.\r\n".repeat(12)),
        ("Talk\r\n", &"Buy now. ".repeat(120)),
        ("[Talk]", &format!("[{}]", "Buy now. ".repeat(5))),
        ("[Talk] lunch", "Buy now\r\nOriginal-Subject: lunch"),
        ("List-Id:", "X-Id:"),
        ("List-Id:", "From: boss@a.test\r\nList-Id:"),
    ] {
        assert_ne!(after_changing(from, to).signatures[0].result, Status::Pass, "{to}");
    }
}
