//! The sender's page and the API say what has become of held mail, and promise nothing that is false.

use super::{AL, challenge, site};
use crate::rig::relay::{Fault, Stage};
use crate::rig::site::LIST;
use crate::rig::{Daemon, Site};

/// The page, with its lines joined.
#[track_caller]
fn open(daemon: &Daemon, method: &str, link: &str) -> String {
    daemon.web().send(&format!("{method} {link}"), "").text().replace('\n', " ")
}

#[track_caller]
fn assert_says(page: &str, truth: &str, falsehoods: &[&str]) {
    assert!(page.contains(truth) && !falsehoods.iter().any(|words| page.contains(words)), "{page}");
}

fn time_of(site: &Site, state: &str) -> String {
    site.sql(&format!("SELECT to_char(changed AT TIME ZONE 'UTC', 'YYYY-MM-DD\"T\"HH24:MI') FROM stash_history WHERE state = '{state}'"))
}

#[test]
fn after_an_operators_release_the_page_says_that_the_post_was_delivered_and_when() {
    let site = site("");
    let daemon = site.start();
    let link = challenge(&site, &daemon, AL);
    daemon.api().whole("POST /held/1/release", "");
    site.drain();
    site.ok(&["purge-stash"]);
    let delivered = format!("Delivered at <time datetime=\"{}", time_of(&site, "delivered"));
    assert_says(&open(&daemon, "GET", &link), &delivered, &["not been delivered", "again, and"]);
    assert_says(&open(&daemon, "POST", &link), "Your address is confirmed", &["on its way"]);

    let history = &daemon.api().ok(&format!("GET /senders/{AL}"), "")["history"];
    assert_eq!([&history[1]["by"], &history[2]["state"]], ["operator", "delivered"]);
    for path in ["/held/1", "/held/1/raw"] {
        daemon.api().send(&format!("GET {path}"), "").expect(404, "was delivered at");
    }
}

#[test]
fn a_sender_whom_the_list_has_blocked_is_promised_nothing() {
    let site = site("");
    let daemon = site.start();
    let link = challenge(&site, &daemon, AL);
    daemon.api().whole(&format!("PUT /senders/{AL}/for/{LIST}"), r#"{"state": "discard"}"#);
    for method in ["GET", "POST", "GET"] {
        let falsehoods = ["straight through", "on its way", "and deliver<", "nothing more to do"];
        assert_says(&open(&daemon, method, &link), "Still held. Confirming does not deliver it.", &falsehoods);
    }
    assert_eq!((site.drain().len(), site.state_of(AL).as_str()), (0, "accept"));

    daemon.api().whole(&format!("DELETE /senders/{AL}/for/{LIST}"), "");
    assert_eq!(site.drain().len(), 1);
    assert_says(&open(&daemon, "GET", &link), "straight through", &["Still held"]);
}

#[test]
fn when_the_relay_refuses_the_post_the_page_says_so_and_whom_to_ask() {
    for (settings, whom) in
        [("admin_address: 'help@example.test'", "ask <a href=\"mailto:help@"), ("", "ask the postmaster")]
    {
        let site = site(settings);
        let daemon = site.start();
        let link = challenge(&site, &daemon, AL);
        site.relay.script(|stage, _| (stage == Stage::Rcpt).then_some(Fault::Reply("550 a private matter")));
        open(&daemon, "POST", &link);
        site.drain();
        let page = open(&daemon, "GET", &link);
        assert_says(&page, "Its delivery failed", &["nothing more to do", "a private matter"]);
        assert_says(&page, whom, &[]);
    }
}

#[test]
fn an_expired_link_tells_a_purge_from_a_delivery() {
    for (command, truth, falsehood) in
        [("list", "Not delivered.", "Delivered at"), ("release", "Delivered at", "ot delivered")]
    {
        let site = site("");
        let daemon = site.start();
        let link = challenge(&site, &daemon, AL);
        site.ok(&["stash", command, "1"]);
        site.drain();
        site.ok(&["purge-stash", "--ttl", "0"]);
        let page = open(&daemon, "GET", &link);
        assert_says(&page, "This link has expired", &[falsehood]);
        assert_says(&page, truth, &[]);
    }
}
