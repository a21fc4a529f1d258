//! Every command, cron job, listing and migration at one size and at ten times that.

use std::os::unix::fs::PermissionsExt;

use crate::ledger::{LEDGER, record_yesterday};
use crate::measure::{Report, seconds};
use crate::milter::DURABLE;
use crate::review::{ADD_COPIES, hold_for_owners};
use crate::rig::Site;
use crate::rig::http::Client;
use crate::rig::world::World;

const SIZES: [usize; 2] = [20_000, 200_000];
const MOST_GROWTH: f64 = 15.0;
/// Below this, a time is mostly that of starting and connecting.
const SHORTEST: f64 = 0.02;
const TOKEN: &str = "0123456789abcdefghij";

const LISTINGS: &str = "/senders/ /recipients/ /confirmations/ /held/ /owners/ /scoped/ /users/ /domains/ /emails/ \
                        /quotas/ /blocked/ /users/1/domains/ /senders/?q=99 /senders/?skip=15000 /held/?skip=15000 /metrics";

/// In an order in which each finds work. A step that starts with a capital is SQL, and is not timed.
const COMMANDS: &str =
    "status; check; find user3@d3.example.net; explain al@example.net list1@example.test; explain --held 3
    sender list; sender list --for all; sender show user3@d3.example.net; sender confirmations; recipient list
    recipient owners; stash list; stash list --recipient list1@example.test; stash show 3; extract-confirmed-accounts
    user list; user show user1; quota list; quota show user1; domain list; domain show d1.example; email list
    greylist show; greylist show --client 10.0.1.0/24; sender resend user3@d3.example.net
    sender allow user6@d6.example.net; sender reject --pattern .*@d9\\.example\\.net; sender forget user6@d6.example.net
    sender never-allow user12@d12.example.net; recipient challenge new@example.test; update-static-lists
    ledger top; ledger top --users; ledger show d1.example.net; ledger blocked; ledger unblock user1; dmarc-report -n
    UPDATE ledger_messages SET received_at = '2020-01-01'
    ledger purge; import-chapps tables users.csv; digest; hand-back -n; sender allow -n --pattern .*; stash release -n --all
    stash delete -n --all; greylist clear --all; purge-stash -n
    UPDATE stash SET created = created - interval '90 days'
    UPDATE challenge_refs SET created = created - interval '90 days', sent = now() - interval '90 days'
    UPDATE digests SET created = created - interval '90 days', sent = now() - interval '90 days'
    purge-stash";

fn compare(report: &mut Report, [small, large]: [Vec<(String, f64)>; 2]) {
    for ((name, small), (_, large)) in small.into_iter().zip(large) {
        report.at_most(
            &format!("{name}: {small:.2} s, then {large:.2} s"),
            large / small.max(SHORTEST),
            "times",
            MOST_GROWTH,
        );
    }
}

fn filled_site(world: &World, size: usize) -> Site {
    let own = "review: {}, allowlists: 'allow', api: { listen: '127.0.0.1:0', token_file: 'token' }";
    let site = Site::on(&DURABLE, &[&world.settings(""), LEDGER, own].join("\n"));
    std::fs::set_permissions(site.scratch.write("token", TOKEN), PermissionsExt::from_mode(0o600)).unwrap();
    site.scratch.write("allow", (0..size).map(|n| format!("listed{n}@example.org\n")).collect::<String>());
    site.scratch.write("users.csv", (1..=size / 10).map(|n| format!("{n},user{n}\n")).collect::<String>());
    hold_for_owners(&site, size, size / 500);
    record_yesterday(&site, size);
    site.sql(&format!(
        "CREATE TEMPORARY TABLE few AS SELECT n FROM generate_series(1, {size} / 10) n;
         INSERT INTO senders (sender, action, source, type)
             SELECT 'known' || n || '@example.org', 'accept', 'postconfirm', 'E' FROM generate_series(1, {size}) n;
         INSERT INTO confirmations (identity, sender, way) SELECT sender, sender, 'reply' FROM senders WHERE action = 'accept';
         INSERT INTO scoped_rules (recipient, sender, action) SELECT 'list1@example.test', 'friend' || n || '@example.org', 'accept' FROM few;
         INSERT INTO users (name) SELECT 'user' || n FROM few; INSERT INTO domains (name) SELECT 'd' || n || '.example' FROM few;
         INSERT INTO emails (name) SELECT n || '@example.test' FROM few; INSERT INTO quotas (name, quota) VALUES ('usual', 9);
         INSERT INTO quota_user SELECT n, 1 FROM few; INSERT INTO domain_user SELECT 1, n FROM few;
         INSERT INTO ledger_users (name) SELECT name FROM users; INSERT INTO ledger_blocked_users (name, reason) SELECT name, '' FROM users;
         INSERT INTO ledger_messages (received_at, status, user_ref, rcpt_count) SELECT now(), 'accept', n, 1 FROM few;
         INSERT INTO greylist (key, first_seen, client, sender, recipient)
             SELECT n, now(), '10.0.' || n % 256 || '.0/24', n, n FROM generate_series(1, {size}) n"
    ));
    DURABLE.connect(&site.database, "admin").batch_execute("ANALYZE").unwrap();
    site
}

fn time_all(size: usize) -> Vec<(String, f64)> {
    let world = World::default();
    let (site, mut times) = (filled_site(&world, size), Vec::new());
    let mut daemon = site.start();
    daemon.wait_for_log("senders are in memory");
    let api = Client { endpoint: daemon.endpoints("api").remove(0), token: Some(TOKEN.into()) };
    for line in LISTINGS.split_whitespace().map(|path| format!("GET {path}")) {
        times.push((line.clone(), seconds(|| drop(api.send(&line, "").expect(200, "")))));
    }
    for step in COMMANDS.split([';', '\n']).map(str::trim) {
        if step.starts_with(char::is_uppercase) {
            site.sql(step);
            continue;
        }
        let mut command = site.command(&step.split(' ').collect::<Vec<_>>());
        let run = || {
            let output = command.current_dir(site.scratch.path("")).output().unwrap();
            assert!(output.status.success(), "{step}: {output:?}");
        };
        times.push((step.into(), seconds(run)));
        // The rest are timed alone.
        if step == "status" {
            daemon.stop();
        }
    }
    assert_eq!(site.count("stash WHERE state = 'held'"), 0);
    times
}

pub fn commands(report: &mut Report) {
    compare(report, SIZES.map(time_all));
}

/// The first reading of a list manager and of `mail_cache_dir` into tables that are known to be empty, and a second.
pub fn first_imports(report: &mut Report) {
    let time = |size: usize| {
        let site =
            Site::on(&DURABLE, "mail_cache_dir: 'cache', list_managers: [{ type: 'mlmmj', directory: 'spool' }]");
        for list in 0..size / 200 {
            site.scratch.write(&format!("spool/l{list}/control/listaddress"), format!("l{list}@example.test"));
            let members: String = (0..200).map(|n| format!("m{list}-{n}@example.net\n")).collect();
            site.scratch.write(&format!("spool/l{list}/subscribers.d/m"), members);
        }
        for n in 0..size / 10 {
            let mail = format!("From u{n}@example.org now\nX-Original-To: l0@example.test\n\nPost {n}\n");
            site.scratch.write(&format!("cache/{n}"), mail);
        }
        DURABLE.connect(&site.database, "admin").batch_execute("VACUUM ANALYZE").unwrap();
        let run = |(command, turn)| (format!("{command}, {turn}"), seconds(|| drop(site.ok(&[command]))));
        let runs =
            ["update-static-lists", "sync-lists"].map(|command| [(command, "first"), (command, "again")].map(run));
        assert_eq!([site.count("stash_static"), site.count("senders_static")], [size / 10, size + size / 10]);
        runs.concat()
    };
    compare(report, SIZES.map(time));
}

/// `purge-stash` just after a flood, with statistics from before it, and with a tenth of the mail too young to go.
pub fn purging(report: &mut Report) {
    let time = |size| {
        let site = Site::on(&DURABLE, "review: {}");
        site.sql(&format!(
            "ANALYZE stash, stash_copies, stash_history, senders, challenge_refs;
             SET LOCAL postconfirm.own_stash_write = on;
             INSERT INTO stash (created, sender, recipients, facts, content)
             SELECT now() - CASE WHEN n % 10 > 0 THEN interval '2 days' ELSE '0' END, 'new' || n || '@example.org',
                    '[\"list@example.test\"]', '{{}}', convert_to(repeat('x', 1024), 'UTF8')
             FROM generate_series(1, {size}) n;
             {ADD_COPIES};
             INSERT INTO senders (sender, action, source, type) SELECT sender, 'confirm', 'postconfirm', 'E' FROM stash;
             INSERT INTO challenge_refs (ref, identity, sender, recipient, domain, is_repeat, created, sent)
             SELECT id, sender, sender, 'list@example.test', 'example.org', false, created, created FROM stash"
        ));
        let taken = seconds(|| assert_eq!(site.run(&["purge-stash"]).code, 0));
        assert_eq!([site.count("stash"), site.count("senders WHERE action = 'expired'")], [size / 10, size / 10 * 9]);
        vec![("purge-stash after a flood".into(), taken)]
    };
    compare(report, SIZES.map(time));
}

pub fn migrations(report: &mut Report) {
    const PYTHONS: &str = concat!(
        include_str!("../../sql/0001_senders_and_stash.sql"),
        include_str!("../../sql/0002_never_allow.sql"),
        "INSERT INTO config VALUES ('schema', '2')"
    );
    let time = |size| {
        let from = |(name, schema): (&str, &str)| {
            let site = Site::empty(&DURABLE, "");
            site.connect().batch_execute(schema).unwrap();
            site.sql(&format!(
                "INSERT INTO senders (sender, action, source, type)
                 SELECT 'User' || n || '@example.org', CASE WHEN n % 10 = 0 THEN 'confirm' ELSE 'accept' END, 'postconfirm', 'E'
                 FROM generate_series(1, {size}) n;
                 INSERT INTO stash (sender, recipients, message)
                 SELECT sender, '[\"list@example.test\"]', repeat('x', 1024) FROM senders WHERE action = 'confirm'"
            ));
            (format!("migrate from {name}"), seconds(|| drop(site.ok(&["migrate"]))))
        };
        [
            ("the Python postconfirm", PYTHONS),
            ("schema 8", include_str!("../released/schema8.sql")),
            ("schema 15", include_str!("../released/schema15.sql")),
        ]
        .map(from)
        .into()
    };
    compare(report, SIZES.map(time));
}
