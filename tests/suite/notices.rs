//! Notices to senders, beyond what tests/cases/notices.case can say.

use crate::rig::Verdict::Discard;
use crate::rig::relay::{Delivery, Fault, Stage};
use crate::rig::site::LIST;
use crate::rig::world::World;
use crate::rig::{Mail, Site, wait_until};

fn refuse_the_list(site: &Site) {
    site.relay.script(|stage, mail| {
        (stage == Stage::Rcpt && mail.to.last().is_some_and(|to| to == LIST)).then_some(Fault::Reply("550 gone"))
    });
}

#[test]
fn a_sender_who_confirmed_is_told_once_that_the_release_failed_and_nobody_else_is() {
    let site = Site::new("notices: true");
    let daemon = site.start();
    refuse_the_list(&site);
    let reply_for = |mail: Mail| {
        daemon.expect(&mail, Discard, "sender_unknown");
        site.drain().remove(0).reply()
    };

    let reply = reply_for(Mail::new("al@example.net", LIST).subject("Minutes"));
    daemon.expect(&Mail::new("al@example.net", LIST), Discard, "sender_pending");
    daemon.expect(&reply, Discard, "confirmed");
    let [notice] = &site.drain()[..] else { panic!("not one notice") };
    assert!(notice.is_notice() && notice.to == ["al@example.net"]);
    assert!(notice.decoded().contains("could not be delivered to") && notice.decoded().contains("Subject: Minutes"));

    // Released by an operator.
    reply_for(Mail::new("bo@example.net", LIST));
    site.ok(&["sender", "allow", "bo@example.net"]);
    // Confirmed, but the one message that is left is automatic.
    let reply = reply_for(Mail::new("cy@example.net", LIST));
    daemon.expect(&Mail::new("cy@example.net", LIST).header("Precedence", "bulk"), Discard, "automatic");
    site.ok(&["stash", "delete", "--sender", "cy@example.net", "--reason", "unconfirmed"]);
    daemon.expect(&reply, Discard, "confirmed");
    assert_eq!((site.drain().len(), site.count("stash WHERE state = 'failed'")), (0, 4));
}

#[test]
fn a_notice_is_signed_and_shares_the_challenges_rates() {
    let world = World::default();
    world.domain("home.example", "-all", "");
    world.domain("strict.example", "-all", "p=reject");
    let settings = world.settings("") + "notices: true, limits: { challenges_per_domain_per_hour: 2 }\n";
    let site = Site::new(&settings);
    site.ok(&["signing-key", "example.test"]);
    let key =
        "signing_keys: [{ domain: 'example.test', selector: 'postconfirm', key_file: 'example.test.postconfirm.pem' }]";
    site.configure(&(settings + key));
    site.ok(&["sender", "allow", "al@home.example", "bo@home.example"]);
    let daemon = site.start();
    let forwarded = |sender| Mail::new(sender, LIST).header("From", "boss@strict.example");

    daemon.expect(&forwarded("al@home.example"), Discard, "forged");
    daemon.expect(&Mail::new("new@home.example", LIST), Discard, "sender_unknown");
    let sent = site.drain();
    let notice = sent.iter().find(|mail| mail.is_notice()).unwrap();
    assert!(notice.field("DKIM-Signature").unwrap().contains("d=example.test"));
    assert!(sent.iter().any(Delivery::is_challenge));

    daemon.expect(&forwarded("bo@home.example"), Discard, "forged");
    daemon.expect(&Mail::new("newer@home.example", LIST), Discard, "sender_unknown");
    wait_until("both to be put off", || site.count("outbox WHERE next_attempt > now() + interval '50 minutes'") == 2);
    assert_eq!(site.relay.count(), 0);
}
