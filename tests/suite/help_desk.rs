//! "Where is my mail?", answered with what the caller can tell.

use std::process::Command;

use crate::rig::Verdict::Discard;
use crate::rig::site::{BINARY, LIST};
use crate::rig::world::{ELSEWHERE, World};
use crate::rig::{Mail, Site, output_of};

const AL: &str = "al@example.net";

#[test]
fn a_reference_a_queue_id_or_a_message_id_finds_the_sender_and_their_mail() {
    let site = Site::new("admin_address: 'help@example.test'");
    let daemon = site.start();
    daemon.send(&Mail {
        queue_id: "4Xy".into(),
        ..Mail::new(AL, LIST).subject("Minutes").header("Message-ID", "<m1@example.net>")
    });
    let challenge = site.drain().remove(0);
    daemon.send(&Mail::new("bo@example.net", LIST));
    let reference = challenge.text().split("mention ").nth(1).unwrap()[..12].to_owned();
    assert_eq!(daemon.log().matches(&format!(" ref={reference}")).count(), 2);
    let [subject, id] = ["Subject", "Message-ID"].map(|name| challenge.field(name).unwrap());
    for text in [
        &reference,
        &format!("{}.", reference.to_uppercase()),
        "4Xy",
        "<m1@example.net>",
        "m1@example.net",
        &subject,
        &id,
        AL,
    ] {
        let found = site.json(&["find", text]);
        assert_eq!(
            (found.as_array().unwrap().len(), &found[0]["sender"], &found[0]["mail"][0]["subject"]),
            (1, &AL.into(), &"Minutes".into()),
            "{text}"
        );
    }
    assert!(site.ok(&["find", "4Xy"]).contains(&format!("reference {reference}, recipient {LIST}, fate sent")));
    site.run(&["find", "nobody@example.net"]).assert_fails(66, "no challenge, held message or sender matches");

    site.sql("INSERT INTO stash (sender, recipients, message) VALUES ('old@example.net', '[]', E'Message-Id:<old@x>\\n\\nHi')");
    assert_eq!(site.json(&["find", "old@x"])[0]["sender"], "old@example.net");
    daemon.expect(&challenge.reply(), Discard, "confirmed");
    site.drain();
    let shown = site.ok(&["find", "4Xy"]);
    assert!(
        shown.contains("state: accept") && shown.contains("confirmed: created 20") && shown.contains("way reply"),
        "{shown}"
    );
}

#[test]
fn stash_show_says_why_and_explain_judges_again_under_todays_rules() {
    let world = World::default();
    world.domain("example.net", "-all", "");
    let site = Site::new(&format!("{} spam_header: {{ }}", world.settings("")));
    let daemon = site.start();
    daemon.expect(&Mail::new(AL, LIST).sent_from(ELSEWHERE), Discard, "forged");
    daemon.expect(&Mail::new(AL, LIST).header("Precedence", "bulk"), Discard, "automatic");
    daemon.expect(&Mail::new(AL, LIST).header("X-Spam-Flag", "YES"), Discard, "spam");
    for (id, line) in [
        ("1", "client: 203.0.113.9"),
        ("1", "evidence: forged"),
        ("1", "spf example.net: fail (example.net does not allow 203.0.113.9 to send its mail)"),
        ("2", "marked_by: Precedence"),
        ("3", "marked_by: X-Spam-Flag"),
    ] {
        assert!(site.ok(&["stash", "show", id]).lines().any(|shown| shown == line), "{line}");
    }
    let reasons = || ["1", "2", "3"].map(|id| site.json(&["explain", "--held", id])["reason"].clone());
    assert_eq!(reasons(), ["forged", "automatic", "spam"]);
    // A daemon would release two of them.
    drop(daemon);
    site.set_sender(AL, "accept");
    assert_eq!(reasons(), ["forged", "sender_accepted", "sender_accepted"]);
    site.run(&["explain", "--held", "9"]).assert_fails(66, "no message 9");
    site.run(&["explain", "--held", "1", AL]).assert_fails(64, "--held takes");
}

#[test]
fn resend_sends_a_new_challenge_past_the_rates() {
    let site = Site::new("limits: { challenges_per_sender_per_day: 1 }");
    let (daemon, tagged) = (site.start(), "prvs=0123abcdef=Al@example.net");
    daemon.send(&Mail::new(tagged, LIST).subject("Minutes"));
    let first = site.drain().remove(0);
    assert_eq!(site.json(&["sender", "list", "--state", "pending"])[0]["sender"], AL);
    site.ok(&["sender", "resend", "-n", AL]);
    assert_eq!(site.ok(&["sender", "resend", AL]), "");
    let [second] = &site.drain()[..] else { panic!("not one challenge") };
    assert!(
        second.to == [tagged] && second.text().contains("Minutes") && second.field("Subject") != first.field("Subject")
    );
    daemon.expect(&second.reply(), Discard, "confirmed");
    site.run(&["sender", "resend", AL]).assert_fails(66, "accepted already");
    site.run(&["sender", "resend", "bo@example.net"]).assert_fails(66, "no mail that waits");
}

#[test]
fn matching_nothing_is_said_on_a_terminal_only() {
    let site = Site::new("");
    for action in ["release", "delete"] {
        assert_eq!(site.ok(&["stash", action, "--sender", AL]), "");
        let command = format!("{BINARY} -c {} stash {action} --sender {AL}", site.scratch.path("postconfirm.cfg"));
        assert!(
            output_of(Command::new("script").args(["-qec", &command, "/dev/null"])).contains("no held message matches")
        );
    }
}
