//! The configuration file: `cfg` reads its syntax, and the other files check one subject each.

pub mod auth;
pub mod cfg;
pub mod challenge;
mod database;
pub mod dns;
pub mod greylist;
pub mod http;
pub mod ledger;
mod limits;
pub mod list_managers;
pub mod lists;
pub mod log;
pub mod outbound;
pub mod policy;
pub mod policy_values;
pub mod profile;
pub mod relay;
pub mod review;
pub mod section;
pub mod signing;
pub mod spf;

use std::path::{Path, PathBuf};
use std::time::Duration;

pub use database::{Database, SslMode};
pub use limits::Limits;

use crate::base::error::Result;
use crate::base::net::{Endpoint, Listen};
use section::{Notes, Section};

pub struct Settings {
    pub milter: Listen,
    pub dry_run: bool,
    pub db: Database,
    pub cache: Cache,
    pub relay: relay::Relay,
    pub challenge: challenge::Challenge,
    pub profiles: profile::Profiles,
    pub review: Option<review::Review>,
    pub signing_keys: Vec<signing::KeyEntry>,
    pub time_to_live: Duration,
    /// How long a sender stays `expired` before their row is deleted.
    pub keep_expired: Option<Duration>,
    /// How long the record of a held message is kept once the message is gone.
    pub keep_history: Option<Duration>,
    pub lists: lists::Lists,
    pub list_managers: Vec<list_managers::ListManager>,
    pub dns: dns::Dns,
    pub auth: Option<auth::Auth>,
    pub policy: policy::Policy,
    pub ledger: Option<ledger::Ledger>,
    pub web: Option<http::Web>,
    pub api: Option<http::Api>,
    /// The API answers exactly as CHAPPS does, where its own replies differ.
    pub chapps_replies: bool,
    pub limits: Limits,
    pub log: log::Log,
    /// Unknown and deprecated keys.
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cache {
    pub senders: usize,
    /// How long memory may answer after contact with the database is lost.
    pub max_stale: Duration,
}

impl Settings {
    /// The first of the standard files that exists, or else the first of them, for the error to name.
    pub fn default_file() -> PathBuf {
        let files = ["/etc/postconfirm/postconfirm.cfg", "/etc/postconfirm.cfg"].map(Path::new);
        files.iter().find(|file| file.exists()).unwrap_or(&files[0]).into()
    }

    /// Without a file, every setting has its default.
    pub fn load(file: Option<&Path>) -> Result<Settings> {
        let document = file.map_or_else(|| cfg::read("", Path::new("")), cfg::load)?;
        Settings::check(&document, &Notes::default())
    }

    pub fn check(document: &cfg::Document, notes: &Notes) -> Result<Settings> {
        let mut settings = Settings::read(&Section::new(&document.root, String::new(), notes)?, document)?;
        settings.warnings = notes.warnings.take();
        Ok(settings)
    }

    /// A site that has policy listeners, no key and no links runs no milter.
    pub fn runs_milter(&self) -> bool {
        self.challenge.key_file.is_some() || self.web.is_some() || self.policy.listeners.is_empty()
    }

    fn read(root: &Section, document: &cfg::Document) -> Result<Settings> {
        let loopback = Endpoint::Tcp { host: "127.0.0.1".into(), port: root.number("milter_port", 1999)? };
        let (cache, purge) = (root.section("cache")?, root.section("purge")?);
        let (relay, limits) = (relay::Relay::read(root)?, Limits::read(&root.section("limits")?, document)?);
        let web = root.optional_section("web")?.as_ref().map(http::Web::read).transpose()?;
        let profiles = profile::Profiles::read(root, web.as_ref().map(|web| &web.template), limits.pattern_size)?;
        let review = |section: &Section| review::Review::read(section, &profiles.site().admin_address, &relay.helo);
        Ok(Settings {
            review: root.optional_section("review")?.as_ref().map(review).transpose()?,
            profiles,
            milter: root.listen("milter_", Some(loopback))?,
            dry_run: root.flag("dry_run", false)?,
            db: Database::read(&root.section("db")?)?,
            cache: Cache { senders: cache.limit("senders", 1_500_000)?, max_stale: cache.duration("max_stale", 3600)? },
            relay,
            challenge: challenge::Challenge::read(root)?,
            signing_keys: signing::read(root)?,
            time_to_live: purge.duration("time_to_live", 86_400)?,
            keep_expired: purge.optional_duration("keep_expired", 90 * 86_400)?,
            keep_history: purge.optional_duration("keep_history", 30 * 86_400)?,
            lists: lists::Lists::read(root)?,
            list_managers: list_managers::read(root)?,
            dns: dns::Dns::read(&root.section("dns")?)?,
            auth: root.optional_section("auth")?.as_ref().map(auth::Auth::read).transpose()?,
            policy: policy::Policy::read(root)?,
            ledger: ledger::Ledger::read(root)?,
            web,
            api: root.optional_section("api")?.as_ref().map(http::Api::read).transpose()?,
            chapps_replies: root.flag("chapps_replies", false)?,
            limits,
            log: log::Log::read(&root.section("log")?)?,
            warnings: Vec::new(),
        })
    }
}

#[cfg(test)]
pub fn parse(text: &str) -> Result<Settings> {
    Settings::check(&cfg::read(text, Path::new("f"))?, &Notes::default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn environment_strings_serve_as_numbers_and_booleans() {
        let settings = parse(
            "smtp_port: `$POSTCONFIRM_UNSET|1025`, smtp_username: '', resend_confirmation: 'True', smtp_validate_certs: 'False'
             db: {user: `$POSTCONFIRM_UNSET`, host: 'a, b:1,::1', port: '7'}, log: {level: '30'}, purge: {time_to_live: '36h'}",
        )
        .unwrap();
        assert_eq!((settings.relay.port, settings.relay.login), (1025, None));
        assert!(settings.challenge.resend_confirmation && !settings.relay.validate_certificates);
        assert_eq!(settings.db.user, "postconfirm");
        assert_eq!(settings.db.hosts, [("a".into(), 7), ("b".into(), 1), ("::1".into(), 7)]);
        assert_eq!(settings.log.level, ::log::LevelFilter::Warn);
        assert_eq!(settings.dns.timeout.as_secs(), 20, "RFC 7208 4.6.4");
        assert_eq!(settings.time_to_live.as_secs(), 129_600);
        assert_eq!(settings.milter.endpoint.to_string(), "inet:127.0.0.1:1999");
    }

    #[test]
    fn an_unknown_key_is_a_warning_with_a_suggestion() {
        let warnings = parse("db: {dbname: 'x'}").unwrap().warnings;
        assert_eq!(warnings, ["f:1:6: unknown key 'db.dbname'; did you mean 'db.name'?"]);
    }

    #[test]
    fn wrong_values_name_the_key_and_place() {
        for (text, expected) in [
            ("\nsmtp_port: 70000", "f:2:12: smtp_port: 70000 is too large"),
            ("smtp_password: 'secret'", "f:1:16: smtp_password: needs smtp_username too"),
            ("hold_scope: 'all'", "f:1:13: hold_scope: expected one of message, recipient, found 'all'"),
            ("db: 'x'", "f:1:5: db: expected { key: value }, found a string"),
            ("challenges: [{type: 'query'}]", "f:1:14: challenges.name: a query handler needs a name"),
            ("limits: {config_depth: 2}, a: [[[1]]]", "f:1:34: nested 3 deep, but limits.config_depth is 2"),
        ] {
            assert_eq!(parse(text).err().unwrap().to_string(), expected);
        }
    }

    #[test]
    fn socket_modes_are_octal_however_written() {
        for mode in ["'0666'", "'666'", "666", "0666", "0o666"] {
            assert_eq!(parse(&format!("milter_socket_mode: {mode}")).unwrap().milter.mode, 0o666);
        }
    }
}
