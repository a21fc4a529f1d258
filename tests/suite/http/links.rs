//! What a link does, and what it must never do.

use std::collections::BTreeSet;

use super::{AL, LEDGER, challenge, configuration, link_in, site};
use crate::rig::http::{Client, Reply};
use crate::rig::postgres::SHARED;
use crate::rig::site::LIST;
use crate::rig::{Mail, Rng, Site, Verdict, wait_until};

fn get(web: &Client, link: &str) -> Reply {
    web.send(&format!("GET {link}"), "")
}

fn post(web: &Client, link: &str, form: &str) -> Reply {
    web.send(&format!("POST {link}"), form)
}

/// The form that "I did not send this" sends from this page.
fn disowning(page: &Reply) -> String {
    let text = page.text();
    let ids = text.split_once(r#"name="disown" value=""#).unwrap().1.split('"').next().unwrap();
    format!("disown={}", ids.replace(' ', "+"))
}

/// Waits until the outbox has nothing that is due, and returns how many challenges went out.
fn challenges_sent(site: &Site) -> usize {
    wait_until("the outbox", || site.count("outbox WHERE next_attempt <= now()") == 0);
    site.relay.take_all().iter().filter(|mail| mail.is_challenge()).count()
}

#[test]
fn fetching_changes_nothing_and_a_plain_post_confirms() {
    let site = site("log: { level: 'debug' }");
    let daemon = site.start();
    let (link, web) = (challenge(&site, &daemon, "prvs=0123abcdef=Al@example.net"), daemon.web());
    let page = get(&web, &format!("{link}?confirm=yes&disown=1")).expect(200, LIST);
    assert!(page.field("Content-Security-Policy").unwrap().starts_with("default-src 'none'; style-src 'sha256-"));
    assert_eq!([page.field("Referrer-Policy"), page.field("Cache-Control")], [Some("no-referrer"), Some("no-store")]);
    let head = web.send(&format!("HEAD {link}"), "");
    assert_eq!((head.status, head.body.len(), head.field("Content-Length")), (200, 0, page.field("Content-Length")));
    web.send(&format!("PUT {link}"), "").expect(405, "GET, HEAD and POST");
    for form in ["disown=all", "--b\r\nContent-Disposition: form-data; name=\"disown\"\r\n\r\n1\r\n--b--"] {
        post(&web, &link, form).expect(400, "ids of messages");
    }
    assert_eq!((site.state_of(AL).as_str(), site.count("stash WHERE state = 'held'")), ("confirm", 1));

    post(&web, &link, "").expect(200, "Your address is confirmed");
    post(&web, &link, "").expect(200, "Already confirmed");
    post(&web, &link, "disown=1").expect(200, "Already confirmed");
    assert_eq!(site.drain().len(), 1);
    daemon.expect(&Mail::new(AL, LIST), Verdict::Accept, "sender_accepted");
    assert_eq!(site.ok(&["extract-confirmed-accounts"]), format!("{AL}\n"));
    daemon.wait_for_log("web: link=confirmed challenged=<prvs=0123abcdef=Al@example.net> released=1");
    assert!(!daemon.log().contains(&link[9..30]), "the token is in the log");
}

#[test]
fn only_the_link_itself_opens_anything() {
    let site = site("");
    let daemon = site.start();
    daemon.send(&Mail::new(AL, LIST));
    let mail = site.drain().remove(0);
    let (link, other, web) = (link_in(&mail), challenge(&site, &daemon, "bo@example.net"), daemon.web());
    let subject = mail.field("Subject").unwrap();
    let [hash, reference] = [0, 1].map(|place| subject.rsplit(':').nth(place).unwrap());
    let from_subject = format!("/{hash}{reference}");
    let crossed = format!("{}{reference}", &other[..other.len() - reference.len()]);
    for path in [&from_subject, &crossed, &link[..link.len() - 1], "/", "/metrics", "/healthz", "/users/"] {
        for form in ["", "disown=1"] {
            assert!(!post(&web, path, form).expect(404, "This link is not right").text().contains(AL));
        }
    }
    // Another sender's link reaches that sender's mail alone.
    post(&web, &other, "disown=1").expect(200, "More mail from");
    assert_eq!((site.state_of(AL).as_str(), site.count("stash")), ("confirm", 2));
    assert_eq!(site.sql("SELECT identity FROM muted_senders"), "bo@example.net");
}

#[test]
fn a_link_confirms_nobody_whom_a_reply_could_not() {
    let site = site("");
    let daemon = site.start();
    for (sender, command, status) in [
        ("a@example.net", &["sender", "never-allow", "a@example.net"][..], 403),
        ("b@example.net", &["sender", "reject", "b@example.net"], 403),
        ("c@example.net", &["sender", "discard", "--pattern", "c@.*"], 403),
        ("d@example.net", &["sender", "forget", "d@example.net"], 410),
    ] {
        let link = challenge(&site, &daemon, sender);
        site.ok(command);
        wait_until("the change", || get(&daemon.web(), &link).status == status);
        assert_eq!(post(&daemon.web(), &link, "").status, status);
        assert_ne!(site.state_of(sender), "accept");
    }
    assert_eq!((site.drain().len(), site.count("stash WHERE state = 'held'")), (0, 4));
}

#[test]
fn mail_that_an_answer_would_not_release_is_neither_shown_nor_deleted() {
    let site = site("spam_header: {}");
    let daemon = site.start();
    let (link, web) = (challenge(&site, &daemon, AL), daemon.web());
    daemon.expect(&Mail::new(AL, LIST).subject("Hidden").header("X-Spam-Flag", "YES"), Verdict::Discard, "spam");
    daemon.send(&Mail::new(AL, LIST).subject("Hidden"));
    site.sql("UPDATE stash SET reason = 'forged' WHERE id = 3");
    daemon.expect(
        &Mail::new(AL, LIST).subject("An invitation").header("Precedence", "bulk"),
        Verdict::Discard,
        "automatic",
    );
    assert!(!get(&web, &link).expect(200, "An invitation").text().contains("Hidden"));
    post(&web, &link, "disown=2+3").expect(200, "More mail from");
    assert!(!post(&web, &link, "").expect(200, "confirmed").text().contains("Hidden"));
    assert_eq!(site.drain().len(), 2);
    assert_eq!(site.sql("SELECT reason FROM stash ORDER BY id"), "spam\nforged");
}

#[test]
fn disowning_spares_mail_that_the_page_did_not_show() {
    let site = site("");
    let daemon = site.start();
    let (link, web) = (challenge(&site, &daemon, AL), daemon.web());
    let form = disowning(&get(&web, &link));
    daemon.send(&Mail::new(AL, LIST).subject("Really mine"));
    post(&web, &link, &form).expect(200, "Really mine");
    post(&web, &link, "disown=").expect(200, "Really mine");
    post(&web, &link, "").expect(200, "confirmed");
    let delivered = site.drain();
    assert_eq!((delivered.len(), delivered[0].field("Subject").unwrap().as_str()), (1, "Really mine"));
}

#[test]
fn a_muted_sender_hears_nothing_until_the_time_is_up_and_loses_nothing() {
    crate::rig::keep_clear_of_midnight();
    let site =
        site("resend_confirmation: true, limits: { challenges_per_sender_per_day: 1 }, web: { mute_time: '3d' }");
    let mut daemon = site.start();
    let link = challenge(&site, &daemon, AL);
    daemon.send(&Mail::new(AL, LIST));
    assert_eq!((challenges_sent(&site), site.count("outbox")), (0, 1));
    let page = post(&daemon.web(), &link, &disowning(&get(&daemon.web(), &link)));
    page.expect(200, &site.sql("SELECT (now() AT TIME ZONE 'UTC' + interval '3 days')::date"));
    daemon.wait_for_log(&format!("web: link=disowned challenged=<{AL}> deleted=2"));
    assert_eq!((site.count("stash"), site.count("outbox"), site.state_of(AL).as_str()), (0, 0, "expired"));

    site.configure(&configuration("resend_confirmation: true"));
    daemon.reload();
    (0..3).for_each(|_| assert_eq!(daemon.send(&Mail::new(AL, LIST)), Verdict::Discard));
    assert_eq!((challenges_sent(&site), site.count("outbox")), (0, 1));
    site.sql("UPDATE stash SET created = now() - interval '2 days'; UPDATE challenge_refs SET created = now() - interval '2 days'");
    site.ok(&["purge-stash"]);
    assert_eq!(site.count("stash"), 3);

    daemon.stop();
    site.sql("UPDATE muted_senders SET until = now(); UPDATE outbox SET next_attempt = now()");
    let daemon = site.start();
    let challenges = site.drain();
    assert_eq!(challenges.len(), 1);
    daemon.expect(&challenges[0].reply(), Verdict::Discard, "confirmed");
    assert_eq!(site.drain().len(), 3);
}

#[test]
fn forgetting_a_sender_ends_the_mute() {
    let site = site("");
    let daemon = site.start();
    post(&daemon.web(), &challenge(&site, &daemon, AL), "disown=1").expect(200, "is deleted");
    site.ok(&["sender", "forget", AL]);
    daemon.send(&Mail::new(AL, LIST));
    assert_eq!(challenges_sent(&site), 1);
}

/// A model keeps the set of held messages. Each must end up delivered once, or disowned after being shown.
#[test]
fn in_any_order_of_mail_and_clicks_nothing_is_lost_and_nobody_is_asked_twice() {
    let (site, mut rng) = (site(""), Rng::new(82));
    let daemon = site.start();
    let web = daemon.web();
    for round in 0..12 {
        let sender = format!("s{round}@example.net");
        daemon.send(&Mail::new(&sender, LIST).subject("0"));
        let link = link_in(&site.drain()[0]);
        let (mut held, mut shown) = (BTreeSet::from([0]), None);
        for step in 1..=rng.below(10) {
            match rng.below(3) {
                0 => {
                    assert_eq!(daemon.send(&Mail::new(&sender, LIST).subject(step.to_string())), Verdict::Discard);
                    held.insert(step);
                }
                1 if !held.is_empty() => shown = Some((disowning(&get(&web, &link)), held.clone())),
                _ => {
                    if let Some((form, seen)) = &shown {
                        assert_eq!(post(&web, &link, form).status, 200);
                        held = &held - seen;
                    }
                }
            }
            assert_eq!(challenges_sent(&site), 0);
        }
        post(&web, &link, "").expect(200, if held.is_empty() { "You have told us already" } else { "is confirmed" });
        let delivered: Vec<usize> =
            site.drain().iter().map(|mail| mail.field("Subject").unwrap().parse().unwrap()).collect();
        assert_eq!(delivered, Vec::from_iter(held));
    }
}

#[test]
fn simultaneous_clicks_deliver_once() {
    let site = site("");
    let daemon = site.start();
    let link = challenge(&site, &daemon, AL);
    let clicks: Vec<_> = (0..8).map(|_| daemon.web().begin(&format!("POST {link}"), "")).collect();
    let confirmed = clicks.iter().filter(|click| Reply::read(click).expect(200, "").text().contains("is confirmed"));
    assert_eq!((confirmed.count(), site.drain().len()), (1, 1));
}

#[test]
fn a_dry_run_keeps_nothing_and_promises_nothing() {
    let site = site(LEDGER);
    let daemon = site.start();
    let link = challenge(&site, &daemon, AL);
    site.configure(&configuration(&format!("{LEDGER}, dry_run: true")));
    daemon.reload();
    for form in ["", "disown=1"] {
        post(&daemon.web(), &link, form).expect(503, "try again later");
    }
    for (line, body) in [("POST /users/", r#"{"name": "alice"}"#), ("DELETE /held/1", ""), ("PUT /blocked/alice", "")] {
        assert_eq!(daemon.api().whole(line, body)["dry_run"], true);
    }
    let rows =
        ["stash WHERE state = 'held'", "muted_senders", "users", "ledger_blocked_users"].map(|table| site.count(table));
    assert_eq!((site.state_of(AL).as_str(), rows), ("confirm", [1, 0, 0, 0]));
}

#[test]
fn links_and_the_api_work_through_a_transaction_pooler() {
    let site = site("");
    let (_pooler, port) = SHARED.pooler(&site.scratch);
    site.configure(&configuration(&format!("db: {{ port: {port} }}")));
    let daemon = site.start();
    let (link, web) = (challenge(&site, &daemon, AL), daemon.web());
    post(&web, &link, &disowning(&get(&web, &link))).expect(200, "is deleted");
    daemon.send(&Mail::new(AL, LIST));
    assert_eq!(daemon.api().ok("GET /held/", "")[0]["id"], "2");
    // A challenge that a courier is just putting off cannot be withdrawn, and would wait out the mute.
    assert_eq!(challenges_sent(&site), 0);
    post(&web, &link, "").expect(200, "is confirmed");
    assert_eq!(site.drain().len(), 1);
}
