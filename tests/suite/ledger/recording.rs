//! The queue and the built-in tables: what is recorded, and that trouble there never touches the mail.

use super::{BOB, age, site, wait_for_rows};
use crate::rig::Verdict::{Accept, Discard, Reply};
use crate::rig::dns::{Data, Fault};
use crate::rig::postfix::Postfix;
use crate::rig::postgres::{Postgres, SHARED};
use crate::rig::site::LIST;
use crate::rig::world::{ELSEWHERE, list_mail};
use crate::rig::{Daemon, Mail, milter, signal, wait_until};

#[test]
fn held_mail_is_recorded_once_and_deferred_mail_not_at_all() {
    let (world, site) = site("", "");
    let mut daemon = site.start();
    let postfix = Postfix::start(&daemon.endpoint, site.relay.port, &[]);
    site.configure(&format!("{} smtp_port: {}", world.ledger_settings("", ""), postfix.port));
    daemon.reload();
    world.dns.set_fault("broken.example", Fault::ServFail);
    assert!(postfix.send(&Mail::new("a@broken.example", LIST)).starts_with("451"));
    postfix.send(&Mail::new("al@example.net", LIST));
    postfix.send(&site.relay.take().reply());
    assert_eq!(site.relay.take().to, [LIST]);
    daemon.stop();
    assert_eq!(daemon.log().matches("reason=own_mail").count(), 2);
    assert_eq!(
        site.sql("SELECT status, reason FROM ledger_messages ORDER BY id"),
        "accept|sender_unknown\ndrop|confirmed"
    );
}

#[test]
fn levels_are_earned_but_never_past_two_or_from_below_zero() {
    let (world, site) = site("", "");
    let mut daemon = site.start();
    site.ok(&["ledger", "set", "bad.example", "--whitelisted", "-1"]);
    daemon.send(&world.sign(Mail::new("a@example.com", BOB), "example.com"));
    daemon.send(&world.sign(Mail::new("a@example.net", BOB), "example.net").body("Changed.\r\n"));
    daemon.send(&Mail::new(BOB, "a@friend.example a@bad.example").sent_by("bob"));
    daemon.send(&Mail::new("abuse@example.test", "a@spam.example").sent_by("bob"));
    daemon.stop();
    assert_eq!(
        site.sql("SELECT string_agg(name || '=' || whitelisted, ' ' ORDER BY name) FROM ledger_domains"),
        "bad.example=-1 client.example.net=0 example.com=1 example.net=0 friend.example=2 spam.example=0"
    );
}

#[test]
fn signatures_that_mailman_broke_are_recovered_and_recorded() {
    let (world, site) = site("honor_dmarc: true", "");
    world.dns.add("_dmarc.author.test", Data::Txt("v=DMARC1; p=reject"));
    let (mut daemon, posts) = (site.start(), list_mail(&world.dns));
    for (title, post) in &posts {
        let answer = daemon.answer(&Mail::new("talk-bounces@lists.test", BOB).content(post));
        let results = String::from_utf8_lossy(&answer.edits[0].1);
        let expected =
            if title.ends_with("None") { "dmarc=pass header.from=author.test" } else { "with the original From" };
        assert!(results.contains(expected), "{title}: {results}");
    }
    daemon.stop();
    assert_eq!(site.count("ledger_links WHERE dkim = 'pass' AND dkim_trans = 1"), 120);
    assert_eq!(site.count("ledger_messages WHERE dmarc_reason = 'mailing_list'"), posts.len());
}

#[test]
fn a_stuck_hook_delays_no_verdict_and_shutdown_drains_the_queue() {
    let (_world, site) = site("", "db_timeout: '10m'");
    let (mut daemon, mut lock) = (site.start(), site.connect());
    lock.batch_execute("BEGIN; LOCK ledger_messages").unwrap();
    (0..50).for_each(|_| assert_eq!(daemon.send(&Mail::new("a@example.net", BOB)), Accept));
    signal("TERM", daemon.pid());
    wait_until("the listener to close", || milter::connect(&daemon.endpoint).is_err());
    lock.batch_execute("COMMIT").unwrap();
    assert!(daemon.wait().success());
    assert_eq!(site.count("ledger_messages"), 50);
}

#[test]
fn records_that_find_no_room_are_counted() {
    let (_world, site) = site("", "db_timeout: '10m', queue_bytes: '8k'");
    let (mut daemon, mut lock) = (site.start(), site.connect());
    lock.batch_execute("BEGIN; LOCK ledger_messages").unwrap();
    (0..50).for_each(|_| assert_eq!(daemon.send(&Mail::new("a@example.net", BOB)), Accept));
    lock.batch_execute("COMMIT").unwrap();
    daemon.stop();
    let (dropped, log) = (50 - site.count("ledger_messages"), daemon.log());
    let logged = log.lines().filter_map(|line| line.split_once("ledger=dropped reason=queue_full count="));
    assert_eq!(logged.map(|(_, count)| count.parse::<usize>().unwrap()).sum::<usize>(), dropped);
    assert!((1..50).contains(&dropped) && log.contains(&format!("ledger.dropped.queue_full={dropped}")));
}

#[test]
fn a_failing_or_slow_hook_costs_only_its_own_record() {
    let (_world, site) = site("", "db_timeout: 1, db_sql_update_domain: 'SELECT picky($(subject))'");
    site.sql(
        "CREATE FUNCTION picky(subject text) RETURNS integer LANGUAGE sql
         AS $$ SELECT 1 / (length(subject) - 3) FROM pg_sleep(CASE subject WHEN 'slow' THEN 600 ELSE 0 END) $$",
    );
    let daemon = site.start();
    for subject in ["first", "bad", "second", "slow", "third"] {
        daemon.expect(&Mail::new("a@example.net", BOB).subject(subject), Accept, "unprotected");
    }
    wait_for_rows(&site, "ledger_messages", 3);
    assert_eq!(site.sql("SELECT subject FROM ledger_messages ORDER BY id"), "first\nsecond\nthird");
    let complaint = "4Q1: ledger=dropped reason=hook_failed detail=\"db_sql_update_domain: database: ";
    assert_eq!(daemon.log().matches(complaint).count(), 2);
}

#[test]
fn a_database_of_its_own_gets_the_tables_and_may_go_away_for_a_while() {
    let server = Postgres::start("fsync = off");
    let name = server.new_database();
    let own = format!("db_host: '127.0.0.1', db_port: {}, db_database: '{name}', db_opt_tls: 'N'", server.port);
    let (_world, site) = site("", &own);
    let count = |table: &str| {
        let mut client = server.connect(&name, "postconfirm");
        client.query_one(&format!("SELECT count(*) FROM {table}"), &[]).unwrap().get::<_, i64>(0)
    };
    assert_eq!(count("pg_tables WHERE schemaname = 'public' AND tablename NOT LIKE 'ledger%'"), 0);
    let daemon = site.start();
    server.crash();
    daemon.expect(&Mail::new("a@example.net", BOB), Accept, "unprotected");
    daemon.expect(&Mail::new("a@example.net", LIST).sent_from(ELSEWHERE), Discard, "forged");
    daemon.wait_for_log("recording in the ledger: database");
    server.up();
    wait_until("the records", || count("ledger_messages") == 2);
    assert_eq!(site.count("ledger_messages"), 0);
    assert_eq!(site.json(&["ledger", "show", "example.net"])["messages"], 2);
}

#[test]
fn two_daemons_lose_nothing_in_a_race_for_new_domains() {
    let own = "db_sql_select_domain: 'SELECT find($(domain))',
               db_sql_insert_domain: 'SELECT add($(domain))'";
    let (_world, site) = site("", own);
    site.sql(
        "CREATE FUNCTION find(text) RETURNS bigint LANGUAGE sql AS 'SELECT id FROM ledger_domains WHERE name = $1';
         CREATE FUNCTION add(text) RETURNS bigint LANGUAGE sql AS 'INSERT INTO ledger_domains (name) VALUES ($1) RETURNING id'",
    );
    let mut daemons = [site.start(), site.start_another()];
    for number in 0..120 {
        daemons[number % 2].send(&Mail::new(&format!("a@d{}.example", number / 4), BOB));
    }
    daemons.iter_mut().for_each(|daemon| assert!(daemon.stop().success()));
    assert_eq!(["ledger_messages", "ledger_links", "ledger_domains"].map(|table| site.count(table)), [120, 240, 31]);
}

#[test]
fn old_records_are_purged_but_not_what_was_set_by_hand() {
    let (world, site) = site("", "retention: '7d'");
    let mut daemon = site.start();
    daemon.send(&world.sign(Mail::new("a@example.com", BOB), "example.com"));
    daemon.send(&Mail::new(BOB, "a@kept.example").sent_by("bob"));
    daemon.send(&Mail::new(BOB, "a@gone.example").sent_by("cy"));
    daemon.stop();
    site.ok(&["ledger", "set", "kept.example", "--whitelisted", "3"]);
    site.ok(&["ledger", "set", "bob", "--recipient-limit", "9"]);
    age(&site, 6);
    assert_eq!(site.ok(&["ledger", "purge", "-v"]), "0 messages deleted\n");
    age(&site, 2);
    assert_eq!(site.ok(&["ledger", "purge", "-n"]), "dry run: 3 messages deleted\n");
    assert_eq!(site.count("ledger_messages"), 3);

    let _daemon = site.start();
    wait_until("the purge", || site.count("ledger_policies") == 0);
    assert_eq!([site.count("ledger_messages"), site.count("ledger_links")], [0, 0]);
    assert_eq!(
        site.sql("SELECT name FROM ledger_domains UNION ALL SELECT name FROM ledger_users"),
        "kept.example\nbob@example.test"
    );
}

#[test]
fn the_test_backend_writes_a_dump_and_a_dry_run_records_nothing() {
    let (world, site) = site("", "db_backend: 'test'");
    let mut command = site.command(&[]);
    command.current_dir(site.scratch.path(""));
    let mut daemon = Daemon::start(command, &site.scratch);
    daemon.send(&Mail::new("a@example.net", BOB));
    daemon.stop();
    let dump = std::fs::read_to_string(site.scratch.path("database_dump")).unwrap();
    assert!(
        dump.contains("db_sql_insert_message:\n  queue_id = 4Q1\n") && dump.contains("  date is unset\n"),
        "{dump}"
    );

    site.configure(&format!("{} dry_run: true", world.ledger_settings("", "")));
    let mut daemon = site.start();
    daemon.send(&Mail::new("a@example.net", BOB));
    daemon.stop();
    assert_eq!(site.count("ledger_messages"), 0);
}

#[test]
fn hooks_are_traced_only_when_asked() {
    let (world, site) = site("", "");
    let own =
        format!("db: {{ host: '127.0.0.1', port: {}, name: '{}', password: 'hush' }}", SHARED.port, site.database);
    for trace in [false, true] {
        let ledger = format!("{own}, db_trace_sql: {trace}, action_header: 'Subject'");
        site.configure(&format!("{} log: {{ target: 'stderr', level: 'DEBUG' }}", world.ledger_settings("", &ledger)));
        let mut daemon = site.start();
        daemon.expect(&Mail::new("a@example.net", BOB), Reply(550), "action_header");
        daemon.stop();
        assert_eq!(daemon.log().contains("db_sql_insert_message: SELECT ledger_add_incoming("), trace);
        assert!(!daemon.log().contains("hush") && !site.ok(&["ledger", "simulate", "--config"]).contains("hush"));
    }
    assert_eq!(site.count("ledger_messages WHERE status = 'reject'"), 2);
}

#[test]
fn batches_and_reports_work_through_a_transaction_pooler() {
    let (world, site) = site("", "");
    let (_pooler, port) = SHARED.pooler(&site.scratch);
    site.configure(&format!("{} db: {{ port: {port} }}", world.ledger_settings("", "")));
    site.passes_check();
    let (mut daemon, mut lock) = (site.start(), site.connect());
    lock.batch_execute("BEGIN; LOCK ledger_messages").unwrap();
    (0..20).for_each(|_| assert_eq!(daemon.send(&Mail::new("a@example.com", BOB)), Accept));
    lock.batch_execute("COMMIT").unwrap();
    daemon.stop();
    assert_eq!(site.sql("SELECT count(*), count(DISTINCT xmin::text) < 20 FROM ledger_messages"), "20|t");
    age(&site, 1);
    assert!(site.ok(&["dmarc-report", "-v"]).contains("example.com: 20 messages"));
}
