use std::net::UdpSocket;
use std::time::Duration;

use super::rig::{Data, DnsServer, Fault};
use super::wire::{Content, Query, Reply};
use super::*;
use crate::base::testing::Rng;

fn ask(resolver: &StubResolver, name: &str, kind: Kind) -> Result<Vec<Record>, Failure> {
    resolver.lookup(name, kind, Instant::now() + Duration::from_secs(20)).map(|records| records.to_vec())
}

fn text(text: &str) -> Result<Vec<Record>, Failure> {
    Ok(vec![Record::Text(text.into())])
}

fn start() -> (DnsServer, StubResolver) {
    let server = DnsServer::start();
    let resolver = StubResolver::new(vec![server.address()]);
    (server, resolver)
}

#[test]
fn reads_every_kind_of_record() {
    let (server, resolver) = start();
    let long = "x".repeat(600);
    for (data, kind, record) in [
        (Data::Address("192.0.2.1"), Kind::A, Record::Address("192.0.2.1".parse().unwrap())),
        (Data::Address("2001:db8::1"), Kind::Aaaa, Record::Address("2001:db8::1".parse().unwrap())),
        (Data::Mx("MX.test."), Kind::Mx, Record::Host("mx.test".into())),
        (Data::Ptr("host.test"), Kind::Ptr, Record::Host("host.test".into())),
        (Data::Txt(&long), Kind::Txt, Record::Text(long.clone().into())),
    ] {
        server.add("xn--bcher-kva.test", data);
        assert_eq!(ask(&resolver, "Bücher.test.", kind), Ok(vec![record]));
    }
    assert_eq!(server.queries(), 5);
}

#[test]
fn denials_and_failures_are_told_apart_and_cached() {
    let (server, resolver) = start();
    server.add("a.test", Data::Address("192.0.2.1"));
    server.set_fault("broken.test", Fault::ServFail);
    for _ in 0..2 {
        assert_eq!(ask(&resolver, "a.test", Kind::Txt), Ok(vec![]));
        assert_eq!(ask(&resolver, "b.test", Kind::Txt), Err(Failure::NoSuchName));
        assert_eq!(ask(&resolver, "a..test", Kind::Txt), Err(Failure::NoSuchName));
        assert_eq!(ask(&resolver, "x.broken.test", Kind::Txt), Err(Failure::Temporary));
    }
    assert_eq!(server.queries(), 3);
}

#[test]
fn silence_is_cached_only_for_those_who_would_wait_no_longer() {
    let (server, resolver) = start();
    let hurried = |ms| resolver.lookup("a.test", Kind::Txt, Instant::now() + Duration::from_millis(ms));
    server.set_fault("a.test", Fault::Silence);
    assert_eq!(hurried(500), Err(Failure::Temporary));
    server.clear("a.test");
    server.add("a.test", Data::Txt("a"));
    assert_eq!((hurried(250), server.queries()), (Err(Failure::Temporary), 1));
    assert_eq!(ask(&resolver, "a.test", Kind::Txt), text("a"));
    assert!(hurried(250).is_ok());
}

#[test]
fn a_late_answer_to_an_earlier_try_counts() {
    for count in [1, 2] {
        let sockets: Vec<_> = (0..count).map(|_| UdpSocket::bind("127.0.0.1:0").unwrap()).collect();
        let resolver = StubResolver::new(sockets.iter().map(|socket| socket.local_addr().unwrap()).collect());
        let asking = std::thread::spawn(move || ask(&resolver, "a.test", Kind::Txt));
        let mut packet = [0; 512];
        let (length, client) = sockets[0].recv_from(&mut packet).unwrap();
        sockets[count - 1].recv_from(&mut [0; 512]).unwrap();
        packet[2..4].copy_from_slice(&[0x81, 0x83]);
        sockets[0].send_to(&packet[..length], client).unwrap();
        assert_eq!(asking.join().unwrap(), Err(Failure::NoSuchName));
    }
}

#[test]
fn answers_and_denials_expire() {
    let (server, resolver) = start();
    server.set_ttl(1);
    server.add("a.test", Data::Txt("old"));
    assert_eq!(ask(&resolver, "a.test", Kind::Txt), text("old"));
    assert_eq!(ask(&resolver, "b.test", Kind::Txt), Err(Failure::NoSuchName));
    server.clear("a.test");
    server.add("b.test", Data::Txt("new"));
    std::thread::sleep(Duration::from_millis(1050));
    assert_eq!(ask(&resolver, "a.test", Kind::Txt), Err(Failure::NoSuchName));
    assert_eq!(ask(&resolver, "b.test", Kind::Txt), text("new"));
}

#[test]
fn after_the_deadline_only_the_cache_answers() {
    let (server, resolver) = start();
    server.add("a.test", Data::Txt("a"));
    assert_eq!(resolver.lookup("a.test", Kind::Txt, Instant::now()), Err(Failure::Temporary));
    assert_eq!(ask(&resolver, "a.test", Kind::Txt), text("a"));
    assert!(resolver.lookup("A.test", Kind::Txt, Instant::now()).is_ok());
    assert_eq!(server.queries(), 1);
}

#[test]
fn copes_with_awkward_servers() {
    for (fault, queries) in [(Fault::Truncate, 2), (Fault::NoEdns, 2), (Fault::BareAlias, 3), (Fault::Decoys, 1)] {
        let (server, resolver) = start();
        server.add("a.test", Data::Cname("b.test"));
        server.add("b.test", Data::Cname("c.test"));
        server.add("c.test", Data::Txt("c"));
        server.add("loop.test", Data::Cname("loop.test"));
        server.set_fault("", fault);
        assert_eq!((ask(&resolver, "a.test", Kind::Txt), server.queries()), (text("c"), queries));
        assert_eq!(ask(&resolver, "loop.test", Kind::Txt), Err(Failure::Temporary));
    }
}

#[test]
fn a_large_answer_comes_over_tcp() {
    let (server, resolver) = start();
    server.add("a.test", Data::Txt(&"x".repeat(30_000)));
    assert_eq!(ask(&resolver, "a.test", Kind::Txt), text(&"x".repeat(30_000)));
}

#[test]
fn fails_over_and_stays_with_the_server_that_answers() {
    let servers = [(); 3].map(|()| DnsServer::start());
    servers[0].set_fault("", Fault::Silence);
    servers[1].set_fault("", Fault::ServFail);
    servers[2].add("a.test", Data::Txt("a"));
    let resolver = StubResolver::new(servers.iter().map(DnsServer::address).collect());
    assert_eq!(ask(&resolver, "a.test", Kind::Txt), text("a"));
    assert_eq!(ask(&resolver, "a.test", Kind::A), Ok(vec![]));
    assert_eq!(servers.each_ref().map(DnsServer::queries), [1, 1, 2]);
}

#[test]
fn ids_and_ports_vary() {
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let server = silent.local_addr().unwrap();
    let (ids, ports): (Vec<_>, Vec<_>) = (0..6)
        .map(|_| {
            transport::Exchange::open(server, "a.test", Kind::A).unwrap().send().unwrap();
            let mut packet = [0; 512];
            let (_, client) = silent.recv_from(&mut packet).unwrap();
            (u16::from_be_bytes([packet[0], packet[1]]), client.port())
        })
        .unzip();
    let is_irregular = |values: &[u16]| values.windows(2).any(|pair| pair[1].abs_diff(pair[0]) > 1);
    assert!(is_irregular(&ids) && is_irregular(&ports));
}

const QUERY: Query = Query { id: 7, name: "example.org", kind: Kind::Mx, edns: false };

/// An alias to `a.example.org`, an MX record there, and an MX record that nobody asked for.
fn sample_reply() -> Vec<u8> {
    let mut packet = QUERY.to_bytes();
    packet[2..8].copy_from_slice(&[0x81, 0x80, 0, 1, 0, 3]);
    packet.extend(b"\xc0\x0c\0\x05\0\x01\0\0\0\x09\0\x04\x01a\xc0\x0c");
    packet.extend(b"\xc0\x29\0\x0f\0\x01\0\0\0\x3c\0\x07\0\x0a\x02MX\xc0\x0c");
    packet.extend(b"\x01b\xc0\x0c\0\x0f\0\x01\0\0\0\x01\0\x04\0\x0a\xc0\x0c");
    packet
}

#[test]
fn only_records_on_the_chain_of_aliases_count() {
    let content = Content::Records(vec![Record::Host("mx.example.org".into())]);
    assert_eq!(QUERY.read_reply(&sample_reply()), Some(Reply::Settled { content, ttl: 9 }));
}

#[test]
fn referrals_and_pointer_loops_are_failures() {
    let (mut referral, mut looping) = (QUERY.to_bytes(), sample_reply());
    referral[2] = 0x81;
    looping[30] = 29;
    assert_eq!([referral, looping].map(|packet| QUERY.read_reply(&packet)), [Some(Reply::Failed), Some(Reply::Failed)]);
}

#[test]
fn damaged_input_is_survived() {
    let mut rng = Rng::new(62);
    for _ in 0..5000 {
        fuzz::answer(&rng.damage(&sample_reply()));
        fuzz::resolv_conf(&rng.damage(b"nameserver 192.0.2.1\nnameserver fe80::1%2 # a\n"));
    }
}
