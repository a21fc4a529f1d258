//! The service as a whole: its transports, trouble, dry runs, housekeeping, and what the commands say of it.

use std::fs::File;

use super::{AL, BO, CLIENT, Session, add_alice, configuration, from_alice, greylisting};
use crate::rig::policy::{Client, Request, listener};
use crate::rig::postgres::Postgres;
use crate::rig::site::Run;
use crate::rig::{Site, free_port, wait_until};

fn attempt() -> Request {
    Request::new(CLIENT, AL, BO)
}

/// The first listener greylists, and the second charges quotas.
fn two_listeners(policy: &str, settings: &str) -> String {
    format!(
        "policy: {{ listeners: [{}, {}]\n{policy} }}\n{settings}",
        listener("'greylist'"),
        listener("'sender_auth', 'quota'")
    )
}

#[test]
fn a_site_without_a_key_runs_the_policy_service_alone() {
    let site = Site::new("");
    let (socket, port) = (site.scratch.path("policy"), free_port());
    site.configure(&format!(
        "key_file: null, smtp_port: 1, policy: {{ listeners: [
             {{ listen: 'unix:{socket}', checks: 'greylist', close_after_reply: true }}
             {{ listen: {port}, checks: 'quota' }} ] }}"
    ));
    add_alice(&site, 1);
    site.passes_check();
    let down = site.run(&["status"]);
    assert!(down.code == 2 && down.stdout.contains(&format!("policy service not answering on unix:{socket}")));
    let mut session = Session::start(&site);
    assert!(session.daemon.endpoints("milter").is_empty());
    session.expect(&attempt(), "DEFER", "new");
    assert_eq!(session.client.exchange(&attempt().bytes()), None);
    assert_eq!(Client::connect(&format!("inet:127.0.0.1:{port}")).ask(&from_alice()), "DUNNO");
    wait_until("the key", || site.json(&["status"])["greylist_keys"] == 1);
    assert_eq!(site.json(&["status"])["users_at_quota"], 1);
    assert!(session.daemon.stop().success());
    let counters = session.daemon.wait_for_log("counters:");
    assert!(counters.ends_with(" greylist.defer.new=1 quota.pass.within_quota=1"), "{counters}");
}

#[test]
fn a_bad_request_closes_its_connection_and_no_other() {
    let site = greylisting("");
    let mut session = Session::start(&site);
    for (request, complaint) in [
        (b"sender=al@example.net\n\n".to_vec(), "lacks request=smtpd_access_policy"),
        (b"GET / HTTP/1.0\r\n\r\n".to_vec(), "not name=value"),
        (attempt().with("helo_name", "x".repeat(70_000)).bytes(), "larger than policy.request_size"),
    ] {
        assert_eq!(session.daemon.policy().exchange(&request), None);
        session.daemon.wait_for_log(complaint);
    }
    session.expect(
        &attempt().with("sender", "a> verdict=pass@example.net").with("policy_test_time", 1),
        "DEFER",
        "new",
    );
    let line = session.daemon.wait_for_log("verdict=");
    let expected = "NOQUEUE: verdict=defer reason=new check=greylist from=<a\\x3e\\x20verdict=pass@example.net> \
                    to=<bo@example.test> client=192.0.2.1 wait=300";
    assert!(line.ends_with(expected), "{line}");
}

#[test]
fn b8_trouble_is_never_a_refusal_and_greylisting_rides_it_out() {
    let server = Postgres::start("");
    let site = Site::on(&server, &two_listeners("", "greylist: { delay: 0 }"));
    add_alice(&site, 100);
    let mut session = Session::start(&site);
    let outbound = session.daemon.endpoints("policy").remove(1);
    session.daemon.wait_for_log("greylist keys are in memory");
    assert_eq!(Client::connect(&outbound).ask(&from_alice()), "DUNNO");
    server.crash();
    assert_eq!(Client::connect(&outbound).exchange(&from_alice().bytes()), None);
    assert!(session.daemon.wait_for_log("verdict=trouble").contains("warning: "));
    session.expect(&attempt(), "DEFER", "new");
    session.expect(&attempt(), "PREPEND", "retried");

    let ignorant = site.start_another();
    assert_eq!(ignorant.policy().exchange(&attempt().bytes()), None);
    site.configure(&two_listeners("", "greylist: { on_trouble: 'pass' }"));
    ignorant.reload();
    assert_eq!(ignorant.policy().ask(&attempt()), "DUNNO");
    assert_eq!(Client::connect(&ignorant.endpoints("policy")[1]).exchange(&from_alice().bytes()), None);

    server.up();
    wait_until("the pass to be written", || site.count("greylist WHERE first_seen <= last_passed") == 1);
    assert_eq!(site.json(&["quota", "show", "alice"])["used"], 1);
}

#[test]
fn explain_and_a_dry_run_judge_and_change_nothing() {
    let site = Site::new(&two_listeners("", "dry_run: true"));
    add_alice(&site, 1);
    let explain =
        |flags: &[&str]| site.ok(&[&["explain", "alice@example.test", BO, "--client", CLIENT], flags].concat());
    let (stranger, user) = (explain(&[]), explain(&["--login", "alice"]));
    assert!(stranger.contains("<bo@example.test>: defer (greylist new): DEFER_IF_PERMIT 4.2.0"), "{stranger}");
    assert!(stranger.contains(": reject (sender_auth no_user): REJECT"), "{stranger}");
    assert!(user.contains(": pass (sender_auth domain_allowed, quota within_quota): DUNNO"), "{user}");
    assert_eq!(site.json(&["explain", AL, BO, "--client", CLIENT])["policy"][0]["checks"][0]["reason"], "new");

    let mut session = Session::start(&site);
    session.expect(&attempt(), "DUNNO", "new");
    session.expect(&attempt(), "DUNNO", "early_retry");
    session.client = Client::connect(&session.daemon.endpoints("policy")[1]);
    session.expect(&from_alice(), "DUNNO", "within_quota");
    session.expect(&from_alice().at_data(2), "DUNNO", "over_quota");
    assert!(session.daemon.wait_for_log("verdict=reject").contains(" user=\"alice\" used=1 limit=1 dry_run=yes"));
    session.daemon.stop();
    assert_eq!(site.count("greylist") + site.count("quota_usage") + site.count("quota_charges"), 0);
}

#[test]
fn old_rows_go_and_a_locked_one_stalls_nothing() {
    let site = Site::new(&two_listeners("tidy_interval: 0.1", ""));
    add_alice(&site, 100);
    site.sql(
        "INSERT INTO greylist SELECT n, now() - interval '3 days' FROM generate_series(1, 4500) n;
         INSERT INTO greylist VALUES (-1, now() - interval '1 day', NULL),
             (-2, now() - interval '90 days', now() - interval '34 days'),
             (-3, NULL, now()), (0, NULL, now() - interval '36 days'),
             (4501, now() - interval '90 days', now() - interval '36 days');
         INSERT INTO quota_usage VALUES (1, 7, now() - interval '25 h');
         INSERT INTO quota_charges VALUES (now() - interval '25 h', 1, 5, 1, true, ''),
             (now(), 2, 2, 1, true, ''), (now(), 3, 1, 99, true, '')",
    );
    let mut other = site.connect();
    other.batch_execute("BEGIN; SELECT FROM greylist WHERE key = 1 FOR UPDATE").unwrap();
    let daemon = site.start();
    wait_until("old rows to go", || site.count("quota_charges") == 1);
    assert_eq!(
        site.sql("SELECT string_agg(key::text, ' ' ORDER BY key), (SELECT used FROM quota_usage) FROM greylist"),
        "-3 -2 -1 1|2"
    );
    assert_eq!(site.count("change_log WHERE topic = 'greylist'"), 2, "{}", daemon.log());
}

fn spawn(site: &Site, checks: &[&str], requests: &[Request]) -> Run {
    let input = site.scratch.write("input", requests.iter().flat_map(Request::bytes).collect::<Vec<_>>());
    Run::of(site.command(&[&["spawn"], checks].concat()).stdin(File::open(input).unwrap()))
}

#[test]
fn under_spawn_nothing_but_replies_is_written() {
    let site = Site::new("");
    let log = site.scratch.path("spawn.log");
    let settings = "key_file: 'unreadable', unknown: 1, greylist: { delay: 0, add_header: false, text: 'Later' }";
    site.configure(&format!("{settings}, log: {{ filename: '{log}' }}"));
    add_alice(&site, 1);
    let replies = |checks: &[&str], requests: &[Request]| {
        let run = spawn(&site, checks, requests);
        assert_eq!(run.stderr, "");
        (run.code, run.stdout)
    };
    assert_eq!(replies(&["greylist"], &[attempt()]), (0, "action=DEFER_IF_PERMIT 4.2.0 Later\n\n".into()));
    assert_eq!(replies(&["greylist"], &[attempt(), attempt()]), (0, "action=DUNNO\n\n".repeat(2)));
    assert!(
        replies(&["sender_auth,quota"], &[from_alice(), from_alice()]).1.starts_with("action=DUNNO\n\naction=REJECT")
    );
    assert_eq!(std::fs::read_to_string(log).unwrap().matches("verdict=").count(), 5);

    assert_eq!(replies(&["greylsit"], &[]), (64, String::new()));
    assert_eq!(replies(&["greylist", "--what"], &[]), (64, String::new()));
    site.configure("db: { port: 1 }");
    assert_eq!(replies(&["quota"], &[from_alice()]).1, "");
    site.configure(&configuration("'nothing'", "", ""));
    assert_eq!(replies(&["quota"], &[from_alice()]), (78, String::new()));
}
