//! Greylisting: its timing, its whitelists, and its state across daemons.

use super::{AL, BO, CLIENT, Session, configuration, greylisting};
use crate::rig::policy::Request;
use crate::rig::site::LIST;
use crate::rig::{Mail, Site, Verdict, wait_until};

const DAY: usize = 86_400;
const DEFER: &str = "DEFER_IF_PERMIT 4.2.0 Greylisted";

fn attempt() -> Request {
    Request::new(CLIENT, AL, BO)
}

fn numbered(number: usize) -> Request {
    Request::new(CLIENT, &format!("al{number}@example.net"), BO)
}

#[test]
fn b5_b6_the_delay_runs_from_first_sight_and_passing_renews_a_key() {
    let site = greylisting("auto_whitelist: 0");
    let mut session = Session::start(&site);
    assert_eq!(session.expect(&attempt(), DEFER, "new"), format!("{DEFER}, try again in 300 seconds"));
    session.let_time_pass(&site, 200);
    session.expect(&attempt(), DEFER, "early_retry");
    session.let_time_pass(&site, 200);
    session.expect(&attempt(), "PREPEND X-Greylist: delayed 4", "retried");
    for _ in 0..2 {
        session.let_time_pass(&site, 30 * DAY);
        session.expect(&attempt(), "DUNNO", "known");
    }
    session.let_time_pass(&site, 36 * DAY);
    session.expect(&attempt(), DEFER, "new");
    session.let_time_pass(&site, 3 * DAY);
    session.expect(&attempt(), DEFER, "new");
}

#[test]
fn b4_b7_keys_ignore_case_and_take_any_bytes() {
    let site = greylisting("");
    let mut session = Session::start(&site);
    session.expect(&attempt(), DEFER, "new");
    session.expect(&Request::new("::ffff:192.0.2.77", "AL@Example.NET", "BO@example.test"), DEFER, "early_retry");
    let mut latin1 = attempt().bytes();
    latin1.splice(latin1.len() - 1.., *b"sender=j\xf6rg\0@example.net\n\n");
    assert!(session.client.exchange(&latin1).unwrap().starts_with(DEFER));
    let long = |end| attempt().with("sender", format!("{}{end}@example.net", "é".repeat(2000)));
    session.expect(&long("a"), DEFER, "new");
    session.expect(&long("b"), DEFER, "new");
    wait_until("the keys", || site.count("greylist") == 4);
    assert_eq!(site.count("greylist WHERE sender = '\"jörg\"@example.net'"), 1);
}

#[test]
fn b1_b2_each_recipient_is_judged_and_data_is_understood() {
    let site = greylisting("domains: 'flagged', delay: 0");
    site.sql("INSERT INTO domains (name, greylist) VALUES ('Example.Test', true), ('off.test', false)");
    let (mut session, message) = (Session::start(&site), attempt());
    session.expect(&message.with("recipient", "cy@off.test"), "DUNNO", "domain_not_flagged");
    session.expect(&message.with("recipient", "cy@unknown.test"), "DUNNO", "domain_not_flagged");
    session.expect(&message, DEFER, "new");
    session.expect(&message.at_data(2), "DUNNO", "already_passed");
    site.ok(&["domain", "greylist", "off.test", "--enforce", "Y"]);
    session.eventually(|| attempt().with("recipient", "cy@off.test"), DEFER);

    site.configure(&configuration("'greylist'", "", "greylist: { delay: 0 }"));
    session.daemon.reload();
    session.expect(&attempt().at_data(2), DEFER, "new");
    session.expect(&attempt().at_data(2).with("protocol_state", "END-OF-MESSAGE"), "DUNNO", "retried");
    session.expect(&attempt().with("protocol_state", "CONNECT"), "DUNNO", "not_applicable");
    session.expect(&attempt().with("client_address", "unknown"), "DUNNO", "not_applicable");
    session.expect(&numbered(1).with("sasl_username", "al"), "DUNNO", "logged_in");
}

#[test]
fn the_replies_are_the_sites_own_and_a_message_gets_one_header() {
    let greylist = "greylist: { delay: 0, action: '450', text: '4.7.1 %r waits %s'
        header: 'X-Late: %h %v', acceptance_message: 'dunno' }";
    let site = Site::new(&configuration("'greylist'", "hostname: 'mx.test'", greylist));
    let (mut session, message) = (Session::start(&site), attempt());
    let second = message.with("recipient", "cy@%s\x1b.test");
    assert_eq!(session.client.ask(&message), "450 4.7.1 example.test waits 0");
    assert_eq!(session.client.ask(&second), "450 4.7.1 %s.test waits 0");
    session.expect(&message, concat!("PREPEND X-Late: mx.test ", env!("CARGO_PKG_VERSION")), "retried");
    session.expect(&second, "DUNNO", "retried");
}

#[test]
fn repeat_passes_whitelist_one_address_counting_each_message_once() {
    let site = greylisting("delay: 0, auto_whitelist: 3, auto_whitelist_interval: 0, add_header: false");
    let (mut session, message) = (Session::start(&site), attempt());
    session.expect(&attempt(), DEFER, "new");
    session.expect(&message, "DUNNO", "retried");
    (0..5).for_each(|_| drop(session.expect(&message, "DUNNO", "known")));
    session.expect(&attempt(), "DUNNO", "known");
    session.expect(&numbered(1), DEFER, "new");
    session.expect(&attempt(), "DUNNO", "known");
    session.let_time_pass(&site, 10);
    session.expect(&numbered(2), "DUNNO", "auto_whitelisted");
    session.expect(&numbered(2).with("client_address", "192.0.2.2"), DEFER, "new");
}

#[test]
fn whitelists_are_read_as_postgrey_has_them_and_again_on_reload() {
    let site = greylisting("");
    let files = "whitelist_clients: ['/etc/postgrey/whitelist_clients', 'clients', 'clients.local']";
    site.configure(&configuration("'greylist'", "", &format!("greylist: {{ {files} }}")));
    site.run(&["check"]).assert_fails(78, "greylist.whitelist_clients");
    site.scratch.write(
        "clients",
        b"# Caf\xe9\r\n 10.7 # a /16\r\n/^mx[[:digit:]]+\\.(?!no)/\r\nnot one\r\n/(/\r\n300.1.1.1\r\n",
    );
    let complaints = site.run(&["check"]).stderr;
    let skipped = complaints.lines().filter(|line| !line.contains("are unsigned"));
    assert!(skipped.count() == 3 && complaints.contains("clients:5: '/(/' is skipped"), "{complaints}");
    let mut session = Session::start(&site);
    for name in ["mail7.telekom.de", "lists.Debian.org", "MX12.example.org"] {
        session.expect(&attempt().with("client_name", name), "DUNNO", "client_whitelisted");
    }
    for address in ["10.7.200.1", "195.235.39.9", "2a01:4180:4051:800::1"] {
        session.expect(&attempt().with("client_address", address), "DUNNO", "client_whitelisted");
    }
    session.expect(&attempt().with("recipient", "Postmaster+x@example.test"), "DUNNO", "recipient_whitelisted");
    session.expect(&attempt().with("client_name", "mx1.notdebian.org"), DEFER, "new");
    site.scratch.write("clients.local", "example.net\n");
    session.daemon.reload();
    session.expect(&attempt(), "DUNNO", "client_whitelisted");
}

#[test]
fn daemons_share_what_they_learn_even_with_little_room() {
    const KEYS: usize = 500;
    for room in [0, 64] {
        let site = greylisting(&format!("delay: 0, auto_whitelist: 0, add_header: false, cache_keys: {room}"));
        let (mut first, other) = (Session::start(&site), site.start_another());
        other.wait_for_log("0 greylist keys are in memory");
        (0..KEYS).for_each(|number| assert!(first.client.ask(&numbered(number)).starts_with(DEFER)));
        wait_until("the keys", || site.count("greylist") == KEYS);
        // Changes are followed in order, so a daemon that knows of this one knows of the keys.
        site.set_sender("mark@example.net", "reject");
        other.eventually(&Mail::new("mark@example.net", LIST), Verdict::Reply(550));
        let mut second = other.policy();
        (0..KEYS).for_each(|number| assert_eq!(second.ask(&numbered(number)), "DUNNO"));
        assert_eq!(other.log().contains("more greylist keys than greylist.cache_keys"), room > 0);

        wait_until("the passes", || site.count("greylist WHERE last_passed IS NOT NULL") == KEYS);
        site.ok(&["greylist", "clear", "--sender", "AL7@example.net"]);
        // Asked before it has heard, the daemon would pass the key and write it back.
        site.set_sender("mark@example.net", "accept");
        first.daemon.eventually(&Mail::new("mark@example.net", LIST), Verdict::Accept);
        first.expect(&numbered(7), DEFER, "new");
        first.expect(&numbered(8), "DUNNO", "known");
    }
}

#[test]
fn show_and_clear_find_entries_even_when_names_are_withheld() {
    for privacy in [false, true] {
        let site = greylisting(&format!("delay: 0, privacy: {privacy}"));
        let mut session = Session::start(&site);
        for request in [attempt(), attempt(), Request::new("2001:db8::1", "", BO)] {
            session.client.ask(&request);
        }
        wait_until("the keys", || site.count("greylist") == 3);
        assert_eq!(
            site.count("greylist WHERE client IS NULL AND sender IS NULL AND recipient IS NULL"),
            if privacy { 3 } else { 0 }
        );
        let states = |flags: &[&str]| {
            let rows = site.json(&[&["greylist", "show"], flags].concat());
            let mut states: Vec<_> =
                rows.as_array().unwrap().iter().map(|row| row["state"].as_str().unwrap().to_owned()).collect();
            states.sort();
            states.join(" ")
        };
        assert_eq!(states(&[]), "counting passed waiting");
        assert_eq!(states(&["--client", CLIENT]), if privacy { "counting" } else { "counting passed" });
        assert_eq!(states(&["--client", "192.0.2.9", "--sender", "al+x@example.net", "--recipient", BO]), "passed");
        assert_eq!(states(&["--client", "2001:db8::/64", "--sender", "<>", "--recipient", BO]), "waiting");
        site.run(&["greylist", "clear"]).assert_fails(64, "give either --all");
        assert_eq!(site.ok(&["greylist", "clear", "--all", "-n"]), "dry run: 3 forgotten\n");
        site.ok(&["greylist", "clear", "--all"]);
        assert_eq!(states(&[]), "");
    }
}

#[test]
fn correspondents_need_no_challenge_and_an_answer_to_one_does_not_wait() {
    let site = Site::new(&configuration("'greylist'", "", "confirm_correspondents: true"));
    site.set_sender("foe@example.net", "reject");
    site.sql("INSERT INTO never_allow (email) VALUES ('never@example.net')");
    let mut session = Session::start(&site);
    let send = |mail: Mail| assert_eq!(session.daemon.send(&mail), Verdict::Accept);
    site.set_sender(BO, "accept");
    send(Mail::new(BO, &format!("AL@example.net foe@example.net never@example.net {LIST}")).sent_by("bo"));
    send(Mail::new(BO, "away@example.net").sent_by("bo").header("Auto-Submitted", "auto-replied"));
    send(Mail::new(BO, "stranger@example.net"));
    assert_eq!(site.sql("SELECT sender FROM senders WHERE source = 'correspondent'"), AL);
    session.daemon.expect(&Mail::new(AL, LIST), Verdict::Accept, "sender_accepted");

    session.daemon.expect(&Mail::new("cy@example.net", LIST), Verdict::Discard, "sender_unknown");
    session.expect(&Request::new(CLIENT, "cy@example.net", LIST), "DUNNO", "challenge_reply");
    session.expect(&Request::new(CLIENT, "cy@example.net", BO), DEFER, "new");
    session.expect(&Request::new(CLIENT, "stranger@example.net", LIST), DEFER, "new");

    site.configure(&configuration("'greylist'", "", ""));
    session.daemon.reload();
    session.daemon.send(&Mail::new(BO, "di@example.net").sent_by("bo"));
    assert_eq!(site.state_of("di@example.net"), "");
}

#[test]
fn a_removed_listener_keeps_its_whitelists_for_as_long_as_it_serves() {
    let site = greylisting("");
    let mut session = Session::start(&site);
    site.configure("");
    assert!(session.daemon.reload().contains("reloaded"));
    session.expect(&Request::new(CLIENT, AL, "postmaster@example.test"), "DUNNO", "recipient_whitelisted");
    session.daemon.wait_for_log("only after a restart");
}

#[test]
fn deleting_one_entry_does_not_reload_the_rest() {
    let site = greylisting("delay: 0, auto_whitelist: 1");
    let mut session = Session::start(&site);
    session.daemon.wait_for_log("greylist keys are in memory");
    for reason in ["new", "retried", "auto_whitelisted"] {
        session.expect(&Request::new(CLIENT, AL, BO), "", reason);
    }
    crate::rig::wait_until("the rows", || site.count("greylist") == 2);
    site.sql("DELETE FROM greylist WHERE first_seen IS NULL");
    session.eventually(|| Request::new(CLIENT, "new@example.net", BO), "DEFER");
    session.expect(&Request::new(CLIENT, AL, BO), "DUNNO", "known");
    assert_eq!(session.daemon.log().matches("greylist keys are in memory").count(), 1);
}
