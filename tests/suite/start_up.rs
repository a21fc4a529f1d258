//! What the daemon needs in order to start, and what it says when that is wrong.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Command;

use crate::rig::postgres::{Postgres, SHARED};
use crate::rig::site::{BINARY, LIST, Run};
use crate::rig::{Daemon, Mail, Scratch, Site, Verdict, free_port};

#[test]
fn a_bad_configuration_template_or_key_stops_it_with_the_place_and_cause() {
    let site = Site::new("");
    site.scratch.write("open", "Hello\n\n{{#subject}} and no end\n");
    site.scratch.write("empty", "");
    for (settings, complaint) in [
        ("smtp_port: 'many'", "postconfirm.cfg:3:12: smtp_port: expected a whole number"),
        ("a: 1, a: 2", "postconfirm.cfg:3:7: "),
        ("bulk_regex: '('", "postconfirm.cfg:3:13: bulk_regex"),
        ("mail_template: 'open'", "open:3"),
        ("mail_template: 'absent'", "absent: No such file"),
        ("key_file: 'absent'", "absent: No such file"),
        ("key_file: 'empty'", "empty"),
        ("key_file: null", "key_file"),
    ] {
        site.configure(settings);
        site.run(&[]).assert_fails(78, complaint);
        site.run(&["check"]).assert_fails(78, complaint);
    }
    Run::of(Command::new(BINARY).args(["-c", "/absent.cfg"])).assert_fails(78, "/absent.cfg: No such file");
}

#[test]
fn a_schema_too_old_or_too_new_is_refused_with_advice() {
    let site = Site::empty(&SHARED, "");
    site.run(&[]).assert_fails(78, "run 'postconfirm migrate'");
    site.ok(&["migrate"]);
    site.sql("UPDATE config SET value = '999' WHERE name = 'schema'");
    for command in ["serve", "migrate", "purge-stash"] {
        site.run(&[command]).assert_fails(78, "upgrade postconfirm");
    }
}

#[test]
fn the_database_is_reached_with_tls_as_sslmode_says() {
    let server = Postgres::start("fsync = off");
    let site = Site::on(&server, "db: { sslmode: 'disable' }");
    site.sql("DELETE FROM challenges");
    let check = |db: &str| {
        site.configure(&format!("db: {{ {db} }}"));
        site.run(&["check"])
    };
    check("sslmode: 'require'").assert_fails(69, "TLS");

    let ((certificate, key), (other, _)) = (server.scratch.certificate("server"), site.scratch.certificate("other"));
    let owner = std::fs::metadata(server.data()).unwrap().uid();
    std::os::unix::fs::chown(&key, Some(owner), None).unwrap();
    server.configure(&format!("ssl = on\nssl_cert_file = '{certificate}'\nssl_key_file = '{key}'"));
    std::fs::write(format!("{}/pg_hba.conf", server.data()), "hostssl all all 127.0.0.1/32 trust\n").unwrap();
    server.crash();
    server.up();
    let ours = format!("sslrootcert: '{certificate}'");
    for good in ["", "sslmode: 'require'", &format!("sslmode: 'verify-full', host: 'localhost', {ours}")] {
        assert_eq!(check(good).stderr, "", "{good}");
    }
    check("sslmode: 'disable'").assert_fails(69, "no pg_hba.conf entry");
    check(&format!("sslmode: 'verify-full', {ours}")).assert_fails(69, "mismatch");
    check(&format!("sslmode: 'verify-ca', sslrootcert: '{other}'")).assert_fails(69, "certificate");
}

#[test]
fn the_embedded_cluster_needs_nothing_and_keeps_its_data() {
    let scratch = Scratch::default();
    // Below a folder that the server's owner cannot enter, and too long for a socket address.
    let directory = scratch.path(&format!("home/{}", "long name ".repeat(12)));
    scratch.write("home/x", "");
    std::fs::set_permissions(scratch.path("home"), PermissionsExt::from_mode(0o700)).unwrap();
    let command = |arguments: &[&str]| {
        let mut command = Command::new(BINARY);
        command.args(["--embedded", &directory]).args(arguments);
        command
    };
    let server_runs = || std::fs::exists(format!("{directory}/postgres/data/postmaster.pid")).unwrap();
    assert_eq!(Run::of(&mut command(&["recipient", "challenge", LIST])).stderr, "");
    assert!(!server_runs());
    assert_eq!(std::fs::metadata(format!("{directory}/key")).unwrap().mode() & 0o777, 0o600);
    assert_ne!(std::fs::metadata(format!("{directory}/postgres/data")).unwrap().uid(), 0);

    let settings = format!("log: {{ target: 'stderr' }}, smtp_host: '127.0.0.1', smtp_port: {}", free_port());
    std::fs::write(format!("{directory}/postconfirm.cfg"), settings).unwrap();
    let mut daemon = Daemon::start(command(&["-p", "0"]), &scratch);
    assert_eq!(daemon.send(&Mail::new("al@example.net", LIST)), Verdict::Discard);
    let held = || Run::of(&mut command(&["stash", "list"])).stdout;
    assert!(held().contains("al@example.net") && server_runs());
    assert!(daemon.stop().success() && !server_runs());
    assert!(held().contains("al@example.net"));
}
