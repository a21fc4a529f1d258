//! Two daemons, a PostgreSQL primary with its synchronous standby, and what is done to them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use postgres::config::TargetSessionAttrs;

use crate::rig::postgres::Postgres;
use crate::rig::relay::{Delivery, Fault, Stage};
use crate::rig::{Daemon, Rng, Site, free_port, wait_until};

const CONNECTIONS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Harm {
    KillDaemon,
    CrashDatabase,
    FailOver,
    FailWrites,
    Relay,
    SlowFinalDot,
    RefuseChallenge,
}

impl Harm {
    /// Shuffled, with every kind among any eleven or more.
    pub fn deal(rng: &mut Rng, count: usize) -> Vec<Harm> {
        use Harm::*;
        let hand = [
            FailOver,
            CrashDatabase,
            FailWrites,
            KillDaemon,
            Relay,
            SlowFinalDot,
            RefuseChallenge,
            Relay,
            KillDaemon,
            Relay,
            FailWrites,
        ];
        let more = [Relay, KillDaemon, CrashDatabase, Relay, KillDaemon, Relay];
        let mut dealt: Vec<_> = hand.into_iter().chain(more).cycle().take(count).collect();
        (1..count).for_each(|place| dealt.swap(place, rng.below(place + 1)));
        dealt
    }
}

pub struct Victims {
    daemons: [(Daemon, u16); 2],
    primary: Postgres,
    standby: Postgres,
    /// Every pairing of a stage with a way to fail, taken in turn.
    relay_faults: Vec<(Stage, Fault)>,
    relay_turn: usize,
    replies_lost: usize,
    pub suffered: BTreeMap<Harm, usize>,
}

pub fn connect_to_primary(site: &Site, ports: [u16; 2]) -> Result<postgres::Client, postgres::Error> {
    let mut config = postgres::Config::new();
    for port in ports {
        config.host("127.0.0.1").port(port);
    }
    config.dbname(&site.database).user("postconfirm").target_session_attrs(TargetSessionAttrs::ReadWrite);
    config.connect(postgres::NoTls)
}

fn start_daemon(site: &Site, port: u16) -> (Daemon, u16) {
    (Daemon::start(site.command(&["-p", &port.to_string()]), &site.scratch), port)
}

/// Has the relay fail once, and returns when it has.
fn once(site: &Site, is_the_moment: fn(Stage, &Delivery) -> bool, fault: Fault) {
    let met = Arc::new(AtomicBool::new(false));
    let seen = met.clone();
    site.relay.script(move |stage, mail| (is_the_moment(stage, mail) && !seen.swap(true, Relaxed)).then_some(fault));
    wait_until("a daemon to meet the relay's fault", || met.load(Relaxed));
}

impl Victims {
    pub fn start() -> (Site, Victims) {
        let primary = Postgres::start("wal_keep_size = 1GB\nwal_retrieve_retry_interval = 100ms");
        let site = Site::on(&primary, "");
        site.sql("CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE disk_full; END $$");
        let mut admin = primary.connect("postgres", "admin");
        admin.batch_execute("ALTER SYSTEM SET synchronous_standby_names = '*'").unwrap();
        admin.batch_execute("SELECT pg_reload_conf()").unwrap();
        let standby = primary.standby(free_port());
        site.configure(&format!(
            "db: {{ host: ['127.0.0.1', '127.0.0.1'], port: [{}, {}] }}, smtp_timeout: 1, smtp_connections: {CONNECTIONS}
             limits: {{ challenges_per_hour: 0, challenges_per_domain_per_hour: 0 }}, review: {{ keep: '1d' }}",
            primary.port, standby.port
        ));
        let ways =
            [Fault::Drop, Fault::Reply("451 later"), Fault::Reply("554 never"), Fault::Hang(Duration::from_secs(2))];
        let stages = [Stage::Dot, Stage::Data, Stage::Rcpt, Stage::Mail, Stage::Ehlo, Stage::Connect];
        let pairs = stages.into_iter().flat_map(|stage| ways.map(|way| (stage, way)));
        let victims = Victims {
            daemons: [(); 2].map(|()| start_daemon(&site, free_port())),
            primary,
            standby,
            relay_faults: [(Stage::Dot, Fault::KeepAndDrop)].into_iter().chain(pairs).collect(),
            relay_turn: 0,
            replies_lost: 0,
            suffered: BTreeMap::new(),
        };
        (site, victims)
    }

    pub fn endpoints(&self) -> [String; 2] {
        self.daemons.each_ref().map(|(daemon, _)| daemon.endpoint.clone())
    }

    pub fn database_ports(&self) -> [u16; 2] {
        [self.primary.port, self.standby.port]
    }

    pub fn connect(&self, site: &Site) -> postgres::Client {
        self.primary.connect(&site.database, "postconfirm")
    }

    /// The manual's bound: one message for each connection that is cut off between the relay's answer and the commit.
    pub fn repeats_allowed(&self) -> usize {
        let daemons_hit = |harm: &Harm| match harm {
            Harm::KillDaemon => 1,
            Harm::CrashDatabase | Harm::FailOver | Harm::FailWrites => self.daemons.len(),
            Harm::Relay | Harm::SlowFinalDot | Harm::RefuseChallenge => 0,
        };
        self.replies_lost
            + self.suffered.iter().map(|(harm, count)| daemons_hit(harm) * CONNECTIONS * count).sum::<usize>()
    }

    pub fn suffer(&mut self, harm: Harm, site: &Site, rng: &mut Rng) {
        *self.suffered.entry(harm).or_default() += 1;
        match harm {
            Harm::KillDaemon => {
                let victim = &mut self.daemons[rng.below(2)];
                victim.0.kill();
                *victim = start_daemon(site, victim.1);
            }
            Harm::CrashDatabase => {
                self.primary.crash();
                self.primary.up();
            }
            Harm::FailOver => {
                self.primary.crash();
                self.standby.promote();
                let replacement = self.standby.standby(self.primary.port);
                self.primary = std::mem::replace(&mut self.standby, replacement);
            }
            Harm::FailWrites => self.fail_writes(site, rng),
            Harm::Relay => self.upset_relay(site),
            Harm::SlowFinalDot => {
                let is_release = |stage, mail: &Delivery| stage == Stage::Dot && !mail.from.is_empty();
                once(site, is_release, Fault::Delay(Duration::from_millis(1500)));
            }
            Harm::RefuseChallenge => {
                once(site, |stage, mail| stage == Stage::Rcpt && mail.from.is_empty(), Fault::Reply("550 no"))
            }
        }
        let mut admin = self.primary.connect("postgres", "admin");
        let in_step = "SELECT FROM pg_stat_replication WHERE state = 'streaming' AND sync_state = 'sync'";
        wait_until("the standby", || admin.execute(in_step, &[]).unwrap() == 1);
    }

    /// For over a second, so that a courier that sent the same message at each try would show.
    fn fail_writes(&self, site: &Site, rng: &mut Rng) {
        let (mut db, table) = (self.connect(site), rng.pick(&["stash", "outbox", "senders", "challenge_refs"]));
        let mut run = |sql: String| wait_until("a lock on the table", || db.batch_execute(&sql).is_ok());
        run(format!("CREATE TRIGGER fail BEFORE INSERT OR UPDATE OR DELETE ON {table} EXECUTE FUNCTION fail()"));
        std::thread::sleep(Duration::from_millis(1600));
        run(format!("DROP TRIGGER fail ON {table}"));
    }

    /// Returns only when a daemon has met the fault.
    fn upset_relay(&mut self, site: &Site) {
        let (failing, fault) = self.relay_faults[self.relay_turn % self.relay_faults.len()];
        self.relay_turn += 1;
        self.replies_lost += usize::from(matches!(fault, Fault::KeepAndDrop));
        let met = Arc::new(AtomicBool::new(false));
        let seen = met.clone();
        site.relay.script(move |stage, _| match stage {
            _ if stage == failing => (!seen.swap(true, Relaxed)).then_some(fault),
            // The opening stages come only on a new connection.
            Stage::Mail if matches!(failing, Stage::Connect | Stage::Ehlo) && !seen.load(Relaxed) => Some(Fault::Drop),
            _ => None,
        });
        wait_until("a daemon to meet the relay's fault", || met.load(Relaxed));
    }
}
