//! The challenge milter: known senders, holding, releasing, and the memory that they take.

pub mod delays;
pub mod floor;

use std::process::Command;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use crate::measure::{CONNECTIONS, ROUND, Report, peak_of_command, rate, side_by_side};
use crate::rig::dns::{Data, DnsServer};
use crate::rig::postfix::Postfix;
use crate::rig::postgres::{Postgres, program_path};
use crate::rig::relay::{Fault, Stage};
use crate::rig::site::{BINARY, LIST};
use crate::rig::world::HOME;
use crate::rig::{Daemon, Mail, Server, Site, Verdict, free_port, milter, output_of, project_file, wait_until};

/// PostgreSQL's own defaults, with fsync on.
pub static DURABLE: LazyLock<Postgres> = LazyLock::new(|| Postgres::start(""));

/// A thousand domains of known senders and a thousand of strangers, whose SPF allows the client.
static SENDERS_DNS: LazyLock<DnsServer> = LazyLock::new(|| {
    let dns = DnsServer::start();
    dns.set_ttl(3600);
    for domain in (0..1000).flat_map(|n| ["net", "org"].map(|top| format!("d{n}.example.{top}"))) {
        dns.add(&domain, Data::Txt(&format!("v=spf1 ip4:{HOME} -all")));
    }
    dns
});

/// What the package's configuration has that bears on a message.
pub fn as_shipped() -> String {
    let file = std::fs::read_to_string(project_file("etc/postconfirm.cfg")).unwrap();
    let is_the_rigs = |line: &&str| {
        ["milter_listen", "db", "key_file", "mail_template", "log"].iter().any(|key| line.starts_with(key))
    };
    let shipped: Vec<_> = file.lines().filter(|line| !is_the_rigs(line)).collect();
    format!("{}\ndns: {{ servers: '{}' }}\n", shipped.join("\n"), SENDERS_DNS.address())
}

#[derive(Clone, Copy)]
pub struct Size {
    senders: usize,
    patterns: usize,
}

pub const USUAL: Size = Size { senders: 100_000, patterns: 1000 };
const TENFOLD: Size = Size { senders: 1_000_000, patterns: 10_000 };

impl Size {
    /// A site with this many accepted senders and recipient patterns, and its daemon with all in memory.
    pub fn site(self, settings: &str) -> (Site, Daemon) {
        self.site_of(BINARY, settings)
    }

    pub fn site_of(self, binary: &str, settings: &str) -> (Site, Daemon) {
        let site = Site::of_binary(binary, &DURABLE, settings);
        site.sql(&format!(
            r"INSERT INTO senders (sender, action, source, type)
              SELECT 'user' || n || '@d' || n % 1000 || '.example.net', 'accept', 'postconfirm', 'E' FROM generate_series(0, {} - 1) n;
              INSERT INTO challenges SELECT 'list' || n || '(-[a-z]+)?@(lists\.)?example\.test', 'challenge', 'bench', 'P'
              FROM generate_series(0, {} - 1) n",
            self.senders, self.patterns
        ));
        DURABLE.connect(&site.database, "admin").batch_execute("VACUUM ANALYZE").unwrap();
        DURABLE.connect(&site.database, "admin").batch_execute("CHECKPOINT").unwrap();
        let daemon = site.start();
        daemon.wait_for_log(if settings.contains("cache") { "than cache.senders" } else { "senders are in memory" });
        (site, daemon)
    }

    /// Senders and lists are spread evenly over all that there are.
    pub fn known(self, number: usize) -> Mail {
        let sender = number.wrapping_mul(7919) % self.senders;
        self.post(&format!("user{sender}@d{}.example.net", sender % 1000), number)
    }

    pub fn stranger(self, number: usize) -> Mail {
        self.post(&format!("new{number}@d{}.example.org", number % 1000), number)
    }

    /// 15 header fields and a body of 4 KiB.
    fn post(self, sender: &str, number: usize) -> Mail {
        let mut mail = Mail::new(sender, &format!("list{}@example.test", number.wrapping_mul(31) % self.patterns));
        let field =
            |n| (format!("X-Field-{n}"), b" from mail.example.net by mx.example.test with ESMTPS id 4Xyz".to_vec());
        mail.headers.extend((mail.headers.len()..15).map(field));
        mail.body([&[b'x'; 62][..], b"\r\n"].concat().repeat(64))
    }
}

/// One milter connection for each message.
pub fn milter_rate(endpoint: &str, expected: Verdict, mail: impl Fn(usize) -> Mail + Sync) -> f64 {
    rate(|| |number| assert_eq!(milter::send(endpoint, &mail(number)).unwrap().verdict, expected))
}

fn start_floor(threads: usize) -> (Server, String) {
    let port = free_port();
    let server = Server::start(
        Command::new(std::env::current_exe().unwrap()).args(["--floor", &port.to_string(), &threads.to_string()]),
        port,
    );
    (server, format!("inet:127.0.0.1:{port}"))
}

pub fn known_rate(endpoint: &str, size: Size) -> f64 {
    milter_rate(endpoint, Verdict::Accept, |number| size.known(number))
}

pub fn known_senders(report: &mut Report) {
    let ((site, daemon), (_floor, floor)) = (USUAL.site(""), start_floor(2 * CONNECTIONS));
    let rates = side_by_side(|| known_rate(&daemon.endpoint, USUAL), || known_rate(&floor, USUAL));
    report.ratio("known senders, auth off", rates, "floor", 0.95);
    drop(daemon);
    site.configure(&as_shipped());
    let daemon = site.start();
    daemon.wait_for_log("senders are in memory");
    known_rate(&daemon.endpoint, USUAL);
    let rates = side_by_side(|| known_rate(&daemon.endpoint, USUAL), || known_rate(&floor, USUAL));
    assert!(
        daemon
            .log()
            .lines()
            .filter(|line| line.contains(" verdict="))
            .all(|line| line.contains("reason=sender_accepted") && line.contains("spf=pass"))
    );
    report.ratio("known senders, as shipped", rates, "floor", 0.75);
    report.at_most("peak memory with known senders", daemon.memory("VmHWM"), "MiB", 24.0);
    let _idle: Vec<_> = (0..900).map(|_| milter::Connection::open(&daemon.endpoint, 6).unwrap()).collect();
    report.note("memory with 900 idle connections more", format!("{:.1} MiB", daemon.memory("VmRSS")));
}

pub fn holding(report: &mut Report) {
    let (site, daemon) = USUAL.site(&as_shipped());
    site.relay.go_down();
    site.sql("CREATE TABLE baseline (id bigserial PRIMARY KEY, message text)");
    let script = site.scratch.write("insert.sql", "INSERT INTO baseline (message) VALUES (repeat('x', 5000));");
    let pgbench = || {
        let options = format!(
            "-n -M prepared -c {CONNECTIONS} -j 2 -T {} -h 127.0.0.1 -U postconfirm -p {}",
            ROUND.as_secs(),
            DURABLE.port
        );
        let output = output_of(Command::new(program_path("pgbench")).args(options.split(' ')).args([
            "-f",
            &script,
            &site.database,
        ]));
        output.split("tps = ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap()
    };
    // Text that compresses to nothing would not be a 5 KB write.
    site.sql("ALTER TABLE baseline ALTER message SET STORAGE EXTERNAL, SET (toast_tuple_target = 8160)");
    let stranger = |number| USUAL.stranger(number);
    let rates = side_by_side(|| milter_rate(&daemon.endpoint, Verdict::Discard, stranger), pgbench);
    assert_eq!(site.count("stash"), daemon.log().matches("challenge=queued").count());
    report.ratio("holding, as shipped", rates, "pgbench", 0.3);
    report.at_most("peak memory when holding", daemon.memory("VmHWM"), "MiB", 24.0);
}

pub fn through_postfix(report: &mut Report) {
    let ((_site, daemon), (_floor, floor)) = (USUAL.site(&as_shipped()), start_floor(100));
    // With no delivery to pay for, the milter's share of the work is as large as it can be.
    // The package leaves mail from loopback unchecked, so each client poses as another.
    let settings = ["relay_transport = discard", "smtpd_client_connection_count_limit = 0"];
    let [ours, theirs] = [&daemon.endpoint, &floor].map(|milter| Postfix::start(milter, 1, &settings));
    let send = |postfix: &Postfix| {
        let sent = rate(|| |number| assert!(postfix.send(&USUAL.known(number)).starts_with("250")));
        wait_until("an empty queue", || {
            let log = postfix.log();
            log.matches(": removed").count() == log.matches(": client=").count()
        });
        sent
    };
    report.ratio("through Postfix", side_by_side(|| send(&ours), || send(&theirs)), "floor", 0.9);
}

pub fn at_ten_times(report: &mut Report) {
    let ((_usual_site, usual), (site, large)) = (USUAL.site(""), TENFOLD.site(""));
    let rates = side_by_side(|| known_rate(&large.endpoint, TENFOLD), || known_rate(&usual.endpoint, USUAL));
    report.ratio("ten times the senders and patterns", rates, "usual size", 0.8);
    report.note("peak memory at ten times", format!("{:.1} MiB", large.memory("VmHWM")));
    drop(large);
    site.configure("cache: { senders: 10000 }");
    let small = site.start();
    small.wait_for_log("than cache.senders");
    let rate = (0..3).map(|_| known_rate(&small.endpoint, TENFOLD)).sum::<f64>() / 3.0;
    report.note("the same with cache.senders 10000", format!("{rate:.0}/s in {:.1} MiB", small.memory("VmHWM")));
}

pub fn releasing(report: &mut Report) {
    const MESSAGES: usize = 10_000;
    let site = Site::on(&DURABLE, "limits: { held_per_sender: 0 }");
    site.sql(
        "INSERT INTO challenges VALUES ('.*', 'challenge', 'bench', 'P'), ('al@example.net', 'ignore', 'bench', 'E')",
    );
    let mut daemon = site.start();
    (0..MESSAGES).for_each(|number| assert_eq!(daemon.send(&USUAL.post("al@example.net", number)), Verdict::Discard));
    let reply = site.drain()[0].reply();
    daemon.stop();

    let (daemon, connections, start) = (site.start(), site.relay.connections(), Instant::now());
    daemon.send(&reply);
    let memory_at = |count| {
        (site.relay.count()..=count)
            .step_by(100)
            .chain([count])
            .for_each(|step| wait_until("releases", || site.relay.count() >= step));
        daemon.memory("VmHWM")
    };
    let growth = -memory_at(MESSAGES / 10) + memory_at(MESSAGES);
    report.note("releasing 10,000 messages", format!("{:.0}/s", MESSAGES as f64 / start.elapsed().as_secs_f64()));
    report.at_most("SMTP connections for them", (site.relay.connections() - connections) as f64, "", 2.0);
    report.at_most("memory growth after the first 1,000", growth, "MiB", 1.0);
}

/// Releases from many senders through a relay that takes its time, and a challenge beside a release that is stalled.
pub fn slow_relay(report: &mut Report) {
    const SENDERS: usize = 200;
    const PER_MESSAGE: Duration = Duration::from_millis(50);
    let site = Site::on(&DURABLE, "limits: { challenges_per_domain_per_hour: 0 }");
    let daemon = site.start();
    (0..3 * SENDERS)
        .for_each(|number| _ = daemon.send(&Mail::new(&format!("u{}@example.net", number % SENDERS), LIST)));
    site.drain();
    site.relay.script(|stage, _| (stage == Stage::Dot).then_some(Fault::Delay(PER_MESSAGE)));
    site.ok(&["stash", "release", "--all"]);
    wait_until("the first release", || site.relay.count() > 0);
    let start = Instant::now();
    assert_eq!(site.drain().len(), 3 * SENDERS);
    let rates = (3.0 * SENDERS as f64 / start.elapsed().as_secs_f64(), 4.0 / PER_MESSAGE.as_secs_f64());
    report.ratio("releases through a slow relay", rates, "4 connections allow", 0.85);

    site.relay
        .script(|stage, mail| (stage == Stage::Dot && !mail.is_challenge()).then_some(Fault::Delay(60 * PER_MESSAGE)));
    daemon.send(&Mail::new("stalled@example.net", LIST).header("Precedence", "bulk"));
    site.ok(&["stash", "release", "--all"]);
    site.relay.take();
    let start = Instant::now();
    daemon.send(&Mail::new("new@example.net", LIST));
    assert!(site.relay.take().is_challenge());
    report.at_most("a challenge beside a stalled release", start.elapsed().as_secs_f64() * 1000.0, "ms", 1000.0);
}

pub fn large_message(report: &mut Report) {
    let site = Site::on(&DURABLE, "");
    let daemon = site.start();
    daemon.send(&Mail::new("small@example.net", LIST));
    site.drain();
    let (before, body) = (daemon.memory("VmRSS"), [&[b'x'; 62][..], b"\r\n"].concat().repeat(50 << 14));
    assert_eq!(daemon.send(&Mail::new("al@example.net", LIST).body(&body)), Verdict::Discard);
    daemon.send(&site.drain()[0].reply());
    assert!(site.drain()[0].content.ends_with(&body));
    report.at_most("peak memory to hold and release 50 MiB", daemon.memory("VmHWM"), "MiB", 150.0);
    report.at_most("memory kept afterwards", daemon.memory("VmRSS") - before, "MiB", 5.0);
}

pub fn importing(report: &mut Report) {
    let site = Site::on(&DURABLE, "allowlists: 'allow'");
    site.scratch.write(
        "allow",
        (0..1_000_000).map(|n| format!("user{}@example.net\n", n * 7919usize % 1_000_000)).collect::<String>(),
    );
    let daemon = site.start();
    for run in ["importing a million addresses", "importing them again"] {
        let (start, mut number, mut slowest) = (Instant::now(), 0, 0.0);
        let memory = peak_of_command(&site, &["update-static-lists", "--skip-challenges"], || {
            let sent = Instant::now();
            assert_eq!(daemon.send(&Mail::new(&format!("new{number}@example.org"), LIST)), Verdict::Discard);
            (number, slowest) = (number + 1, sent.elapsed().as_secs_f64().max(slowest));
        });
        assert_eq!(site.count("senders_static"), 1_000_000);
        report.note(
            run,
            format!("{:.1} s in {memory:.1} MiB; slowest hold meanwhile {slowest:.2} s", start.elapsed().as_secs_f64()),
        );
    }
}
