//! A database that the released version filled opens whole, and its challenges still work.
//!
//! The files in tests/released were recorded from that version by `make record-release`.

use std::process::Command;

use crate::rig::Verdict::{Accept, Discard, Reply};
use crate::rig::postgres::{SHARED, program_path};
use crate::rig::relay::{Delivery, Fault, Stage};
use crate::rig::site::LIST;
use crate::rig::{Mail, Site, output_of, project_file, wait_until};

/// Each has a challenge pending.
const PENDING: [&str; 7] = [
    "al@example.net",
    "prvs=0123abcdef=Bea@example.net",
    "gil+prvs=0123abcdef@example.net",
    "cy@bücher.example",
    "jo\u{308}rg@example.net",
    "SRS0=k3Fa=TQ=example.com=di@fwd.example",
    "SRS0=Zz9b=TR=example.com=di@fwd.example",
];

fn post(sender: &str) -> Mail {
    Mail::new(sender, LIST).body([b"caf\xe9 from ", sender.as_bytes(), b"\r\n"].concat())
}

#[test]
#[ignore = "writes tests/released; run by 'make record-release'"]
fn record_the_released_database() {
    let mut site = Site::empty(&SHARED, "");
    site.binary = std::env::var("RELEASED_BINARY").unwrap();
    for command in [
        "migrate",
        "recipient challenge list@example.test",
        "recipient ignore --pattern .*-request@.*",
        "sender allow ann@example.net eve@bücher.example SRS0=aaaa=TQ=example.com=fay@fwd.example",
        "sender reject bad@example.net eve@xn--bcher-kva.example",
        "sender discard --pattern .*@spam\\.example",
        "sender never-allow troll@bücher.example",
        "quota set small 10",
        "user add --quota small al",
        "user allow --create al example.org",
    ] {
        site.ok(&command.split(' ').collect::<Vec<_>>());
    }
    let mut daemon = site.start();
    PENDING.iter().for_each(|sender| drop(daemon.expect(&post(sender), Discard, "sender_unknown")));
    daemon.expect(&post("news@example.net").header("Precedence", "bulk"), Discard, "automatic");
    let subjects: String = site.drain().iter().map(|challenge| challenge.field("Subject").unwrap() + "\n").collect();

    // One release is left failed, and one challenge unsent.
    daemon.expect(&post("failed@example.net").header("Precedence", "bulk"), Discard, "automatic");
    site.relay.script(|stage, _| (stage == Stage::Rcpt).then_some(Fault::Reply("550 no such list")));
    site.ok(&["stash", "release", "--sender", "failed@example.net"]);
    wait_until("the failure", || site.count("stash WHERE state = 'failed'") == 1);
    site.relay.go_down();
    daemon.expect(&post("unsent@example.net"), Discard, "sender_unknown");
    daemon.stop();

    let server = format!("host=127.0.0.1 port={} user=postconfirm dbname={}", site.database_port, site.database);
    let dump = output_of(Command::new(program_path("pg_dump")).args(["--inserts", "--no-owner", &server]));
    let is_sql = |line: &&str| !line.is_empty() && !line.starts_with("--") && !line.starts_with('\\');
    let dump: String = dump.lines().filter(is_sql).flat_map(|line| [line, "\n"]).collect();
    std::fs::write(project_file("tests/released/schema8.sql"), dump).unwrap();
    std::fs::write(project_file("tests/released/challenge-subjects"), subjects).unwrap();
}

/// The released database, as if it had been filled a moment ago.
fn released_site() -> Site {
    let site = Site::empty(&SHARED, "");
    site.connect().batch_execute(include_str!("../released/schema8.sql")).unwrap();
    site.sql(
        "UPDATE stash SET created = now(); UPDATE senders SET created = now(), updated = now();
         UPDATE challenge_refs SET created = now(), sent = now() + (sent - sent);
         UPDATE outbox SET created = now(), next_attempt = now()",
    );
    site
}

#[test]
fn the_released_database_opens_whole_and_its_challenges_release_their_mail() {
    let site = released_site();
    let contents = || {
        [
            "id, envelope_sender, recipients, content, trace, reason, state, error FROM stash",
            "id, message FROM outbox",
            "* FROM challenges",
            "* FROM quota_user",
        ]
        .map(|rows| site.sql(&format!("SELECT {rows} ORDER BY 1")))
    };
    let before = contents();
    site.run(&["stash", "list"]).assert_fails(78, "run 'postconfirm migrate'");
    site.ok(&["migrate"]);
    assert_eq!(contents(), before);
    assert_eq!(site.json(&["stash", "list"]).as_array().unwrap().len(), PENDING.len() + 3);

    let merged = "SELECT action FROM senders WHERE sender LIKE 'eve@%' OR sender LIKE '%=di@%' ORDER BY sender";
    assert_eq!(site.sql(merged), "reject\nconfirm");

    assert_eq!(site.json(&["find", "post@example.net"]).as_array().unwrap().len(), PENDING.len() + 2);
    assert_eq!(site.json(&["sender", "show", PENDING[0]])["challenges"][0]["fate"], "sent");

    let daemon = site.start();
    for (sender, verdict, reason) in [
        ("ann@example.net", Accept, "sender_accepted"),
        ("eve@bücher.example", Reply(550), "sender_rejected"),
        ("troll@xn--bcher-kva.example", Discard, "never_allow"),
        ("SRS0=bbbb=TR=example.com=fay@fwd.example", Accept, "sender_accepted"),
        ("bad@example.net", Reply(550), "sender_rejected"),
        ("x@spam.example", Discard, "sender_discarded"),
        ("troll@bücher.example", Discard, "never_allow"),
    ] {
        daemon.expect(&post(sender), verdict, reason);
    }
    let [unsent] = &site.drain()[..] else { panic!("not one challenge") };
    daemon.expect(&unsent.reply(), Discard, "confirmed");
    for (sender, subject) in PENDING.iter().zip(include_str!("../released/challenge-subjects").lines()) {
        assert_eq!(daemon.send(&Mail::new(sender, LIST).subject(format!("Re: {subject}"))), Discard);
    }
    let released = site.drain();
    for sender in PENDING.iter().chain(&["unsent@example.net"]) {
        let is_theirs =
            |delivery: &&Delivery| delivery.from == *sender && delivery.content.ends_with(&post(sender).bytes());
        assert_eq!(released.iter().filter(is_theirs).count(), 1, "{sender}");
        daemon.expect(&post(sender), Accept, "sender_accepted");
    }
    assert_eq!(site.sql("SELECT state, reason FROM stash ORDER BY id"), "held|automatic\nfailed|automatic");
    site.configure("review: {}");
    site.ok(&["digest"]);
    assert_eq!(site.drain()[0].field("Subject").unwrap(), "Held mail: 2 messages are waiting for you");
}
