//! Sending held mail back, to relays that are well and to relays that are not.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, RwLock};
use std::time::Duration;

use crate::rig::postfix::Postfix;
use crate::rig::relay::{Delivery, Fault, Stage};
use crate::rig::site::LIST;
use crate::rig::smtp::Smtp;
use crate::rig::{Daemon, Mail, Site, Verdict, wait_until};

const AL: &str = "al@example.net";

/// Holds the mail, and returns the reply that would release it.
fn hold(site: &Site, daemon: &Daemon, mail: &[Mail]) -> Mail {
    mail.iter().for_each(|mail| assert_eq!(daemon.send(mail), Verdict::Discard));
    site.drain()[0].reply()
}

fn released(mail: Mail) -> Delivery {
    let site = Site::new("");
    let daemon = site.start();
    daemon.send(&hold(&site, &daemon, std::slice::from_ref(&mail)));
    let delivery = site.drain().remove(0);
    assert!(delivery.content.ends_with(&mail.bytes()));
    delivery
}

#[test]
fn mail_is_bytes_and_asks_only_for_the_extensions_that_it_needs() {
    assert_eq!(released(Mail::new(AL, LIST).body(".\r\n..\r\n\r\n\r\n")).parameters, "");
    let latin1 = Mail::new(AL, LIST).subject(b"caf\xe9").body(b"d\xe9j\xe0 \0 vu\r\n");
    assert_eq!(released(latin1).parameters, "BODY=8BITMIME");
    let utf8 = released(Mail::new("žofie@example.net", LIST));
    assert_eq!((utf8.from.as_str(), utf8.parameters.as_str()), ("žofie@example.net", "BODY=8BITMIME SMTPUTF8"));
}

#[test]
fn a_relay_that_is_down_delays_mail_and_is_backed_off_as_a_whole() {
    let site = Site::new("");
    let mut daemon = site.start();
    let posts: Vec<_> = (0..30).map(|number| Mail::new(AL, LIST).subject(number.to_string())).collect();
    let reply = hold(&site, &daemon, &posts);
    site.relay.go_down();
    let before = site.relay.connections();
    daemon.expect(&reply, Verdict::Discard, "confirmed");
    wait_until("a second try", || site.relay.connections() >= before + 2);
    assert!(site.count("outbox WHERE attempts > 0") <= 1);
    site.ok(&["purge-stash", "--ttl", "0"]);
    assert_eq!(site.count("stash"), 30);

    daemon.stop();
    site.relay.behave();
    site.sql("UPDATE outbox SET next_attempt = now() + interval '5 minutes'");
    let (before, _daemon) = (site.relay.connections(), site.start());
    let subjects: Vec<_> =
        site.drain().iter().map(|mail| mail.field("Subject").unwrap().parse::<u8>().unwrap()).collect();
    assert_eq!(subjects, (0..30).collect::<Vec<_>>());
    assert!(site.relay.connections() - before < 30 && site.count("stash") == 0);
}

#[test]
fn a_temporary_failure_at_any_stage_is_retried() {
    let site = Site::new("smtp_timeout: 1, smtp_dot_timeout: 1");
    let daemon = site.start();
    let hang = Fault::Hang(Duration::from_secs(5));
    let faults = [
        (Stage::Mail, Fault::Reply("451 later")),
        (Stage::Mail, Fault::Reply("530 log in first")),
        (Stage::Rcpt, Fault::Reply("421 closing")),
        (Stage::Data, Fault::Drop),
        (Stage::Dot, Fault::Reply("452 disk full")),
        (Stage::Dot, hang),
    ];
    for (number, (failing, fault)) in faults.into_iter().enumerate() {
        let reply = hold(&site, &daemon, &[Mail::new(&format!("u{number}@example.net"), LIST)]);
        let failed = AtomicBool::new(false);
        site.relay.script(move |stage, _| (stage == failing && !failed.swap(true, Relaxed)).then_some(fault));
        daemon.send(&reply);
        assert_eq!(site.drain().len(), 1, "{failing:?} {fault:?}");
    }
    assert_eq!(daemon.log().matches("mail=release status=deferred").count(), faults.len());
}

#[test]
fn each_recipient_is_settled_by_itself_and_refused_mail_is_kept() {
    let site = Site::new("");
    let daemon = site.start();
    let reply = hold(&site, &daemon, &[Mail::new(AL, &format!("gone@example.test {LIST} busy@example.test"))]);
    let was_busy = AtomicBool::new(false);
    site.relay.script(move |stage, mail| match mail.to.last().map(String::as_str).filter(|_| stage == Stage::Rcpt) {
        Some("gone@example.test") => Some(Fault::Reply("550 no such user")),
        Some("busy@example.test") if !was_busy.swap(true, Relaxed) => Some(Fault::Reply("450 busy")),
        _ => None,
    });
    daemon.send(&reply);
    assert_eq!(site.drain().iter().map(|mail| mail.to.join(" ")).collect::<Vec<_>>(), [LIST, "busy@example.test"]);
    assert!(daemon.wait_for_log("status=refused").contains("error: "));

    site.ok(&["purge-stash", "--ttl", "0"]);
    assert_eq!(
        site.sql("SELECT state, recipients, error FROM stash"),
        r#"failed|["gone@example.test"]|550 no such user"#
    );
    let status = site.run(&["status"]);
    assert!(status.code == 1 && status.stdout.contains("1 failed releases"), "{}", status.stdout);
    site.relay.behave();
    site.ok(&["stash", "release", "--state", "failed"]);
    assert_eq!(site.drain()[0].to, ["gone@example.test"]);
}

#[test]
fn a_slow_or_latin1_answer_to_the_final_dot_sends_one_copy() {
    let site = Site::new("smtp_timeout: 1");
    let daemon = site.start();
    for (sender, fault) in [(AL, Fault::Delay(Duration::from_millis(1500))), ("bo@example.net", Fault::KeepInLatin1)] {
        let reply = hold(&site, &daemon, &[Mail::new(sender, LIST)]);
        site.relay.script(move |stage, _| (stage == Stage::Dot).then_some(fault));
        daemon.send(&reply);
        assert_eq!((site.drain().len(), site.count("stash")), (1, 0));
        site.relay.behave();
    }
}

#[test]
fn after_three_attempts_of_unknown_outcome_the_mail_has_failed() {
    let site = Site::new("");
    let daemon = site.start();
    let reply = hold(&site, &daemon, &[Mail::new(AL, LIST)]);
    site.relay.script(|stage, _| (stage == Stage::Dot).then_some(Fault::KeepAndDrop));
    daemon.send(&reply);
    assert_eq!(site.drain().len(), 3);
    assert!(site.sql("SELECT error FROM stash WHERE state = 'failed'").contains("may have been delivered"));
}

#[test]
fn each_recipient_keeps_their_own_reply_and_a_deferred_one_is_given_up_in_the_end() {
    let site = Site::new("");
    let daemon = site.start();
    let reply = hold(&site, &daemon, &[Mail::new(AL, &format!("gone@example.test {LIST}"))]);
    site.relay.script(|stage, mail| {
        (stage == Stage::Rcpt).then(|| Fault::Reply(if mail.to[0] == LIST { "451 later" } else { "550 no such user" }))
    });
    site.configure("smtp_give_up: 1");
    daemon.reload();
    daemon.send(&reply);
    site.drain();
    let failed = site.json(&["stash", "show", "1"]);
    assert_eq!(failed["replies"], serde_json::json!({"gone@example.test": "550 no such user", LIST: "451 later"}));
    assert_eq!(
        (&failed["state"], &failed["error"]),
        (&"failed".into(), &format!("gone@example.test: 550 no such user; {LIST}: 451 later").into())
    );
}

#[test]
fn deliveries_run_side_by_side_each_senders_in_order_and_a_stalled_one_holds_up_no_other() {
    let site = Site::new("smtp_connections: 3");
    let daemon = site.start();
    let posts = |sender| (0..8).map(|number| Mail::new(sender, LIST).subject(number.to_string())).collect::<Vec<_>>();
    let senders = [AL, "bo@example.net", "cy@example.net", "di@example.net"];
    let replies = senders.map(|sender| hold(&site, &daemon, &posts(sender)));
    let (gate, at_gate) = (Arc::new(RwLock::new(())), Arc::new(AtomicUsize::new(0)));
    let (closed, script_gate, waiting) = (gate.write().unwrap(), gate.clone(), at_gate.clone());
    let was_deferred = AtomicBool::new(false);
    site.relay.script(move |stage, mail| {
        if stage == Stage::Dot && senders[..2].contains(&&*mail.from) {
            waiting.fetch_add(1, Relaxed);
            drop(script_gate.read());
        }
        (stage == Stage::Dot && mail.from == senders[2] && !was_deferred.swap(true, Relaxed))
            .then_some(Fault::Reply("451 later"))
    });
    replies.iter().for_each(|reply| _ = daemon.send(reply));
    daemon.send(&Mail::new("new@example.net", LIST));
    wait_until("all but the stalled mail", || site.relay.count() == 17);
    assert_eq!(at_gate.load(Relaxed), 2);
    drop(closed);
    let delivered = site.drain();
    for sender in senders {
        let subjects = delivered.iter().filter(|mail| mail.from == sender).map(|mail| mail.field("Subject").unwrap());
        assert_eq!(subjects.collect::<String>(), "01234567", "{sender}");
    }
}

#[test]
fn dsn_parameters_are_kept_when_the_relay_offers_dsn() {
    let site = Site::new("");
    let daemon = site.start();
    let postfix = Postfix::start(&daemon.endpoint, site.relay.port, &[]);
    for (sender, has_dsn) in [(AL, true), ("bo@example.net", false)] {
        let (of_sender, of_recipient) =
            (" RET=HDRS ENVID=a+2Bb", " NOTIFY=SUCCESS,FAILURE ORCPT=rfc822;old@example.test");
        assert!(
            Smtp::connect(postfix.port).send_with(&Mail::new(sender, LIST), of_sender, of_recipient).starts_with("250")
        );
        site.drain();
        if !has_dsn {
            site.relay.script(|stage, _| (stage == Stage::Ehlo).then_some(Fault::Reply("250 plain")));
            site.configure("smtp_timeout: 99");
            daemon.reload();
        }
        site.ok(&["sender", "allow", sender]);
        let released = site.drain().remove(0);
        let expected = if has_dsn { [of_sender, of_recipient].map(str::trim) } else { [""; 2] };
        assert_eq!([&released.parameters, &released.recipient_parameters[0]], expected);
    }
}

#[test]
fn a_dot_after_a_bare_cr_is_unchanged_or_refused_at_the_door() {
    released(Mail::new(AL, LIST).body("a\r.b\r..\r\n"));
    let site = Site::new("");
    site.start().expect(&Mail::new(AL, LIST).body("a\r.\r\nMAIL FROM:<x>\r\n"), Verdict::Reply(550), "bare_cr");
}

#[test]
fn the_relay_is_reached_with_tls_and_a_login() {
    for (mode, implicit) in [("auto", false), ("starttls", false), ("implicit", true)] {
        let site = Site::new(&format!("smtp_tls: '{mode}', smtp_username: 'me', smtp_password: 'sesame'"));
        site.relay.offer_tls(&site.scratch.certificate("relay"), implicit);
        let daemon = site.start();
        daemon.send(&Mail::new(AL, LIST));
        let challenge = site.relay.take();
        assert!(challenge.encrypted && challenge.login == "PLAIN AG1lAHNlc2FtZQ==", "{challenge:?}");
        assert!(!daemon.log().contains("sesame"));

        site.configure(&format!("smtp_tls: '{mode}', smtp_validate_certs: true"));
        site.run(&["check"]).assert_fails(69, "certificate");
    }
    let site = Site::new("smtp_username: 'me', smtp_password: 'sesame'");
    site.relay.script(|stage, _| (stage == Stage::Ehlo).then_some(Fault::Reply("250-relay\r\n250 AUTH LOGIN")));
    let daemon = site.start();
    daemon.send(&Mail::new(AL, LIST));
    assert_eq!(site.relay.take().login, "LOGIN bWU= c2VzYW1l");
    Site::new("smtp_tls: 'starttls'").run(&["check"]).assert_fails(69, "STARTTLS");
}

#[test]
fn mail_is_released_when_another_program_accepts_its_sender() {
    let site = Site::new("");
    let daemon = site.start();
    for (sender, row) in [
        ("a@one.example", "senders_static VALUES ('A@One.example', 'accept', NULL, 'script', 'E')"),
        ("b@two.example", r"senders VALUES ('.*@two\.example', 'accept', NULL, 'script', 'P')"),
    ] {
        hold(&site, &daemon, &[Mail::new(sender, LIST)]);
        site.sql(&format!("INSERT INTO {}", row.replacen(" VALUES", " (sender, action, ref, source, type) VALUES", 1)));
        assert_eq!(site.relay.take().from, sender);
    }
}

#[test]
fn a_delivery_that_cannot_be_recorded_is_not_made_again() {
    let site = Site::new("");
    let daemon = site.start();
    let reply = hold(&site, &daemon, &[Mail::new(AL, LIST)]);
    site.sql(
        "CREATE SEQUENCE tries;
         CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql
         AS $$ BEGIN IF nextval('tries') <= 3 THEN RAISE disk_full; END IF; RETURN NULL; END $$;
         CREATE TRIGGER fail BEFORE DELETE ON stash EXECUTE FUNCTION fail()",
    );
    daemon.send(&reply);
    assert_eq!((site.drain().len(), site.count("stash"), site.sql("SELECT last_value FROM tries")), (1, 0, "4".into()));
}

#[test]
fn no_step_of_a_round_trip_reads_a_whole_table() {
    const ROWS: usize = 5000;
    let site = Site::new("");
    site.sql(&format!(
        "INSERT INTO senders (sender, action, type) SELECT n || '@x', 'confirm', 'E' FROM generate_series(1, {ROWS}) n;
         INSERT INTO senders_static TABLE senders;
         INSERT INTO never_allow (email) SELECT 'no' || sender FROM senders;
         INSERT INTO stash (sender) SELECT sender FROM senders;
         INSERT INTO challenge_refs SELECT sender, sender, sender, '', sender, false, now(), now() - interval '2 hours'
         FROM senders;
         ANALYZE"
    ));
    let mut daemon = site.start();
    for number in 0..40 {
        daemon.send(&Mail::new(&format!("u{number}@example.net"), LIST));
        daemon.send(&site.relay.take().reply());
        assert!(!site.relay.take().is_challenge());
    }
    daemon.stop();
    let connections = "pg_stat_activity WHERE datname = current_database() AND application_name = 'postconfirm'";
    wait_until("the connections to end", || site.count(connections) == 0);
    // Start-up and its sweeps read each table a few times.
    let too_many = format!("SELECT relname FROM pg_stat_user_tables WHERE seq_tup_read + idx_tup_fetch > 30 * {ROWS}");
    assert_eq!(site.sql(&too_many), "");
}
