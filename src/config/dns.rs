//! Which name servers are asked, and for how long.

use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::time::Duration;

use super::section::Section;
use crate::base::error::Result;
use crate::base::sys;

pub const PORT: u16 = 53;

#[derive(Clone, PartialEq, Eq)]
pub struct Dns {
    /// None means those of resolv.conf(5).
    pub servers: Option<Vec<SocketAddr>>,
    /// For all the lookups of one message or request together.
    pub timeout: Duration,
}

impl Dns {
    pub(super) fn read(dns: &Section) -> Result<Dns> {
        // RFC 7208, section 4.6.4, advises no less for SPF.
        let timeout = dns.duration("timeout", 20)?;
        if timeout.is_zero() {
            return Err(dns.error("timeout", "must be more than 0"));
        }
        Ok(Dns { servers: dns.list("servers", server)?.filter(|servers| !servers.is_empty()), timeout })
    }
}

fn server(text: &str) -> Result<SocketAddr, String> {
    let given = text.trim();
    let found = match given.strip_prefix('[').and_then(|rest| rest.split_once("]:")) {
        Some((host, port)) => port.parse().ok().and_then(|port| address(host, port)),
        None => given.parse().ok().or_else(|| address(given.trim_matches(['[', ']']), PORT)),
    };
    found.ok_or_else(|| format!("expected an address and perhaps a port, found '{text}'"))
}

/// An IPv6 address may end in `%` and the name or number of an interface.
pub fn address(host: &str, port: u16) -> Option<SocketAddr> {
    let Some((host, scope)) = host.split_once('%') else { return Some((host.parse::<IpAddr>().ok()?, port).into()) };
    let host = host.parse().ok()?;
    Some(SocketAddrV6::new(host, port, 0, scope.parse().ok().or_else(|| sys::interface_index(scope))?).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_may_have_a_port_and_an_interface() {
        for (text, expected) in [
            ("192.0.2.1", "192.0.2.1:53"),
            ("192.0.2.1:54", "192.0.2.1:54"),
            ("[::1]", "[::1]:53"),
            ("fe80::1%lo", "[fe80::1%1]:53"),
            ("[fe80::1%lo]:54", "[fe80::1%1]:54"),
        ] {
            assert_eq!(server(text), Ok(expected.parse().unwrap()));
        }
        assert!(["fe80::1%", "fe80::1%absent", "192.0.2.1%lo", "[::1]:x"].iter().all(|text| server(text).is_err()));
    }
}
