//! Which rows `sync-lists` changes, and which it keeps when a source goes wrong.

use std::time::Duration;

use crate::rig::Verdict::{Accept, Discard};
use crate::rig::mailman::{PASSWORD, StandIn, entry};
use crate::rig::site::LIST;
use crate::rig::world::World;
use crate::rig::{Mail, Site, wait_until};

fn site_with(source: &StandIn, more: &str) -> Site {
    Site::new(&format!("list_managers: [{}]", entry(source.port, more)))
}

/// Every row with the transaction that wrote it.
fn rows(site: &Site) -> String {
    let tables = ["senders_static", "challenges", "recipient_owners", "scoped_rules", "change_log"];
    tables.map(|table| site.sql(&format!("SELECT xmin::text, t::text FROM {table} t ORDER BY 2"))).concat()
}

fn reason(site: &Site, from: &str, to: &str) -> String {
    site.json(&["explain", from, to])["reason"].as_str().unwrap().into()
}

#[test]
fn only_what_differs_is_written_and_a_dry_run_writes_nothing() {
    let source = StandIn::start(vec![2300, 0]);
    let site = site_with(&source, "");
    let (before, status) = (rows(&site), site.run(&["status"]).stdout);
    assert!(site.ok(&["sync-lists", "-n"]).contains("dry run: mailman3: 2300 members, 2300 added, 0 removed"));
    assert!(rows(&site) == before && status.contains("list manager mailman3 has not been read for a day"));
    site.ok(&["sync-lists"]);
    let synced = rows(&site);
    site.ok(&["sync-lists"]);
    assert!(rows(&site) == synced && !site.run(&["status"]).stdout.contains("list manager"));

    site.sql("DELETE FROM change_log");
    *source.sizes.write().unwrap() = vec![2299, 1];
    site.ok(&["sync-lists"]);
    assert_eq!(
        site.sql("SELECT topic, key FROM change_log ORDER BY key"),
        "senders|m0-2299@example.net\nsenders|m1-0@example.net"
    );
    site.sql("UPDATE list_sources SET read = read - interval '1 day'");
    assert!(site.run(&["status"]).stdout.contains("has not been read for a day"));
    assert_eq!(reason(&site, "al@example.net", "l0+x@lists.test"), "sender_unknown");
}

#[test]
fn a_source_that_fails_is_named_with_the_cause_and_keeps_its_rows() {
    let (source, sound) = (StandIn::start(vec![1500, 30]), StandIn::start(Vec::new()));
    let site = site_with(&source, "");
    site.ok(&["sync-lists"]);
    let before = rows(&site);
    let fails = |more: &str, code, cause: &str| {
        site.configure(&format!(
            "list_managers: [{}, {}]",
            entry(source.port, more),
            entry(sound.port, "name: 'sound'")
        ));
        site.sql("DELETE FROM list_sources WHERE source ~ 'sound'");
        let run = site.run(&["sync-lists"]);
        run.assert_fails(code, cause);
        assert!(
            run.stderr.contains("error: mailman3: ")
                && !run.stderr.contains(PASSWORD)
                && !run.stderr.contains("hunter2")
        );
        assert!(rows(&site) == before && site.count("list_sources") == 2, "{cause}");
    };
    fails("password: 'hunter2'", 78, "refuses the user or the password");
    fails("url: 'http://127.0.0.1:1'", 69, "Connection refused");
    // This address is refused before anything is sent to it.
    fails(&format!("url: 'http://0.0.0.0:{}'", source.port), 69, "never sent unencrypted");
    fails("confirmed_list: 'none@lists.test'", 78, "Mailman has no list none@lists.test");
    for (part, answer, code, cause) in [
        ("page=2", "200 OK\r\n\r\n{\"start\": 1000, \"total_si", 65, "page 2 of the results is broken"),
        ("page=2", "200 OK\r\n\r\n{\"start\": 1000, \"total_size\": 1500}", 65, "page 2 of the results is broken"),
        ("page=2", "200 OK\r\n\r\n{\"start\": 1000, \"total_size\": 1000}", 69, "kept changing"),
        ("/lists?", "200 OK\r\n\r\n<html>", 65, "/lists: page 1 of the results is broken"),
        ("l1.lists.test", "404 Not Found\r\n\r\n", 66, "/lists/l1.lists.test/roster/member"),
        ("/owner", "500 Oops\r\n\r\n", 69, "Mailman answered 500"),
        (
            "l0.lists.test/roster/member",
            "200 OK\r\n\r\n{\"start\": 0, \"total_size\": 0}",
            65,
            "1500 of 1530 members would go",
        ),
    ] {
        source.script(move |line| line.contains(part).then(|| format!("HTTP/1.0 {answer}")));
        fails("", code, cause);
    }
    source.script(|_| Some(String::new()).inspect(|_| std::thread::sleep(Duration::from_millis(600))));
    fails("timeout: 0.2", 69, "no answer to /lists");

    source.script(|_| None);
    source.sizes.write().unwrap()[0] = 0;
    site.configure(&format!("list_managers: [{}]", entry(source.port, "")));
    site.ok(&["sync-lists", "--force"]);
    assert_eq!((site.count("senders_static"), site.count("list_sources")), (30, 1));
    site.configure("");
    site.ok(&["sync-lists"]);
    assert_eq!(site.count("senders_static"), 30);
    site.ok(&["sync-lists", "--force"]);
    assert_eq!(site.count("senders_static") + site.count("recipient_owners") + site.count("challenges"), 1);
}

#[test]
fn operators_rules_confirmations_and_list_files_all_stand() {
    let source = StandIn::start(vec![8, 0, 0]);
    let site =
        Site::new(&format!("list_managers: [{}], rejectlists: 'bad', challengelists: 'empty'", entry(source.port, "")));
    site.scratch.write("empty", LIST);
    site.scratch.write("bad", "m0-5@example.net");
    for command in [
        "sender reject m0-0@example.net",
        "sender discard --pattern m0-1@.*",
        "sender never-allow m0-2@example.net",
        "recipient ignore l1@lists.test",
        "recipient ignore --pattern l2@.*",
        "recipient challenge l0-owner@lists.test",
        "sync-lists",
        "sender reject --pattern m0-3@.*",
        "sender never-allow m0-4@example.net",
        "update-static-lists",
    ] {
        site.ok(&command.split(' ').collect::<Vec<_>>());
    }
    site.sql("INSERT INTO senders (sender, action, source) VALUES ('m0-7@example.net', 'accept', 'postconfirm')");
    for _ in 0..2 {
        let reasons =
            [0, 1, 2, 3, 4, 5, 6, 7].map(|member| reason(&site, &format!("m0-{member}@example.net"), "l0@lists.test"));
        let expected = "sender_rejected sender_discarded never_allow sender_rejected never_allow sender_rejected sender_accepted sender_accepted";
        assert_eq!(reasons.join(" "), expected);
        let reasons =
            ["l0", "l1", "l2", "l0-owner"].map(|name| reason(&site, "al@example.net", &format!("{name}@lists.test")));
        assert_eq!(reasons, ["sender_unknown", "unprotected", "unprotected", "sender_unknown"]);
        source.sizes.write().unwrap()[0] = 7;
        site.ok(&["sync-lists"]);
    }
}

#[test]
fn a_member_of_two_sources_stays_when_one_drops_them() {
    let sources = [StandIn::start(vec![1]), StandIn::start(vec![1])];
    let site =
        Site::new(&format!("list_managers: [{}, {}]", entry(sources[0].port, ""), entry(sources[1].port, "name: 'b'")));
    site.ok(&["sync-lists"]);
    sources[0].sizes.write().unwrap()[0] = 0;
    sources[1].script(|_| Some(String::new()));
    site.run(&["sync-lists"]).assert_fails(69, "b: ");
    assert_eq!(site.sql("SELECT sender, source FROM senders_static"), "m0-0@example.net|(lists:b)");
}

#[test]
fn own_lists_accepts_members_there_alone_and_list_mail_needs_a_trusted_client() {
    let (source, world) = (StandIn::start(vec![2, 0]), World::default());
    let auth = world.settings("trusted_networks: ['192.0.2.0/24']");
    let site = Site::new(&format!("{auth} list_managers: [{}]", entry(source.port, "members: 'own_lists'")));
    site.ok(&["recipient", "challenge", "l0@lists.test"]);
    site.ok(&["sender", "discard", "--pattern", "--for", "l0@lists.test", "m0-1@.*"]);
    let daemon = site.start();
    daemon.expect(&Mail::new("m0-0@example.net", "l0@lists.test"), Discard, "sender_unknown");
    site.drain();
    site.ok(&["sync-lists"]);
    assert_eq!(site.relay.take().to, ["l0@lists.test"]);
    daemon.expect(&Mail::new("m0-0@example.net", "l0@lists.test"), Accept, "sender_accepted");
    daemon.expect(&Mail::new("m0-0@example.net", "l1@lists.test"), Discard, "sender_pending");
    daemon.expect(&Mail::new("m0-1@example.net", "l0@lists.test"), Discard, "sender_discarded");
    let from_a_list = Mail::new("l1-bounces+l0=lists.test@lists.test", "l0@lists.test").header("List-Id", "<l1>");
    daemon.expect(&from_a_list, Accept, "list_mail");
    let (name, domain) = std::str::from_utf8(&from_a_list.from).unwrap().split_once('@').unwrap();
    let rewritten = Mail { from: format!("SRS0=k3Fa=TQ={domain}={name}@srs.test").into(), ..from_a_list.clone() };
    daemon.expect(&rewritten, Accept, "list_mail");
    daemon.expect(&Mail { client: "203.0.113.9".into(), ..rewritten }, Discard, "automatic");
    // The copy of a post that was a reply to a challenge.
    let challenge = site.drain().into_iter().rfind(|mail| mail.is_challenge()).unwrap();
    let copy = from_a_list.clone().header("In-Reply-To", challenge.field("Message-ID").unwrap());
    daemon.expect(&copy, Accept, "list_mail");
    daemon.expect(&from_a_list.sent_from("127.0.0.1"), Discard, "automatic");
}

#[test]
fn a_release_waits_for_the_confirmed_list_but_only_for_a_minute() {
    let source = StandIn::start(vec![0]);
    let site = site_with(&source, "confirmed_list: 'l0@lists.test'");
    let daemon = site.start();
    daemon.send(&Mail::new("al@example.net", LIST));
    daemon.expect(&site.drain()[0].reply(), Discard, "confirmed");
    daemon.wait_for_log("adding to confirmed_list: mailman3: ");
    wait_until("the release to be put off", || site.count("outbox WHERE next_attempt > created + interval '1 s'") == 1);
    assert_eq!(site.relay.count(), 0);
    site.sql("UPDATE confirmations SET created = created - interval '1 minute'");
    assert_eq!(site.relay.take().to, [LIST]);
}
