//! `make soak`: mixed traffic, reloads and cron jobs for so many minutes, in which nothing may keep growing.
//!
//! Rows are kept for days or months, so each round also moves every time in the database two days back.

#[path = "../rig/mod.rs"]
pub mod rig;

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use rig::http::Client;
use rig::policy::{Request, listener};
use rig::site::LIST;
use rig::world::{ELSEWHERE, HOME, World};
use rig::{Daemon, Mail, Site, Verdict};

const ROUND: Duration = Duration::from_secs(10);
const STEPS: usize = 40;
const TOKEN: &str = "0123456789abcdefghij";
const FRIENDS: usize = 50;

const SETTINGS: &str = "review: { keep: '2d' }, purge: { keep_expired: '4d', keep_history: '4d' }, allowlists: 'allow', quota: { default: 'usual' }
    limits: { challenges_per_hour: 0, challenges_per_domain_per_hour: 0 }, greylist: { delay: 0, max_age: '4d', cache_keys: 2000 }
    api: { listen: '127.0.0.1:0', token_file: 'token' }, ledger: { retention: '4d' }";

/// Those who have confirmed are kept for good, on purpose. No other row may be.
const FORGET_CONFIRMED: &str = "DELETE FROM senders WHERE action = 'accept'; DELETE FROM confirmations";

/// Readings by name, one for each round.
type Readings = BTreeMap<String, Vec<f64>>;

fn main() {
    let minutes: u32 = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(30);
    let world = World::default();
    world.domain("example.net", "-all", "p=none");
    let policy = format!(
        "policy: {{ tidy_interval: 5, listeners: [{}] }}",
        ["'spf', 'greylist'", "'quota'"].map(listener).join(", ")
    );
    let site = Site::new(&[&world.settings("check_author: true"), SETTINGS, &policy].join("\n"));
    std::fs::set_permissions(site.scratch.write("token", TOKEN), PermissionsExt::from_mode(0o600)).unwrap();
    site.scratch.write("allow", (0..FRIENDS).map(|n| format!("friend{n}@example.net\n")).collect::<String>());
    site.ok(&["quota", "set", "usual", "1000"]);
    site.ok(&["update-static-lists"]);
    let (daemon, mut readings, start) = (site.start(), Readings::new(), Instant::now());
    let sockets = [daemon.endpoints("policy"), daemon.endpoints("api")].concat();
    let rounds = (60 * minutes).div_ceil(ROUND.as_secs() as u32);
    for round in 0..rounds {
        (0..STEPS).for_each(|step| traffic(&world, &site, (&daemon, &sockets), round as usize * STEPS + step));
        site.drain();
        assert!(daemon.reload().contains("reloaded"));
        // The daemon purges the ledger each hour, which is longer than a run.
        for job in ["digest", "purge-stash", "update-static-lists", "sync-lists", "dmarc-report", "ledger purge"] {
            assert_eq!(site.run(&Vec::from_iter(job.split(' '))).code, 0, "{job}");
        }
        site.drain();
        let_days_pass(&site);
        site.sql("VACUUM");
        std::thread::sleep((ROUND * (round + 1)).saturating_sub(start.elapsed()));
        read(&site, &daemon, &mut readings);
    }
    let growing = report(&readings);
    assert!(growing.is_empty(), "still growing: {growing:?}");
    println!("all has levelled off after {rounds} rounds of {STEPS} steps");
}

/// `sockets` are the two policy listeners and the API.
fn traffic(world: &World, site: &Site, (daemon, sockets): (&Daemon, &[String]), number: usize) {
    let (friend, stranger) = (format!("friend{}@example.net", number % FRIENDS), format!("new{number}@example.net"));
    assert_eq!(daemon.send(&world.sign_quickly(Mail::new(&friend, LIST), "example.net", "s")), Verdict::Accept);
    for held in [
        Mail::new(&stranger, LIST).body("A line of a post.\r\n".repeat(1 << (number % 14))),
        Mail::new(&format!("robot{number}@example.net"), LIST).header("Precedence", "bulk"),
        Mail::new(&format!("victim{number}@example.net"), LIST).sent_from(ELSEWHERE),
    ] {
        assert_eq!(daemon.send(&held), Verdict::Discard);
    }
    if number.is_multiple_of(2) {
        let challenge = site.relay.take_where(|mail| mail.is_challenge() && mail.to == [stranger.as_str()]);
        assert_eq!(daemon.send(&challenge.reply()), Verdict::Discard);
    }
    let requests = [Request::new(HOME, &format!("x{stranger}"), LIST), Request::from_user(&friend, &friend)];
    for (endpoint, request) in sockets.iter().zip(requests) {
        rig::policy::Client::connect(endpoint).ask(&request);
    }
    let api = Client { endpoint: sockets[2].clone(), token: Some(TOKEN.into()) };
    api.send(["GET /metrics", "GET /held/?limit=10"][number % 2], "").expect(200, "");
}

fn let_days_pass(site: &Site) {
    let updates = site.sql(
        "SELECT format('UPDATE %I SET %s;', table_name, string_agg(format('%1$I = %1$I - interval ''2 days''', column_name), ', '))
         FROM information_schema.columns JOIN information_schema.tables USING (table_schema, table_name)
         WHERE table_schema = 'public' AND table_type = 'BASE TABLE' AND data_type LIKE 'timestamp%' GROUP BY table_name",
    );
    updates.lines().chain([FORGET_CONFIRMED]).for_each(|update| drop(site.sql(update)));
}

fn read(site: &Site, daemon: &Daemon, readings: &mut Readings) {
    let mut note = |name: &str, value| readings.entry(name.into()).or_default().push(value);
    let entries = |folder| std::fs::read_dir(format!("/proc/{}/{folder}", daemon.pid())).unwrap().count() as f64;
    note("memory, MiB", daemon.memory("VmRSS"));
    note("descriptors", entries("fd"));
    note("threads", entries("task"));
    note("database, MiB", site.sql("SELECT pg_database_size(current_database()) / 1048576.0").parse().unwrap());
    for table in site.sql("SELECT tablename FROM pg_tables WHERE schemaname = 'public'").lines() {
        note(&format!("rows of {table}"), site.count(table) as f64);
    }
}

/// Compares the highest reading of the last third with the highest before it, where steady growth would add half.
fn report(readings: &Readings) -> Vec<&String> {
    let is_growing = |(name, values): &(&String, &Vec<f64>)| {
        let peaks = Vec::from_iter(
            values.chunks(values.len().div_ceil(3)).map(|third| third.iter().copied().fold(0.0, f64::max)),
        );
        if peaks[2] > 0.0 {
            println!("{name}: {peaks:.1?}");
        }
        peaks[2] > 1.15 * peaks[0].max(peaks[1]) + 2.0
    };
    readings.iter().filter(is_growing).map(|(name, _)| name).collect()
}
