use std::sync::LazyLock;

use yaml_rust2::YamlLoader;

use super::*;
use crate::auth::testing::{dkimpy_cases, public_data};
use crate::base::testing::Rng;
use crate::dns::testing::Zone;
use crate::dns::{Kind, Record};
use crate::mail::split_message;

/// Cases that the suite passes and RFC 8617 fails. Its section 4.1.2 gives the message signature DKIM's rules.
const DIFFERENCES: [(&str, &str); 2] = [
    // RFC 6376, section 3.5: without c=, the forms are simple. The suite takes them to be relaxed.
    ("ams_fields_c_na", "the header does not match the signature"),
    // RFC 6376, sections 3.5 and 6.1.1: h= must not be empty, and must name From.
    ("ams_fields_h_empty", "From is not signed"),
];

type Case = (Vec<u8>, serde_json::Value);

static SEALED: LazyLock<(Zone, Vec<Case>)> = LazyLock::new(|| dkimpy_cases(&["arc"]));

fn sealed(title: &str) -> String {
    let (message, _) = SEALED.1.iter().find(|(_, facts)| facts["title"] == title).unwrap();
    String::from_utf8(message.clone()).unwrap()
}

/// dkimpy's keys, with `t=y` on the one of this selector.
fn zone(testing: &str) -> Zone {
    let mut zone = Zone::default();
    for selector in ["small", "large", "curve"] {
        let name = format!("{selector}._domainkey.author.test");
        let records = SEALED.0.lookups().records(&name, Kind::Txt).unwrap();
        let flag: &[u8] = if selector == testing { b"; t=y" } else { b"" };
        zone.add(&name, Kind::Txt, Record::Text([records[0].text().unwrap(), flag].concat()));
    }
    zone
}

fn validate(zone: &Zone, message: impl AsRef<[u8]>) -> Option<Outcome> {
    let (headers, body) = split_message(message.as_ref());
    let mut chain = Chain::begin(&headers)?;
    if chain.needs_body() {
        body.chunks(5).for_each(|chunk| chain.feed(chunk));
    }
    let _: &dyn Sync = &chain;
    Some(chain.finish(&headers, zone.lookups(), &Keys::default()))
}

#[test]
fn the_public_suite_agrees() {
    let Some(folder) = public_data("arc") else { return };
    let suite = std::fs::read_to_string(folder.join("arc-draft-validation-tests.yml")).unwrap();
    // Some names occur twice, which the parser refuses, so each gets its line number.
    let is_name = |line: &str| line.rfind(' ') == Some(1) && line.contains('_') && line.ends_with(':');
    let numbered = |(number, line): (usize, &str)| match is_name(line.trim_end()) && !line.contains('.') {
        true => line.replace(':', &format!("/{number}:\n")),
        false => format!("{line}\n"),
    };
    let suite: String = suite.lines().enumerate().map(numbered).collect();
    let (mut count, mut differences) = (0, Vec::new());
    let scenarios = YamlLoader::load_from_str(&suite).unwrap();
    for scenario in &scenarios {
        let records = scenario["txt-records"].as_hash().unwrap().iter();
        let records: Vec<_> = records.map(|(name, text)| (name.as_str().unwrap(), text.as_str().unwrap())).collect();
        let zone = Zone::with_texts(&records);
        for (name, case) in scenario["tests"].as_hash().unwrap() {
            let expected = case["cv"].as_str().filter(|cv| !cv.is_empty()).unwrap_or("fail");
            let outcome = validate(&zone, case["message"].as_str().unwrap());
            let (result, problem) = outcome.map_or((Status::None, None), |outcome| (outcome.result, outcome.problem));
            if !result.to_string().eq_ignore_ascii_case(expected) {
                differences.push((name.as_str().unwrap().split('/').next().unwrap(), problem.unwrap_or_default()));
            }
            count += 1;
        }
    }
    assert_eq!((count, &differences[..]), (175, &DIFFERENCES[..]));
}

#[test]
fn a_chain_from_dkimpy_passes_until_it_is_altered() {
    let (zone, message) = (zone(""), sealed("two"));
    let recorded = b"author.test; spf=pass smtp.mailfrom=al@author.test".to_vec();
    let pass = Outcome { result: Status::Pass, problem: None, sealer: "author.test".into(), recorded, vouches: true };
    assert_eq!(validate(&zone, &message), Some(pass));
    for (old, new, problem, lookups) in [
        ("Hello.", "Hullo.", "the body has changed", 0),
        ("cv=pass", "cv=fail", "a sealer found the chain broken", 0),
        ("cv=none", "cv=pass", "cv= does not suit the seal's place", 0),
        ("Results: i=1", "Results: i=2", "an ARC field is repeated", 0),
        ("Results: i=1", "Results: i=+1", "an ARC field is malformed", 0),
        ("i=1;", "i=3;", "an ARC field is missing", 0),
        ("[Talk] lunch", "dinner", "the header does not match the signature", 1),
        ("i=1; author.test; spf=pass", "i=1; author.test; spf=fail", "a seal does not match the chain", 1),
        ("s=large", "s=other", "there is no key", 1),
    ] {
        zone.asked.lock().clear();
        let sealer = "author.test".into();
        let fail = Outcome { result: Status::Fail, problem: Some(problem), sealer, recorded: vec![], vouches: false };
        assert_eq!(validate(&zone, message.replace(old, new)), Some(fail));
        assert_eq!(zone.asked.lock().len(), lookups, "{problem}");
    }
}

#[test]
fn a_chain_vouches_only_for_what_it_covers() {
    for (testing, message, vouches) in [
        ("small", sealed("two"), true),
        ("large", sealed("two"), false),
        ("", format!("Subject: dinner\r\n{}", sealed("two")), false),
        ("", sealed("length"), true),
        ("", sealed("length") + "More.\r\n", false),
    ] {
        let outcome = validate(&zone(testing), &message).unwrap();
        assert_eq!((outcome.result, outcome.vouches), (Status::Pass, vouches), "{testing} {message}");
    }
}

#[test]
fn dns_trouble_counts_only_when_nothing_else_is_wrong() {
    let result = |selector: &str, message: &str| {
        validate(&zone("").broken_at(&format!("{selector}._domainkey.author.test")), message).unwrap().result
    };
    let (good, bad) = (sealed("two"), sealed("two").replace("spf=pass", "spf=fail"));
    for selector in ["small", "large"] {
        assert_eq!((result(selector, &good), result(selector, &bad)), (Status::TempError, Status::Fail));
    }
}

#[test]
fn sets_and_lookups_are_bounded() {
    let zone = zone("");
    let problem = |message: &str| validate(&zone, message).unwrap().problem;
    assert_eq!(problem(&sealed("50")), None);
    assert_eq!(problem(&sealed("51")), Some("the chain is too long"));
    let many = (0..40).fold(sealed("50"), |message, key| message.replacen("s=curve", &format!("s=k{key}"), 1));
    assert_eq!(problem(&many), Some("the chain uses too many keys"));
    assert_eq!(zone.asked.lock().len(), 1);
}

#[test]
fn damage_never_changes_what_a_chain_vouches_for() {
    let (zone, message, mut rng) = (zone(""), sealed("two"), Rng::new(8617));
    let shown = |message: &[u8], outcome: Outcome| {
        let (headers, body) = split_message(message);
        let fields = ["From", "To", "Subject"].map(|name| headers.first(name).unwrap_or_default());
        let mut text = [&fields.concat(), body, outcome.sealer.as_bytes(), &outcome.recorded].concat();
        text.retain(|byte| !byte.is_ascii_whitespace());
        text
    };
    let original = shown(message.as_bytes(), validate(&zone, &message).unwrap());
    for _ in 0..1500 {
        let damaged = rng.damage(message.as_bytes());
        let Some(outcome) = validate(&zone, &damaged) else { continue };
        if outcome.result != Status::Pass {
            assert!(outcome.problem.is_some() && outcome.recorded.is_empty() && !outcome.vouches);
        } else if outcome.vouches {
            assert_eq!(shown(&damaged, outcome), original, "{}", damaged.escape_ascii());
        }
    }
}
