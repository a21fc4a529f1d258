//! Digests for many owners.

use std::time::Instant;

use crate::measure::{Report, peak_of_command};
use crate::milter::DURABLE;
use crate::rig::Site;

const OWNERS: usize = 1000;

/// Gives each row of `stash` its one copy, as the milter would have. The trigger that does so is slow for so many.
pub const ADD_COPIES: &str = "
    INSERT INTO stash_copies (stash_id, place, recipient, mailbox, names, is_protected, sender, person, evidence, reason)
    SELECT id, 1, list, list, ARRAY[list], true, sender, sender, 'verified', reason FROM stash, btrim(recipients, '[\"]') AS list";

/// Mail of 1 KiB, spread over a list for each owner. A third has a challenge, and the rest is for the digests.
pub fn hold_for_owners(site: &Site, messages: usize, owners: usize) {
    site.sql(&format!(
        r#"INSERT INTO challenges SELECT 'list' || n || '@example.test', 'challenge', 'bench', 'E' FROM generate_series(0, {owners} - 1) n;
           INSERT INTO recipient_owners SELECT 'list' || n || '@example.test', 'owner' || n || '@example.org' FROM generate_series(0, {owners} - 1) n;
           SET LOCAL postconfirm.own_stash_write = on;
           INSERT INTO stash (sender, envelope_sender, recipients, reason, subject, facts, stored_facts, content)
           SELECT sender, sender, json_build_array(list), (ARRAY['unconfirmed', 'automatic', 'forged'])[n % 3 + 1],
                  'A subject of the usual length, number ' || n, '{{"evidence":"verified"}}',
                  json_build_object('sender', sender, 'marks', (ARRAY['[]', '["automatic"]', '["disowned"]'])[n % 3 + 1]::json),
                  convert_to(repeat('x', 1024), 'UTF8')
           FROM generate_series(1, {messages}) n, concat('user', n, '@d', n % 997, '.example.net') AS sender,
                concat('list', n % {owners}, '@example.test') AS list;
           {ADD_COPIES};
           INSERT INTO challenge_refs (ref, identity, sender, recipient, domain, is_repeat, sent)
           SELECT stash_id, sender, sender, mailbox, split_part(sender, '@', 2), false, now() FROM stash_copies WHERE reason = 'unconfirmed';
           INSERT INTO senders (sender, action, source, type) SELECT sender, 'confirm', 'postconfirm', 'E' FROM challenge_refs;
           ANALYZE stash, stash_copies, challenge_refs, senders"#
    ));
}

pub fn digests(report: &mut Report) {
    let site = Site::on(&DURABLE, "review: {}");
    hold_for_owners(&site, 500_000, OWNERS);
    let start = Instant::now();
    let memory = peak_of_command(&site, &["digest"], || {});
    report.at_most("digests for 1,000 owners of 500,000 messages", start.elapsed().as_secs_f64(), "s", 60.0);
    report.at_most("their peak memory", memory, "MiB", 64.0);
    assert_eq!(site.count("outbox WHERE kind = 'digest'"), OWNERS);
    let start = Instant::now();
    site.ok(&["digest"]);
    assert_eq!(site.count("outbox WHERE kind = 'digest'"), OWNERS);
    report.note("the same with nothing new", format!("{:.1} s", start.elapsed().as_secs_f64()));
}
