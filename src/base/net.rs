//! Where to listen, written as Postfix or Sendmail would, and the sockets behind that.

use std::fmt;
use std::fs::{self, Permissions};
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, Type};

use super::error::{Context, Kind, Result};
use super::sys;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Tcp { host: String, port: u16 },
    Unix(PathBuf),
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Endpoint, String> {
        let text = text.trim();
        let wrong = || format!("'{text}' is not a socket; write inet:HOST:PORT, inet:PORT@HOST or unix:PATH");
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        let (rest, everywhere) = match scheme.to_ascii_lowercase().as_str() {
            "unix" | "local" if rest.is_empty() => return Err(wrong()),
            "unix" | "local" => return Ok(Endpoint::Unix(rest.into())),
            _ if text.starts_with('/') => return Ok(Endpoint::Unix(text.into())),
            "inet" => (rest, "0.0.0.0"),
            "inet6" => (rest, "::"),
            _ => (text, "127.0.0.1"),
        };
        let sendmail_order = rest.split_once('@').map(|(port, host)| (host, port));
        let (host, port) = sendmail_order.or(rest.rsplit_once(':')).unwrap_or((everywhere, rest));
        match (host.trim_start_matches('[').trim_end_matches(']'), port.parse()) {
            ("", _) | (_, Err(_)) => Err(wrong()),
            (host, Ok(port)) => Ok(Endpoint::Tcp { host: host.into(), port }),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Endpoint::Tcp { host, port } if host.contains(':') => write!(f, "inet:[{host}]:{port}"),
            Endpoint::Tcp { host, port } => write!(f, "inet:{host}:{port}"),
            Endpoint::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

impl Endpoint {
    fn address(&self) -> io::Result<SockAddr> {
        match self {
            Endpoint::Unix(path) => SockAddr::unix(path),
            // Of the two addresses of `localhost`, IPv4 is the one that every MTA tries.
            Endpoint::Tcp { host, port } => {
                let first = (host.as_str(), *port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
                first.map(SockAddr::from).ok_or_else(|| io::Error::other("the name has no address"))
            }
        }
    }

    pub fn connect(&self, timeout: Duration) -> io::Result<Socket> {
        let address = self.address()?;
        let socket = Socket::new(address.domain(), Type::STREAM, None)?;
        socket.set_read_timeout(Some(timeout))?;
        socket.set_write_timeout(Some(timeout))?;
        socket.connect(&address)?;
        Ok(socket)
    }
}

/// An endpoint and, for a Unix socket, who may use it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listen {
    pub endpoint: Endpoint,
    pub mode: u32,
    pub group: Option<String>,
}

impl Listen {
    pub fn bind(&self) -> Result<Socket> {
        self.try_bind().context(Kind::System, format_args!("cannot listen on {}", self.endpoint))
    }

    fn try_bind(&self) -> io::Result<Socket> {
        let address = self.endpoint.address()?;
        let socket = Socket::new(address.domain(), Type::STREAM, None)?;
        if let Endpoint::Unix(path) = &self.endpoint {
            self.remove_dead_socket(path)?;
            socket.bind(&address)?;
            if let Some(group) = &self.group {
                let id = group.parse().ok().or_else(|| sys::group_id(group));
                let id = id.ok_or_else(|| io::Error::other(format!("there is no group '{group}'")))?;
                std::os::unix::fs::chown(path, None, Some(id))?;
            }
            fs::set_permissions(path, Permissions::from_mode(self.mode))?;
        } else {
            socket.set_reuse_address(true)?;
            // Accepted connections inherit this.
            socket.set_tcp_nodelay(true)?;
            if address.domain() == Domain::IPV6 {
                socket.set_only_v6(false)?;
            }
            socket.bind(&address)?;
        }
        socket.listen(1024)?;
        Ok(socket)
    }

    /// A killed daemon leaves its socket behind. A live one's socket, or any other file, is not ours to remove.
    fn remove_dead_socket(&self, path: &Path) -> io::Result<()> {
        let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
        let refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
        if is_socket && self.endpoint.connect(Duration::from_secs(1)).is_err_and(refused) {
            fs::remove_file(path)?;
        }
        Ok(())
    }
}

/// Connects to the first of a host's addresses that `admit` has nothing against, and that answers in time.
pub fn connect_to_host(
    host: &str,
    port: u16,
    timeout: Duration,
    admit: impl Fn(&std::net::SocketAddr) -> io::Result<()>,
) -> io::Result<std::net::TcpStream> {
    let mut connected = Err(io::Error::other("the name has no address"));
    for address in (host, port).to_socket_addrs()? {
        connected = connected
            .or_else(|_| admit(&address).and_then(|()| std::net::TcpStream::connect_timeout(&address, timeout)));
    }
    connected
}

/// Whether a read or write failed because its time-out ran out.
pub fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_both_peers_syntax() {
        for (text, expected) in [
            ("inet:localhost:1999", "inet:localhost:1999"),
            ("inet:[::1]:25", "inet:[::1]:25"),
            ("INET:25@mx", "inet:mx:25"),
            ("inet6:25@::1", "inet:[::1]:25"),
            ("inet:25", "inet:0.0.0.0:25"),
            ("127.0.0.2:25", "inet:127.0.0.2:25"),
            ("25", "inet:127.0.0.1:25"),
            ("local:/run/a:b", "unix:/run/a:b"),
            ("/run/a", "unix:/run/a"),
        ] {
            assert_eq!(text.parse::<Endpoint>().unwrap().to_string(), expected);
        }
        for text in ["", "inet:", "inet:mx", "inet:mx:70000", "unix:", "inet::25"] {
            assert!(text.parse::<Endpoint>().is_err(), "{text}");
        }
    }
}
