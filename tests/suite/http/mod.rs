//! The HTTP listeners. A test named after one of CHAPPS's defects, b13 to b15, shows that we lack it.

mod bounds;
mod browser;
mod chapps;
mod conformance;
mod fates;
mod links;
mod lists_and_routes;
mod operations;
mod owners;
mod start_up;

use crate::rig::http::Client;
use crate::rig::policy::listener;
use crate::rig::relay::Delivery;
use crate::rig::site::LIST;
use crate::rig::{Daemon, Mail, Site, Verdict};

const AL: &str = "al@example.net";
const TOKEN: &str = "0123456789abcdefghij";
const BASE_URL: &str = "https://example.test/confirm";
/// The ledger needs the checks. Trusted mail is spared those, so no name server is asked.
const LEDGER: &str = "ledger: { default_domain: 'example.test' }
    auth: { trusted_networks: ['192.0.2.0/24'] }, dns: { servers: '127.0.0.1:1' }";

/// Both listeners, on any free ports. `settings` is merged over that.
fn configuration(settings: &str) -> String {
    format!(
        "web: {{ listen: '127.0.0.1:0', base_url: '{BASE_URL}/' }}, api: {{ listen: '127.0.0.1:0', token_file: 'token' }}
         }} + {{ {settings}"
    )
}

fn site(settings: &str) -> Site {
    let site = Site::new(&configuration(settings));
    write_token(&site, TOKEN);
    site
}

fn write_token(site: &Site, content: impl AsRef<[u8]>) {
    let path = site.scratch.write("token", content);
    std::fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
}

fn with_policy(checks: &str) -> String {
    format!("policy: {{ listeners: [{}] }}", listener(checks))
}

impl Daemon {
    fn web(&self) -> Client {
        Client { endpoint: self.endpoints("web").remove(0), token: None }
    }

    fn api(&self) -> Client {
        Client { endpoint: self.endpoints("api").remove(0), token: Some(TOKEN.into()) }
    }
}

/// The path of the link in a challenge or a digest, as a mail program finds it.
fn link_in(challenge: &Delivery) -> String {
    let text = challenge.decoded();
    format!("/confirm{}", text.lines().find_map(|line| line.strip_prefix(BASE_URL)).expect("a link"))
}

/// Has a message from a stranger held, and returns the path of their link.
fn challenge(site: &Site, daemon: &Daemon, sender: &str) -> String {
    assert_eq!(daemon.send(&Mail::new(sender, LIST)), Verdict::Discard);
    link_in(&site.drain()[0])
}
