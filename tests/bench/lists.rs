//! Reading a list manager.

use std::time::Instant;

use serde_json::Value;

use crate::measure::{Report, peak_of_command};
use crate::milter::DURABLE;
use crate::rig::mailman::{self, StandIn};
use crate::rig::site::LIST;
use crate::rig::{Mail, Site, Verdict};

const LISTS: usize = 1000;

/// The source is a stand-in for Mailman's API, so that the time is ours and not Python's.
pub fn syncing(report: &mut Report) {
    for members in ["site", "own_lists"] {
        let source = StandIn::start(vec![200; LISTS]);
        let site = Site::on(
            &DURABLE,
            &format!("list_managers: [{}]", mailman::entry(source.port, &format!("members: '{members}'"))),
        );
        let start = Instant::now();
        mailman::call(source.port, "GET /lists?count=1000&page=1", Value::Null);
        for (list, role) in (0..LISTS).flat_map(|list| ["member", "owner", "moderator"].map(|role| (list, role))) {
            mailman::call(
                source.port,
                &format!("GET /lists/l{list}.lists.test/roster/{role}?count=1000&page=1"),
                Value::Null,
            );
        }
        report.note(
            &format!("members: {members}; the source's pages alone"),
            format!("{:.1} s", start.elapsed().as_secs_f64()),
        );
        let (daemon, mut strangers) = (site.start(), 0..);
        for run in ["1,000 lists and 200,000 memberships", "again, with 10 changed"] {
            let (start, mut slowest) = (Instant::now(), 0.0);
            let memory = peak_of_command(&site, &["sync-lists"], || {
                let (sent, stranger) = (Instant::now(), format!("new{}@example.org", strangers.next().unwrap()));
                assert_eq!(daemon.send(&Mail::new(&stranger, LIST)), Verdict::Discard);
                slowest = sent.elapsed().as_secs_f64().max(slowest);
            });
            report.note(run, format!("{:.1} s; slowest hold meanwhile {slowest:.2} s", start.elapsed().as_secs_f64()));
            report.at_most("its peak memory", memory, "MiB", 24.0);
            if run.starts_with("again") {
                report.at_most("changes for daemons to read", site.count("change_log") as f64, "", 10.0);
                assert_eq!(site.count("change_log WHERE key IS NULL"), 0);
            } else {
                daemon.eventually(&Mail::new("m999-199@example.net", "l999@lists.test"), Verdict::Accept);
            }
            site.sql("DELETE FROM change_log");
            source.sizes.write().unwrap()[..10].fill(199);
        }
        report.note("the daemon's peak memory", format!("{:.1} MiB", daemon.memory("VmHWM")));
    }
}
