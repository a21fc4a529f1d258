//! The promises that are times: how soon a change takes effect, and how soon a failing database is given up on.

use std::time::Duration;

use super::{DURABLE, USUAL};
use crate::measure::{Report, seconds};
use crate::rig::postgres::Postgres;
use crate::rig::site::LIST;
use crate::rig::{Mail, Site, Verdict};

pub fn changes(report: &mut Report) {
    for (route, pooled) in [("with LISTEN", false), ("behind a transaction pooler", true)] {
        let (site, mut daemon) = USUAL.site("");
        let (_pooler, port) = DURABLE.pooler(&site.scratch);
        site.configure(&format!(
            "automatic_mail: 'reject', db: {{ port: {} }}",
            if pooled { port } else { DURABLE.port }
        ));
        daemon.stop();
        let (daemon, mail) = (site.start(), USUAL.known(0).header("Precedence", "bulk"));
        daemon.wait_for_log("senders are in memory");
        let delay = |(turn, action): (u64, &str)| {
            // Changes must fall at every phase of the daemon's polling.
            std::thread::sleep(Duration::from_millis(turn * 37));
            match action {
                "truncate" => drop(site.sql("TRUNCATE senders")),
                _ => site.set_sender(str::from_utf8(&mail.from).unwrap(), action),
            }
            seconds(|| daemon.eventually(&mail, if action == "accept" { Verdict::Accept } else { Verdict::Reply(550) }))
        };
        let actions = ["reject", "accept", "truncate", "accept"].into_iter().cycle();
        let slowest = (0..12).zip(actions).map(delay).fold(0.0, f64::max);
        report.at_most(&format!("slowest effect of a change, {route}"), slowest * 1000.0, "ms", 1000.0);
    }
}

pub fn outage(report: &mut Report) {
    let server = Postgres::start("");
    let site = Site::on(&server, "");
    let daemon = site.start();
    // Each client sends twice, to meet both the connections that were open and the attempts at new ones.
    let slowest_of_many = || {
        let deferral = |mail: &Mail| seconds(|| assert_eq!(daemon.send(mail), Verdict::Reply(451)));
        std::thread::scope(|scope| {
            let client = |number: u64| {
                std::thread::sleep(Duration::from_millis(20));
                let mail = Mail::new(&format!("u{number}@example.net"), LIST);
                scope.spawn(move || deferral(&mail).max(deferral(&mail)))
            };
            (0..50).map(client).collect::<Vec<_>>().into_iter().map(|time| time.join().unwrap()).fold(0.0, f64::max)
        })
    };
    daemon.eventually(&Mail::new("first@example.net", LIST), Verdict::Discard);
    let frozen = server.freeze();
    report.at_most("slowest answer while the database hangs", slowest_of_many(), "s", 5.0);
    drop(frozen);
    daemon.eventually(&Mail::new("second@example.net", LIST), Verdict::Discard);
    server.crash();
    report.at_most("slowest answer while it is down", slowest_of_many(), "s", 5.0);
}
