//! The policy service. A test named after one of CHAPPS's defects, b1 to b16, shows that we lack it.

mod commands;
mod greylist;
mod imports;
mod outbound;
mod peers;
mod quota_kinds;
mod service;
mod spf;

use crate::rig::policy::{Client, Request, listener};
use crate::rig::{Daemon, Site};

const CLIENT: &str = "192.0.2.1";
const AL: &str = "al@example.net";
const BO: &str = "bo@example.test";

/// With one listener. `policy` goes inside that section, and `settings` beside it.
fn configuration(checks: &str, policy: &str, settings: &str) -> String {
    format!("policy: {{ listeners: [{}]\n{policy} }}\n{settings}", listener(checks))
}

fn greylisting(greylist: &str) -> Site {
    Site::new(&configuration("'greylist'", "", &format!("greylist: {{ {greylist} }}")))
}

/// The user `alice` may send from example.test, up to `limit`.
fn add_alice(site: &Site, limit: usize) {
    site.sql(&format!(
        "INSERT INTO users (name) VALUES ('alice'); INSERT INTO quotas (name, quota) VALUES ('small', {limit});
         INSERT INTO domains (name) VALUES ('example.test');
         INSERT INTO quota_user VALUES (1, 1); INSERT INTO domain_user VALUES (1, 1)"
    ));
}

fn from_alice() -> Request {
    Request::from_user("alice", "alice@example.test")
}

/// A daemon and one connection to it.
struct Session {
    client: Client,
    daemon: Daemon,
}

impl Session {
    fn start(site: &Site) -> Session {
        let daemon = site.start();
        Session { client: daemon.policy(), daemon }
    }

    /// Returns the action.
    #[track_caller]
    fn expect(&mut self, request: &Request, start_of_action: &str, reason: &str) -> String {
        let (action, logged) = (self.client.ask(request), self.daemon.last_reason());
        assert!(action.starts_with(start_of_action) && logged == reason, "{logged}: {action}");
        action
    }

    /// Asks until a change in the database has had its effect.
    #[track_caller]
    fn eventually(&mut self, request: impl Fn() -> Request, start_of_action: &str) {
        crate::rig::wait_until(start_of_action, || self.client.ask(&request()).starts_with(start_of_action));
    }

    /// Restarts the daemon with everything in the database that much older.
    fn let_time_pass(&mut self, site: &Site, seconds: usize) {
        assert!(self.daemon.stop().success());
        let ago = format!("interval '{seconds} s'");
        site.sql(&format!(
            "UPDATE greylist SET first_seen = first_seen - {ago}, last_passed = last_passed - {ago};
             UPDATE quota_charges SET charged = charged - {ago};
             UPDATE quota_usage SET oldest = oldest - {ago}, last_attempt = last_attempt - {ago}"
        ));
        *self = Session::start(site);
    }
}
