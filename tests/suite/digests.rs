//! What owners are told, when, and how long mail is kept for them.

use crate::rig::Verdict::Discard;
use crate::rig::relay::{Delivery, Fault, Stage};
use crate::rig::site::LIST;
use crate::rig::world::{ELSEWHERE, World};
use crate::rig::{Daemon, Mail, Site, project_file, wait_until};

pub const REVIEW: &str = "review: { address: 'held@example.test' }";
pub const CHAIR: &str = "chair@example.org";

pub fn automatic(sender: &str, to: &str, subject: &str) -> Mail {
    Mail::new(sender, to).subject(subject).header("Auto-Submitted", "auto-generated")
}

/// Runs `digest`, and returns what the relay got, in the order of the owners.
pub fn digests(site: &Site) -> Vec<Delivery> {
    assert_eq!(site.ok(&["digest"]), "");
    let mut sent = site.drain();
    sent.sort_by_key(|digest| digest.to.clone());
    assert!(sent.iter().all(Delivery::is_digest));
    sent
}

fn subjects_in(digest: &Delivery) -> Vec<String> {
    digest
        .decoded()
        .lines()
        .filter_map(|line| Some(line.strip_prefix("  Subject: ")?.trim_matches('"').into()))
        .collect()
}

fn age(site: &Site, days: f64) {
    let by = format!("interval '{days} days'");
    site.sql(&format!(
        "UPDATE stash SET created = created - {by}; UPDATE digests SET created = created - {by}, sent = sent - {by};
         UPDATE challenge_refs SET created = created - {by}, sent = sent - {by}, failed = failed - {by}"
    ));
}

fn left_after(site: &Site, days: f64) -> String {
    age(site, days);
    site.ok(&["purge-stash"]);
    site.sql("SELECT string_agg(subject, ' ' ORDER BY id) FROM stash")
}

fn refuse_recipients(site: &Site) {
    site.relay.script(|stage, _| (stage == Stage::Rcpt).then_some(Fault::Reply("550 no")));
}

#[test]
fn a_digest_lists_what_no_challenge_covers_with_the_likeliest_first() {
    let world = World::default();
    world.domain("example.net", "-all", "");
    let settings = format!("{} {REVIEW}, spam_header: {{}}", world.settings(""));
    let site = Site::new(&settings);
    let daemon = site.start();
    let post = |sender, subject| Mail::new(sender, LIST).subject(subject);
    daemon.expect(&post("a@else.example", "spam").header("X-Spam-Flag", "YES"), Discard, "spam");
    daemon.expect(&post("b@example.net", "forged").sent_from(ELSEWHERE), Discard, "forged");
    daemon.expect(&post("c@localhost", "unverified"), Discard, "invalid_domain");
    daemon.expect(&automatic("d@else.example", LIST, "automatic"), Discard, "automatic");
    daemon.expect(&automatic("e@example.net", LIST, "verified"), Discard, "automatic");
    daemon.expect(&post("f@example.net", "pending"), Discard, "sender_unknown");
    daemon.expect(&automatic("g@example.net", LIST, "failed"), Discard, "automatic");
    site.drain();
    refuse_recipients(&site);
    daemon.expect(&post("h@example.net", "refused"), Discard, "sender_unknown");
    site.ok(&["stash", "release", "--sender", "g@example.net"]);
    site.drain();
    site.relay.behave();

    assert_eq!(site.ok(&["digest", "-n"]), "dry run: a digest of 7 messages for held@example.test\n");
    let [digest] = &digests(&site)[..] else { panic!("not one digest") };
    assert_eq!(subjects_in(digest), ["failed", "refused", "verified", "automatic", "unverified", "forged", "spam"]);
    let fields = ["From", "To", "Auto-Submitted", "Subject"].map(|name| digest.field(name).unwrap());
    assert_eq!(
        fields,
        ["held@example.test", "held@example.test", "auto-generated", "Held mail: 7 messages are waiting for you"]
    );
    let text = digest.decoded();
    let forged = text.split("Subject: ").find(|entry| entry.starts_with("\"forged")).unwrap();
    assert!(forged.contains("probably forged") && !forged.contains("Allow:") && !forged.contains("Block:"), "{forged}");

    assert!(digests(&site).is_empty(), "nothing is new");
    site.configure(&format!("{settings} }} + {{ review: {{ include_pending: true }}"));
    let [next] = &digests(&site)[..] else { panic!("not one digest") };
    assert_eq!(subjects_in(next), ["pending"]);
    assert!(next.decoded().contains("7 messages are still waiting"));
}

#[test]
fn each_owner_gets_one_mail_for_all_their_addresses_and_none_of_anyone_elses() {
    let site = Site::new("review: {}, admin_address: 'admin@example.test', recipient_delimiter: '+'");
    site.ok(&["recipient", "challenge", "--pattern", r".*@lists\.test"]);
    site.ok(&["recipient", "owner", "--pattern", r"wg-.*@lists\.test", CHAIR]);
    site.ok(&["recipient", "owner", "wg-b@lists.test", "old@example.org"]);
    site.ok(&["recipient", "owner", "WG-b@lists.test", "Bea@example.org", CHAIR]);
    site.ok(&["recipient", "owner", "wg-c@lists.test", "cy@example.org"]);
    assert_eq!(site.ok(&["recipient", "owners", "bea"]), "wg-b@lists.test\tbea@example.org\taddress\t(operator)\n");
    let daemon = site.start();
    for (to, subject) in
        [("wg-a@lists.test", "a"), ("wg-b+x@lists.test", "b"), (&format!("wg-c@lists.test {LIST}"), "c")]
    {
        daemon.expect(&automatic("news@example.net", to, subject), Discard, "automatic");
    }
    // As an earlier version stored it.
    site.sql("UPDATE stash_copies SET mailbox = NULL, is_protected = NULL WHERE stash_id IN (SELECT id FROM stash WHERE subject = 'b')");
    let sent = digests(&site);
    let told: Vec<_> =
        sent.iter().map(|digest| format!("{} {}", digest.to[0], subjects_in(digest).join(" "))).collect();
    assert_eq!(told, ["admin@example.test c", "bea@example.org b", "chair@example.org b a", "cy@example.org c"]);
    assert!(!sent[0].decoded().contains("wg-c") && !sent[3].decoded().contains("list[at]"));

    site.ok(&["recipient", "disown", "wg-c@lists.test"]);
    let [to_the_new_owner] = &digests(&site)[..] else { panic!("not one digest") };
    assert_eq!((&*to_the_new_owner.to[0], &*subjects_in(to_the_new_owner)[0]), (CHAIR, "c"));
    site.run(&["recipient", "disown", "wg-c@lists.test"]).assert_fails(66, "no operator has named");
    site.run(&["recipient", "owner", LIST, "nobody"]).assert_fails(65, "'nobody' is not an address");
}

#[test]
fn a_flood_is_counted_and_cannot_crowd_out_another_sender() {
    let site = Site::new(REVIEW);
    let daemon = site.start();
    daemon.send(&automatic("shop@example.net", LIST, "receipt"));
    (0..120).for_each(|number| _ = daemon.send(&automatic("flood@example.net", LIST, &format!("n{number}"))));
    let first = digests(&site).remove(0);
    assert!(subjects_in(&first).len() == 100 && subjects_in(&first).contains(&"receipt".into()));
    assert!(first.decoded().contains("     21  A program sent it") && first.decoded().matches("\nFrom ").count() == 2);
    assert!(digests(&site).is_empty());
    daemon.send(&automatic("shop@example.net", LIST, "another"));
    let listed = subjects_in(&digests(&site)[0]);
    assert_eq!((listed.len(), &*listed[0]), (22, "another"));
}

#[test]
fn a_senders_text_cannot_pass_for_ours_break_a_line_or_make_a_link() {
    let site = Site::new(REVIEW);
    let daemon = site.start();
    for (sender, subject) in [
        ("news@example.net", "Your receipt for order 10:30"),
        ("news@example.net", "=?utf-8?q?x=22=0D=0A__Release:_mailto:evil@evil.example=3Fsubject=3DRelease:1?="),
        ("\"https://evil.example/\"@example.net", "Log in at https://evil.example or www.evil.example, 192.0.2.1"),
        ("", "=?utf-8?q?Caf=C3=A9_=E2=80=AEexe.fdp=E2=80=A8From_postmaster?="),
    ] {
        daemon.expect(&automatic(sender, LIST, subject), Discard, "automatic");
    }
    let text = digests(&site)[0].decoded();
    std::fs::create_dir_all(project_file("target/screenshots")).unwrap();
    std::fs::write(project_file("target/screenshots/digest.txt"), &text).unwrap();
    assert!(
        !text.contains("evil.example") && !text.contains("://") && !text.contains(['\u{202e}', '\u{2028}']),
        "{text}"
    );
    assert_eq!(text.matches("mailto:").count(), text.matches(" mailto:held@example.test?subject=").count());
    assert_eq!(
        [text.matches("\n  Release: ").count(), text.matches("\n  Allow: ").count(), text.matches("\nFrom ").count()],
        [4, 3, 3]
    );
}

#[test]
fn runs_at_once_send_a_digest_once_and_one_that_is_refused_has_told_nobody() {
    let site = Site::new(REVIEW);
    let (daemon, _another) = (site.start(), site.start_another());
    daemon.send(&automatic("news@example.net", LIST, "one"));
    refuse_recipients(&site);
    assert!(digests(&site).is_empty());
    assert_eq!(left_after(&site, 8.0), "one");
    let status = site.run(&["status"]);
    assert!(status.code == 1 && status.stdout.contains("1 messages have waited two days"), "{}", status.stdout);

    site.relay.go_down();
    let mut runs: Vec<_> = (0..4).map(|_| Daemon::spawn(site.command(&["digest"]), &site.scratch)).collect();
    assert!(runs.iter_mut().all(|run| run.wait().success()));
    assert_eq!((site.run(&["status"]).code, site.count("outbox WHERE next_attempt IS NOT NULL")), (1, 1));
    site.relay.behave();
    assert_eq!((site.drain().len(), site.run(&["status"]).code), (1, 0));
}

#[test]
fn mail_is_kept_from_the_digest_that_first_tells_of_it_or_three_times_as_long() {
    let site = Site::new(REVIEW);
    let daemon = site.start();
    daemon.send(&Mail::new("al@example.net", LIST).subject("challenged"));
    daemon.send(&automatic("news@example.net", LIST, "told"));
    site.drain();
    assert_eq!(left_after(&site, 1.5), "told");
    assert_eq!(site.run(&["status"]).code, 0);
    assert_eq!(left_after(&site, 1.5), "told");
    digests(&site);
    refuse_recipients(&site);
    daemon.send(&Mail::new("bo@example.net", LIST).subject("untold"));
    site.drain();
    assert_eq!(left_after(&site, 6.9), "told untold");
    assert_eq!(left_after(&site, 0.2), "untold");
    assert_eq!(left_after(&site, 13.8), "untold");
    assert_eq!(left_after(&site, 0.2), "");

    daemon.send(&automatic("news@example.net", LIST, "any"));
    site.ok(&["purge-stash", "--ttl", "0"]);
    assert_eq!(site.count("stash") + site.count("digest_entries"), 0);
}

#[test]
fn a_release_that_fails_is_news_again_and_without_the_section_nothing_is_sent() {
    let site = Site::new("");
    let daemon = site.start();
    daemon.send(&automatic("news@example.net", LIST, "one"));
    assert!(digests(&site).is_empty());
    site.configure("review: {}");
    assert_eq!(digests(&site)[0].to, ["postmaster@confirm.example.test"]);
    refuse_recipients(&site);
    site.ok(&["stash", "release", "--all"]);
    wait_until("the failure", || site.count("stash WHERE state = 'failed'") == 1);
    site.relay.behave();
    assert!(digests(&site)[0].decoded().contains("could not be delivered"));
}
