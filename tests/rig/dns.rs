//! A DNS server on loopback that plays a recursive resolver. It needs only the standard library.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

const DEFAULT_TTL: u32 = 3600;
const LONGEST_CHAIN: usize = 20;
const CNAME: u16 = 5;
const SOA: u16 = 6;
const FORMAT_ERROR: u8 = 1;
const SERVER_FAILURE: u8 = 2;
const NAME_ERROR: u8 = 3;

#[derive(Clone, Copy)]
pub enum Data<'a> {
    /// A or AAAA, by the form of the address.
    Address(&'a str),
    Cname(&'a str),
    Mx(&'a str),
    Ptr(&'a str),
    Txt(&'a str),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    ServFail,
    Silence,
    /// Answers over UDP after this long, without holding up other queries.
    Delay(Duration),
    /// Answers only over TCP.
    Truncate,
    /// Refuses queries that use EDNS.
    NoEdns,
    /// Gives an alias without following it.
    BareAlias,
    /// Sends denials with the wrong id and the wrong question ahead of the real reply.
    Decoys,
}

/// Stops when dropped.
pub struct DnsServer {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    records: HashMap<String, Vec<Resource>>,
    faults: HashMap<String, Fault>,
    ttl: u32,
    queries: usize,
    stopped: bool,
}

struct Resource {
    kind: u16,
    data: Vec<u8>,
}

impl DnsServer {
    pub fn start() -> DnsServer {
        let bind_both = |_| {
            let tcp = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).ok()?;
            Some((UdpSocket::bind(tcp.local_addr().ok()?).ok()?, tcp))
        };
        let (udp, tcp) = (0..100).find_map(bind_both).expect("a port that is free for both UDP and TCP");
        let state = Arc::new(Mutex::new(State { ttl: DEFAULT_TTL, ..State::default() }));
        let server = DnsServer { address: udp.local_addr().unwrap(), state: state.clone() };
        let udp_state = state.clone();
        thread::spawn(move || serve_udp(&udp, &udp_state));
        thread::spawn(move || {
            for stream in tcp.incoming().flatten().take_while(|_| !state.lock().unwrap().stopped) {
                let state = state.clone();
                thread::spawn(move || serve_tcp(stream, &state));
            }
        });
        server
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn add(&self, name: &str, data: Data) {
        let (kind, data) = match data {
            Data::Address(address) => match address.parse().unwrap() {
                IpAddr::V4(address) => (1, address.octets().to_vec()),
                IpAddr::V6(address) => (28, address.octets().to_vec()),
            },
            Data::Cname(target) => (CNAME, encode_name(target)),
            Data::Ptr(target) => (12, encode_name(target)),
            Data::Mx(target) => (15, [vec![0, 10], encode_name(target)].concat()),
            Data::Txt(text) => (16, text.as_bytes().chunks(255).flat_map(counted).collect()),
        };
        self.state().records.entry(name.to_ascii_lowercase()).or_default().push(Resource { kind, data });
    }

    /// Removes the records and the fault at `name`.
    pub fn clear(&self, name: &str) {
        let (mut state, name) = (self.state(), name.to_ascii_lowercase());
        state.records.remove(&name);
        state.faults.remove(&name);
    }

    /// Applies to `name` and every name below it; the empty name is the root.
    pub fn set_fault(&self, name: &str, fault: Fault) {
        self.state().faults.insert(name.to_ascii_lowercase(), fault);
    }

    /// For every later answer, denials too. Zero keeps clients from caching.
    pub fn set_ttl(&self, seconds: u32) {
        self.state().ttl = seconds;
    }

    /// How many have arrived, over UDP and TCP together.
    pub fn queries(&self) -> usize {
        self.state().queries
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}

impl Drop for DnsServer {
    fn drop(&mut self) {
        self.state().stopped = true;
        // Each listening thread needs one more visitor to notice.
        let _ = TcpStream::connect(self.address);
        let _ = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).and_then(|socket| socket.send_to(&[0], self.address));
    }
}

fn serve_udp(socket: &UdpSocket, state: &Mutex<State>) {
    let mut packet = [0; 1500];
    while !state.lock().unwrap().stopped {
        let Ok((length, client)) = socket.recv_from(&mut packet) else { continue };
        let Some(query) = Query::read(&packet[..length]) else { continue };
        let mut state = state.lock().unwrap();
        for reply in state.replies(&query, true) {
            if let Some(Fault::Delay(delay)) = state.fault(&query.name) {
                let socket = socket.try_clone().unwrap();
                thread::spawn(move || {
                    thread::sleep(delay);
                    socket.send_to(&reply, client)
                });
            } else {
                let _ = socket.send_to(&reply, client);
            }
        }
    }
}

fn serve_tcp(mut stream: TcpStream, state: &Mutex<State>) -> io::Result<()> {
    stream.set_read_timeout(Some(Duration::from_secs(30)))?;
    loop {
        let mut length = [0; 2];
        stream.read_exact(&mut length)?;
        let mut packet = vec![0; u16::from_be_bytes(length).into()];
        stream.read_exact(&mut packet)?;
        let query = Query::read(&packet).ok_or(io::ErrorKind::InvalidData)?;
        let reply = state.lock().unwrap().replies(&query, false).pop();
        if let Some(reply) = reply {
            stream.write_all(&[&(reply.len() as u16).to_be_bytes()[..], &reply].concat())?;
        }
    }
}

struct Query<'a> {
    /// The header and the question, which a reply repeats.
    head: &'a [u8],
    name: String,
    kind: u16,
    edns_size: Option<usize>,
}

impl Query<'_> {
    fn read(packet: &[u8]) -> Option<Query<'_>> {
        let word = |place: usize| Some(u16::from_be_bytes([*packet.get(place)?, *packet.get(place + 1)?]));
        let (name, length) = decode_name(packet.get(12..)?)?;
        let end = 12 + length + 4;
        Some(Query { head: packet.get(..end)?, name, kind: word(end - 4)?, edns_size: word(end + 3).map(usize::from) })
    }

    fn reply(&self, code: u8, answers: &[Vec<u8>], authorities: &[Vec<u8>]) -> Vec<u8> {
        let [high, low] = (answers.len() as u16).to_be_bytes();
        let flags_and_counts = [0x81, 0x80 | code, 0, 1, high, low, 0, authorities.len() as u8, 0, 0];
        [&self.head[..2], &flags_and_counts, &self.head[12..], &answers.concat(), &authorities.concat()].concat()
    }
}

impl State {
    fn fault(&self, name: &str) -> Option<Fault> {
        let parents = name.match_indices('.').map(|(dot, _)| &name[dot + 1..]);
        [name].into_iter().chain(parents).chain([""]).find_map(|name| self.faults.get(name).copied())
    }

    fn replies(&mut self, query: &Query, over_udp: bool) -> Vec<Vec<u8>> {
        self.queries += 1;
        let fault = self.fault(&query.name);
        let reply = self.answer(query, fault != Some(Fault::BareAlias));
        let is_too_long = fault == Some(Fault::Truncate) || reply.len() > query.edns_size.unwrap_or(512);
        let altered = |code, place: usize, bits: u8| {
            let mut reply = query.reply(code, &[], &[]);
            reply[place] ^= bits;
            reply
        };
        match fault {
            Some(Fault::Silence) => Vec::new(),
            Some(Fault::ServFail) => vec![query.reply(SERVER_FAILURE, &[], &[])],
            Some(Fault::NoEdns) if query.edns_size.is_some() => vec![query.reply(FORMAT_ERROR, &[], &[])],
            Some(Fault::Decoys) => vec![altered(NAME_ERROR, 0, 1), altered(NAME_ERROR, 13, 1), reply],
            _ if over_udp && is_too_long => vec![altered(0, 2, 0x02)],
            _ => vec![reply],
        }
    }

    fn answer(&self, query: &Query, follow_aliases: bool) -> Vec<u8> {
        let encode = |owner: &str, kind: u16, data: &[u8]| {
            let owner = if owner == query.name { vec![0xc0, 12] } else { encode_name(owner) };
            let length = (data.len() as u16).to_be_bytes();
            [&owner[..], &kind.to_be_bytes(), &[0, 1], &self.ttl.to_be_bytes(), &length, data].concat()
        };
        let soa = [encode("", SOA, &[&[0; 18][..], &self.ttl.to_be_bytes()].concat())];
        let (mut owner, mut answers) = (query.name.clone(), Vec::new());
        while answers.len() < LONGEST_CHAIN {
            let Some(records) = self.records.get(&owner) else { return query.reply(NAME_ERROR, &answers, &soa) };
            let Some(alias) = records.iter().find(|record| record.kind == CNAME) else {
                let aliases = answers.len();
                let wanted = records.iter().filter(|record| record.kind == query.kind);
                answers.extend(wanted.map(|record| encode(&owner, record.kind, &record.data)));
                return query.reply(0, &answers, if answers.len() == aliases { &soa } else { &[] });
            };
            answers.push(encode(&owner, CNAME, &alias.data));
            owner = decode_name(&alias.data).unwrap().0;
            if !follow_aliases {
                break;
            }
        }
        query.reply(0, &answers, &[])
    }
}

fn counted(bytes: &[u8]) -> Vec<u8> {
    [&[bytes.len() as u8], bytes].concat()
}

fn encode_name(name: &str) -> Vec<u8> {
    name.split('.').filter(|label| !label.is_empty()).map(str::as_bytes).flat_map(counted).chain([0]).collect()
}

/// An uncompressed name in lower case, and how many bytes it took.
fn decode_name(bytes: &[u8]) -> Option<(String, usize)> {
    let (mut labels, mut place) = (Vec::new(), 0);
    while let length @ 1.. = usize::from(*bytes.get(place)?) {
        labels.push(String::from_utf8_lossy(bytes.get(place + 1..=place + length)?).to_ascii_lowercase());
        place += length + 1;
    }
    Some((labels.join("."), place + 1))
}
