//! Private PostgreSQL servers.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::{Scratch, Server, Tethered, free_port, output_of, user_id, wait_until};

pub struct Postgres {
    pub port: u16,
    /// The folder of another version than the installed one. It has only the server's programs.
    programs: Option<String>,
    _stopper: Tethered,
    pub scratch: Scratch,
}

/// The server that tests share when they need not harm it.
pub static SHARED: LazyLock<Postgres> = LazyLock::new(|| Postgres::start("fsync = off\nmax_connections = 400"));

pub fn program_path(name: &str) -> String {
    let installed = (13..40).rev().map(|version| format!("/usr/lib/postgresql/{version}/bin"));
    let directory = installed.into_iter().find(|directory| fs::exists(format!("{directory}/initdb")).unwrap_or(false));
    directory.map_or(name.into(), |directory| format!("{directory}/{name}"))
}

/// A command that will not run as root, since neither PostgreSQL nor its pooler does.
pub fn unprivileged(program: &str) -> Command {
    let mut command = Command::new(program);
    if user_id() == 0 {
        command.uid(65534).gid(65534);
    }
    command.current_dir("/");
    command
}

impl Postgres {
    /// `settings` are lines for postgresql.conf.
    pub fn start(settings: &str) -> Postgres {
        Postgres::start_from(std::env::var("POSTGRES_PROGRAMS").ok(), settings)
    }

    /// With None, the version that the installed client programs suit.
    pub fn start_from(programs: Option<String>, settings: &str) -> Postgres {
        let server = Postgres::without_data(programs, free_port());
        let options = ["--auth=trust", "--username=admin", "--encoding=UTF8", "--locale=C.UTF-8", "--no-sync"];
        output_of(server.program("initdb").args(options));
        server.configure(settings);
        server.up();
        server.connect("postgres", "admin").batch_execute("CREATE ROLE postconfirm LOGIN").unwrap();
        server
    }

    /// A streaming copy of this server.
    pub fn standby(&self, port: u16) -> Postgres {
        let standby = Postgres::without_data(self.programs.clone(), port);
        if self.programs.is_some() {
            self.copy_files(&standby);
        } else {
            self.take_base_backup(&standby);
        }
        standby.configure("");
        standby.up();
        standby
    }

    /// What pg_basebackup does, for a version that comes without it.
    fn copy_files(&self, standby: &Postgres) {
        let mut admin = self.connect("postgres", "admin");
        let is_old = admin.batch_execute("SELECT pg_backup_start('copy', true)").is_err();
        if is_old {
            admin.batch_execute("SELECT pg_start_backup('copy', true, false)").unwrap();
        }
        // Files come and go meanwhile, which recovery puts right.
        let _ = Command::new("cp").args(["-a", &self.data(), &standby.data()]).output();
        let stop = if is_old { "pg_stop_backup(false, false)" } else { "pg_backup_stop(false)" };
        let label: String = admin.query_one(&format!("SELECT labelfile FROM {stop}"), &[]).unwrap().get(0);
        let script = r#"cd "$0" && rm -f postmaster.pid pg_wal/*[0-9A-F] && printf %s "$1" >backup_label && touch standby.signal &&
                        echo "primary_conninfo = 'host=127.0.0.1 port=$2 user=admin'" >>postgresql.auto.conf"#;
        output_of(unprivileged("sh").args(["-c", script, &standby.data(), &label, &self.port.to_string()]));
    }

    fn take_base_backup(&self, standby: &Postgres) {
        let source = format!("--dbname=host=127.0.0.1 port={} user=admin", self.port);
        let target = format!("--pgdata={}", standby.data());
        output_of(standby.program("pg_basebackup").args([
            &source,
            &target,
            "--write-recovery-conf",
            "--checkpoint=fast",
            "--no-sync",
        ]));
    }

    fn without_data(programs: Option<String>, port: u16) -> Postgres {
        let scratch = Scratch::default();
        if user_id() == 0 {
            std::os::unix::fs::chown(scratch.path(""), Some(65534), Some(65534)).unwrap();
        }
        let script = r#"trap '' INT; echo ready; cat >/dev/null; "$0" -D "$1/data" stop -m immediate >/dev/null 2>&1; rm -rf "$1""#;
        let stopper =
            Tethered::start(unprivileged("sh").args(["-c", script, &program_path("pg_ctl"), &scratch.path("")]));
        Postgres { port, programs, _stopper: stopper, scratch }
    }

    /// Starts PgBouncer in front of this server, pooling by transaction. Returns it and its port.
    pub fn pooler(&self, scratch: &Scratch) -> (Server, u16) {
        let (port, users) = (free_port(), scratch.write("users", "\"postconfirm\" \"\"\n"));
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
             unix_socket_dir =\nauth_type = trust\nauth_file = {users}\npool_mode = transaction\n\
             server_reset_query_always = 1\n",
            self.port
        );
        (Server::start(unprivileged("/usr/sbin/pgbouncer").args(["-q", &scratch.write("ini", settings)]), port), port)
    }

    pub fn data(&self) -> String {
        self.scratch.path("data")
    }

    pub fn configure(&self, settings: &str) {
        let file = format!("{}/postgresql.conf", self.data());
        let ours = format!(
            "listen_addresses = '127.0.0.1'\nport = {}\nunix_socket_directories = '{}'",
            self.port,
            self.scratch.path("")
        );
        fs::write(&file, format!("{}\n{ours}\n{settings}\n", fs::read_to_string(&file).unwrap())).unwrap();
    }

    fn program(&self, name: &str) -> Command {
        let mut command = unprivileged(
            &self.programs.as_ref().map_or_else(|| program_path(name), |folder| format!("{folder}/{name}")),
        );
        command.env("PGDATA", self.data());
        command
    }

    pub fn up(&self) {
        output_of(self.program("pg_ctl").args([
            "start",
            "--wait",
            "--timeout=300",
            "--log",
            &self.scratch.path("log"),
        ]));
    }

    /// Stops it without a checkpoint, so that it recovers from its log.
    pub fn crash(&self) {
        output_of(self.program("pg_ctl").args(["stop", "--wait", "--mode=immediate"]));
    }

    pub fn promote(&self) {
        output_of(self.program("pg_ctl").args(["promote", "--wait", "--timeout=300"]));
    }

    /// Makes it hang with its connections open, until the value returned is dropped.
    pub fn freeze(&self) -> Frozen {
        let pid =
            fs::read_to_string(format!("{}/postmaster.pid", self.data())).unwrap().lines().next().unwrap().to_owned();
        super::signal("STOP", pid.parse().unwrap());
        wait_until("the server to stop", || fs::read_to_string(format!("/proc/{pid}/stat")).unwrap().contains(") T "));
        let is_child = |entry: &fs::DirEntry| {
            fs::read_to_string(entry.path().join("status"))
                .is_ok_and(|status| status.contains(&format!("\nPPid:\t{pid}\n")))
        };
        let children = fs::read_dir("/proc")
            .unwrap()
            .flatten()
            .filter(is_child)
            .map(|entry| entry.file_name().into_string().unwrap());
        let frozen = Frozen(children.chain([pid.clone()]).collect::<Vec<_>>().join(" "));
        frozen.signal("STOP");
        frozen
    }

    pub fn try_connect(&self, database: &str, user: &str) -> Result<postgres::Client, postgres::Error> {
        postgres::Config::new().host("127.0.0.1").port(self.port).dbname(database).user(user).connect(postgres::NoTls)
    }

    pub fn connect(&self, database: &str, user: &str) -> postgres::Client {
        self.try_connect(database, user).unwrap()
    }

    /// An empty database, owned by a role that is no superuser.
    pub fn new_database(&self) -> String {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("site{}", COUNT.fetch_add(1, Relaxed));
        self.connect("postgres", "admin")
            .batch_execute(&format!("CREATE DATABASE {name} OWNER postconfirm TEMPLATE template0"))
            .unwrap();
        name
    }
}

pub struct Frozen(String);

impl Frozen {
    /// A backend may have ended since it was listed, so failure is no error.
    fn signal(&self, name: &str) {
        let _ = Command::new("sh").arg("-c").arg(format!("kill -{name} {}", self.0)).output();
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        self.signal("CONT");
    }
}
