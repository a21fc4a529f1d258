//! OpenDKIM, as a signer beside us or a verifier to compare with.

use std::process::Command;

use super::dns::DnsServer;
use super::{Mail, Scratch, Server, milter, wait_until};

pub struct Opendkim {
    pub endpoint: String,
    _server: Server,
    _scratch: Scratch,
}

impl Opendkim {
    /// Listens on a Unix socket that anyone may use. `settings` are lines for opendkim.conf.
    pub fn start(dns: &DnsServer, settings: &str) -> Opendkim {
        let (scratch, dns) = (Scratch::default(), dns.address());
        let socket = scratch.path("socket");
        let own = format!("Background no\nUMask 0\nSocket local:{socket}\nNameservers {}@{}", dns.ip(), dns.port());
        let file = scratch.write("opendkim.conf", format!("{own}\n{settings}\n"));
        let server = Server(Command::new("/usr/sbin/opendkim").args(["-x", &file]).spawn().expect("OpenDKIM"));
        let endpoint = format!("unix:{socket}");
        wait_until("OpenDKIM", || milter::connect(&endpoint).is_ok());
        Opendkim { endpoint, _server: server, _scratch: scratch }
    }

    /// The text of the fields that it adds to a message.
    pub fn results(&self, mail: &Mail) -> String {
        let edits = milter::send(&self.endpoint, mail).unwrap().edits;
        edits.iter().map(|(_, field)| String::from_utf8_lossy(field)).collect()
    }
}
