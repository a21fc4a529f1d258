//! Sender Policy Framework (RFC 7208).

mod evaluate;
mod macros;
mod received;
mod record;
#[cfg(test)]
mod tests;

use std::net::IpAddr;

use super::Status;
use crate::base::named::named;
use crate::dns::{Lookups, name};
use crate::mail::{Address, Client, spelling};

/// One SMTP transaction, as far as SPF looks at it.
#[derive(Clone, Copy)]
pub struct Session<'a> {
    pub client: IpAddr,
    pub helo: &'a str,
    pub sender: &'a Address,
    /// Our own host name; may be empty.
    pub receiver: &'a str,
}

named! {
    pub enum Identity {
        MailFrom = "mailfrom",
        Helo = "helo",
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub result: Status,
    pub identity: Identity,
    /// Canonical; empty when the identity holds no domain name.
    pub domain: String,
    /// What the domain says about a failure, or what caused an error. Printable ASCII.
    pub detail: Option<String>,
}

impl<'a> Session<'a> {
    /// None for a client without an address.
    pub fn of(client: &'a Client, sender: &'a Address, receiver: &'a str) -> Option<Session<'a>> {
        Some(Session { client: client.address?, helo: &client.helo, sender, receiver })
    }

    /// The HELO name if it fails outright, and otherwise the sender.
    pub fn check(self, dns: Lookups) -> Outcome {
        if self.sender.is_null() {
            return self.check_helo(dns);
        }
        // The client picks its HELO name freely, and must not be able to spend the sender's time with it.
        let helo = self.check_helo(dns.with_half_the_time());
        if helo.result == Status::Fail { helo } else { self.check_sender(dns) }
    }

    /// Gets little time, unless the HELO name stands for the null sender.
    pub fn check_helo(self, dns: Lookups) -> Outcome {
        let dns = if self.sender.is_null() { dns } else { dns.briefly() };
        self.check_identity(dns, Identity::Helo, "", self.helo)
    }

    /// The null sender stands for the postmaster at the HELO name.
    pub fn check_sender(self, dns: Lookups) -> Outcome {
        if self.sender.is_null() {
            return self.check_helo(dns);
        }
        let (local, _) = spelling::split(self.sender.as_str());
        self.check_identity(dns, Identity::MailFrom, local, self.sender.domain())
    }

    fn check_identity(self, dns: Lookups, identity: Identity, local: &str, domain: &str) -> Outcome {
        let domain = name::domain(domain).unwrap_or_default();
        let local = if local.is_empty() { "postmaster" } else { local };
        let session = Session { client: self.client.to_canonical(), ..self };
        let (result, detail) = evaluate::check_host(dns, session, local, &domain);
        Outcome { result, identity, domain, detail }
    }
}

impl Outcome {
    /// A sentence for the client: the domain's own explanation, or else ours.
    pub fn explanation(&self, client: IpAddr) -> String {
        let (domain, client) = (&self.domain, client.to_canonical());
        match (self.result, &self.detail) {
            (Status::Fail, Some(detail)) => format!("{domain} explains: {detail}"),
            (_, Some(detail)) => detail.clone(),
            (Status::Pass, _) => format!("{domain} allows {client} to send its mail"),
            (Status::Fail, _) => format!("{domain} does not allow {client} to send its mail"),
            (Status::SoftFail, _) => format!("{domain} does not expect its mail from {client}"),
            (Status::None, _) if domain.is_empty() => "there is no domain name to check".into(),
            (Status::None, _) => format!("{domain} has no SPF record"),
            _ => format!("{domain} neither allows nor forbids {client}"),
        }
    }
}
