//! The one error type: a sentence for the operator, and a kind that picks the exit code.

use std::fmt::{self, Display};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The command line is wrong.
    Usage,
    /// A value that the caller gave is wrong.
    Data,
    /// What the caller asks for clashes with what is stored.
    Conflict,
    /// What the caller named does not exist.
    NotFound,
    /// The database, the relay or the DNS cannot be reached; later may be better.
    Unavailable,
    /// The database refused a statement.
    Refused,
    /// A lock in the database was not to be had in time.
    Busy,
    /// The operating system refused something.
    System,
    /// The configuration, or a file or schema that it names, is wrong.
    Config,
    /// Whoever was reading our output has gone.
    ClosedPipe,
}

impl Kind {
    /// The code from sysexits.h.
    pub fn exit_code(self) -> u8 {
        match self {
            Kind::ClosedPipe => 0,
            Kind::Usage => 64,
            Kind::Data | Kind::Conflict => 65,
            Kind::NotFound => 66,
            Kind::Unavailable => 69,
            Kind::Refused | Kind::Busy => 70,
            Kind::System => 71,
            Kind::Config => 78,
        }
    }

    pub fn error(self, message: impl Display) -> Error {
        Error { kind: self, message: message.to_string() }
    }
}

#[derive(Clone, Debug)]
pub struct Error {
    pub kind: Kind,
    message: String,
}

impl Error {
    /// Puts what was being done in front of the cause.
    pub fn during(self, action: impl Display) -> Error {
        self.kind.error(format_args!("{action}: {}", self.message))
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Error {
        let closed = error.kind() == std::io::ErrorKind::BrokenPipe;
        if closed { Kind::ClosedPipe } else { Kind::System }.error(error)
    }
}

/// Turns any error into ours, as "subject: cause".
pub trait Context<T> {
    fn context(self, kind: Kind, subject: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for Result<T, E> {
    fn context(self, kind: Kind, subject: impl Display) -> Result<T> {
        self.map_err(|cause| kind.error(format_args!("{subject}: {cause}")))
    }
}
