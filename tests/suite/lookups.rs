//! Slow and dead name servers, as the milter meets them.

use std::time::Duration;

use crate::rig::Verdict::{Accept, Discard};
use crate::rig::dns::{Data, DnsServer, Fault};
use crate::rig::site::LIST;
use crate::rig::world::{ELSEWHERE, HOME};
use crate::rig::{Mail, Site};

const AL: &str = "al@example.net";

fn site(timeout: u32, spf: &str) -> (DnsServer, Site) {
    let dns = DnsServer::start();
    dns.add("example.net", Data::Txt(&format!("v=spf1 {spf} -all")));
    let site = Site::new(&format!("dns: {{ servers: '{}', timeout: {timeout} }}, auth: {{}}", dns.address()));
    site.set_sender(AL, "accept");
    (dns, site)
}

#[test]
fn nine_slow_includes_do_not_let_a_forged_known_sender_in() {
    let includes: Vec<_> = (1..=9).map(|number| format!("include:{number}.slow.example")).collect();
    let (dns, site) = site(5, &includes.join(" "));
    (1..=9).for_each(|number| dns.add(&format!("{number}.slow.example"), Data::Txt("v=spf1 -all")));
    dns.set_fault("slow.example", Fault::Delay(Duration::from_millis(700)));
    assert_eq!(site.start().send(&Mail::new(AL, LIST).sent_from(ELSEWHERE)), Discard);
    assert_eq!(site.sql("SELECT reason FROM stash"), "forged");
}

#[test]
fn a_dead_helo_zone_is_waited_for_once() {
    let (dns, site) = site(2, &format!("ip4:{HOME}"));
    dns.set_fault("client.example.net", Fault::Silence);
    let daemon = site.start();
    let send = || {
        daemon.expect(&Mail::new(AL, LIST), Accept, "sender_accepted");
        dns.queries()
    };
    assert_eq!(send(), send());
}
