//! The pages, in a real browser.

use super::{AL, challenge, link_in, site};
use crate::rig::Verdict::{Accept, Discard};
use crate::rig::browser::Browser;
use crate::rig::postfix::Postfix;
use crate::rig::site::LIST;
use crate::rig::world::{ELSEWHERE, World};
use crate::rig::{Daemon, Mail};

const MARKUP: &str = r#"<script>alert(1)</script><img src="//x.test/i"> & <b>"bold"</b>"#;

pub fn origin(daemon: &Daemon) -> String {
    daemon.web().endpoint.replace("inet:", "http://")
}

#[track_caller]
fn expect_page(browser: &mut Browser, name: &str, heading: &str) {
    assert_eq!(browser.spoken("heading"), [heading]);
    assert_eq!(browser.evaluate("document.title"), heading);
    assert_eq!(browser.evaluate("getComputedStyle(document.body).margin"), "0px", "the style is not allowed");
    browser.photograph(name);
}

#[test]
fn the_link_in_a_real_challenge_confirms_and_the_mail_is_delivered() {
    let site = site("admin_address: 'postmaster@example.test'");
    let daemon = site.start();
    let postfix = Postfix::start(&daemon.endpoint, site.relay.port, &[]);
    let post = Mail::new(AL, LIST).subject(MARKUP).body("The first.\r\n");
    for mail in [&post, &Mail::new(AL, LIST).subject(format!("=?utf-8?q?Caf=C3=A9?= {}", "long".repeat(20)))] {
        assert!(postfix.send(mail).starts_with("250"));
    }
    let link = origin(&daemon) + &link_in(&site.drain()[0]);

    let mut browser = Browser::start();
    browser.open(&link);
    expect_page(&mut browser, "pending", "Did you send this?");
    assert_eq!(browser.evaluate("document.querySelector('li strong').textContent"), MARKUP);
    assert_eq!(browser.evaluate("document.querySelectorAll('script, img, b').length"), 0);
    assert_eq!(browser.spoken("button"), ["Yes, confirm and deliver", "I did not send this"]);
    assert_eq!((site.state_of(AL).as_str(), site.count("stash")), ("confirm", 2));

    browser.press("confirm");
    expect_page(&mut browser, "confirmed", "Your address is confirmed");
    let delivered = site.drain();
    assert_eq!((delivered.len(), &delivered[0].to[..]), (2, &[LIST.to_owned()][..]));
    assert!(delivered[0].text().contains(MARKUP) && delivered[0].text().ends_with("The first.\r\n"));
    browser.open(&link);
    expect_page(&mut browser, "used", "Already confirmed");

    assert!(browser.events("Log.entryAdded").all(|event| event["entry"]["source"] != "security"));
    let requests: Vec<_> = browser.events("Network.requestWillBeSent").map(|event| &event["request"]).collect();
    assert_eq!(requests.len(), 3, "{requests:?}");
    assert!(requests.iter().all(|request| request["headers"]["Referer"].as_str().is_none_or(str::is_empty)));
}

#[test]
fn the_link_asks_about_a_new_route_and_takes_either_answer() {
    let world = World::default();
    ["example.net", "isp.example", "evil.example"].iter().for_each(|domain| world.domain(domain, "~all", ""));
    let site = site(&world.settings(""));
    site.set_sender(AL, "accept");
    let (daemon, mut browser) = (site.start(), Browser::start());
    let by_way_of = |domain| world.sign(Mail::new(AL, LIST).sent_from(ELSEWHERE), domain);
    let mut answer = |domain, button, name, heading| {
        daemon.expect(&by_way_of(domain), Discard, "new_route");
        browser.open(&(origin(&daemon) + &link_in(&site.drain()[0])));
        expect_page(&mut browser, "route", "Did you send this?");
        assert!(browser.evaluate("document.body.innerText").as_str().unwrap().contains(&format!("by way of {domain}")));
        browser.press(button);
        expect_page(&mut browser, name, heading);
        site.sql("UPDATE challenge_refs SET sent = sent - interval '2 days'");
        site.drain().len()
    };
    assert_eq!(answer("isp.example", "confirm", "route-confirmed", "Your mail is confirmed"), 1);
    assert_eq!(answer("evil.example", "I did not send this", "disowned", "Thank you for telling us"), 0);
    daemon.expect(&by_way_of("isp.example"), Accept, "sender_accepted");
    daemon.expect(&by_way_of("evil.example"), Discard, "new_route");
    assert_eq!((site.drain().len(), site.count("stash"), site.state_of(AL).as_str()), (0, 1, "accept"));
}

#[test]
fn every_other_page_says_what_happened() {
    let site = site("");
    let daemon = site.start();
    let [forged, late, barred] =
        [AL, "bo@example.net", "cy@example.net"].map(|sender| challenge(&site, &daemon, sender));
    let (mut browser, origin) = (Browser::start(), origin(&daemon));
    browser.open(&format!("{origin}{forged}"));
    browser.press("I did not send this");
    expect_page(&mut browser, "disowned", "Thank you for telling us");
    assert_eq!(site.count(&format!("stash WHERE sender = '{AL}'")), 0);

    site.set_sender("cy@example.net", "reject");
    site.ok(&["purge-stash", "--ttl", "0"]);
    for (path, name, heading) in [
        (&forged[..], "muted", "You have told us already"),
        (&late, "expired", "This link has expired"),
        (&barred, "blocked", "This address cannot be confirmed"),
        (&late[..40], "wrong", "This link is not right"),
    ] {
        browser.open(&format!("{origin}{path}"));
        expect_page(&mut browser, name, heading);
    }
}
