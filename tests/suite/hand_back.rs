//! Going back to the Python postconfirm, and coming forward again.

use crate::python_site::{python_database, token};
use crate::rig::site::LIST;
use crate::rig::{Mail, Site, Verdict};

#[test]
fn the_package_does_not_migrate_its_database() {
    let site = python_database(2);
    site.run(&["migrate", "--unless-python"]).assert_fails(78, "left as it is");
    assert_eq!(site.sql("SELECT value FROM config"), "2");
    site.ok(&["migrate"]);
    site.ok(&["migrate", "--unless-python"]);
}

#[test]
fn it_finds_the_mail_that_waits_and_never_sees_the_rest() {
    let site = Site::new("");
    let mut daemon = site.start();
    daemon.send(&Mail::new("Known@Example.NET", LIST));
    daemon.send(&site.drain()[0].reply());
    site.drain();
    let posts = [
        Mail::new("Al@Example.NET", LIST).body("Grüße\r\n"),
        Mail::new("al@example.net", LIST),
        Mail::new("Al@Example.NET", LIST).body(b"caf\xe9\r\n"),
        Mail::new("spam@example.net", LIST).header("Precedence", "bulk"),
    ];
    posts.iter().for_each(|post| assert_eq!(daemon.send(post), Verdict::Discard));
    let challenge = site.drain().remove(0);
    site.run(&["hand-back"]).assert_fails(78, "stop it on every host");
    daemon.stop();
    crate::rig::wait_until("its connections to end", || {
        site.count("pg_stat_activity WHERE datname = current_database()") == 1
    });

    let run = site.run(&["hand-back", "-v"]);
    assert_eq!((run.code, run.stdout.as_str()), (0, "2 messages converted\n"), "{}", run.stderr);
    assert!(run.stderr.contains("message 4 from <Al@Example.NET> is set aside: it is not UTF-8"), "{}", run.stderr);
    assert!(run.stderr.contains("1 messages that drew no challenge"));
    // The look-ups that the Python postconfirm makes, in the case that was typed.
    assert_eq!(site.count("stash WHERE message IS NULL OR sender <> 'Al@Example.NET'"), 0);
    let message = site.sql("SELECT message FROM stash WHERE sender = 'Al@Example.NET' ORDER BY id LIMIT 1");
    assert!(message.as_bytes().ends_with(&posts[0].bytes()));
    assert_eq!(["Known@Example.NET", "Al@Example.NET"].map(|sender| site.state_of(sender)), ["accept", "confirm"]);
    let reference = site.sql("SELECT ref::json ->> 0 FROM senders WHERE sender = 'Al@Example.NET'");
    assert_eq!(challenge.field("Subject").unwrap(), token("Al@Example.NET", LIST, &reference));

    site.run(&[]).assert_fails(78, "handed back");
    site.run(&["migrate", "--unless-python"]).assert_fails(78, "left as it is");
    site.ok(&["migrate"]);
    let daemon = site.start();
    daemon.expect(&challenge.reply(), Verdict::Discard, "confirmed");
    let released = site.drain();
    assert!(posts[..3].iter().all(|post| released.iter().any(|mail| mail.content.ends_with(&post.bytes()))));
    assert_eq!(site.sql("SELECT sender FROM held_mail"), "spam@example.net");
}
