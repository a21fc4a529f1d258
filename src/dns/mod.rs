//! Blocking DNS lookups, each under a deadline.

mod ahead;
pub mod cache;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
mod inquiry;
mod lookups;
pub mod name;
mod resolv_conf;
#[cfg(test)]
#[path = "../../tests/rig/dns.rs"]
pub mod rig;
mod stub;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
mod transport;
mod wire;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

pub use ahead::Ahead;
pub use inquiry::Inquiry;
pub use lookups::{Job, Lookups};
use resolv_conf::name_servers;
pub use stub::StubResolver;

use crate::config::dns::Dns;

/// Makes no lookup. As in the C library, a missing resolv.conf means this host.
pub fn resolver(settings: &Dns) -> Arc<dyn Resolver> {
    let of_system = || name_servers(&String::from_utf8_lossy(&std::fs::read("/etc/resolv.conf").unwrap_or_default()));
    Arc::new(StubResolver::new(settings.servers.clone().unwrap_or_else(of_system)))
}

pub trait Resolver: Send + Sync {
    /// The records of one kind at `name`, after following aliases. A name that DNS cannot express does not exist.
    /// Once the deadline has passed, only what is known without waiting is answered.
    fn lookup(&self, name: &str, kind: Kind, deadline: Instant) -> Answer;

    /// Sends the question and does not wait. None when there is no need to ask.
    fn begin(&self, _name: &str, _kind: Kind) -> Option<Inquiry> {
        None
    }

    /// As `lookup`, carrying on from what `begin` gave for the same question.
    fn finish(&self, name: &str, kind: Kind, _begun: Option<Inquiry>, deadline: Instant) -> Answer {
        self.lookup(name, kind, deadline)
    }
}

/// Empty when the name exists but has no record of that kind.
pub type Answer = Result<Arc<[Record]>, Failure>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    NoSuchName,
    Temporary,
}

/// No answer for now; a later try may get one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unavailable;

/// Record types, by their numbers on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    A = 1,
    Ptr = 12,
    Mx = 15,
    Txt = 16,
    Aaaa = 28,
}

impl Kind {
    pub fn of_address(address: IpAddr) -> Kind {
        if address.is_ipv4() { Kind::A } else { Kind::Aaaa }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    Address(IpAddr),
    /// The target of an MX or PTR record, in lower case and without the final dot.
    Host(String),
    /// A TXT record's strings, joined.
    Text(Vec<u8>),
}

impl Record {
    pub fn address(&self) -> Option<IpAddr> {
        if let Record::Address(address) = self { Some(*address) } else { None }
    }

    pub fn host(&self) -> Option<&str> {
        if let Record::Host(host) = self { Some(host) } else { None }
    }

    pub fn text(&self) -> Option<&[u8]> {
        if let Record::Text(text) = self { Some(text) } else { None }
    }
}
