//! The built-in ledger: what recording costs, and how reports scale.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::auth::{signed_posts, verify};
use crate::measure::{Report, rate, side_by_side};
use crate::milter::{DURABLE, USUAL};
use crate::rig::world::World;
use crate::rig::{Daemon, Site, wait_until};

pub const LEDGER: &str = "ledger: { report: { email: 'dmarc@example.test' } }";

/// A round ends only when its last message has been recorded.
pub fn recording(report: &mut Report) {
    let world = World::default();
    let posts = signed_posts(&world);
    let ((site, with), (_site, without)) =
        (USUAL.site(&format!("{} {LEDGER}", world.settings(""))), USUAL.site(&world.settings("")));
    let send = |daemon: &Daemon, sent: &AtomicUsize| {
        rate(|| |_| verify(&daemon.endpoint, &posts[sent.fetch_add(1, Relaxed) % posts.len()], "dmarc=pass"))
    };
    let sent = AtomicUsize::new(0);
    let last_recorded = || site.sql("SELECT coalesce(max(id), 0) FROM ledger_messages").parse::<usize>().unwrap();
    let send_and_record = || {
        let (before, start) = (sent.load(Relaxed), Instant::now());
        send(&with, &sent);
        wait_until("every record", || last_recorded() >= sent.load(Relaxed));
        (sent.load(Relaxed) - before) as f64 / start.elapsed().as_secs_f64()
    };
    let rates = side_by_side(send_and_record, || send(&without, &AtomicUsize::new(0)));
    report.ratio("with the built-in ledger", rates, "auth alone", 0.5);
    report.at_most("records dropped", (sent.load(Relaxed) - site.count("ledger_messages")) as f64, "", 0.0);
    report.note("peak memory with the ledger", format!("{:.1} MiB", with.memory("VmHWM")));
}

/// Yesterday's mail, signed: half of it from one domain and each from another address, the rest from many domains.
pub fn record_yesterday(site: &Site, messages: usize) {
    let domains = messages / 1000;
    site.sql(&format!(
        "INSERT INTO ledger_domains (name) SELECT 'd' || n || '.example.net' FROM generate_series(1, {domains}) n;
         INSERT INTO ledger_policies
         SELECT (now() AT TIME ZONE 'UTC')::date - 1, id, 'p=reject', 'reports@' || name FROM ledger_domains;
         INSERT INTO ledger_messages (received_at, ip, status, dmarc_dkim, dmarc_spf, dmarc_dispo, dmarc_reason)
         SELECT now() - interval '24 hours', inet '10.0.0.0' + n, 'accept', 'pass', 'pass', 'none', 'none'
         FROM generate_series(1, {messages}) n;
         INSERT INTO ledger_links
         SELECT id, CASE id % 2 WHEN 0 THEN 1 ELSE 1 + id / 2 % {domains} END, received_at,
                '{{author,spf,dkim,org,dmarc,aligned}}', 'pass', 'pass', 's', 1, 0 FROM ledger_messages"
    ));
}

fn site_with(world: &World, messages: usize) -> Site {
    let site = Site::on(&DURABLE, &format!("{} {LEDGER}", world.settings("")));
    record_yesterday(&site, messages);
    DURABLE.connect(&site.database, "admin").batch_execute("VACUUM ANALYZE").unwrap();
    site
}

/// Seconds, and peak memory in MiB.
fn report_run(site: &Site, messages: usize) -> (f64, f64) {
    let mut command = site.command(&["dmarc-report", "-v"]);
    command.stdout(std::fs::File::create(site.scratch.path("told")).unwrap());
    let (start, mut run, mut memory) = (Instant::now(), Daemon::spawn(command, &site.scratch), 0.0);
    while let Some(peak) = run.memory_if_running("VmHWM") {
        memory = peak;
        std::thread::sleep(Duration::from_millis(20));
    }
    let seconds = start.elapsed().as_secs_f64();
    let told = std::fs::read_to_string(site.scratch.path("told")).unwrap();
    let reported: usize = told.lines().map(|line| line.split(' ').nth(2).unwrap().parse::<usize>().unwrap()).sum();
    assert!(run.wait().success() && reported == messages, "{reported} were reported");
    (seconds, memory)
}

pub fn reports(report: &mut Report) {
    const MESSAGES: usize = 1_000_000;
    let world = World::default();
    let [(small_time, small_memory), (time, memory)] =
        [MESSAGES / 4, MESSAGES].map(|messages| report_run(&site_with(&world, messages), messages));
    report.note("reports on 250,000 messages", format!("{small_time:.1} s in {small_memory:.1} MiB"));
    report.note("reports on a million", format!("{time:.1} s in {memory:.1} MiB"));
    // A quarter is allowed for the noise of a single run.
    report.at_most("time for four times the messages", time / small_time, "times", 5.0);
    report.at_most("memory for four times the messages", memory / small_memory, "times", 1.25);
}
