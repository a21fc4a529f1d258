//! What is checked about a message's origin, and what follows from it.

use super::challenge::{self, Treatment};
use super::section::Section;
use crate::base::cidr::Cidr;
use crate::base::error::Result;
use crate::base::named::{Named, named};

named! {
    /// What becomes of a stranger's mail when nothing shows who sent it.
    pub enum Unverified {
        Challenge = "challenge",
        Hold = "hold",
    }
}

named! {
    pub enum Quarantine {
        /// Delivered, with a note in our `Authentication-Results`.
        Note = "note",
        /// The note, and the MTA's hold queue.
        Hold = "hold",
    }
}

#[derive(Clone)]
pub struct Auth {
    /// None means the MTA's name.
    pub authserv_id: Option<String>,
    pub trusted_networks: Vec<Cidr>,
    /// Backup MXs and filters, whose Received field names the real client.
    pub relays: Vec<Cidr>,
    /// In lower case and punycode.
    pub forwarders: Vec<String>,
    pub check_author: bool,
    pub ask_new_route: bool,
    pub trust_results_from: Option<String>,
    pub forged: Treatment,
    pub unverified: Unverified,
    pub honor_dmarc: bool,
    pub reject_on_nxdomain: bool,
    pub quarantine: Quarantine,
    pub most_signatures: usize,
    pub recover_signatures: bool,
}

impl Auth {
    pub(super) fn read(auth: &Section) -> Result<Auth> {
        let forged = |text: &str| {
            let treatment = Treatment::from_name(text).filter(|&treatment| treatment != Treatment::Accept);
            treatment.ok_or(format!("expected one of hold, discard, reject, found '{text}'"))
        };
        let loopback =
            || vec![Cidr::new([127, 0, 0, 0].into(), 8), Cidr::new(std::net::Ipv6Addr::LOCALHOST.into(), 128)];
        Ok(Auth {
            authserv_id: auth.parsed("authserv_id", authserv_id)?,
            trusted_networks: auth.list("trusted_networks", str::parse)?.unwrap_or_else(loopback),
            relays: auth.list("relays", str::parse)?.unwrap_or_default(),
            forwarders: auth.list("forwarders", challenge::domains)?.unwrap_or_default().concat(),
            check_author: auth.flag("check_author", false)?,
            ask_new_route: auth.flag("ask_new_route", true)?,
            trust_results_from: auth.parsed("trust_results_from", authserv_id)?,
            forged: auth.parsed("forged", forged)?.unwrap_or(Treatment::Hold),
            unverified: auth.choice("unverified")?.unwrap_or(Unverified::Challenge),
            honor_dmarc: auth.flag("honor_dmarc", false)?,
            reject_on_nxdomain: auth.flag("reject_on_nxdomain", false)?,
            quarantine: auth.choice("quarantine")?.unwrap_or(Quarantine::Note),
            most_signatures: auth.count("max_signatures", 8, 32)?,
            recover_signatures: auth.flag("recover_signatures", true)?,
        })
    }

    /// A relay is never trusted, even inside a trusted network: the mail that it brings is other people's.
    pub fn trusts(&self, client: std::net::IpAddr) -> bool {
        self.trusted_networks.iter().any(|network| network.contains(client.to_canonical())) && !self.is_relay(client)
    }

    pub fn is_relay(&self, client: std::net::IpAddr) -> bool {
        self.relays.iter().any(|network| network.contains(client.to_canonical()))
    }
}

fn authserv_id(text: &str) -> Result<String, String> {
    let id = text.trim();
    let is_name = !id.is_empty() && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if is_name { Ok(id.into()) } else { Err(format!("expected a host name, found '{text}'")) }
}
