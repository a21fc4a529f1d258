//! An installation of the built binary: a configuration, a key, a database and a relay.

use std::fs::{self, File};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use postgres::SimpleQueryMessage;

use super::milter::{self, Answer};
use super::postgres::{Postgres, SHARED};
use super::relay::{Delivery, Relay};
use super::{Mail, Scratch, Verdict, free_port, signal, wait_for, wait_until};

pub const BINARY: &str = env!("CARGO_BIN_EXE_postconfirm");
/// Protected from the start.
pub const LIST: &str = "list@example.test";
pub const KEY: &str = "a secret\n";

pub struct Site {
    pub scratch: Scratch,
    pub relay: Relay,
    pub database: String,
    pub database_port: u16,
    pub milter_port: u16,
    pub binary: String,
    client: Mutex<Option<postgres::Client>>,
}

pub struct Run {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Run {
    pub fn of(command: &mut Command) -> Run {
        let output = command.output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Run {
            code: output.status.code().expect("no signal"),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    #[track_caller]
    pub fn assert_fails(&self, code: i32, complaint: &str) {
        assert!(self.code == code && self.stderr.contains(complaint), "exit {}: {}", self.code, self.stderr);
    }
}

impl Site {
    /// Migrated, with `LIST` protected. `settings` is CFG, and is merged over the site's own.
    pub fn new(settings: &str) -> Site {
        Site::on(&SHARED, settings)
    }

    pub fn on(server: &Postgres, settings: &str) -> Site {
        Site::of_binary(BINARY, server, settings)
    }

    /// The same for another version of the program.
    pub fn of_binary(binary: &str, server: &Postgres, settings: &str) -> Site {
        let site = Site { binary: binary.into(), ..Site::empty(server, settings) };
        site.ok(&["migrate"]);
        site.sql(&format!("INSERT INTO challenges VALUES ('{LIST}', 'challenge', 'test', 'E')"));
        site
    }

    /// With a database that has no tables.
    pub fn empty(server: &Postgres, settings: &str) -> Site {
        let site = Site {
            scratch: Scratch::default(),
            relay: Relay::start(),
            database: server.new_database(),
            database_port: server.port,
            milter_port: free_port(),
            binary: BINARY.into(),
            client: Mutex::default(),
        };
        let key = site.scratch.write("key", KEY);
        fs::set_permissions(key, std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
        site.configure(settings);
        site
    }

    /// Another site with a copy of this one's database. No daemon may be running.
    pub fn copy(&self, server: &Postgres, settings: &str) -> Site {
        self.client.lock().unwrap().take();
        let site = Site { binary: self.binary.clone(), ..Site::empty(server, settings) };
        let mut admin = server.connect("postgres", "admin");
        admin.batch_execute(&format!("DROP DATABASE {}", site.database)).unwrap();
        admin
            .batch_execute(&format!("CREATE DATABASE {} OWNER postconfirm TEMPLATE {}", site.database, self.database))
            .unwrap();
        site
    }

    pub fn configure(&self, settings: &str) {
        let own = format!(
            "db: {{ host: '127.0.0.1', port: {}, name: '{}' }}, key_file: 'key', log: {{ target: 'stderr' }}
             smtp_host: '127.0.0.1', smtp_port: {}, smtp_helo_host: 'confirm.example.test', milter_port: {}",
            self.database_port, self.database, self.relay.port, self.milter_port
        );
        self.scratch.write("postconfirm.cfg", format!("{{ {own} }} + {{\n{settings}\n}}\n"));
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.binary);
        command.args(arguments).args(["-c", &self.scratch.path("postconfirm.cfg")]).stdin(Stdio::null());
        // Or `check` would speak of this machine's own Postfix.
        command.env("MAIL_CONFIG", self.scratch.path("postfix"));
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Run {
        Run::of(&mut self.command(arguments))
    }

    /// Runs a command that must succeed without a complaint, and returns its output.
    #[track_caller]
    pub fn ok(&self, arguments: &[&str]) -> String {
        let run = self.run(arguments);
        assert!(
            run.code == 0 && run.stderr.is_empty(),
            "{arguments:?}: exit {}: {}{}",
            run.code,
            run.stderr,
            run.stdout
        );
        run.stdout
    }

    /// `check` must have nothing to say, unless it is that the site has no signing key.
    #[track_caller]
    pub fn passes_check(&self) {
        let run = self.run(&["check"]);
        let is_quiet = run.stdout.is_empty() && run.stderr.lines().all(|line| line.contains("are unsigned"));
        assert!(run.code == 0 && is_quiet, "exit {}: {}{}", run.code, run.stderr, run.stdout);
    }

    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> serde_json::Value {
        serde_json::from_str(&self.ok(&[arguments, &["--json"]].concat())).unwrap()
    }

    pub fn connect(&self) -> postgres::Client {
        let mut config = postgres::Config::new();
        config.host("127.0.0.1").port(self.database_port).dbname(&self.database).user("postconfirm");
        config.connect(postgres::NoTls).unwrap()
    }

    /// Runs SQL as another program would. Rows come back as lines, with `|` between columns.
    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        let mut slot = self.client.lock().unwrap();
        let alive = slot.take().and_then(|mut client| client.check_connection().is_ok().then_some(client));
        let messages = slot.insert(alive.unwrap_or_else(|| self.connect())).simple_query(sql).unwrap();
        let line = |message: &SimpleQueryMessage| match message {
            SimpleQueryMessage::Row(row) => {
                Some((0..row.len()).map(|at| row.get(at).unwrap_or("")).collect::<Vec<_>>().join("|"))
            }
            _ => None,
        };
        messages.iter().filter_map(line).collect::<Vec<_>>().join("\n")
    }

    /// The rows of a table, which may be followed by a WHERE clause.
    #[track_caller]
    pub fn count(&self, table: &str) -> usize {
        self.sql(&format!("SELECT count(*) FROM {table}")).parse().unwrap()
    }

    pub fn set_sender(&self, sender: &str, action: &str) {
        self.sql(&format!(
            "INSERT INTO senders (sender, action, source, type) VALUES ('{sender}', '{action}', 'test', 'E')
             ON CONFLICT (sender) DO UPDATE SET action = excluded.action"
        ));
    }

    pub fn state_of(&self, sender: &str) -> String {
        self.sql(&format!("SELECT action FROM senders WHERE sender = '{sender}'"))
    }

    /// Waits until nothing is left to send, and returns what the relay has had.
    #[track_caller]
    pub fn drain(&self) -> Vec<Delivery> {
        wait_until("an empty outbox", || self.count("outbox WHERE next_attempt IS NOT NULL") == 0);
        self.relay.take_all()
    }

    pub fn start(&self) -> Daemon {
        Daemon::start(self.command(&[]), &self.scratch)
    }

    /// A second daemon on the same database, with a milter port of its own.
    pub fn start_another(&self) -> Daemon {
        Daemon::start(self.command(&["-p", &free_port().to_string()]), &self.scratch)
    }
}

pub struct Daemon {
    child: Child,
    log: String,
    /// The milter's.
    pub endpoint: String,
}

impl Daemon {
    /// Starts a daemon that logs to standard error, and waits until it is ready.
    pub fn start(command: Command, scratch: &Scratch) -> Daemon {
        let mut daemon = Daemon::spawn(command, scratch);
        wait_until("the daemon", || daemon.log().contains("ready: ") || daemon.child.try_wait().unwrap().is_some());
        assert!(daemon.log().contains("ready: "), "the daemon did not start");
        daemon.endpoint = daemon.endpoints("milter").into_iter().next().unwrap_or_default();
        daemon
    }

    pub fn spawn(mut command: Command, scratch: &Scratch) -> Daemon {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let log = scratch.path(&format!("daemon{}.log", COUNT.fetch_add(1, Relaxed)));
        Daemon { child: command.stderr(File::create(&log).unwrap()).spawn().unwrap(), log, endpoint: String::new() }
    }

    /// Where a service says that it listens, which tells the port when it was configured as 0.
    pub fn endpoints(&self, service: &str) -> Vec<String> {
        let marker = format!("{service}: listening on ");
        self.log().lines().filter_map(|line| Some(line.split_once(&marker)?.1.to_owned())).collect()
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// Returns the last line that holds the text.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) -> String {
        wait_for(&format!("'{text}' in the log"), || {
            self.log().lines().rfind(|line| line.contains(text)).map(String::from)
        })
    }

    /// The reason of the last milter verdict.
    pub fn last_reason(&self) -> String {
        let line = self.wait_for_log(" verdict=");
        line.split(" reason=").nth(1).unwrap().split(' ').next().unwrap().into()
    }

    pub fn answer(&self, mail: &Mail) -> Answer {
        milter::send(&self.endpoint, mail).unwrap()
    }

    pub fn send(&self, mail: &Mail) -> Verdict {
        self.answer(mail).verdict
    }

    #[track_caller]
    pub fn expect(&self, mail: &Mail, verdict: Verdict, reason: &str) -> Answer {
        let answer = self.answer(mail);
        assert_eq!((answer.verdict, self.last_reason().as_str()), (verdict, reason));
        answer
    }

    /// Sends the mail again and again, until a change in the database has had its effect.
    #[track_caller]
    pub fn eventually(&self, mail: &Mail, verdict: Verdict) {
        wait_until(&format!("the verdict {verdict:?}"), || self.send(mail) == verdict);
    }

    /// Returns the line that says how it went.
    pub fn reload(&self) -> String {
        let outcomes = || {
            self.log()
                .lines()
                .filter(|line| line.contains("reloaded the") || line.contains("keeping the old"))
                .map(String::from)
                .collect::<Vec<_>>()
        };
        let before = outcomes().len();
        signal("HUP", self.pid());
        wait_for("the reload", || outcomes().get(before).cloned())
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the daemon to exit", || self.child.try_wait().unwrap())
    }

    pub fn stop(&mut self) -> ExitStatus {
        signal("TERM", self.pid());
        self.wait()
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// A line of /proc/PID/status, such as `VmRSS` or `VmHWM`, in MiB.
    pub fn memory(&self, name: &str) -> f64 {
        self.memory_if_running(name).expect("the daemon is running")
    }

    pub fn memory_if_running(&self, name: &str) -> Option<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).ok()?;
        let line = status.lines().find(|line| line.starts_with(name))?;
        Some(line.split_whitespace().nth(1)?.parse::<f64>().ok()? / 1024.0)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("--- the daemon's log\n{}", &log[log.floor_char_boundary(log.len().saturating_sub(6000))..]);
        } else {
            assert!(!log.contains("bug, please report"), "the daemon panicked:\n{log}");
        }
    }
}
