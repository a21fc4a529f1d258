//! The commands that an operator types.

use std::process::{Command, Stdio};

use serde_json::json;

use crate::rig::site::{BINARY, LIST, Run};
use crate::rig::{Mail, Site, Verdict};

const AL: &str = "al@example.net";

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

/// Messages 1 and 2 are Al's, 3 is automatic, and 4 is Bo's and two days old.
fn with_held_mail() -> (Site, crate::rig::Daemon) {
    let site = Site::new("");
    let daemon = site.start();
    daemon.send(&Mail::new(AL, LIST).subject("=?utf-8?q?first_=1B[2J=E2=80=AE?=").header("X-Bell", "\x07"));
    daemon.send(&Mail::new(AL, &format!("{LIST} cy@example.test")).subject("second").body(b"caf\xe9\r\n"));
    daemon.send(&Mail::new("news@example.net", LIST).header("Precedence", "bulk"));
    daemon.send(&Mail::new("bo@example.net", LIST));
    site.drain();
    site.sql("UPDATE stash SET created = now() - interval '2 days' WHERE id = 4");
    (site, daemon)
}

#[test]
fn sender_commands_govern_the_daemon() {
    let (site, daemon) = with_held_mail();
    assert_eq!(site.ok(&words("sender allow -n AL@example.net")), "dry run: 1 set to accept, 2 messages released\n");
    assert_eq!(site.state_of(AL), "confirm");
    assert_eq!(site.ok(&["sender", "allow", "Al <AL@example.net>"]), "");
    assert_eq!(site.drain().len(), 2);

    for (command, verdict) in
        [("reject", Verdict::Reply(550)), ("discard", Verdict::Discard), ("allow", Verdict::Accept)]
    {
        site.ok(&["sender", command, AL]);
        daemon.eventually(&Mail::new(AL, LIST), verdict);
    }
    site.ok(&["sender", "reject", "--pattern", r".*@spam\.example"]);
    let shown = site.json(&words("sender show X@spam.example"));
    assert!(shown["state"] == "reject" && shown["rule"].as_str().unwrap().contains(r".*@spam\.example"), "{shown}");
    assert_eq!(site.json(&words("sender list --state reject"))[0]["type"], "pattern");

    site.ok(&["sender", "forget", AL]);
    assert_eq!(site.json(&["sender", "show", AL])["state"], "unknown");
    site.ok(&["sender", "never-allow", AL, "--reason", "it's abuse"]);
    assert_eq!(site.sql("SELECT email, reason FROM never_allow"), "al@example.net|it's abuse");
    assert!(site.ok(&words("sender list --state never-allow")).starts_with("al@example.net\t"));

    site.run(&words("sender allow cy@example.net nonsense")).assert_fails(65, "nonsense");
    site.run(&words("sender allow --pattern (")).assert_fails(65, "(");
    site.run(&words("sender forget cy@example.net")).assert_fails(66, "cy@example.net");
}

#[test]
fn recipient_commands_and_explain_name_the_rule() {
    let site = Site::new("");
    site.ok(&["recipient", "challenge", "--pattern", r".*@lists\.test"]);
    site.ok(&words("recipient ignore Owner@lists.test"));
    let explained = site.json(&["explain", AL, "x@lists.test", "owner@lists.test"]);
    assert_eq!((&explained["verdict"], &explained["reason"]), (&json!("hold"), &json!("sender_unknown")));
    assert_eq!(explained["recipients"][0]["rule"], r"challenge .*@lists\.test, source (operator)");
    assert_eq!(explained["recipients"][1]["state"], "unprotected");
    assert_eq!(site.count("senders") + site.count("stash") + site.count("outbox"), 0);

    site.set_sender(AL, "reject");
    let text = site.ok(&["explain", AL, LIST]);
    assert!(text.starts_with("verdict: reject\nreason: sender_rejected\n") && text.contains("source test"), "{text}");
    site.ok(&["recipient", "forget", "--pattern", r".*@lists\.test"]);
    assert_eq!(site.ok(&words("recipient list lists.test")), "owner@lists.test\tignore\taddress\t(operator)\n");
}

#[test]
fn the_stash_is_filtered_and_shown_harmlessly() {
    let (site, _daemon) = with_held_mail();
    for (filter, ids) in [
        ("--sender AL@example.net", "12"),
        ("--recipient CY@example.test", "2"),
        ("--older-than 36h", "4"),
        ("--newer-than 1h --reason unconfirmed", "12"),
        ("--reason automatic", "3"),
    ] {
        let listing = site.ok(&words(&format!("stash list {filter}")));
        assert_eq!(listing.lines().map(|line| &line[..1]).collect::<String>(), ids, "{filter}");
    }
    for command in ["stash list", "stash list --json", "stash show 1", "stash show 1 --json"] {
        let shown = site.ok(&words(command));
        assert!(shown.contains("first") && !shown.contains(['\x1b', '\x07', '\u{202e}']), "{shown}");
    }
    let raw = site.command(&words("stash show 2 --raw")).output().unwrap().stdout;
    assert!(raw.starts_with(b"From: al@example.net\r\n") && raw.ends_with(b"\r\n\r\ncaf\xe9\r\n"));
}

#[test]
fn releasing_or_deleting_a_message_leaves_its_sender_alone() {
    let (site, _daemon) = with_held_mail();
    site.ok(&words("stash release 2"));
    assert_eq!(site.drain()[0].field("Subject").unwrap(), "second");
    assert_eq!(site.state_of(AL), "confirm");
    site.run(&words("stash delete")).assert_fails(64, "--all");
    site.run(&words("stash delete 1 99")).assert_fails(66, "99");
    assert_eq!(site.ok(&words("stash delete --all -n")), "dry run: 3 messages deleted\n");
    site.ok(&words("stash delete --reason automatic"));
    assert_eq!(site.sql("SELECT id FROM stash ORDER BY id"), "1\n4");
}

#[test]
fn purging_expires_those_with_nothing_left_and_a_dry_run_counts_truly() {
    let (site, _daemon) = with_held_mail();
    assert_eq!(site.ok(&words("purge-stash -n")), "dry run: 1 messages deleted, 1 senders expired\n");
    assert_eq!(site.count("stash"), 4);
    let old_name = site.scratch.path("purge_stash");
    std::os::unix::fs::symlink(BINARY, &old_name).unwrap();
    let run = Run::of(Command::new(old_name).args(["--config-file", &site.scratch.path("postconfirm.cfg")]));
    assert_eq!((run.code, run.stdout + &run.stderr), (0, String::new()));
    assert_eq!([site.state_of(AL), site.state_of("bo@example.net")], ["confirm", "expired"]);
    assert_eq!(site.ok(&words("purge-stash --ttl 0 -v")), "3 messages deleted, 1 senders expired\n");
}

#[test]
fn status_speaks_as_a_nagios_plugin() {
    let (site, mut daemon) = with_held_mail();
    let line = site.ok(&["status"]);
    assert!(line.starts_with("POSTCONFIRM OK - ") && line.lines().count() == 1, "{line}");
    for figure in [" senders_confirm=2 ", " held=4 ", " failed=0 ", " outbox=0 ", " outbox_age=0s"] {
        assert!(line.contains(figure), "{line}");
    }
    site.relay.go_down();
    site.ok(&words("stash release 1"));
    site.sql("UPDATE outbox SET created = now() - interval '1 hour', attempts = 1");
    assert_eq!([site.run(&["status"]).code, site.run(&words("status --critical 30m")).code], [1, 2]);
    daemon.stop();
    assert!(site.run(&["status"]).stdout.starts_with("POSTCONFIRM CRITICAL - daemon not answering"));
    site.configure("db: 1");
    assert_eq!(site.run(&["status"]).code, 3);
}

#[test]
fn check_is_quiet_when_all_is_well_and_else_says_what_to_do() {
    let site = Site::new("");
    site.passes_check();
    let db = format!("host: '127.0.0.1', port: {}, name: '{}'", site.database_port, site.database);
    site.configure(&format!(
        "challenges: [{{ type: 'query', name: 'lists', db: {{ {db} }}, action_query: 'SELEKT' }}]"
    ));
    site.relay.go_down();
    site.scratch.write("key", "x");
    std::fs::set_permissions(site.scratch.path("key"), std::os::unix::fs::PermissionsExt::from_mode(0o644)).unwrap();
    let run = site.run(&["check"]);
    for complaint in ["chmod 640", "handler lists: ", "start the MTA"] {
        assert!(run.code != 0 && run.stderr.contains(complaint), "{}", run.stderr);
    }
    site.configure("db: { name: 'absent', password: 'sesame' }");
    let run = site.run(&["check"]);
    run.assert_fails(69, "start PostgreSQL");
    assert!(!run.stderr.contains("sesame"));
}

#[test]
fn mistakes_get_a_suggestion_and_a_closed_pipe_gets_nothing() {
    let run = |line: &str| Run::of(Command::new(BINARY).args(words(line)));
    assert_eq!(run("--version").stdout, concat!("postconfirm ", env!("CARGO_PKG_VERSION"), "\n"));
    run("stash relase").assert_fails(64, "did you mean 'stash release'");
    run("sender allow").assert_fails(64, "ADDRESS is missing");
    run("purge-stash --tll 1").assert_fails(64, "purge-stash --help");

    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert_eq!(Run::of(Command::new(BINARY).arg("--help").stdout(Stdio::from(writer))).stderr, "");
}
