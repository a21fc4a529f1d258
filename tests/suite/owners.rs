//! What owners do by mail, and that it reaches their own recipients alone.

use crate::digests::{CHAIR, REVIEW, automatic, digests};
use crate::rig::Verdict::{Accept, Discard, Reply};
use crate::rig::postfix::Postfix;
use crate::rig::postgres::Postgres;
use crate::rig::site::LIST;
use crate::rig::world::{ELSEWHERE, World};
use crate::rig::{Mail, Site, wait_until};

const OTHER: &str = "other@example.test";
const NEWS: &str = "news@example.net";

/// `LIST` is the chair's, and `OTHER` someone else's.
fn site(settings: &str) -> Site {
    let site = Site::new(&format!("{settings}\n{REVIEW}"));
    site.ok(&["recipient", "challenge", OTHER]);
    site.ok(&["recipient", "owner", LIST, CHAIR]);
    site.ok(&["recipient", "owner", OTHER, "zed@example.org"]);
    site
}

fn delivered(site: &Site) -> Vec<String> {
    site.drain().iter().map(|mail| format!("{} to {}", mail.field("Subject").unwrap(), mail.to.join(" "))).collect()
}

#[test]
fn through_postfix_a_protected_owner_gets_the_digest_and_releases_a_message_once() {
    let (site, owner) = (Site::new(""), "postmaster@example.test");
    site.ok(&["recipient", "challenge", owner]);
    let postfix = Postfix::start(&format!("inet:127.0.0.1:{}", site.milter_port), site.relay.port, &[]);
    site.configure(&format!("review: {{ address: '{owner}' }}, smtp_port: {}", postfix.port));
    let daemon = site.start();
    assert!(postfix.send(&automatic("", LIST, "A receipt").body("Paid.\r\n")).starts_with("250"));
    site.ok(&["digest"]);
    let release = site.relay.take().action("Release", "A receipt");
    assert!(postfix.send(&release).starts_with("250"));
    let released = site.relay.take();
    assert!(released.to == [LIST] && released.text().ends_with("Paid.\r\n"));
    assert!(postfix.send(&release).starts_with("550 5.7.1 Nothing was done: you or another owner have dealt"));
    postfix.wait_until_idle();
    assert!(site.drain().is_empty());
    daemon.wait_for_log(&format!("event=release owner=<{owner}> from=<> to=<{LIST}> stash=1 released=1"));
}

#[test]
fn each_action_is_for_that_owners_recipients_alone() {
    let site = site("");
    let daemon = site.start();
    let to_both = |name: &str| automatic(&format!("{name}@example.net"), &format!("{LIST} {OTHER}"), name);
    ["released", "allowed", "blocked", "deleted"]
        .iter()
        .for_each(|name| _ = daemon.expect(&to_both(name), Discard, "automatic"));
    daemon.send(&to_both("allowed").subject("second"));
    let sent = digests(&site);
    for (label, name) in [("Release", "released"), ("Allow", "allowed"), ("Block", "blocked"), ("Delete", "deleted")] {
        daemon.expect(&sent[0].action(label, name), Discard, "owner_action");
    }
    let mut got = delivered(&site);
    got.sort();
    assert_eq!(got, ["allowed", "released", "second"].map(|name| format!("{name} to {LIST}")));
    assert_eq!(site.sql("SELECT DISTINCT recipients, count(*) OVER () FROM stash"), format!("[\"{OTHER}\"]|5"));

    daemon.eventually(&automatic("allowed@example.net", LIST, "x"), Accept);
    daemon.expect(&automatic("blocked@example.net", LIST, "x"), Discard, "sender_discarded");
    for (name, to) in [("allowed", OTHER), ("blocked", OTHER), ("released", LIST), ("deleted", LIST)] {
        daemon.expect(&automatic(&format!("{name}@example.net"), to, "x"), Discard, "automatic");
    }
    site.drain();
    daemon.expect(&sent[0].action("Release", "deleted"), Reply(550), "action_used");
    daemon.expect(&sent[1].action("Release", "deleted"), Discard, "owner_action");
    assert_eq!(delivered(&site), [format!("deleted to {OTHER}")]);
}

#[test]
fn a_wrong_used_expired_or_automatic_action_says_which_and_changes_nothing() {
    let site = site("");
    let daemon = site.start();
    [(LIST, "mine"), (LIST, "gone"), (OTHER, "theirs")]
        .iter()
        .for_each(|(to, name)| _ = daemon.send(&automatic(NEWS, to, name)));
    let sent = digests(&site);
    site.ok(&["stash", "delete", "2"]);
    let subject_of = |mail: &Mail| String::from_utf8(mail.headers.last().unwrap().1.clone()).unwrap();
    let (release, theirs) = (sent[0].action("Release", "mine"), subject_of(&sent[1].action("Release", "theirs")));
    let token = subject_of(&release);
    let (start, digest) = token.rsplit_once("1.").unwrap();
    for wrong in [
        format!("{start}3.{digest}"),
        format!("{start}1.{}", theirs.rsplit_once('.').unwrap().1),
        token.replace("Release", "Allow"),
        token[..50].to_owned(),
    ] {
        assert!(daemon.expect(&release.clone().subject(wrong), Reply(550), "action_wrong").text.contains("is wrong"));
    }
    assert!(daemon.expect(&sent[0].action("Allow", "gone"), Reply(550), "action_expired").text.contains("expired"));
    daemon.expect(&release.clone().header("Auto-Submitted", "auto-replied"), Reply(550), "action_automatic");
    daemon.expect(&Mail { from: Vec::new(), ..release.clone() }, Reply(550), "action_automatic");
    daemon.expect(&release.clone().subject("Release: notes for version 2"), Accept, "unprotected");
    site.ok(&["recipient", "owner", LIST, "next@example.org"]);
    daemon.expect(&release, Reply(550), "action_expired");
    assert_eq!((site.count("stash WHERE state = 'held'"), site.count("scoped_rules")), (2, 0));

    // A message that has the id of an earlier one is another message.
    site.ok(&["recipient", "owner", LIST, CHAIR]);
    site.sql("TRUNCATE stash RESTART IDENTITY");
    daemon.send(&automatic(NEWS, LIST, "new"));
    daemon.expect(&release, Reply(550), "action_expired");
    let with_a_copy =
        Mail { to: vec!["held@example.test".into(), CHAIR.into()], ..digests(&site)[0].action("Release", "new") };
    assert_eq!(daemon.expect(&with_a_copy, Accept, "owner_action").edits, [('-', b"<held@example.test>\0".to_vec())]);
}

#[test]
fn allowing_forged_mail_allows_its_route_there_and_nothing_else() {
    let world = World::default();
    ["example.net", "isp.example", "evil.example"].iter().for_each(|domain| world.domain(domain, "~all", ""));
    let site = site(&world.settings(""));
    let daemon = site.start();
    let by_way_of =
        |domain, to| world.sign(Mail::new("al@example.net", to).subject(domain).sent_from(ELSEWHERE), domain);
    ["isp.example", "evil.example"]
        .iter()
        .for_each(|domain| _ = daemon.expect(&by_way_of(domain, LIST), Discard, "forged"));
    daemon.expect(&digests(&site)[0].action("Allow", "isp[.]example"), Discard, "owner_action");
    assert_eq!(delivered(&site), [format!("isp.example to {LIST}")]);
    daemon.eventually(&by_way_of("isp.example", LIST), Accept);
    daemon.expect(&by_way_of("isp.example", OTHER), Discard, "forged");
    daemon.expect(&by_way_of("evil.example", LIST), Discard, "forged");
    daemon.expect(&Mail::new("al@example.net", LIST).sent_from(ELSEWHERE), Discard, "forged");
}

#[test]
fn rules_for_one_recipient_are_answered_from_memory() {
    let server = Postgres::start("fsync = off");
    let site = Site::on(&server, "");
    site.ok(&["sender", "allow", "--for", LIST, "al@example.net"]);
    let daemon = site.start();
    daemon.wait_for_log("senders are in memory");
    site.sql(&format!(
        "INSERT INTO scoped_rules (recipient, sender, action) VALUES ('{LIST}', 'Bo@example.net', 'reject')"
    ));
    wait_until("the rule", || daemon.send(&automatic("bo@example.net", LIST, "x")) == Reply(550));
    server.crash();
    daemon.expect(&Mail::new("al@example.net", LIST), Accept, "sender_accepted");
    daemon.expect(&Mail::new("bo@example.net", LIST), Reply(550), "sender_rejected");
}
