//! How to reach a PostgreSQL database.

use std::path::PathBuf;

use super::section::{Section, as_number, as_text};
use crate::base::error::Result;
use crate::base::named::named;

named! {
    pub enum SslMode {
        Disable = "disable",
        Allow = "allow",
        Prefer = "prefer",
        Require = "require",
        VerifyCa = "verify-ca",
        VerifyFull = "verify-full",
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Database {
    pub name: String,
    pub user: String,
    pub password: Option<String>,
    /// Names, addresses or socket directories, each with its port, in the order to try them.
    pub hosts: Vec<(String, u16)>,
    pub ssl_mode: SslMode,
    pub root_certificates: Option<PathBuf>,
    pub pool_size: u32,
}

impl Database {
    pub(super) fn read(db: &Section) -> Result<Database> {
        // As in libpq, several hosts or ports may also be one string with commas.
        let ports = db.list("port", |text| text.split(',').map(as_number).collect::<Result<Vec<u16>, _>>())?;
        let ports = ports.map_or(vec![5432], |ports| ports.concat());
        let hosts = db.list("host", as_text)?.map_or("localhost".into(), |hosts| hosts.join(","));
        let hosts: Vec<_> = hosts.split(',').map(str::trim).collect();
        if hosts.contains(&"") {
            return Err(db.error("host", "a host has no name"));
        }
        if ports.len() != 1 && ports.len() != hosts.len() {
            return Err(db.error("port", "give one port, or one for each host"));
        }
        let pool_size = db.count("pool_size", 8, 1000)? as u32;
        Ok(Database {
            name: db.text_or("name", "postconfirm")?,
            user: db.text_or("user", "postconfirm")?,
            password: db.text("password")?,
            hosts: hosts.into_iter().zip(ports.into_iter().cycle()).map(with_own_port).collect(),
            ssl_mode: db.choice("sslmode")?.unwrap_or(SslMode::Prefer),
            root_certificates: db.path("sslrootcert")?,
            pool_size,
        })
    }
}

/// `db1:5433` and `[::1]:5433` name their own port.
fn with_own_port((host, port): (&str, u16)) -> (String, u16) {
    let is_host = |name: &str| !name.starts_with('/') && (!name.contains(':') || name.ends_with(']'));
    let own = host
        .rsplit_once(':')
        .filter(|(name, _)| is_host(name))
        .and_then(|(name, port)| Some((name, port.parse().ok()?)));
    let (name, port) = own.unwrap_or((host, port));
    (name.trim_start_matches('[').trim_end_matches(']').to_owned(), port)
}
