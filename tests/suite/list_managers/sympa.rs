//! Sympa, on tables and dumps that its own code has made.

use std::process::Command;

use super::manuals_entry;
use crate::rig::postgres::SHARED;
use crate::rig::{Mail, Site, Verdict, output_of, project_file};

fn sympa(arguments: &[&str]) -> String {
    let paths = ["tests/peers/sympa.pl", "target/unpacked/usr/share/sympa/lib"].map(project_file);
    output_of(Command::new("perl").args(paths).args(arguments))
}

fn sympas_tables() -> Site {
    let sympas = Site::empty(&SHARED, "");
    sympas.sql(&sympa(&["tables"]));
    sympas.sql(
        "INSERT INTO list_table (name_list, robot_list, status_list) VALUES
             ('wg', 'lists.test', 'open'), ('wg', 'other.test', 'open'), ('old', 'lists.test', 'closed');
         INSERT INTO subscriber_table (user_subscriber, list_subscriber, robot_subscriber) VALUES
             ('ann@example.net', 'wg', 'lists.test'), ('bo@example.net', 'wg', 'other.test'), ('cy@example.net', 'old', 'lists.test');
         INSERT INTO admin_table (user_admin, list_admin, robot_admin, role_admin) VALUES
             ('chair@example.org', 'wg', 'lists.test', 'owner'), ('ed@example.org', 'wg', 'lists.test', 'editor'),
             ('root@example.org', '', 'lists.test', 'listmaster')",
    );
    sympas
}

fn is_guarded(site: &Site) {
    assert_eq!(site.ok(&["sync-lists"]), "");
    assert_eq!(site.sql("SELECT sender FROM senders_static ORDER BY 1"), "ann@example.net\nbo@example.net");
    let owners = site.sql("SELECT recipient, owner FROM recipient_owners ORDER BY 2");
    assert_eq!(owners, "wg@lists.test|chair@example.org\nwg@lists.test|ed@example.org");
    let protected =
        "SELECT challenge FROM challenges WHERE action_to_take = 'challenge' AND source <> 'test' ORDER BY 1";
    assert_eq!(site.sql(protected), "wg@lists.test\nwg@other.test");
    site.ok(&["recipient", "challenge", "--pattern", r".*@lists\.test"]);
    let daemon = site.start();
    for name in
        ["wg-request", "wg-editor", "wg-subscribe", "wg-unsubscribe", "wg-owner", "sympa", "bounce+al==a==x.test==wg"]
    {
        daemon.expect(&Mail::new("", &format!("{name}@lists.test")), Verdict::Accept, "unprotected");
    }
    let from_a_list = Mail::new("wg-owner@lists.test", "wg@other.test");
    daemon.expect(&from_a_list, Verdict::Discard, "sender_unknown");
    daemon.expect(&Mail { client: "127.0.0.1".into(), ..from_a_list }, Verdict::Accept, "list_mail");
}

#[test]
fn its_tables_are_read() {
    let sympas = sympas_tables();
    let db = format!(
        "host: '127.0.0.1', port: {}, name: '{}', user: 'postconfirm' }}",
        sympas.database_port, sympas.database
    );
    let in_manual = "host: '/var/run/postgresql', name: 'sympa', user: 'postconfirm' }";
    is_guarded(&Site::new(&manuals_entry("'sympa', db:").replace(in_manual, &db)));

    let site = Site::new(&manuals_entry("action_query").replace(in_manual, &db));
    for (to, reason) in [
        ("WG@lists.test", "sender_unknown"),
        ("wg-request@lists.test", "unprotected"),
        ("old@lists.test", "unprotected"),
    ] {
        assert!(site.ok(&["explain", "al@example.net", to]).contains(&format!("reason: {reason}")), "{to}");
    }
}

#[test]
fn its_dumps_are_read() {
    let site = Site::new("");
    for (list, status, people) in [
        ("wg", "open", "member:ann@example.net owner:chair@example.org editor:ed@example.org"),
        ("other.test/wg", "open", "member:bo@example.net"),
        ("old", "closed", "member:cy@example.net"),
    ] {
        site.scratch.write(&format!("list_data/{list}/config"), format!("subject A list\n\nstatus {status}\n"));
        sympa(
            &[&["dump", &site.scratch.path(&format!("list_data/{list}"))], &people.split(' ').collect::<Vec<_>>()[..]]
                .concat(),
        );
    }
    site.configure("list_managers: [{ type: 'sympa', directory: 'list_data' }]");
    site.run(&["sync-lists"]).assert_fails(78, "is in no domain's folder; set domain");
    let entry = manuals_entry("/list_data").replace("/var/lib/sympa/", "").replace("lists.example.org", "lists.test");
    site.configure(&entry);
    is_guarded(&site);
    std::fs::rename(site.scratch.path("list_data/wg/member.dump"), site.scratch.path("list_data/wg/member.dump.old"))
        .unwrap();
    site.run(&["sync-lists"]).assert_fails(65, "the last dump has not finished");
    assert_eq!(site.count("senders_static"), 2);
}
