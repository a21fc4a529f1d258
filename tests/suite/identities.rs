//! One sender is one identity, in the program and in SQL alike.

use std::collections::BTreeSet;

use crate::rig::Verdict::Discard;
use crate::rig::site::LIST;
use crate::rig::{Mail, Rng, Site, wait_until};

#[test]
fn the_program_and_the_database_agree_on_identities() {
    let (site, mut rng) = (Site::new(""), Rng::new(12));
    let local = [
        "prvs=",
        "btv1==",
        "msprvs1=",
        "SRS0=",
        "SRS1=",
        "srs0+",
        "+SRS=",
        "+prvs=",
        "+",
        "=",
        "=",
        "==",
        "0123abcdef",
        "Al",
        "Ü",
        "o\u{308}",
        "Ễ",
    ];
    let label = ["a", "B", "-1", "ü", "Ü", "u\u{308}", "ß", "日本", "語", "Пример", "ελλάς", "ａ"];
    let address = |_| format!("x@a{}.b{}", rng.text(&label, 5), rng.text(&label, 2));
    let mut addresses: Vec<_> = (0..300).map(address).collect();
    addresses.extend((0..1500).map(|_| format!("{}x@X.org", rng.text(&local, 8))));
    addresses.extend((0..500).map(|_| format!("SRS0=a=b=c={}x@X.org", rng.text(&local, 6))));
    site.ok(&[&["sender", "allow"][..], &addresses.iter().map(String::as_str).collect::<Vec<_>>()].concat());
    let lines = |sql: &str| site.sql(sql).lines().map(String::from).collect::<BTreeSet<_>>();
    let (ours, theirs) = (
        lines("SELECT sender FROM senders"),
        lines(&format!("SELECT sender_identity(unnest(ARRAY['{}']))", addresses.join("','"))),
    );
    assert_eq!(ours.symmetric_difference(&theirs).collect::<Vec<_>>(), [""; 0]);
    assert_eq!(site.count("senders WHERE sender <> sender_identity(sender)"), 0);
    assert!(
        ours.len() > 1000
            && site.count("senders WHERE sender ~ 'xn--'") > 150
            && site.count("senders WHERE sender ~ 'hhhh'") > 30
    );
}

#[test]
fn tagged_forms_share_one_rate_of_challenges() {
    let site = Site::new("limits: { challenges_per_sender_per_day: 2 }");
    let daemon = site.start();
    for sender in ["al+1@example.net", "al@example.net", "al+2@example.net"] {
        daemon.expect(&Mail::new(sender, LIST), Discard, "sender_unknown");
    }
    wait_until("the third to be put off", || {
        site.count("outbox WHERE next_attempt > now() + interval '23 hours'") == 1
    });
    assert_eq!(site.relay.count(), 2);
}
