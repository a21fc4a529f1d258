//! One exchange with one server, over UDP and then TCP if need be.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use super::Kind;
use super::wire::{Query, Reply};
use crate::base::random;

/// Every try has the same port and id, so the reply to any of them is heard.
pub struct Exchange {
    pub server: SocketAddr,
    socket: UdpSocket,
    id: u16,
    name: String,
    kind: Kind,
    edns: bool,
}

impl Exchange {
    pub fn open(server: SocketAddr, name: &str, kind: Kind) -> io::Result<Exchange> {
        // The kernel gives each new socket a random port, and a connected one hears from its peer only.
        let any: IpAddr = if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = UdpSocket::bind((any, 0))?;
        socket.connect(server)?;
        socket.set_nonblocking(true)?;
        Ok(Exchange { server, socket, id: u16::from_be_bytes(random::bytes()), name: name.into(), kind, edns: true })
    }

    pub fn send(&self) -> io::Result<()> {
        self.socket.send(&self.query().to_bytes()).map(drop)
    }

    /// Reads one packet; None means that the reply is still to come. Only TCP waits, until `deadline`.
    pub fn receive(&mut self, deadline: Instant) -> io::Result<Option<Reply>> {
        let mut packet = [0; 4096];
        let reply = match self.socket.recv(&mut packet) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => None,
            length => self.query().read_reply(&packet[..length?]),
        };
        match reply {
            Some(Reply::NotUnderstood) if self.edns => {
                // Under another id, or the refusal of an earlier try would pass for the reply to this one.
                (self.edns, self.id) = (false, !self.id);
                self.send().map(|()| None)
            }
            Some(Reply::Truncated) => over_tcp(self.server, &self.query(), deadline).map(Some),
            reply => Ok(reply),
        }
    }

    fn query(&self) -> Query<'_> {
        Query { id: self.id, name: &self.name, kind: self.kind, edns: self.edns }
    }
}

impl AsFd for Exchange {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

fn time_left(deadline: Instant) -> io::Result<Duration> {
    let left = deadline.saturating_duration_since(Instant::now());
    if left.is_zero() { Err(io::ErrorKind::TimedOut.into()) } else { Ok(left) }
}

fn over_tcp(server: SocketAddr, query: &Query, deadline: Instant) -> io::Result<Reply> {
    let mut stream = TcpStream::connect_timeout(&server, time_left(deadline)?)?;
    let request = query.to_bytes();
    stream.set_write_timeout(Some(time_left(deadline)?))?;
    stream.write_all(&[&(request.len() as u16).to_be_bytes()[..], &request].concat())?;
    let mut stream = Hurried { stream, deadline };
    let mut length = [0; 2];
    stream.read_exact(&mut length)?;
    let mut packet = vec![0; u16::from_be_bytes(length).into()];
    stream.read_exact(&mut packet)?;
    Ok(query.read_reply(&packet).unwrap_or(Reply::Failed))
}

/// Holds the deadline against a server that sends one byte at a time.
struct Hurried {
    stream: TcpStream,
    deadline: Instant,
}

impl Read for Hurried {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.set_read_timeout(Some(time_left(self.deadline)?))?;
        self.stream.read(buffer)
    }
}
