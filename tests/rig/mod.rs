//! What the tests, the benchmarks and the torture run share: real servers on loopback, and clients for them.

pub mod browser;
pub mod dns;
pub mod http;
pub mod mailman;
pub mod manual;
pub mod milter;
pub mod opendkim;
pub mod policy;
pub mod ports;
pub mod postfix;
pub mod postgres;
pub mod relay;
pub mod scanner;
#[path = "../../src/base/testing.rs"]
pub mod seeded;
pub mod sendmail;
pub mod site;
pub mod smtp;
pub mod world;

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant, UNIX_EPOCH};

pub use milter::{Mail, Verdict};
pub use ports::free_port;
pub use seeded::Rng;
pub use site::{Daemon, Site};

/// Polls until there is a value. The bound only ends a failing test; it is not a measure of speed. `PATIENCE` in the
/// environment gives it in seconds.
#[track_caller]
pub fn wait_for<T>(what: &str, mut poll: impl FnMut() -> Option<T>) -> T {
    let (start, patience) = (Instant::now(), std::env::var("PATIENCE").map_or(60, |text| text.parse().unwrap()));
    while start.elapsed() < Duration::from_secs(patience) {
        if let Some(value) = poll() {
            return value;
        }
        std::thread::sleep(Duration::from_millis(15));
    }
    panic!("gave up waiting for {what}");
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// For a test that must begin and end on one UTC day: waits for the next if this one is nearly over.
pub fn keep_clear_of_midnight() {
    const DAY: u64 = 86_400;
    let seconds_left = DAY - UNIX_EPOCH.elapsed().unwrap().as_secs() % DAY;
    if seconds_left <= 120 {
        std::thread::sleep(Duration::from_secs(seconds_left + 1));
    }
}

pub fn user_id() -> u32 {
    fs::metadata("/proc/self").unwrap().uid()
}

/// A command whose arguments are run as root.
pub fn as_root() -> Command {
    Command::new(if user_id() == 0 { "env" } else { "sudo" })
}

pub fn project_file(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(name)
}

/// Runs a program that must succeed, and returns its standard output.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    let output =
        command.output().unwrap_or_else(|error| panic!("{command:?}: {error}; 'make test' installs what is needed"));
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(
        output.status.success(),
        "{command:?}: {}\n{stdout}{}",
        output.status,
        String::from_utf8_lossy(&output.stderr)
    );
    stdout
}

pub fn signal(name: &str, process: u32) {
    output_of(Command::new("sh").arg("-c").arg(format!("kill -{name} {process}")));
}

/// A directory that any user can enter, removed when dropped.
pub struct Scratch(PathBuf);

impl Default for Scratch {
    fn default() -> Scratch {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let path = std::env::temp_dir().join(format!(
            "postconfirm-test-{}-{}",
            std::process::id(),
            COUNT.fetch_add(1, Relaxed)
        ));
        let _ = fs::remove_dir_all(&path);
        fs::create_dir(&path).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
        Scratch(path)
    }
}

impl Scratch {
    pub fn path(&self, name: &str) -> String {
        self.0.join(name).to_str().unwrap().to_owned()
    }

    /// Returns the file's path.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        fs::create_dir_all(self.0.join(name).parent().unwrap()).unwrap();
        fs::write(self.0.join(name), content).unwrap();
        self.path(name)
    }

    /// Makes a certificate for `localhost` that signs itself, and returns its path and its key's.
    pub fn certificate(&self, name: &str) -> (String, String) {
        let (certificate, key) = (self.path(&format!("{name}.crt")), self.path(&format!("{name}.key")));
        let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=localhost";
        output_of(Command::new("openssl").args(request.split(' ')).args(["-out", &certificate, "-keyout", &key]));
        (certificate, key)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

/// A script that prints a line when it is ready and cleans up when its input closes, as it does even
/// when this process is killed.
pub struct Tethered(Child);

impl Tethered {
    pub fn start(command: &mut Command) -> Tethered {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(child.stdout.take().unwrap()).read_line(&mut line).unwrap();
        assert_eq!(line, "ready\n", "{command:?} did not start");
        Tethered(child)
    }
}

impl Drop for Tethered {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}

/// A server of someone else's that runs in the foreground, killed when dropped.
pub struct Server(pub Child);

impl Server {
    /// Returns once it takes connections on the port.
    pub fn start(command: &mut Command, port: u16) -> Server {
        let mut server =
            Server(command.stdin(Stdio::null()).spawn().unwrap_or_else(|error| panic!("{command:?}: {error}")));
        wait_until("a server to listen", || {
            assert!(server.0.try_wait().unwrap().is_none(), "{command:?} exited");
            std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        server
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
