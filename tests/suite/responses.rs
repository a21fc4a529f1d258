//! The challenge mail, and what each kind of answer to it does.

use crate::rig::Verdict::{Accept, Discard, Reply};
use crate::rig::relay::Delivery;
use crate::rig::site::LIST;
use crate::rig::{Daemon, Mail, Site};

const AL: &str = "al@example.net";

fn challenged(settings: &str) -> (Site, Daemon, Delivery) {
    let site = Site::new(settings);
    let daemon = site.start();
    daemon.expect(&Mail::new(AL, LIST), Discard, "sender_unknown");
    let challenge = site.drain().remove(0);
    (site, daemon, challenge)
}

fn wrong_reply(challenge: &Delivery) -> Mail {
    let mut subject = challenge.field("Subject").unwrap();
    let last = subject.pop().unwrap();
    challenge.reply().subject(format!("Re: {subject}{}", if last == 'B' { 'C' } else { 'B' }))
}

#[test]
fn the_challenge_has_its_fields_and_never_the_body() {
    let site = Site::new("mail_template: 't', admin_address: 'admin@example.test', remail_sender: '<>'");
    site.scratch.write("t", "{{subject}}|{{sender_address}}|{{recipient_address}}|{{challenge_address}}|{{admin_address}}\n{{id}}\n{{full_ref}}");
    site.sql("INSERT INTO challenges VALUES ('b@example.test', 'challenge', '', 'E')");
    let post = Mail::new("o'al@example.net", &format!("x@example.test {LIST} b@example.test"))
        .subject("=?utf-8?q?<Caf=C3=A9>=0D=0ABcc:_x?= & more")
        .header("References", "<a@x>\n <b@x>")
        .body("A private matter.\r\n");
    let daemon = site.start();
    daemon.send(&post);
    let challenge = site.relay.take();
    assert_eq!(challenge.from, "");
    for (name, value) in [
        ("From", LIST),
        ("To", "o'al@example.net"),
        ("In-Reply-To", "<post@example.net>"),
        ("References", "<a@x> <b@x> <post@example.net>"),
        ("Auto-Submitted", "auto-replied"),
        ("X-Auto-Response-Suppress", "All"),
        ("Content-Type", "text/plain; charset=UTF-8"),
    ] {
        assert_eq!(challenge.field(name).as_deref(), Some(value));
    }
    let parsed = mail_parser::MessageParser::default().parse(&challenge.content).unwrap();
    assert!(parsed.date().is_some() && parsed.message_id().is_some());
    let subject = parsed.subject().unwrap();
    let reference = subject.split(':').nth(2).unwrap();
    assert_eq!(subject, crate::python_site::token("o'al@example.net", LIST, reference));
    let first_line = format!("<Café>Bcc: x & more|o'al@example.net|{LIST}, b@example.test|{LIST}|admin@example.test");
    assert_eq!(parsed.body_text(0).unwrap().lines().collect::<Vec<_>>(), [&first_line, reference, subject]);
}

#[test]
fn a_valid_reply_confirms_and_releases() {
    let (site, daemon, challenge) = challenged("");
    daemon.expect(&challenge.reply(), Discard, "confirmed");
    assert_eq!(site.sql("SELECT sender, action, source, ref FROM senders"), format!("{AL}|accept|postconfirm|"));
    assert!(site.drain()[0].content.ends_with(&Mail::new(AL, LIST).bytes()));
    assert_eq!(site.count("stash"), 0);
    daemon.expect(&Mail::new(AL, LIST), Accept, "sender_accepted");
}

#[test]
fn a_reply_from_an_alias_to_remail_sender_confirms_only_the_challenged() {
    let (site, daemon, challenge) = challenged("remail_sender: 'confirm@example.test'");
    assert_eq!(challenge.from, "confirm@example.test");
    let reply = Mail { from: b"alias@example.org".to_vec(), to: vec![challenge.from.clone()], ..challenge.reply() };
    daemon.expect(&reply, Discard, "confirmed");
    assert_eq!(site.sql("SELECT sender, action FROM senders"), format!("{AL}|accept"));
}

#[test]
fn replies_confirm_however_they_are_mangled() {
    let site = Site::new("");
    let daemon = site.start();
    let manglings: [fn(&str) -> Vec<u8>; 5] = [
        |subject| format!("AW: [list] {subject} [EXTERNAL]").into(),
        |subject| format!("Re:{}\n\t{}", &subject[..60], &subject[60..]).into(),
        |subject| [b"R\xe9p. : ", subject.as_bytes()].concat(),
        |subject| {
            format!("=?gb2312?B?u9i4tDo=?= =?x-what?Q?{}?=", subject.replace('_', "=5F").replace(' ', "_")).into()
        },
        |subject| subject.chars().flat_map(|c| [c, ' ']).collect::<String>().into(),
    ];
    for (number, mangle) in manglings.iter().enumerate() {
        daemon.send(&Mail::new(&format!("a{number}@example.net"), LIST));
        let challenge = site.relay.take_where(Delivery::is_challenge);
        daemon.expect(&challenge.reply().subject(mangle(&challenge.field("Subject").unwrap())), Discard, "confirmed");
    }
}

#[test]
fn robots_and_blocked_senders_cannot_confirm() {
    let (site, daemon, challenge) = challenged("");
    daemon.expect(&challenge.reply().header("Auto-Submitted", "auto-replied"), Discard, "response_automatic");
    daemon.expect(&Mail { from: Vec::new(), ..challenge.reply() }, Discard, "response_automatic");
    site.sql(&format!("INSERT INTO never_allow (email) VALUES ('{AL}')"));
    daemon.expect(&challenge.reply(), Discard, "response_blocked");
    assert_eq!((site.state_of(AL).as_str(), site.count("stash")), ("confirm", 1));
    site.sql("DELETE FROM never_allow");
    site.set_sender(AL, "reject");
    daemon.expect(&challenge.reply(), Reply(550), "sender_rejected");
    assert_eq!((site.state_of(AL).as_str(), site.drain().len()), ("reject", 0));
}

#[test]
fn a_second_reply_releases_what_is_still_held() {
    let (site, daemon, challenge) = challenged("");
    site.sql("ALTER TABLE senders DISABLE TRIGGER USER; UPDATE senders SET action = 'accept', ref = NULL");
    daemon.expect(&challenge.reply(), Discard, "response_repeated");
    assert_eq!(site.drain()[0].to, [LIST]);
}

#[test]
fn a_late_reply_is_told_to_send_again_and_then_can_confirm() {
    let (site, daemon, challenge) = challenged("");
    site.ok(&["purge-stash", "--ttl", "0"]);
    assert!(
        daemon
            .expect(&challenge.reply(), Reply(550), "response_expired")
            .text
            .contains("send your original message again")
    );
    daemon.expect(&Mail::new(AL, LIST), Discard, "sender_expired");
    daemon.expect(&site.relay.take().reply(), Discard, "confirmed");
    assert_eq!(site.drain().len(), 1);
}

#[test]
fn a_wrong_token_is_refused_in_a_reply_or_from_a_pending_sender() {
    let (site, daemon, challenge) = challenged("");
    assert!(daemon.expect(&wrong_reply(&challenge), Reply(550), "response_wrong").text.contains("wrong"));
    site.set_sender("friend@example.net", "accept");
    daemon.expect(&Mail { from: b"friend@example.net".to_vec(), ..wrong_reply(&challenge) }, Accept, "sender_accepted");
    let strangers = Mail { from: b"new@example.net".to_vec(), ..wrong_reply(&challenge) };
    daemon.expect(&strangers, Reply(550), "response_wrong");
    daemon.expect(&strangers.header("In-Reply-To", "<other@example.net>"), Discard, "sender_unknown");
    assert_eq!(site.state_of(AL), "confirm");
}

#[test]
fn an_ordinary_subject_with_colons_is_ordinary_mail() {
    let (site, daemon, _) = challenged("");
    for subject in [
        "Confirm: meeting: 10:30",
        "Confirm: bob@example.org: agenda: please read the attached file before we all meet",
    ] {
        daemon.expect(&Mail::new(AL, LIST).subject(subject), Discard, "sender_pending");
    }
    assert_eq!(site.count("stash"), 3);
}
