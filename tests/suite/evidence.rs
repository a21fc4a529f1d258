//! SPF, DKIM and DMARC in the milter: the evidence about a sender, enforcement, and `Authentication-Results`.

use crate::rig::Verdict::{Accept, Discard, Reply};
use crate::rig::dns::Fault;
use crate::rig::milter::{Answer, Connection};
use crate::rig::postfix::Postfix;
use crate::rig::postgres::Postgres;
use crate::rig::site::LIST;
use crate::rig::world::{ELSEWHERE, HOME, World};
use crate::rig::{Mail, Site, wait_until};

const AL: &str = "al@example.net";
const OTHER: &str = "bob@example.test";
const RESULTS: &str = "Authentication-Results";

/// example.net has `-all` and no DMARC; example.org has `?all` and `p=reject`; example.com has `-all` and `p=reject`.
fn site(auth: &str) -> (World, Site) {
    let world = World::default();
    world.domain("example.net", "-all", "");
    world.domain("example.org", "?all", "p=reject");
    world.domain("example.com", "-all", "p=reject");
    let site = Site::new(&world.settings(auth));
    (world, site)
}

fn forged(to: &str) -> Mail {
    Mail::new(AL, to).sent_from(ELSEWHERE).subject("Forged")
}

/// Each as its command, then its payload with `|` for NUL.
fn edits(answer: &Answer) -> Vec<String> {
    let text = |(command, payload): &(char, Vec<u8>)| format!("{command}{}", String::from_utf8_lossy(payload));
    answer.edits.iter().map(|edit| text(edit).replace('\0', "|")).collect()
}

fn with_results(mut mail: Mail, values: &[&str]) -> Mail {
    mail.headers.splice(0..0, values.iter().map(|value| (RESULTS.into(), format!(" {value}").into())));
    mail
}

#[test]
fn through_postfix_only_the_real_post_is_delivered() {
    let (world, site) = site("");
    let daemon = site.start();
    let postfix = Postfix::start(&daemon.endpoint, site.relay.port, &[]);
    // Our own mail goes back through Postfix and the milter.
    site.configure(&format!("{} smtp_port: {}", world.settings(""), postfix.port));
    daemon.reload();

    assert!(postfix.send(&forged(LIST)).starts_with("250"));
    assert_eq!((site.sql("SELECT reason FROM stash").as_str(), site.count("challenge_refs")), ("forged", 0));

    let real = with_results(Mail::new(AL, LIST).subject("Real"), &["mx.example.test; dkim=pass"]);
    assert!(postfix.send(&real).starts_with("250"));
    let challenge = site.relay.take();
    assert!(challenge.is_challenge() && challenge.text().contains("Real") && challenge.field(RESULTS).is_none());
    assert!(postfix.send(&challenge.reply()).starts_with("250"));
    let post = site.relay.take();
    assert_eq!((post.field("Subject").unwrap().as_str(), post.text().matches(RESULTS).count()), ("Real", 1));
    assert!(post.field(RESULTS).unwrap().starts_with("mx.example.test; spf=pass smtp.mailfrom=example.net; dkim=none"));

    assert!(postfix.send(&forged(LIST)).starts_with("250"));
    let forwarded = world.sign(Mail::new(AL, LIST).subject("Forwarded"), "example.net").sent_from(ELSEWHERE);
    let claims = ["mx.example.test; spf=pass", "other.test; none", "MX.example.test; dmarc=pass"];
    assert!(postfix.send(&with_results(forwarded, &claims)).starts_with("250"));
    let post = site.relay.take();
    assert_eq!((post.field("Subject").unwrap().as_str(), post.text().matches(RESULTS).count()), ("Forwarded", 2));
    assert!(post.text().starts_with(&format!("{RESULTS}: mx.example.test;\r\n\tspf=fail")), "{}", post.text());
    assert!(post.field(RESULTS).unwrap().contains("dkim=pass header.d=example.net"));
    assert!(post.text().contains("other.test; none"));

    assert_eq!(site.drain().len(), 0);
    assert_eq!(site.sql("SELECT subject, reason, state FROM stash"), "Forged|forged|held\nForged|forged|held");
}

#[test]
fn forged_mail_is_released_only_by_name_and_has_a_limit_of_its_own() {
    let (world, site) = site("");
    site.configure(&format!("{} limits: {{ held_per_sender: 1 }}", world.settings("")));
    let daemon = site.start();
    daemon.expect(&forged(LIST), Discard, "forged");
    daemon.expect(&forged(LIST), Reply(451), "too_many_held");
    daemon.expect(&Mail::new(AL, LIST), Discard, "sender_unknown");
    site.drain();
    site.ok(&["sender", "allow", AL]);
    assert_eq!(site.drain().iter().map(|post| post.field("Subject").unwrap()).collect::<Vec<_>>(), ["Hello"]);
    site.ok(&["stash", "release", "--reason", "forged"]);
    assert!(site.drain()[0].field(RESULTS).unwrap().contains("spf=fail"));
}

#[test]
fn forged_mail_meets_the_configured_fate_for_protected_recipients_only() {
    let (world, site) = site("");
    let daemon = site.start();
    site.set_sender(AL, "accept");
    let both = format!("{LIST} {OTHER}");
    for (fate, verdict, held) in [("hold", Discard, 2), ("discard", Discard, 0), ("reject", Reply(550), 1)] {
        site.configure(&world.settings(&format!("forged: '{fate}'")));
        daemon.reload();
        site.sql("TRUNCATE stash");
        daemon.expect(&forged(LIST), verdict, "forged");
        daemon.expect(&forged(OTHER), Accept, "unprotected");
        assert_eq!(edits(&daemon.expect(&forged(&both), Accept, "forged"))[0], format!("-<{LIST}>|"));
        assert_eq!(
            (site.count("stash"), site.count(&format!("stash WHERE recipients = '[\"{LIST}\"]'"))),
            (held, held)
        );
    }
    assert_eq!(site.count("challenge_refs"), 0);
}

#[test]
fn a_failing_from_domain_or_a_broken_signature_is_forged() {
    let (world, site) = site("");
    let daemon = site.start();
    site.set_sender(AL, "accept");
    daemon.expect(&Mail::new(AL, LIST).header("From", "boss@example.org"), Discard, "forged");
    let signed = world.sign(forged(LIST), "example.net");
    daemon.expect(&signed, Accept, "sender_accepted");
    assert!(daemon.log().contains("evidence=verified spf=fail dkim=pass dmarc=none"));
    daemon.expect(&signed.body("Changed.\r\n"), Discard, "forged");
    daemon.expect(&world.sign(forged(LIST), "example.org"), Discard, "new_route");
}

#[test]
fn unverified_mail_is_challenged_or_held_until_its_sender_is_accepted() {
    let (world, site) = site("");
    let daemon = site.start();
    daemon.expect(&Mail::new("cy@nowhere.example", LIST), Discard, "sender_unknown");
    assert!(site.drain()[0].is_challenge());

    site.configure(&world.settings("unverified: 'hold'"));
    daemon.reload();
    let mail = Mail::new("di@nowhere.example", &format!("{LIST} {OTHER}"));
    daemon.expect(&mail, Accept, "unverified");
    assert_eq!((site.drain().len(), site.state_of("di@nowhere.example").as_str()), (0, ""));
    site.set_sender("di@nowhere.example", "accept");
    assert_eq!(site.relay.take().to, [LIST]);
    daemon.expect(&mail, Accept, "sender_accepted");
}

#[test]
fn dns_trouble_defers_strangers_and_a_valid_token_needs_no_evidence() {
    let (world, site) = site("honor_dmarc: true");
    let daemon = site.start();
    world.dns.set_fault("broken.example", Fault::ServFail);
    site.set_sender("known@broken.example", "accept");
    daemon.expect(&Mail::new("new@broken.example", LIST), Reply(451), "dns_trouble");
    daemon.expect(&Mail::new("new@broken.example", OTHER), Reply(451), "dns_trouble");
    daemon.expect(&Mail::new("known@broken.example", LIST), Accept, "sender_accepted");
    assert_eq!(site.count("stash"), 0);

    daemon.expect(&Mail::new("al@example.com", LIST), Discard, "sender_unknown");
    daemon.expect(&site.drain()[0].reply().sent_from(ELSEWHERE), Discard, "confirmed");
}

#[test]
fn dmarc_is_enforced_only_when_asked_and_never_rejects_on_the_policy_alone() {
    let (world, site) = site("");
    let daemon = site.start();
    let [disowned, unproven] =
        ["a@example.com", "a@example.org"].map(|from| Mail::new(from, OTHER).sent_from(ELSEWHERE));
    let missing = Mail::new(AL, OTHER).header("From", "a@nowhere.example");
    for mail in [&disowned, &unproven, &missing] {
        assert!(!edits(&daemon.expect(mail, Accept, "unprotected"))[0].contains("QUARANTINE"));
    }
    site.configure(&world.settings("honor_dmarc: true, reject_on_nxdomain: true"));
    daemon.reload();
    daemon.expect(&disowned, Reply(550), "dmarc");
    daemon.expect(&missing, Reply(550), "no_such_author");
    daemon.expect(&disowned.sent_from(HOME), Accept, "unprotected");
    let [note] = &edits(&daemon.answer(&unproven))[..] else { panic!("not one edit") };
    assert!(note.contains("dmarc=fail (QUARANTINE) header.from=example.org"), "{note}");

    site.configure(&world.settings("honor_dmarc: true, quarantine: 'hold'"));
    daemon.reload();
    let postfix = Postfix::start(&daemon.endpoint, site.relay.port, &[]);
    assert!(postfix.send(&unproven).starts_with("250"));
    wait_until("the hold queue", || postfix.log().contains("milter-hold"));
}

#[test]
fn logged_in_and_trusted_clients_are_not_checked() {
    let (world, site) = site("");
    let daemon = site.start();
    site.set_sender(AL, "accept");
    let mail = with_results(forged(LIST), &["mx.example.test; spf=pass"]);
    assert_eq!(edits(&daemon.expect(&mail.clone().sent_from("127.0.0.1"), Accept, "sender_accepted")), [""; 0]);
    let answer = daemon.expect(&mail.clone().sent_by("al"), Accept, "sender_accepted");
    assert_eq!(edits(&answer), [format!("m|||\u{1}{RESULTS}||")]);
    for settings in [world.settings("trusted_networks: '203.0.113.0/24'"), world.settings("").replace("auth: {  }", "")]
    {
        site.configure(&settings);
        daemon.reload();
        let answer = daemon.expect(&mail, Accept, "sender_accepted");
        assert_eq!((answer.round_trips, answer.edits.len()), (1, 0));
    }
    assert_eq!(world.dns.queries(), 0);
}

#[test]
fn a_named_milter_is_believed_in_place_of_our_own_checks() {
    let (world, site) = site("trust_results_from: 'mx.example.test'");
    let daemon = site.start();
    site.set_sender(AL, "accept");
    let vouched = with_results(forged(LIST), &["mx.example.test; spf=pass smtp.mailfrom=al@example.net"]);
    assert_eq!(edits(&daemon.expect(&vouched, Accept, "sender_accepted")), [""; 0]);
    let failed = with_results(Mail::new(AL, LIST), &["mx.example.test; spf=fail smtp.mailfrom=example.net"]);
    daemon.expect(&failed, Discard, "forged");
    assert_eq!(world.dns.queries(), 0);
    daemon.expect(&with_results(forged(LIST), &["other.test; spf=pass smtp.mailfrom=example.net"]), Discard, "forged");
}

#[test]
fn the_body_is_read_only_for_a_signature_and_need_not_fit_in_memory() {
    let (world, site) = site("");
    site.configure(&format!("{} limits: {{ message_size: 1000 }}", world.settings("authserv_id: 'us.test'")));
    let daemon = site.start();
    site.set_sender(AL, "accept");
    let large = Mail::new(AL, LIST).body("A line of the body.\r\n".repeat(10_000));
    assert_eq!(daemon.expect(&large, Accept, "sender_accepted").body_bytes_sent, 65_535);
    let signed = world.sign(large, "example.net").sent_from(ELSEWHERE);
    for (version, space) in [(6, " "), (2, "")] {
        let answer = Connection::open(&daemon.endpoint, version).unwrap().send(&signed).unwrap();
        assert_eq!((answer.verdict, answer.body_bytes_sent), (Accept, signed.body.len()));
        assert!(edits(&answer)[0].starts_with(&format!("i||||{RESULTS}|{space}us.test;\n\t")));
    }
}

#[test]
fn known_authors_and_routes_are_answered_from_memory_and_follow_other_programs() {
    let (server, world) = (Postgres::start("fsync = off"), World::default());
    ["example.net", "esp.example"].iter().for_each(|domain| world.domain(domain, "-all", ""));
    let site = Site::on(&server, &world.settings("check_author: true"));
    site.set_sender(AL, "accept");
    let daemon = site.start();
    let by_route = world.sign(forged(LIST), "esp.example");
    daemon.expect(&by_route, Discard, "new_route");
    assert!(site.drain()[0].is_challenge());
    site.sql("INSERT INTO sender_routes (sender, domain) VALUES ('Al@Example.net', 'ESP.example')");
    assert_eq!(site.relay.take().to, [LIST]);

    server.crash();
    daemon.expect(&by_route, Accept, "sender_accepted");
    let by_author = Mail::new("bounce-1@esp.example", LIST).header("From", AL).header("To", LIST);
    daemon.expect(&world.sign(by_author, "example.net"), Accept, "sender_accepted");
}

#[test]
fn mail_by_way_of_a_real_backup_mx_is_checked_and_recorded_as_incoming() {
    let (world, site) = site("");
    site.configure(&world.ledger_settings("relays: ['127.0.0.1']", ""));
    site.set_sender(AL, "accept");
    let daemon = site.start();
    let primary = Postfix::start(&daemon.endpoint, site.relay.port, &[]);
    let backup = Postfix::start("", primary.port, &["myhostname = mx2.example.test"]);
    for helo in ["client.example.net", "by", "[192.0.2.1]", "a(b[192.0.2.1])by"] {
        assert!(backup.send(&Mail { helo: helo.into(), ..forged(LIST) }).starts_with("250"));
    }
    assert!(backup.send(&Mail::new(AL, LIST).subject("Real")).starts_with("250"));
    assert_eq!(site.relay.take().field("Subject").unwrap(), "Real");
    wait_until("the records", || site.count("ledger_messages") == 5);
    assert_eq!((site.count("stash WHERE reason = 'forged'"), site.count("ledger_users")), (4, 0));
    assert_eq!(daemon.log().matches(&format!("client={ELSEWHERE} relay=127.0.0.1")).count(), 4);
}

#[test]
fn a_dry_run_logs_the_evidence_and_changes_nothing() {
    let (world, site) = site("");
    site.configure(&format!("{} dry_run: true", world.settings("")));
    let answer = site.start().expect(&world.sign(forged(LIST), "example.org"), Accept, "forged");
    assert_eq!((answer.edits.len(), site.count("stash")), (0, 0));
}

#[test]
fn explain_shows_the_evidence() {
    let (world, site) = site("");
    let file = site.scratch.write("message", world.sign(Mail::new("al@example.com", LIST), "example.com").bytes());
    let text = site.ok(&["explain", "al@example.com", LIST, "--client", ELSEWHERE, "--message", &file]);
    for line in [
        "reason: sender_unknown",
        "evidence: verified",
        "spf example.com: fail (example.com does not allow 203.0.113.9 to send its mail)",
        "dkim example.com: pass (selector s)",
        "dmarc example.com: pass (example.com asks for reject)",
    ] {
        assert!(text.lines().any(|shown| shown == line), "{text}");
    }
    let unsigned = site.json(&["explain", AL, LIST, "--client", ELSEWHERE]);
    assert_eq!(
        [&unsigned["reason"], &unsigned["evidence"], &unsigned["checks"][0]["result"]],
        ["forged", "forged", "fail"]
    );
    assert!(site.ok(&["explain", AL, LIST]).contains("not checked: give --client"));
    site.run(&["explain", AL, LIST, "--client", "mx"]).assert_fails(64, "'mx' is not an IP address");
}

#[test]
fn wrong_settings_name_their_cause() {
    let (world, site) = site("");
    for (auth, complaint) in [
        ("forged: 'accept'", "auth.forged: expected one of hold, discard, reject"),
        ("trusted_networks: ['10.0.0.0/33']", "not an IP address or network"),
        ("authserv_id: 'a; spf=pass'", "auth.authserv_id: expected a host name"),
        ("max_signatures: 0", "must be from 1 to 32"),
    ] {
        site.configure(&world.settings(auth));
        site.run(&["check"]).assert_fails(78, complaint);
    }
}

#[test]
fn a_known_senders_signed_mail_takes_no_room_from_mail_that_is_held() {
    let world = World::default();
    world.domain("example.net", "-all", "");
    let site = Site::new(&(world.settings("") + "limits: { buffered_bytes: '100K' }"));
    site.set_sender("al@example.net", "accept");
    let daemon = site.start();
    daemon.wait_for_log("senders are in memory");
    let large = |sender| Mail::new(sender, LIST).body("A line of text.\r\n".repeat(3500));
    let signed = world.sign_quickly(large("al@example.net"), "example.net", "s");
    let mut arriving = crate::rig::milter::Connection::open(&daemon.endpoint, 6).unwrap();
    assert!(arriving.send_header(&signed).unwrap().is_none() && !arriving.send_chunk(&signed.body).unwrap());
    daemon.expect(&large("new@example.net"), Discard, "sender_unknown");
    assert_eq!(arriving.end(0).unwrap().verdict, Accept);
    daemon.wait_for_log("dkim=pass");

    // From elsewhere it may be a forgery, and is kept so that it can be held.
    daemon.expect(&signed.sent_from(ELSEWHERE).body("Changed.\r\n"), Discard, "forged");
    assert_eq!(daemon.answer(&large("al@example.net")).round_trips, 2);
}
