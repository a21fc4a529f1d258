//! `make bench`: each figure beside its baseline, in one run. Arguments choose groups by name.

#[path = "../rig/mod.rs"]
pub mod rig;

mod auth;
mod growth;
mod ledger;
mod lists;
pub mod measure;
mod milter;
mod policy;
mod released;
mod review;

use std::process::ExitCode;

use measure::Report;

type Group = (&'static str, fn(&mut Report));

const GROUPS: &[Group] = &[
    ("known", milter::known_senders),
    ("hold", milter::holding),
    ("released-known", released::known_senders),
    ("released-hold", released::holding),
    ("released-commands", released::commands),
    ("postfix", milter::through_postfix),
    ("scale", milter::at_ten_times),
    ("release", milter::releasing),
    ("slow-relay", milter::slow_relay),
    ("large", milter::large_message),
    ("import", milter::importing),
    ("digest", review::digests),
    ("sync-lists", lists::syncing),
    ("purge", growth::purging),
    ("growth", growth::commands),
    ("first-import", growth::first_imports),
    ("migrate", growth::migrations),
    ("changes", milter::delays::changes),
    ("outage", milter::delays::outage),
    ("auth", auth::signed_mail),
    ("ledger", ledger::recording),
    ("reports", ledger::reports),
    ("greylist", policy::greylisting),
    ("quota", policy::quotas),
    ("policy-scale", policy::with_a_million_keys),
    ("spf", policy::spf),
];

fn main() -> ExitCode {
    let chosen: Vec<_> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    if let [role, port, threads] = &chosen[..]
        && role == "--floor"
    {
        milter::floor::serve(port.parse().unwrap(), threads.parse().unwrap());
    }
    if let Some(unknown) = chosen.iter().find(|name| GROUPS.iter().all(|(group, _)| group != name)) {
        eprintln!(
            "there is no group {unknown}; choose from {:?}",
            GROUPS.iter().map(|group| group.0).collect::<Vec<_>>()
        );
        return ExitCode::FAILURE;
    }
    let mut report = Report::default();
    for (_, group) in GROUPS.iter().filter(|(name, _)| chosen.is_empty() || chosen.iter().any(|wanted| wanted == name))
    {
        group(&mut report);
    }
    report.finish()
}
