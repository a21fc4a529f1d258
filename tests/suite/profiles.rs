//! Two sites that both challenge, and profiles that are wrong. `tests/cases` has what profiles do.

use crate::rig::Verdict::{Accept, Discard};
use crate::rig::postfix::Postfix;
use crate::rig::relay::Delivery;
use crate::rig::smtp::Smtp;
use crate::rig::{Daemon, Mail, Site};

const ANN: &str = "ann@a.example";
const BOB: &str = "bob@b.example";

fn site_of(user: &str, settings: &str) -> (Site, Daemon) {
    let site = Site::new(settings);
    site.ok(&["recipient", "challenge", user]);
    let daemon = site.start();
    (site, daemon)
}

fn logged_in(mail: Mail) -> Mail {
    Mail { login: Some("user".into()), ..mail }
}

#[test]
fn two_sites_that_both_challenge_get_a_message_across() {
    for (settings, is_across) in [("", false), ("pass_replies: true", true)] {
        let ((a, daemon_a), (b, daemon_b)) = (site_of(ANN, settings), site_of(BOB, settings));
        let letter = Mail::new(ANN, BOB).header("Message-ID", "<letter@a.example>");
        daemon_a.expect(&logged_in(letter.clone()), Accept, "unprotected");
        daemon_b.expect(&letter, Discard, "sender_unknown");
        let challenge: Delivery = b.drain().remove(0);
        if !is_across {
            daemon_a.expect(&challenge.as_mail(), Discard, "automatic");
            continue;
        }
        daemon_a.expect(&challenge.as_mail(), Accept, "answer_to_user");
        daemon_a.expect(&logged_in(challenge.reply()), Accept, "unprotected");
        daemon_b.expect(&challenge.reply(), Discard, "confirmed");
        assert!(b.drain()[0].content.ends_with(&letter.bytes()));
        assert_eq!(a.count("senders") + a.count("stash") + a.count("sent_ids WHERE hash ~ 'letter|example'"), 0);
    }
}

#[test]
fn a_bounce_that_postfix_writes_reaches_the_user() {
    let (site, daemon) = site_of(ANN, "pass_replies: true");
    let letter = Mail::new(ANN, "nobody@gone.example").header("Message-ID", "<letter@a.example>");
    daemon.expect(&logged_in(letter.clone()), Accept, "unprotected");
    let far = Postfix::start(
        "",
        site.relay.port,
        &["transport_maps = inline:{gone.example=error:gone}", "smtpd_reject_unlisted_recipient = no"],
    );
    assert!(Smtp::connect(far.port).send(&letter).starts_with("250"));
    daemon.expect(&site.relay.take().as_mail(), Accept, "answer_to_user");
}

#[test]
fn a_profile_that_cannot_work_is_refused_with_its_cause() {
    let site = Site::new("");
    site.scratch.write("no-link", "Reply to this.");
    let web = "web: { listen: '127.0.0.1:0', base_url: 'https://example.test' }";
    for (settings, cause) in [
        ("profiles: [{ admin_address: 'a@b' }]".into(), "profiles.recipients: a profile needs at least one pattern"),
        ("profiles: [{ recipients: ['('] }]".into(), "'(' is not a valid pattern"),
        ("profiles: [{ recipients: 'a', confirm_by: ['link'] }]".into(), "nobody could confirm"),
        ("profiles: [{ recipients: 'a', mail_template: 'missing' }]".into(), "missing: No such file"),
        (format!("{web}, profiles: [{{ recipients: 'a', page_template: 'absent' }}]"), "absent: No such file"),
        (format!("{web}, confirm_by: 'link', mail_template: 'no-link'"), "needs {{confirm_url}}"),
    ] {
        site.configure(&settings);
        site.run(&["check"]).assert_fails(78, cause);
    }
}
