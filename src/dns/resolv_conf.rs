//! The name servers in resolv.conf(5).

use std::net::{Ipv4Addr, SocketAddr};

use crate::base::text;
use crate::config::dns::{self, PORT};

/// As in the C library, a file that names no server means this host.
pub fn name_servers(resolv_conf: &str) -> Vec<SocketAddr> {
    let server = |line: &str| {
        let mut words = line.split(['#', ';']).next()?.split_whitespace();
        let (Some("nameserver"), Some(address)) = (words.next(), words.next()) else { return None };
        let server = dns::address(address, PORT);
        if server.is_none() {
            log::warn!("resolv.conf: skipping '{}': bad address or unknown interface", text::one_line(address, 80));
        }
        server
    };
    let servers: Vec<_> = resolv_conf.lines().filter_map(server).collect();
    if servers.is_empty() { vec![(Ipv4Addr::LOCALHOST, PORT).into()] } else { servers }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_servers_and_skips_the_rest() {
        let text =
            "#nameserver 192.0.2.9\nsearch x\nnameserver\t192.0.2.1# a\r\nnameserver x\nnameserver fe80::1%2 ;b\n";
        assert_eq!(name_servers(text), ["192.0.2.1:53", "[fe80::1%2]:53"].map(|server| server.parse().unwrap()));
        assert_eq!(name_servers("nameserver"), ["127.0.0.1:53".parse().unwrap()]);
    }

    #[test]
    fn an_interface_may_be_named() {
        let text = "nameserver fe80::1%lo\nnameserver fe80::2%absent\n";
        assert_eq!(name_servers(text), ["[fe80::1%1]:53".parse().unwrap()]);
    }
}
