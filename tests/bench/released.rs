//! Today's binary beside the last released one, so that a fall can be told from the machine's noise.

use crate::measure::{CONNECTIONS, Report, seconds, side_by_side};
use crate::milter::{DURABLE, USUAL, as_shipped, known_rate, milter_rate};
use crate::rig::site::BINARY;
use crate::rig::{Daemon, Site, Verdict};

const LEAST_RATIO: f64 = 0.9;
const WAITING_SENDERS: usize = 20_000;

/// Today's first.
fn binaries() -> [String; 2] {
    [BINARY.into(), std::env::var("RELEASED_BINARY").expect("RELEASED_BINARY, which 'make bench' sets")]
}

/// The daemon comes first, so that it ends before its site's folder goes.
fn running(binary: String) -> (Daemon, Site) {
    let (site, daemon) = USUAL.site_of(&binary, &as_shipped());
    (daemon, site)
}

pub fn known_senders(report: &mut Report) {
    let [(ours, _our_site), (theirs, _their_site)] = &binaries().map(running);
    let rates = side_by_side(|| known_rate(&ours.endpoint, USUAL), || known_rate(&theirs.endpoint, USUAL));
    report.ratio("known senders", rates, "released", LEAST_RATIO);
}

pub fn holding(report: &mut Report) {
    let [ours, theirs] = binaries().map(running);
    let hold = |(daemon, site): &(Daemon, Site)| {
        site.relay.go_down();
        milter_rate(&daemon.endpoint, Verdict::Discard, |number| USUAL.stranger(number))
    };
    report.ratio("holding", side_by_side(|| hold(&ours), || hold(&theirs)), "released", LEAST_RATIO);
}

/// A site whose own daemon has held a post from each of many strangers, who were all challenged four days ago.
fn site_with_waiting_senders(binary: String) -> Site {
    let (mut daemon, site) = running(binary);
    site.relay.go_down();
    std::thread::scope(|scope| {
        for first in 0..CONNECTIONS {
            let numbers = (first..WAITING_SENDERS).step_by(CONNECTIONS);
            scope.spawn(|| {
                numbers.for_each(|number| assert_eq!(daemon.send(&USUAL.stranger(number)), Verdict::Discard))
            });
        }
    });
    daemon.stop();
    let mut admin = DURABLE.connect(&site.database, "admin");
    let age = "DELETE FROM outbox; UPDATE stash SET created = created - interval '4 days';
               UPDATE challenge_refs SET created = created - interval '4 days', sent = created - interval '4 days'";
    [age, "VACUUM ANALYZE"].iter().for_each(|sql| admin.batch_execute(sql).unwrap());
    site
}

/// Messages a second, for a command that runs on a copy of the site's database. `rows_after` is what it must leave.
fn rate_on_a_copy(site: &Site, command: &[&str], rows_after: (&str, usize)) -> f64 {
    let copy = site.copy(&DURABLE, &as_shipped());
    DURABLE.connect("postgres", "admin").batch_execute("CHECKPOINT").unwrap();
    let taken = seconds(|| assert_eq!(copy.run(command).code, 0));
    assert_eq!(copy.count(rows_after.0), rows_after.1);
    DURABLE
        .connect("postgres", "admin")
        .batch_execute(&format!("DROP DATABASE {} WITH (FORCE)", copy.database))
        .unwrap();
    WAITING_SENDERS as f64 / taken
}

pub fn commands(report: &mut Report) {
    let [ours, theirs] = binaries().map(site_with_waiting_senders);
    for (figure, command, rows_after) in [
        ("the purge", &["purge-stash"][..], ("stash", 0)),
        (
            "accepting waiting senders by one pattern",
            &["sender", "allow", "--pattern", "new.*"],
            ("outbox", WAITING_SENDERS),
        ),
    ] {
        let rates = side_by_side(
            || rate_on_a_copy(&ours, command, rows_after),
            || rate_on_a_copy(&theirs, command, rows_after),
        );
        report.ratio(figure, rates, "released", LEAST_RATIO);
    }
}
