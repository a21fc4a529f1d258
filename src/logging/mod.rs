//! The log: where lines go, how they are made, and the counters that sum them up.

pub mod counters;
mod line;

use std::cell::RefCell;
use std::fmt::{Display, Write as _};
use std::fs::{File, OpenOptions};
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use log::Level;
use syslog::{Facility, Formatter3164, LoggerBackend};

use crate::base::error::{Context, Kind, Result};
use crate::base::sync::{Mutex, RwLock};
use crate::base::{clock, sys, text};
use crate::config::log::{Log, Target};
pub use line::Line;

static OUTPUTS: RwLock<Vec<Output>> = RwLock::new(Vec::new());
static STDERR_IS_TAKEN: AtomicBool = AtomicBool::new(false);

enum Output {
    Stderr,
    /// Standard error, for warnings and errors only.
    Complaints,
    File(File),
    Syslog(Mutex<Syslog>),
}

/// Until `configure`, warnings and errors go to standard error as a command's complaints.
pub fn start() {
    if log::set_logger(&Logger).is_ok() {
        log::set_max_level(log::LevelFilter::Warn);
    }
}

/// Under spawn(8), standard error is the MTA's connection. What would go there goes to syslog, or nowhere.
pub fn keep_off_standard_error() {
    STDERR_IS_TAKEN.store(!io::stderr().is_terminal(), Relaxed);
}

fn write_to_stderr(level: Level, message: &str, line: &str) -> io::Result<()> {
    if !STDERR_IS_TAKEN.load(Relaxed) {
        return io::stderr().write_all(line.as_bytes());
    }
    Syslog { socket: "/dev/log".into(), facility: Facility::LOG_MAIL, logger: None, stuck: None }.send(level, message);
    Ok(())
}

/// Opens the daemon's log, anew. On failure the old outputs stay.
pub fn configure(settings: &Log) -> Result<()> {
    let mut outputs = Vec::new();
    if let Some(path) = &settings.file {
        outputs.push(Output::File(open(path)?));
    }
    let mut syslog = Syslog { socket: settings.socket.clone(), facility: settings.facility, logger: None, stuck: None };
    match settings.target {
        None if settings.file.is_some() => {}
        None if !io::stderr().is_terminal() && syslog.connect().is_some() => {
            outputs.push(Output::Syslog(Mutex::new(syslog)))
        }
        Some(Target::Syslog) => outputs.push(Output::Syslog(Mutex::new(syslog))),
        None | Some(Target::Stderr) => outputs.push(Output::Stderr),
    }
    *OUTPUTS.write() = outputs;
    log::set_max_level(settings.level);
    Ok(())
}

/// For a command whose work belongs in the daemon's log. Cron mails whatever is printed, so routine lines go to the file
/// and to syslog, and never to standard error.
pub fn configure_for_command(settings: &Log) {
    let mut outputs = vec![Output::Complaints];
    match settings.file.as_deref().map(open_for_daemon).transpose() {
        Ok(file) => outputs.extend(file.map(Output::File)),
        Err(error) => log::warn!("{error}"),
    }
    let syslog = Syslog { socket: settings.socket.clone(), facility: settings.facility, logger: None, stuck: None };
    if settings.target == Some(Target::Syslog) || settings.target.is_none() && settings.file.is_none() {
        outputs.push(Output::Syslog(Mutex::new(syslog)));
    }
    *OUTPUTS.write() = outputs;
    log::set_max_level(settings.level.max(log::LevelFilter::Warn));
}

fn open(path: &Path) -> Result<File> {
    let file = OpenOptions::new().append(true).create(true).mode(0o640).open(path);
    file.context(Kind::Config, format_args!("log.filename {}", path.display()))
}

/// A file that root makes goes to the owner of its folder, or the daemon could not open it afterwards.
fn open_for_daemon(path: &Path) -> Result<File> {
    let (is_new, file) = (!path.exists(), open(path)?);
    if let Some(folder) = path.parent().and_then(|folder| folder.metadata().ok()).filter(|_| is_new && sys::is_root()) {
        std::os::unix::fs::fchown(&file, Some(folder.uid()), Some(folder.gid()))?;
    }
    Ok(file)
}

pub fn report_panics() {
    std::panic::set_hook(Box::new(|panic| log::error!("bug, please report it: {panic}")));
}

/// Reports the error that ends the program: on standard error, and in the log if that is elsewhere.
pub fn last_words(error: &dyn Display) {
    log::error!("{error}");
    let outputs = std::mem::take(&mut *OUTPUTS.write());
    if !STDERR_IS_TAKEN.load(Relaxed)
        && !outputs.is_empty()
        && !outputs.iter().any(|output| matches!(output, Output::Stderr | Output::Complaints))
    {
        log::error!("{error}");
    }
}

/// A whole line for a file, with the time and our process id.
fn stamp(message: &str) -> String {
    thread_local!(static START: RefCell<(i64, String)> = const { RefCell::new((i64::MIN, String::new())) });
    let (now, start) = (clock::now(), |now| format!("{} postconfirm[{}]: ", clock::iso(now), std::process::id()));
    // Writing the time costs more than the rest of the line, so it is done once a second.
    let kept = START.try_with(|kept| {
        let (second, text) = &mut *kept.borrow_mut();
        if std::mem::replace(second, now) != now {
            *text = start(now);
        }
        [text, message, "\n"].concat()
    });
    kept.unwrap_or_else(|_| [&start(now), message, "\n"].concat())
}

struct Logger;

impl log::Log for Logger {
    /// Libraries are left out: the database driver logs parameters, which hold mail.
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
    }

    fn log(&self, record: &log::Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let grade = match record.level() {
            Level::Error => "error: ",
            Level::Warn => "warning: ",
            _ => "",
        };
        let mut message = String::with_capacity(256);
        let _ = write!(message, "{grade}{}", record.args());
        let message = text::printable(&message);
        let stamped = || stamp(&message);
        let outputs = OUTPUTS.read();
        let is_command = outputs.first().is_none_or(|output| matches!(output, Output::Complaints));
        if is_command && record.level() <= Level::Warn {
            let _ = write_to_stderr(record.level(), &message, &format!("postconfirm: {message}\n"));
        }
        // A log that cannot be written must not stop the mail.
        for output in outputs.iter() {
            let _ = match output {
                Output::File(file) => (&*file).write_all(stamped().as_bytes()),
                Output::Syslog(syslog) if syslog.lock().send(record.level(), &message) => Ok(()),
                Output::Complaints => Ok(()),
                Output::Syslog(_) if is_command => Ok(()),
                Output::Syslog(_) | Output::Stderr => write_to_stderr(record.level(), &message, &stamped()),
            };
        }
    }

    fn flush(&self) {}
}

struct Syslog {
    socket: PathBuf,
    facility: Facility,
    logger: Option<syslog::Logger<LoggerBackend, Formatter3164>>,
    /// When syslog last failed to take a line even on a new connection.
    stuck: Option<Instant>,
}

impl Syslog {
    const PATIENCE: Duration = Duration::from_millis(250);
    const REST_WHEN_STUCK: Duration = Duration::from_secs(5);

    fn connect(&mut self) -> Option<&mut syslog::Logger<LoggerBackend, Formatter3164>> {
        if self.logger.is_none() {
            let (process, pid) = ("postconfirm".into(), std::process::id());
            let format = Formatter3164 { facility: self.facility, hostname: None, process, pid };
            let logger = syslog::unix_custom(format, &self.socket).ok()?;
            let _ = match &logger.backend {
                LoggerBackend::Unix(socket) => socket.set_write_timeout(Some(Self::PATIENCE)),
                LoggerBackend::UnixStream(socket) => socket.get_ref().set_write_timeout(Some(Self::PATIENCE)),
                _ => Ok(()),
            };
            self.logger = Some(logger);
        }
        self.logger.as_mut()
    }

    /// Tries twice, because a syslog that has restarted has a new socket.
    fn send(&mut self, level: Level, message: &str) -> bool {
        if self.stuck.is_some_and(|since| since.elapsed() < Self::REST_WHEN_STUCK) {
            return false;
        }
        for _ in 0..2 {
            let Some(logger) = self.connect() else { return false };
            let sent = match level {
                Level::Error => logger.err(message),
                Level::Warn => logger.warning(message),
                Level::Info => logger.info(message),
                Level::Debug | Level::Trace => logger.debug(message),
            };
            if sent.is_ok() {
                return true;
            }
            self.logger = None;
        }
        self.stuck = Some(Instant::now());
        false
    }
}

/// Reports a lasting trouble when it begins and when it ends, not at every try.
#[derive(Default)]
pub struct Outage(bool);

impl Outage {
    pub fn note<T>(&mut self, subject: &str, result: Result<T>) -> Option<T> {
        match (std::mem::replace(&mut self.0, result.is_err()), &result) {
            (false, Err(trouble)) => log::warn!("{subject}: {trouble}"),
            (true, Ok(_)) => log::info!("{subject}: working again"),
            _ => {}
        }
        result.ok()
    }
}
