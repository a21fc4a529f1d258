//! Held mail's copies: how they are stored, judged again and recorded. tests/cases/held*.case have the rules.

use serde_json::Value;

use crate::rig::Verdict::{Discard, Reply};
use crate::rig::relay::{Delivery, Fault, Stage};
use crate::rig::site::LIST;
use crate::rig::{Daemon, Mail, Site, wait_until};

const AL: &str = "al@example.net";
const OTHER: &str = "other@example.test";

fn robots_post(sender: &str, to: &str, subject: impl AsRef<[u8]>) -> Mail {
    Mail::new(sender, to).subject(subject).header("Precedence", "bulk")
}

fn subjects(deliveries: &[Delivery]) -> Vec<String> {
    deliveries.iter().map(|mail| mail.field("Subject").unwrap()).collect()
}

/// Each change as `state by actor`.
fn story(sender: &Value) -> Vec<String> {
    let line = |change: &Value| format!("{} by {}", change["state"].as_str().unwrap(), change["by"].as_str().unwrap());
    sender["history"].as_array().unwrap().iter().map(line).collect()
}

/// Has a post held, and returns the reply to its challenge.
fn challenged(site: &Site, daemon: &Daemon, post: &Mail) -> Mail {
    assert_eq!(daemon.send(post), Discard);
    site.drain().remove(0).reply()
}

fn age_by_two_days(site: &Site) {
    site.sql(
        "UPDATE stash SET created = created - interval '2 days';
         UPDATE challenge_refs SET created = created - interval '2 days', sent = sent - interval '2 days'",
    );
}

#[test]
fn forty_owners_act_on_one_message_and_its_body_is_written_once() {
    let site = Site::new("review: { address: 'review@example.test' }");
    site.sql(
        "INSERT INTO challenges SELECT 'l' || n || '@example.test', 'challenge', 'test', 'E' FROM generate_series(1, 40) n;
         INSERT INTO recipient_owners SELECT 'l' || n || '@example.test', 'o' || n || '@example.org' FROM generate_series(1, 40) n",
    );
    let daemon = site.start();
    let lists: Vec<_> = (1..=40).map(|number| format!("l{number}@example.test")).collect();
    let post = robots_post(AL, &lists.join(" "), "News").body("A line of the body.\r\n".repeat(250));
    assert_eq!(daemon.send(&post), Discard);
    // The body lies outside its row, in pieces that keep the id of the transaction that wrote them.
    let toast = site.sql("SELECT reltoastrelid::regclass FROM pg_class WHERE relname = 'stash'");
    let mut admin = crate::rig::postgres::SHARED.connect(&site.database, "admin");
    let mut body_writes = || -> String {
        let sql = format!("SELECT string_agg(DISTINCT chunk_id || '/' || xmin, ' ') FROM {toast}");
        admin.query_one(&sql, &[]).unwrap().get(0)
    };
    let first_write = body_writes();

    site.ok(&["digest"]);
    let mut delivered = Vec::new();
    for (number, digest) in site.drain().iter().enumerate() {
        assert_eq!((body_writes(), site.count("stash")), (first_write.clone(), 1));
        let action = ["Release", "Allow", "Delete", "Block"][number % 4];
        daemon.expect(&digest.action(action, "News"), Discard, "owner_action");
        delivered.extend(site.drain());
    }
    assert!(
        delivered.len() == 20
            && delivered.iter().all(|mail| mail.to.len() == 1 && mail.content.ends_with(&post.bytes()))
    );
    assert_eq!(
        site.count("stash") + site.count("stash_copies") + site.count("stash_history WHERE state = 'delivered'"),
        20
    );
}

#[test]
fn a_refused_copy_leaves_the_digest_and_comes_back_with_the_rules_removal() {
    let site = Site::new("review: { address: 'review@example.test' }");
    let daemon = site.start();
    daemon.send(&robots_post(AL, LIST, "News"));
    site.sql(&format!("INSERT INTO never_allow (email) VALUES ('{AL}')"));
    wait_until("the refusal", || site.count("stash_copies WHERE is_refused") == 1);
    site.sql("UPDATE stash SET created = now() - interval '3 days'");
    site.ok(&["digest"]);
    assert_eq!((site.drain().len(), site.json(&["status"])["untold"].as_i64()), (0, Some(0)));

    site.ok(&["sender", "forget", AL]);
    site.ok(&["digest"]);
    let release = site.drain()[0].action("Release", "News");
    site.ok(&["sender", "discard", AL]);
    daemon.expect(&release, Discard, "owner_action");
    assert_eq!(subjects(&site.drain()), ["News"]);
}

#[test]
fn a_list_file_releases_mail_and_with_no_daemon_the_purge_does() {
    let site = Site::new("allowlists: 'allow'");
    let mut daemon = site.start();
    daemon.send(&robots_post(AL, LIST, "First"));
    daemon.send(&robots_post("bo@example.net", LIST, "Second"));
    site.scratch.write("allow", AL);
    site.ok(&["update-static-lists"]);
    assert_eq!(subjects(&[site.relay.take()]), ["First"]);
    site.drain();
    assert_eq!(story(&site.json(&["sender", "show", AL]))[1], "releasing by allow");

    daemon.stop();
    site.set_sender("bo@example.net", "accept");
    assert_eq!(site.ok(&["purge-stash", "--ttl", "0", "-v"]), "0 messages deleted, 0 senders expired\n");
    assert_eq!(site.sql("SELECT subject, state FROM stash"), "Second|releasing");
}

#[test]
fn a_reply_judges_one_batch_and_the_rest_follows_in_order_even_after_a_crash() {
    const MESSAGES: usize = 1200;
    let site = Site::new("limits: { held_per_sender: 0 }");
    let mut daemon = site.start();
    let reply = challenged(&site, &daemon, &Mail::new(AL, LIST).subject("0"));
    site.sql(&format!(
        "INSERT INTO stash (sender, recipients, message)
         SELECT '{AL}', '[\"{LIST}\"]', 'Subject: ' || n || E'\\n\\nHi\\n' FROM generate_series(1, {MESSAGES} - 1) n"
    ));
    // With one message locked, the daemon can get no further than the reply did.
    let mut other_program = site.connect();
    other_program.batch_execute("BEGIN; SELECT FROM stash WHERE id = 700 FOR UPDATE").unwrap();
    site.relay.go_down();
    daemon.expect(&reply, Discard, "confirmed");
    daemon.wait_for_log("released=500");
    daemon.kill();
    assert_eq!(site.count("stash WHERE state = 'releasing'"), 500);

    other_program.batch_execute("COMMIT").unwrap();
    site.relay.behave();
    let _daemon = site.start();
    (100..=MESSAGES).step_by(100).for_each(|count| wait_until("releases", || site.relay.count() >= count));
    assert_eq!(subjects(&site.drain()), (0..MESSAGES).map(|number| number.to_string()).collect::<Vec<_>>());
}

#[test]
fn a_locked_message_holds_up_no_reply_and_goes_out_first_once_it_is_free() {
    let site = Site::new("");
    let daemon = site.start();
    let reply = challenged(&site, &daemon, &Mail::new(AL, LIST).subject("First"));
    daemon.send(&Mail::new(AL, LIST).subject("Second"));
    let mut other_program = site.connect();
    other_program.batch_execute("BEGIN; SELECT FROM stash WHERE id = 1 FOR UPDATE").unwrap();
    daemon.expect(&reply, Discard, "confirmed");
    daemon.wait_for_log("released=0");
    other_program.batch_execute("COMMIT").unwrap();
    wait_until("both releases", || site.relay.count() == 2);
    assert_eq!(subjects(&site.drain()), ["First", "Second"]);
}

#[test]
fn a_rule_that_is_made_while_the_body_arrives_releases_the_message() {
    let site = Site::new("");
    let daemon = site.start();
    daemon.wait_for_log("held mail is judged");
    let mut connection = crate::rig::milter::Connection::open(&daemon.endpoint, 6).unwrap();
    connection.send_header(&robots_post(AL, LIST, "Slow")).unwrap();
    connection.send_chunk(b"The start.\r\n").unwrap();
    daemon.send(&robots_post("bo@example.net", LIST, "Quick"));
    site.sql(r"INSERT INTO senders (sender, action, type) VALUES ('.*@example\.net', 'accept', 'P')");
    assert_eq!(subjects(&[site.relay.take()]), ["Quick"]);
    assert_eq!(connection.end(0).unwrap().verdict, Discard);
    assert_eq!(subjects(&[site.relay.take()]), ["Slow"]);
}

#[test]
fn a_reply_confirms_after_someone_else_has_released_the_post_while_the_challenge_is_young() {
    for settings in ["", "purge: { keep_history: 0 }"] {
        let site = Site::new(settings);
        let daemon = site.start();
        let reply = challenged(&site, &daemon, &Mail::new(AL, LIST));
        site.ok(&["stash", "release", "--all"]);
        assert_eq!(site.drain().len(), 1);
        site.ok(&["purge-stash"]);
        daemon.expect(&reply, Discard, "confirmed");
        assert_eq!((site.drain().len(), site.state_of(AL).as_str()), (0, "accept"));
    }
}

#[test]
fn a_reply_that_comes_too_late_is_told_what_became_of_the_post() {
    for (settings, command, advice) in [
        ("", "stash release --all", "but your original message was delivered"),
        ("", "stash delete --all", "please send your original message again"),
        ("", "stash list", "please send your original message again"),
        ("purge: { keep_history: 0 }", "stash release --all", "if your message has not arrived"),
    ] {
        let site = Site::new(settings);
        let daemon = site.start();
        let reply = challenged(&site, &daemon, &Mail::new(AL, LIST));
        site.ok(&command.split(' ').collect::<Vec<_>>());
        site.drain();
        age_by_two_days(&site);
        site.ok(&["purge-stash"]);
        let answer = daemon.expect(&reply, Reply(550), "response_expired");
        assert!(answer.text.contains(advice), "{command}: {}", answer.text);
    }
}

#[test]
fn find_tells_the_story_of_a_post_that_is_gone_until_its_record_is_forgotten() {
    let site = Site::new("");
    site.ok(&["recipient", "challenge", OTHER]);
    let daemon = site.start();
    let with_id =
        |mail: Mail, id: &str| Mail { queue_id: id.to_uppercase(), ..mail }.header("Message-ID", format!("<{id}@x>"));
    let reply = challenged(&site, &daemon, &with_id(Mail::new(AL, LIST), "sent"));
    daemon.send(&with_id(robots_post("bo@example.net", &format!("{LIST} {OTHER}"), "Old"), "old"));
    site.relay.script(|stage, _| (stage == Stage::Rcpt).then_some(Fault::Reply("550 no such list")));
    daemon.send(&reply);
    site.drain();
    site.relay.behave();
    site.ok(&["stash", "release", "--state", "failed"]);
    site.ok(&["stash", "delete", "2", "--for", OTHER]);
    site.drain();
    site.ok(&["purge-stash", "--ttl", "0"]);
    site.sql("UPDATE stash_history SET changed = changed - interval '7 days', arrived = arrived - interval '8 days'");
    site.ok(&["purge-stash"]);

    let delivered = [
        "held by postconfirm",
        "releasing by sender",
        "failed by relay",
        "releasing by operator",
        "delivered by relay",
    ];
    for text in ["<sent@x>", "sent@x", "SENT", AL] {
        assert_eq!(story(&site.json(&["find", text])[0]), delivered, "{text}");
    }
    assert_eq!(story(&site.json(&["sender", "show", AL])), delivered);
    assert!(site.ok(&["find", "<sent@x>"]).contains("state failed, why 550 no such list, by relay"));
    let purged = ["held by postconfirm", "held by postconfirm", "deleted by operator", "purged by postconfirm"];
    assert_eq!(story(&site.json(&["find", "<old@x>"])[0]), purged);
    site.run(&["stash", "show", "2"]).assert_fails(66, &format!("its last copy, for {LIST}, was purged at "));

    site.configure("purge: { keep_history: '6d' }");
    site.ok(&["purge-stash"]);
    site.run(&["find", "<sent@x>"]).assert_fails(66, "matches");
    assert_eq!(site.count("stash_history"), 0);
}

#[test]
fn with_keep_history_0_no_record_outlasts_its_message() {
    let site = Site::new("purge: { keep_history: 0 }");
    let daemon = site.start();
    for (subject, command) in [("Sent", "release"), ("Deleted", "delete")] {
        daemon.send(&robots_post(AL, LIST, subject));
        site.ok(&["stash", command, "--all"]);
        site.drain();
        assert_eq!(site.count("stash") + site.count("stash_history"), 0);
    }
}

#[test]
fn deleting_waits_for_a_delivery_so_that_the_record_is_what_the_relay_saw() {
    let site = Site::new("");
    let daemon = site.start();
    daemon.send(&robots_post(AL, LIST, "News"));
    let gate = std::sync::Arc::new(std::sync::RwLock::new(()));
    let closed = gate.write().unwrap();
    let script_gate = gate.clone();
    site.relay.script(move |stage, _| (stage == Stage::Dot).then(|| drop(script_gate.read())).and(None));
    site.ok(&["stash", "release", "1"]);
    wait_until("the delivery", || site.relay.connections() == 1);
    let mut deletion = Daemon::spawn(site.command(&["stash", "delete", "1"]), &site.scratch);
    wait_until("the deletion to wait", || {
        site.count("pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'") == 1
    });
    drop(closed);
    assert!(deletion.wait().success());
    assert_eq!(story(&site.json(&["sender", "show", AL]))[1..], ["releasing by operator", "delivered by relay"]);
}

#[test]
fn another_programs_writes_to_the_stash_take_effect_and_need_rights_on_it_alone() {
    let site = Site::new("");
    let role = format!("script_of_{}", site.database);
    let server = &crate::rig::postgres::SHARED;
    server.connect(&site.database, "admin").batch_execute(&format!("CREATE ROLE {role} LOGIN")).unwrap();
    site.sql(&format!("GRANT ALL ON stash, stash_id_seq TO {role}"));
    let mut script = server.connect(&site.database, &role);
    let insert = format!(
        "INSERT INTO stash (sender, recipients, message)
         SELECT '{AL}', '[\"{LIST}\", \"{OTHER}\"]', E'Message-ID: <m' || n || E'@x>\\nSubject: S\\n\\nHi\\n' FROM generate_series(1, 3) n"
    );
    script.batch_execute(&insert).unwrap();
    script
        .batch_execute(&format!("UPDATE stash SET recipients = '[\"{OTHER}\", \"new@example.test\"]' WHERE id = 1"))
        .unwrap();
    script
        .batch_execute("UPDATE stash SET sender = 'bo@example.net' WHERE id = 2; DELETE FROM stash WHERE id = 3")
        .unwrap();
    let _daemon = site.start();
    site.ok(&["sender", "allow", AL]);
    assert_eq!(
        site.drain().iter().map(|mail| mail.to.join(" ")).collect::<Vec<_>>(),
        [format!("{OTHER} new@example.test")]
    );
    assert_eq!(story(&site.json(&["find", "<m3@x>"])[0]).pop().unwrap(), "deleted by another program");

    script.batch_execute("TRUNCATE stash").unwrap();
    assert_eq!(site.count("stash_copies"), 0);
    assert_eq!(story(&site.json(&["find", "bo@example.net"])[0]).pop().unwrap(), "deleted by another program");
}

#[test]
fn the_tables_refuse_a_state_that_cannot_be() {
    let site = Site::new("");
    site.start().send(&robots_post(AL, LIST, "News"));
    for (sql, constraint) in [
        ("UPDATE stash SET state = 'lost'", "stash_state_check"),
        ("UPDATE stash_copies SET state = 'delivered'", "copy_state"),
        ("UPDATE stash_copies SET state = 'releasing'", "copy_state"),
        ("UPDATE stash_copies SET state = 'releasing', outbox_id = 9", "stash_copies_outbox_id_fkey"),
        ("INSERT INTO outbox (kind) VALUES ('release')", "outbox_kind"),
    ] {
        let error = site.connect().batch_execute(sql).unwrap_err();
        assert_eq!(error.as_db_error().unwrap().constraint(), Some(constraint), "{sql}");
    }
}
