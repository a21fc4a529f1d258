//! The running daemon as an operator meets it: its log, reloading, dry runs and systemd.

use std::io::ErrorKind;
use std::os::unix::net::UnixDatagram;

use crate::rig::site::LIST;
use crate::rig::{Daemon, Mail, Site, Verdict, wait_for, wait_until};

fn datagram_socket(path: &str) -> UnixDatagram {
    let socket = UnixDatagram::bind(path).unwrap();
    socket.set_nonblocking(true).map(|()| socket).unwrap()
}

/// A program that another test is starting keeps the old socket open until exec, and would swallow lines.
fn restarted(old: UnixDatagram, path: &str) -> UnixDatagram {
    let witness = UnixDatagram::unbound().unwrap();
    witness.connect(path).and_then(|()| witness.set_nonblocking(true)).unwrap();
    drop(old);
    wait_until("the old socket to close", || {
        witness.send(b"").is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
    });
    std::fs::remove_file(path).unwrap();
    datagram_socket(path)
}

fn receive(socket: &UnixDatagram, wanted: &str) -> String {
    let mut buffer = [0; 4096];
    wait_for(wanted, || {
        let length = socket.recv(&mut buffer).ok()?;
        Some(String::from_utf8_lossy(&buffer[..length]).into_owned()).filter(|line| line.contains(wanted))
    })
}

#[test]
fn a_decision_is_one_line_that_mail_cannot_bend() {
    let site = Site::new("");
    let daemon = site.start();
    daemon.send(&Mail::new("Al@example.net", &format!("{LIST} bo@example.test")));
    let expected = "]: 4Q1: verdict=hold reason=sender_unknown from=<Al@example.net> \
                    to=<list@example.test>,<bo@example.test> client=192.0.2.1 challenge=queued ref=";
    assert!(
        daemon.wait_for_log("verdict=").trim_end_matches(char::is_alphanumeric).ends_with(expected),
        "{}",
        daemon.log()
    );

    let mut hostile = Mail::new("\"a\r\n\x1b[2J> verdict=accept \u{202e}\u{85}\"@example.net", LIST);
    hostile.queue_id = "Q\n: verdict=accept".into();
    daemon.expect(&hostile, Verdict::Reply(553), "bad_address");
    let log = daemon.log();
    assert!(!log.contains(|c: char| c.is_control() && c != '\n' || c == '\u{202e}'), "{log}");
    assert_eq!(log.matches(" verdict=").count(), 2, "{log}");
}

#[test]
fn sighup_takes_a_whole_new_configuration_or_none() {
    let site = Site::new("");
    let daemon = site.start();
    let challenge_for = |sender| {
        daemon.send(&Mail::new(sender, LIST));
        site.relay.take().text()
    };
    site.scratch.write("template", "New words for {{sender_address}} & {{admin_address}}");
    site.configure("mail_template: 'template', admin_address: '<root@example.test>'");
    assert!(daemon.reload().contains("reloaded"));
    assert!(challenge_for("a@example.net").ends_with("New words for a@example.net & <root@example.test>\r\n"));

    site.scratch.write("template", "{{#broken}}");
    site.configure("mail_template: 'template', admin_address: 'other@example.test'");
    assert!(daemon.reload().contains("keeping the old configuration"));
    assert!(challenge_for("b@example.net").ends_with("New words for b@example.net & <root@example.test>\r\n"));

    site.configure("milter_port: 1");
    daemon.reload();
    daemon.wait_for_log("takes effect only after a restart");
}

#[test]
fn sighup_reopens_the_log_file() {
    let site = Site::new("");
    let log = site.scratch.path("mail.log");
    site.configure(&format!("log: {{ filename: '{log}' }}"));
    let daemon = site.start();
    std::fs::rename(&log, site.scratch.path("mail.log.1")).unwrap();
    daemon.reload();
    daemon.send(&Mail::new("a@b", "c@d"));
    assert!(std::fs::read_to_string(log).unwrap().contains("reason=unprotected"));
}

#[test]
fn a_dry_run_logs_every_verdict_and_changes_nothing() {
    let site = Site::new("");
    site.set_sender("bad@example.net", "reject");
    let mut daemon = site.start();
    daemon.send(&Mail::new("al@example.net", LIST));
    let reply = site.drain()[0].reply();
    daemon.stop();

    site.configure("dry_run: true");
    let mut daemon = site.start();
    for (mail, verdict) in [
        (Mail::new("new@example.net", LIST), "verdict=hold reason=sender_unknown"),
        (Mail::new("bad@example.net", LIST), "verdict=reject reason=sender_rejected"),
        (reply, "verdict=discard reason=confirmed"),
    ] {
        let answer = daemon.answer(&mail);
        assert!(answer.verdict == Verdict::Accept && answer.edits.is_empty());
        assert!(daemon.wait_for_log(verdict).contains("dry_run=yes"));
    }
    daemon.stop();
    assert_eq!([site.count("stash"), site.count("senders"), site.count("outbox"), site.relay.count()], [1, 2, 0, 0]);
    assert_eq!(site.state_of("al@example.net"), "confirm");
}

#[test]
fn syslog_gets_verdicts_and_counters_even_after_it_restarts() {
    let site = Site::new("");
    let path = site.scratch.path("syslog");
    site.configure(&format!("log: {{ target: null, socket: '{path}', facility: 'local3', counters_interval: 1 }}"));
    let mut syslog = datagram_socket(&path);
    let mut daemon = Daemon::spawn(site.command(&[]), &site.scratch);
    daemon.endpoint = format!("inet:127.0.0.1:{}", site.milter_port);
    receive(&syslog, "ready: ");
    for _ in 0..2 {
        daemon.send(&Mail::new("a@b", "c@d"));
        let line = receive(&syslog, "verdict=accept");
        assert!(
            line.starts_with("<158>") && line.contains(&format!(" postconfirm[{}]: 4Q1: ", daemon.pid())),
            "{line}"
        );
        syslog = restarted(syslog, &path);
    }
    assert!(receive(&syslog, " milter.accept.unprotected=2").contains("counters: uptime="));
}

#[test]
fn systemd_is_told_when_it_is_ready_and_when_it_stops() {
    let site = Site::new("");
    let (systemd, mut command) = (datagram_socket(&site.scratch.path("notify")), site.command(&[]));
    command.env("NOTIFY_SOCKET", site.scratch.path("notify"));
    let mut daemon = Daemon::spawn(command, &site.scratch);
    receive(&systemd, "READY=1");
    assert_eq!(site.run(&["status"]).code, 0);
    daemon.stop();
    receive(&systemd, "STOPPING=1");
}
