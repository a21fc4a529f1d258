//! How a command is declared, and one call of it: its options, and the settings and database on demand.

use std::cell::{Cell, OnceCell};
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::output::{self, Format};
use crate::base::error::{Context, Kind, Result};
use crate::config::Settings;
use crate::config::section::as_number;
use crate::confirm::held::HeldMail;
use crate::daemon::Setup;
use crate::judge::{self, Services, Shared};
use crate::mail::Address;
use crate::store::{Db, Page, Store, changes, schema};

pub struct Command {
    /// One or more words.
    pub name: &'static str,
    /// As the help shows them, which also says how many there may be: `A B...`, `[A]`.
    pub operands: &'static str,
    pub summary: &'static str,
    pub flags: &'static [Flag],
    pub run: fn(&Call) -> Result<()>,
}

pub struct Flag {
    pub short: &'static str,
    pub long: &'static str,
    /// What the help calls its value; empty for a switch.
    pub value: &'static str,
    pub help: &'static str,
}

pub const GLOBAL_FLAGS: &[Flag] = &[
    Flag::with_value("config-file", "FILE", "read this configuration").short("c"),
    Flag::with_value("embedded", "DIR", "use a private database and key in DIR"),
    Flag::with_value("port", "PORT", "the milter's TCP port, in place of the configured one").short("p"),
    Flag::switch("help", "show this help").short("h"),
    Flag::switch("version", "show the version").short("V"),
];

pub const JSON: Flag = Flag::switch("json", "write JSON");
pub const DRY_RUN: Flag = Flag::switch("dry-run", "say what would be done, and change nothing").short("n");
pub const VERBOSE: Flag = Flag::switch("verbose", "say what was done").short("v");
pub const FOR: Flag = Flag::with_value("for", "RECIPIENT", "for this recipient alone");
pub const LIMIT: Flag = Flag::with_value("limit", "N", "list at most N");

impl Flag {
    pub const fn switch(long: &'static str, help: &'static str) -> Flag {
        Flag::with_value(long, "", help)
    }

    pub const fn with_value(long: &'static str, value: &'static str, help: &'static str) -> Flag {
        Flag { short: "", long, value, help }
    }

    pub const fn short(self, short: &'static str) -> Flag {
        Flag { short, ..self }
    }

    pub fn takes_next(&self, argument: &str) -> bool {
        let is_short = !self.short.is_empty() && argument.strip_prefix('-') == Some(self.short);
        !self.value.is_empty() && (is_short || argument.strip_prefix("--") == Some(self.long))
    }
}

pub struct Call {
    command: &'static Command,
    matches: getopts::Matches,
    /// For a command that reports bad news itself.
    pub exit_code: Cell<u8>,
    settings: OnceCell<Arc<Settings>>,
    setup: OnceCell<Setup>,
}

impl Call {
    pub fn parse(command: &'static Command, arguments: &[String]) -> Result<Call> {
        let mut options = getopts::Options::new();
        for flag in command.flags.iter().chain(GLOBAL_FLAGS) {
            match flag.value {
                "" => options.optflagmulti(flag.short, flag.long, flag.help),
                value => options.optmulti(flag.short, flag.long, flag.help, value),
            };
        }
        let matches = options.parse(arguments).map_err(|cause| usage(command, cause))?;
        Ok(Call { command, matches, exit_code: Cell::new(0), settings: OnceCell::new(), setup: OnceCell::new() })
    }

    pub fn check_operands(&self) -> Result<()> {
        let declared: Vec<_> = self.command.operands.split_whitespace().collect();
        let most = if self.command.operands.contains("...") { usize::MAX } else { declared.len() };
        match (declared.get(self.operands().len()).filter(|next| !next.starts_with('[')), self.operands().get(most)) {
            (Some(missing), _) => Err(self.usage(format_args!("{} is missing", missing.trim_end_matches('.')))),
            (_, Some(extra)) => Err(self.usage(format_args!("unexpected argument '{extra}'"))),
            _ => Ok(()),
        }
    }

    pub fn usage(&self, cause: impl Display) -> crate::base::error::Error {
        usage(self.command, cause)
    }

    pub fn operands(&self) -> &[String] {
        &self.matches.free
    }

    pub fn has(&self, flag: &str) -> bool {
        self.matches.opt_defined(flag) && self.matches.opt_present(flag)
    }

    /// Every value of an option that may be repeated.
    pub fn values(&self, flag: &str) -> Vec<String> {
        if self.has(flag) { self.matches.opt_strs(flag) } else { Vec::new() }
    }

    pub fn value(&self, flag: &str) -> Option<String> {
        self.values(flag).pop()
    }

    pub fn parsed<T, E: Display>(&self, flag: &str, parse: impl Fn(&str) -> Result<T, E>) -> Result<Option<T>> {
        self.value(flag).map(|value| parse(&value).context(Kind::Usage, format_args!("--{flag}"))).transpose()
    }

    /// The recipient that `--for` names.
    pub fn one_recipient(&self) -> Result<Option<Address>> {
        self.parsed(FOR.long, Address::written)
    }

    pub fn page(&self) -> Result<Page> {
        Ok(Page { skip: 0, limit: self.parsed("limit", as_number)? })
    }

    pub fn format(&self) -> Format {
        if self.has("json") { Format::Json } else { Format::Text }
    }

    pub fn is_dry_run(&self) -> bool {
        self.has("dry-run")
    }

    /// Says what was done, but only when asked: cron mails whatever is printed.
    pub fn report(&self, what: impl Display) -> Result<()> {
        match (self.is_dry_run(), self.has("verbose")) {
            (true, _) => output::line(format_args!("dry run: {what}")),
            (false, true) => output::line(what),
            (false, false) => Ok(()),
        }
    }

    pub fn new_setup(&self) -> Result<Setup> {
        let embedded = self.value("embedded");
        Setup::new(
            self.value("config-file").map(PathBuf::from),
            self.parsed("port", as_number)?,
            embedded.as_ref().map(Path::new),
        )
    }

    pub fn setup(&self) -> Result<&Setup> {
        once(&self.setup, || self.new_setup())
    }

    pub fn settings(&self) -> Result<&Arc<Settings>> {
        once(&self.settings, || self.setup()?.settings().map(Arc::new))
    }

    fn any_store(&self) -> Result<Store> {
        Store::new(&self.settings()?.db, 1, None)
    }

    /// For work that connects by itself. It gets the connection that checked the schema.
    pub fn store(&self) -> Result<Store> {
        let store = self.any_store()?;
        schema::require_current(&mut store.connect()?)?;
        Ok(store)
    }

    /// A connection with no limit on time, whatever the schema.
    pub fn any_db(&self) -> Result<Db> {
        self.any_store()?.connect()
    }

    pub fn db(&self) -> Result<Db> {
        let mut db = self.any_db()?;
        schema::require_current(&mut db).map(|()| db)
    }

    /// Runs `work` in a transaction, which a dry run rolls back.
    pub fn change<T>(&self, work: impl FnOnce(&mut Db) -> Result<T>) -> Result<T> {
        self.db()?.attempt(self.is_dry_run(), work)
    }

    pub fn held_mail(&self, db: &mut Db) -> Result<HeldMail> {
        judge::held_mail_for_command(db, self.settings()?)
    }

    /// The features as a daemon would have them now.
    pub fn services(&self) -> Result<Services> {
        let settings = self.settings()?;
        let services = Services::new(settings.clone(), Shared::new(settings)?)?;
        services.follow(&mut self.db()?, &changes::everything()).map(|()| services)
    }
}

fn usage(command: &Command, cause: impl Display) -> crate::base::error::Error {
    let name = if command.name == "serve" { String::new() } else { format!("{} ", command.name) };
    Kind::Usage.error(format_args!("{cause}; see postconfirm {name}--help"))
}

fn once<T>(cell: &OnceCell<T>, make: impl FnOnce() -> Result<T>) -> Result<&T> {
    match cell.get() {
        Some(value) => Ok(value),
        None => make().map(|value| cell.get_or_init(|| value)),
    }
}
