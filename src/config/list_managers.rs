//! The entries of `list_managers`.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use super::section::Section;
use super::{Database, SslMode};
use crate::base::error::Result;
use crate::base::named::{Named, named};
use crate::mail::domain;

named! {
    enum Type {
        Mailman = "mailman3",
        Sympa = "sympa",
        Mlmmj = "mlmmj",
    }
}

named! {
    /// Where a list's members are accepted.
    pub enum Members {
        Site = "site",
        OwnLists = "own_lists",
    }
}

pub struct ListManager {
    pub name: String,
    pub members: Members,
    /// For each request or statement.
    pub timeout: Duration,
    pub source: Source,
}

pub enum Source {
    Mailman(Mailman),
    SympaTables(Database),
    /// With the domain of the lists that are not in a domain's folder.
    SympaDumps(PathBuf, Option<String>),
    Mlmmj(PathBuf),
}

pub struct Mailman {
    pub url: Url,
    pub user: String,
    pub password: String,
    pub confirmed_list: Option<String>,
}

#[derive(Debug, PartialEq)]
pub struct Url {
    pub is_tls: bool,
    pub host: String,
    pub port: u16,
    /// Up to the version of the API, without a last slash.
    pub path: String,
}

pub(super) fn read(root: &Section) -> Result<Vec<ListManager>> {
    let mut managers: Vec<ListManager> = Vec::new();
    for section in root.sections("list_managers")?.unwrap_or_default() {
        let manager = ListManager::read(&section)?;
        if managers.iter().any(|other| other.name == manager.name) {
            return Err(
                section.error("name", format_args!("two sources are called '{}'; give each a name", manager.name))
            );
        }
        managers.push(manager);
    }
    Ok(managers)
}

impl ListManager {
    fn read(section: &Section) -> Result<ListManager> {
        let kind: Type =
            section.choice("type")?.ok_or_else(|| section.error("type", "must be mailman3, sympa or mlmmj"))?;
        let source = match kind {
            Type::Mailman => Source::Mailman(Mailman {
                url: section
                    .parsed("url", url)?
                    .map_or_else(|| url("http://localhost:8001"), Ok)
                    .map_err(|cause| section.error("url", cause))?,
                user: section.text_or("user", "restadmin")?,
                password: section
                    .text("password")?
                    .ok_or_else(|| section.error("password", "must be set, to Mailman's admin_pass"))?,
                confirmed_list: section
                    .text("confirmed_list")?
                    .map(|list| list.trim().trim_start_matches('@').to_lowercase()),
            }),
            Type::Sympa => {
                let domain = section.parsed("domain", |text| domain::plain(text.trim()).ok_or("expected a domain"))?;
                match (section.optional_section("db")?, section.path("directory")?) {
                    (Some(db), None) => Source::SympaTables(sympa_database(&db)?),
                    (None, Some(directory)) => Source::SympaDumps(directory, domain),
                    _ => return Err(section.error("db", "Sympa needs either this or directory")),
                }
            }
            Type::Mlmmj => Source::Mlmmj(section.path("directory")?.unwrap_or("/var/spool/mlmmj".into())),
        };
        let name = |text: &str| match text.len() <= 40
            && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
        {
            true => Ok(text.to_owned()),
            false => Err("expected up to 40 letters, digits, dots and dashes"),
        };
        Ok(ListManager {
            name: section.parsed("name", name)?.unwrap_or(kind.name().into()),
            members: section.choice("members")?.unwrap_or(Members::Site),
            timeout: section
                .optional_duration("timeout", 60)?
                .ok_or_else(|| section.error("timeout", "must be more than 0"))?,
            source,
        })
    }

    pub fn confirmed_list(&self) -> Option<(&Mailman, &str)> {
        let Source::Mailman(mailman) = &self.source else { return None };
        Some((mailman, mailman.confirmed_list.as_deref()?))
    }
}

/// A password goes to another host over TLS or not at all.
fn sympa_database(section: &Section) -> Result<Database> {
    let mut db = Database::read(section)?;
    (db.name, db.user) = (section.text_or("name", "sympa")?, section.text_or("user", "sympa")?);
    let is_local = |host: &str| {
        host.starts_with('/') || host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    };
    if db.password.is_some() && !db.hosts.iter().all(|(host, _)| is_local(host)) {
        if db.ssl_mode == SslMode::Disable {
            return Err(section.error("sslmode", "the password is never sent unencrypted to another host"));
        }
        db.ssl_mode = db.ssl_mode.max(SslMode::Require);
    }
    Ok(db)
}

/// The complaint does not quote the text, which may hold a password.
fn url(text: &str) -> Result<Url, &'static str> {
    const WRONG: &str = "expected a form like http://localhost:8001, with no user or password in it";
    let (scheme, rest) = text.trim().split_once("://").ok_or(WRONG)?;
    let is_tls = scheme.eq_ignore_ascii_case("https");
    let is_plain = rest.bytes().all(|byte| byte.is_ascii_graphic() && !b"@?#".contains(&byte));
    let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let (host, port) = match authority.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')) {
        Some((host, port)) => (host, port.parse().map_err(|_| WRONG)?),
        None => (authority, if is_tls { 443 } else { 80 }),
    };
    if !is_plain || host.is_empty() || !is_tls && !scheme.eq_ignore_ascii_case("http") {
        return Err(WRONG);
    }
    let path = path.trim_end_matches('/').trim_end_matches("/3.1").trim_end_matches("/3.0");
    Ok(Url { is_tls, host: host.trim_matches(['[', ']']).into(), port, path: format!("{path}/3.1") })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn a_url_is_read_with_or_without_its_version_and_never_brings_a_password() {
        let mut rng = Rng::new(17);
        for _ in 0..500 {
            let (host, port, prefix) =
                (rng.pick(&["a.test", "[::1]"]), rng.pick(&["", ":8001"]), rng.pick(&["", "/mm"]));
            let text = format!("HTTPS://{host}{port}{prefix}{}", rng.pick(&["", "/", "/3.1", "/3.0/"]));
            let (host, port) = (host.trim_matches(['[', ']']).into(), if port.is_empty() { 443 } else { 8001 });
            assert_eq!(url(&text), Ok(Url { is_tls: true, host, port, path: format!("{prefix}/3.1") }));
            assert!(url(&text.replace("://", "://u:p@")).is_err());
            let damaged = url(&String::from_utf8_lossy(&rng.damage(text.as_bytes())));
            assert!(
                damaged.is_err()
                    || damaged.is_ok_and(|url| (url.host + &url.path).bytes().all(|byte| byte.is_ascii_graphic()))
            );
        }
    }
}
