//! Connections that cannot hang their caller.
//!
//! The driver has no time-outs, so each connection lives on a thread of its own. A caller that has
//! waited long enough walks away, and the thread ends when the server or the kernel lets go.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use postgres::config::TargetSessionAttrs;
use r2d2::ManageConnection;
use r2d2_postgres::PostgresConnectionManager;

use super::tls::Tls;
use crate::base::error::{Error, Kind, Result};
use crate::base::sync::{self, Mutex};
use crate::base::sys::{self, Account};
use crate::config::{Database, SslMode};

const CONNECT_TIME: Duration = Duration::from_secs(3);

type Job = Box<dyn FnOnce(&mut postgres::Client) + Send>;

/// What the connections of one pool have learnt about the server.
#[derive(Default)]
pub struct Health {
    /// How many connections have broken. After one does, the others are suspect too.
    breaks: AtomicUsize,
    last_refusal: Mutex<Option<(Instant, Error)>>,
}

impl Health {
    pub fn refusal_since(&self, start: Instant) -> Option<Error> {
        self.last_refusal.lock().clone().filter(|(when, _)| *when >= start).map(|(_, error)| error)
    }
}

pub struct Connection {
    /// None once broken.
    jobs: Option<Sender<Job>>,
    health: Arc<Health>,
    breaks_when_made: usize,
    last_used: Instant,
    pub in_transaction: bool,
}

impl Connection {
    pub fn call<T: Send + 'static>(
        &mut self,
        patience: Option<Duration>,
        work: impl FnOnce(&mut postgres::Client) -> Result<T, postgres::Error> + Send + 'static,
    ) -> Result<T> {
        let lost = || Kind::Unavailable.error("database: the connection is lost");
        let (reply, answer) = mpsc::sync_channel(1);
        let _ = self.jobs.as_ref().ok_or_else(lost)?.send(Box::new(move |client| drop(reply.send(work(client)))));
        let result = match answer.recv_timeout(patience.unwrap_or(Duration::MAX)) {
            Ok(result) => result.map_err(Error::from),
            Err(RecvTimeoutError::Timeout) => Err(Kind::Unavailable.error("database: no answer in time")),
            Err(RecvTimeoutError::Disconnected) => Err(lost()),
        };
        self.last_used = Instant::now();
        if result.as_ref().is_err_and(|error| error.kind == Kind::Unavailable) {
            self.jobs = None;
            self.health.breaks.fetch_add(1, Relaxed);
        }
        result
    }
}

struct Host {
    name: String,
    manager: PostgresConnectionManager<Tls>,
    /// Without TLS, for a server that offers it and then lets nobody in by it.
    fallback: Option<PostgresConnectionManager<Tls>>,
    /// The system user named as the role is, when we are root and the server is on a Unix socket.
    peer: Option<Account>,
}

impl Host {
    /// Peer authentication lets in only that user, and root should not need sudo(8) for every command.
    fn connect(&self) -> Result<postgres::Client, postgres::Error> {
        let as_peer = self.peer.and_then(|peer| sys::as_account(peer, || self.manager.connect().ok())?);
        as_peer.map_or_else(|| self.manager.connect(), Ok).or_else(|error| {
            let is_about_tls =
                error.code().map_or_else(|| error.to_string().contains("TLS"), |it| it.code().starts_with("28"));
            let fallback = self.fallback.as_ref().filter(|_| is_about_tls);
            fallback.and_then(|plain| plain.connect().ok()).ok_or(error)
        })
    }
}

/// Makes connections to whichever of the servers takes writes.
pub struct Hosts {
    /// Each connection's thread holds a reference, so the count of those is the count of threads.
    hosts: Vec<Arc<Host>>,
    last_good: AtomicUsize,
    most_threads_per_host: usize,
    health: Arc<Health>,
}

impl Hosts {
    pub fn new(settings: &Database, pool_size: u32, health: Arc<Health>) -> Result<Hosts> {
        let tls = Tls::new(settings)?;
        let host = |(name, port): &(String, u16)| {
            let mut config = postgres::Config::new();
            config.host(name).port(*port).dbname(&settings.name).user(&settings.user).application_name("postconfirm");
            config.connect_timeout(CONNECT_TIME).tcp_user_timeout(Duration::from_secs(20));
            config.keepalives_idle(Duration::from_secs(10)).keepalives_interval(Duration::from_secs(5));
            config.notice_callback(drop).ssl_mode(match settings.ssl_mode {
                _ if name.starts_with('/') => postgres::config::SslMode::Disable,
                SslMode::Disable => postgres::config::SslMode::Disable,
                SslMode::Allow | SslMode::Prefer => postgres::config::SslMode::Prefer,
                _ => postgres::config::SslMode::Require,
            });
            if let Some(password) = &settings.password {
                config.password(password);
            }
            if settings.hosts.len() > 1 {
                config.target_session_attrs(TargetSessionAttrs::ReadWrite);
            }
            let without_tls = || config.clone().ssl_mode(postgres::config::SslMode::Disable).clone();
            let may_do_without = config.get_ssl_mode() == postgres::config::SslMode::Prefer;
            Arc::new(Host {
                fallback: may_do_without.then(|| PostgresConnectionManager::new(without_tls(), tls.clone())),
                name: format!("{name}:{port}"),
                manager: PostgresConnectionManager::new(config, tls.clone()),
                peer: (name.starts_with('/') && sys::is_root()).then(|| sys::account(&settings.user)).flatten(),
            })
        };
        let hosts = settings.hosts.iter().map(host).collect();
        Ok(Hosts { hosts, last_good: AtomicUsize::new(0), most_threads_per_host: 2 * pool_size as usize + 2, health })
    }

    fn start_thread(&self, host: &Arc<Host>) -> Result<Sender<Job>> {
        if Arc::strong_count(host) > self.most_threads_per_host {
            return Err(Kind::Unavailable.error("earlier connections still hang"));
        }
        let (jobs, queue) = mpsc::channel::<Job>();
        let (report, outcome) = mpsc::channel();
        let host = host.clone();
        sync::spawn("database", move || match host.connect() {
            Ok(mut client) => {
                let _ = report.send(Ok(()));
                queue.iter().for_each(|job| job(&mut client));
            }
            Err(error) => drop(report.send(Err(Error::from(error)))),
        })?;
        outcome.recv_timeout(CONNECT_TIME).map_err(|_| Kind::Unavailable.error("no answer in time"))?.map(|()| jobs)
    }
}

impl ManageConnection for Hosts {
    type Connection = Connection;
    type Error = Error;

    fn connect(&self) -> Result<Connection> {
        let mut refusals = Vec::new();
        for (index, host) in
            self.hosts.iter().enumerate().cycle().skip(self.last_good.load(Relaxed)).take(self.hosts.len())
        {
            match self.start_thread(host) {
                Ok(jobs) => {
                    self.last_good.store(index, Relaxed);
                    return Ok(Connection {
                        jobs: Some(jobs),
                        health: self.health.clone(),
                        breaks_when_made: self.health.breaks.load(Relaxed),
                        last_used: Instant::now(),
                        in_transaction: false,
                    });
                }
                Err(error) => {
                    refusals.push(format!("{}: {}", host.name, error.to_string().trim_start_matches("database: ")))
                }
            }
        }
        let error = Kind::Unavailable.error(format_args!("database at {}", refusals.join("; at ")));
        *self.health.last_refusal.lock() = Some((Instant::now(), error.clone()));
        Err(error)
    }

    /// A connection in steady use is not tested: that would double the round trips.
    fn is_valid(&self, connection: &mut Connection) -> Result<()> {
        if connection.breaks_when_made != self.health.breaks.load(Relaxed) {
            return Err(Kind::Unavailable.error("another connection broke"));
        }
        if connection.last_used.elapsed() < Duration::from_millis(100) {
            return Ok(());
        }
        connection.call(Some(Duration::from_secs(1)), |client| client.check_connection())
    }

    fn has_broken(&self, connection: &mut Connection) -> bool {
        connection.jobs.is_none() || connection.in_transaction
    }
}
