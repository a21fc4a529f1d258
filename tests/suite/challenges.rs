//! A challenge's life: sent, refused, given up, withdrawn, and answered under an old key.

use crate::rig::Verdict::{Discard, Reply};
use crate::rig::relay::{Fault, Stage};
use crate::rig::site::LIST;
use crate::rig::world::World;
use crate::rig::{Mail, Site, wait_until};

const AL: &str = "al@example.net";

fn post(sender: &str) -> Mail {
    Mail::new(sender, LIST)
}

fn fates(site: &Site, sender: &str) -> Vec<String> {
    let shown = site.json(&["sender", "show", sender]);
    shown["challenges"].as_array().unwrap().iter().map(|one| one["fate"].as_str().unwrap().into()).collect()
}

fn answer_recipients(site: &Site, reply: &'static str) {
    site.relay.script(move |stage, _| (stage == Stage::Rcpt).then_some(Fault::Reply(reply)));
}

#[test]
fn the_next_post_draws_a_new_challenge_when_the_last_was_refused_or_is_too_old() {
    let site = Site::new("limits: { challenges_per_sender_per_day: 0 }");
    let daemon = site.start();
    answer_recipients(&site, "554 relay access denied");
    daemon.expect(&post(AL), Discard, "sender_unknown");
    assert_eq!((site.drain().len(), fates(&site, AL)), (0, vec!["refused".into()]));
    site.relay.behave();
    let challenges_for_a_post = || {
        daemon.expect(&post(AL), Discard, "sender_pending");
        site.drain()
    };
    assert_eq!([challenges_for_a_post().len(), challenges_for_a_post().len()], [1, 0]);
    site.sql("UPDATE challenge_refs SET sent = sent - interval '25 hours'");
    daemon.expect(&challenges_for_a_post()[0].reply(), Discard, "confirmed");
    assert_eq!((site.drain().len(), fates(&site, AL).join(" ")), (4, "refused sent sent".into()));
}

#[test]
fn a_recipient_who_is_deferred_for_ever_is_no_trouble_of_ours_and_is_given_up() {
    let site = Site::new("");
    let daemon = site.start();
    answer_recipients(&site, "450 domain not found");
    daemon.send(&post(AL));
    daemon.wait_for_log("status=deferred");
    wait_until("the attempt", || site.count("outbox WHERE attempts > 0") == 1);
    assert_eq!(site.run(&["status", "--critical", "1", "--warning", "1"]).code, 0);
    site.sql("UPDATE challenge_refs SET created = now() - interval '1 hour'");
    site.ok(&["purge-stash", "--ttl", "0"]);
    assert_eq!(site.count("stash"), 1, "the mail waits for its challenge");

    site.configure("smtp_give_up: 1");
    daemon.reload();
    daemon.wait_for_log("status=given_up");
    site.drain();
    site.relay.behave();
    daemon.expect(&post(AL), Discard, "sender_pending");
    assert_eq!((site.drain().len(), fates(&site, AL).join(" ")), (1, "given_up sent".into()));
    site.ok(&["purge-stash", "--ttl", "0"]);
    assert_eq!(site.count("stash"), 0);
}

#[test]
fn a_challenge_that_a_rate_holds_back_is_given_up_too() {
    let site = Site::new("smtp_give_up: 1, limits: { challenges_per_hour: 1 }");
    let daemon = site.start();
    [AL, "bo@example.net"].iter().for_each(|sender| _ = daemon.send(&post(sender)));
    assert_eq!((site.drain().len(), fates(&site, "bo@example.net")), (1, vec!["given_up".into()]));
    daemon.wait_for_log("4Q1: mail=challenge status=given_up to=<bo@example.net>");
}

#[test]
fn a_challenge_that_the_relay_put_off_is_withdrawn_when_its_mail_has_gone() {
    let site = Site::new("");
    let daemon = site.start();
    answer_recipients(&site, "451 later");
    daemon.expect(&post(AL), Discard, "sender_unknown");
    daemon.wait_for_log("status=deferred");
    site.ok(&["stash", "delete", "1"]);
    wait_until("the challenge is withdrawn", || fates(&site, AL) == ["withdrawn"]);
    site.relay.behave();
    daemon.expect(&post(AL), Discard, "sender_pending");
    assert_eq!(site.drain().len(), 1);
}

#[test]
fn a_pattern_withdraws_the_challenges_that_it_makes_needless() {
    let site = Site::new("limits: { challenges_per_hour: 1 }");
    let daemon = site.start();
    for sender in [AL, "a@flood.example", "b@flood.example", "c@other.example", "bo@example.net"] {
        daemon.send(&post(sender));
    }
    site.relay.take();
    site.ok(&["sender", "discard", "--pattern", r".*@flood\.example"]);
    assert_eq!(fates(&site, "a@flood.example"), ["withdrawn"]);
    site.sql(r"INSERT INTO senders (sender, action, type) VALUES ('.*@other\.example', 'reject', 'P')");
    daemon.eventually(&post("x@other.example").header("Precedence", "bulk"), Reply(550));
    site.configure("");
    daemon.reload();
    assert_eq!(site.drain().iter().map(|challenge| &*challenge.to[0]).collect::<Vec<_>>(), ["bo@example.net"]);
}

#[test]
fn verified_senders_go_before_a_flood_and_a_late_challenge_gives_its_true_date() {
    let world = World::default();
    world.domain("example.net", "-all", "");
    let settings = |rate| format!("{} limits: {{ challenges_per_hour: {rate} }}", world.settings(""));
    let site = Site::new(&settings(1));
    let daemon = site.start();
    daemon.send(&post("first@flood.example"));
    let until = |text: String| text.split("until ").nth(1).unwrap()[..20].to_owned();
    let first = site.relay.take();
    assert_eq!((&*first.recipient_parameters[0], &until(first.text())[16..]), ("NOTIFY=NEVER", " UTC"));
    (0..5).for_each(|number| _ = daemon.send(&post(&format!("u{number}@flood.example"))));
    daemon.send(&post(AL));

    site.sql("UPDATE outbox SET created = created - interval '2 hours'");
    site.configure(&format!("{}, purge: {{ time_to_live: '3d' }}", settings(2)));
    daemon.reload();
    let second = site.relay.take();
    assert_eq!(second.to, [AL]);
    let days_kept = |mail: String| {
        site.sql(&format!("SELECT round(extract(epoch FROM timestamptz '{}' - now()) / 86400)", until(mail)))
    };
    assert_eq!([days_kept(first.text()), days_kept(second.text())], ["1", "3"]);
    daemon.expect(&second.reply(), Discard, "confirmed");
}

#[test]
fn the_purge_logs_each_message_prints_nothing_and_forgets_old_strangers() {
    let site = Site::new("");
    let daemon = site.start();
    daemon.send(&Mail { queue_id: "4Zz".into(), ..post(AL) });
    site.drain();
    site.set_sender("theirs@example.net", "expired");
    let log = site.scratch.path("log");
    site.configure(&format!("log: {{ filename: '{log}' }}"));
    assert_eq!(site.ok(&["purge-stash", "--ttl", "0"]), "");
    let logged = std::fs::read_to_string(log).unwrap();
    assert!(
        logged.ends_with(&format!("4Zz: event=purged detail=\"unconfirmed\" from=<{AL}> to=<{LIST}> stash=1\n")),
        "{logged}"
    );

    for (days, left) in [(89, 2), (2, 1)] {
        site.sql(&format!("UPDATE senders SET updated = updated - interval '{days} days'"));
        site.ok(&["purge-stash"]);
        assert_eq!(site.count("senders WHERE action = 'expired'"), left);
    }
    assert_eq!(site.state_of("theirs@example.net"), "expired");
}

#[test]
fn an_old_key_still_verifies_what_it_signed() {
    let site = Site::new("");
    let daemon = site.start();
    let [first, second] = [AL, "bo@example.net"].map(|sender| {
        daemon.send(&post(sender));
        site.relay.take()
    });
    site.scratch.write("new", "another secret");
    site.configure("key_file: 'new'");
    daemon.reload();
    daemon.expect(&first.reply(), Reply(550), "response_wrong");
    site.configure("key_file: 'new', old_key_files: ['missing']");
    assert!(daemon.reload().contains("old_key_files"));
    site.configure("key_file: 'new', old_key_files: ['key']");
    daemon.reload();
    daemon.expect(&first.reply(), Discard, "confirmed");
    daemon.expect(&second.reply().subject(&second.field("Subject").unwrap()[..60]), Discard, "confirmed");
    site.drain();

    daemon.send(&post("cy@example.net"));
    let third = site.relay.take();
    site.configure("key_file: 'new'");
    daemon.reload();
    daemon.expect(&third.reply(), Discard, "confirmed");
}
