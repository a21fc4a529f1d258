//! A database that is away, hung, behind a pooler, or written by other programs.

use crate::rig::postgres::{Postgres, SHARED};
use crate::rig::site::LIST;
use crate::rig::{Daemon, Mail, Site, Verdict, wait_until};

fn post(sender: &str) -> Mail {
    Mail::new(sender, LIST)
}

/// Each kind of write to each table, as a site's script would make it.
fn follows_other_programs(site: &Site, daemon: &Daemon) {
    // Automatic mail is refused, so that asking again and again leaves nothing behind.
    let (mail, refused) = (post("al@example.net").header("Precedence", "bulk"), Verdict::Reply(550));
    for (sql, verdict) in [
        ("INSERT INTO senders (sender, action, type) VALUES ('Al@example.net', 'accept', 'E')", Verdict::Accept),
        ("UPDATE senders SET action = 'discard'", Verdict::Discard),
        ("TRUNCATE senders", refused),
        ("INSERT INTO senders_static (sender, action, type) VALUES ('al@.*', 'accept', 'P')", Verdict::Accept),
        ("DELETE FROM senders_static", refused),
        ("INSERT INTO never_allow (email) VALUES ('al@example.net')", Verdict::Discard),
        ("TRUNCATE never_allow", refused),
        ("TRUNCATE challenges", Verdict::Accept),
        ("INSERT INTO challenges VALUES ('list@.*', 'challenge', 'script', 'P')", refused),
    ] {
        site.sql(sql);
        daemon.eventually(&mail, verdict);
    }
}

#[test]
fn changes_arrive_while_connections_are_cut() {
    let site = Site::new("automatic_mail: 'reject'");
    let daemon = site.start();
    for _ in 0..2 {
        follows_other_programs(&site, &daemon);
        site.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'postconfirm'");
    }
}

#[test]
fn a_script_cannot_put_a_table_of_its_own_in_place_of_the_change_log() {
    let site = Site::new("");
    let logged = || site.count("public.change_log");
    let before = logged();
    site.sql("CREATE TEMPORARY TABLE change_log (topic text, key text)");
    site.set_sender("al@example.net", "accept");
    site.sql("TRUNCATE challenges");
    assert_eq!((logged() - before, site.count("pg_temp.change_log")), (2, 0));
}

#[test]
fn everything_works_through_a_transaction_pooler() {
    let site = Site::new("");
    let (_pooler, port) = SHARED.pooler(&site.scratch);
    site.configure(&format!("automatic_mail: 'reject', db: {{ port: {port} }}"));
    let daemon = site.start();
    follows_other_programs(&site, &daemon);
    let large = post("bo@example.net").body("0123456789abcd\r\n".repeat(300_000));
    assert_eq!(daemon.send(&large), Verdict::Discard);
    daemon.expect(&site.drain()[0].reply(), Verdict::Discard, "confirmed");
    assert!(site.drain()[0].content.ends_with(&large.bytes()));
    assert!(!daemon.log().contains("warning"), "{}", daemon.log());
}

#[test]
fn memory_keeps_mail_flowing_while_the_database_is_down_or_hung() {
    let server = Postgres::start("fsync = off");
    let site = Site::on(&server, "");
    site.set_sender("known@example.net", "accept");
    let daemon = site.start();
    daemon.wait_for_log("senders are in memory");
    let during_trouble = |stranger| {
        assert_eq!(daemon.send(&post(stranger)), Verdict::Reply(451));
        assert_eq!(daemon.send(&post("known@example.net")), Verdict::Accept);
        assert_eq!(daemon.send(&Mail::new(stranger, "bo@example.test")), Verdict::Accept);
    };
    server.crash();
    during_trouble("a@example.net");
    server.up();
    daemon.eventually(&post("a@example.net"), Verdict::Discard);

    let frozen = server.freeze();
    during_trouble("b@example.net");
    during_trouble("b@example.net");
    site.configure("cache: { max_stale: 1 }");
    daemon.reload();
    daemon.eventually(&post("known@example.net"), Verdict::Reply(451));
    drop(frozen);
    daemon.eventually(&post("known@example.net"), Verdict::Accept);
    daemon.eventually(&post("b@example.net"), Verdict::Discard);
    site.relay.take_where(|challenge| challenge.to == ["b@example.net"]);
}

#[test]
fn it_starts_before_the_database_and_waits() {
    let server = Postgres::start("fsync = off");
    let site = Site::on(&server, "");
    server.crash();
    let daemon = site.start();
    daemon.expect(&post("al@example.net"), Verdict::Reply(451), "trouble");
    server.up();
    daemon.eventually(&post("al@example.net"), Verdict::Discard);
    wait_until("the challenge", || site.relay.count() == 1);
}

#[test]
fn a_short_torture_loses_nothing() {
    crate::torture::run(1, 1500, 11);
}

#[test]
fn an_outage_leaves_no_more_connections_than_the_settings_allow() {
    const BACKGROUND_TASKS: usize = 10;
    let server = Postgres::start("fsync = off");
    let site = Site::on(&server, "db: { pool_size: 1 }, smtp_connections: 4");
    let daemon = site.start();
    daemon.eventually(&post("al@example.net"), Verdict::Discard);
    site.drain();
    server.crash();
    // Long enough for many tries to connect.
    std::thread::sleep(std::time::Duration::from_secs(5));
    server.up();
    daemon.eventually(&post("bo@example.net"), Verdict::Discard);
    site.relay.take();
    std::thread::sleep(std::time::Duration::from_secs(1));
    let sql = "SELECT FROM pg_stat_activity WHERE application_name = 'postconfirm'";
    let open = server.connect("postgres", "admin").execute(sql, &[]).unwrap() as usize;
    assert!(open <= 1 + 4 + BACKGROUND_TASKS, "{open} connections");
}
