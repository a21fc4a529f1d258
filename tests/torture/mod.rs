//! Sends numbered mail while faults are injected, and then accounts for every message.

mod audit;
mod faults;
mod traffic;

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use crate::rig::relay::{Fault, Stage};
use crate::rig::{Rng, Site, wait_until};
use audit::Audit;
use faults::{Harm, Victims};
use traffic::Traffic;

/// Panics unless the audit passes, and then fails for each kind of damage done on purpose.
pub fn run(seed: u64, messages: usize, faults: usize) {
    println!("seed {seed}: at least {messages} held messages and {faults} faults");
    let (start, mut rng) = (Instant::now(), Rng::new(seed));
    let (site, mut victims) = Victims::start();
    let traffic = Traffic::new(&site, victims.endpoints());
    let ports = victims.database_ports();

    std::thread::scope(|scope| {
        let _stop_on_panic = traffic.start(scope, ports);
        for (count, harm) in (1..=faults).zip(Harm::deal(&mut rng, faults)) {
            wait_until("more mail to be held", || traffic.held.load(Relaxed) >= count * messages / (faults + 1));
            victims.suffer(harm, &site, &mut rng);
            if count % 100 == 0 {
                println!("{count} faults and {} messages in {:.0?}", traffic.held.load(Relaxed), start.elapsed());
            }
        }
        wait_until("the last mail to be held", || traffic.held.load(Relaxed) >= messages);
        site.relay.behave();
        for _ in 0..2 {
            traffic.wind_down(ports);
            traffic.run_cron(ports);
        }
        traffic.wind_down(ports);
    });

    let audit = || Audit::of(&traffic, &mut victims.connect(&site), victims.repeats_allowed());
    let result = audit();
    println!("faults: {:?}\n{result:#?}\n{:.0} s", victims.suffered, start.elapsed().as_secs_f64());
    assert!(result.passes());
    assert!(
        result.delivered > 0 && result.still_held > 0 && result.purged_decoys > 0 && !result.purged.contains(&0),
        "the run did too little"
    );
    damage_on_purpose(&site, &traffic, &mut victims.connect(&site), audit);
    println!("passed; and the audit fails for mail lost, altered, repeated, out of order or purged unseen on purpose");
}

fn damage_on_purpose(site: &Site, traffic: &Traffic, db: &mut postgres::Client, audit: impl Fn() -> Audit) {
    let mut sql = |sql: &str| db.execute(sql, &[]).unwrap();
    let held = "FROM stash WHERE state = 'held' AND content IS NOT NULL";

    let copies = audit().repeats_allowed + 1;
    sql(&format!(
        "INSERT INTO stash (sender, envelope_sender, recipients, content, queue_id)
         SELECT sender, envelope_sender, recipients, content, 'copy'
         FROM (SELECT * {held} LIMIT 1) AS one, generate_series(1, {copies} + 100)"
    ));
    assert!(!audit().passes());
    sql("DELETE FROM stash WHERE queue_id = 'copy'");
    assert!(audit().passes());

    let first_of_a_sender = 4_000_000_000;
    for number in [first_of_a_sender + 1, first_of_a_sender] {
        traffic.books.lock().unwrap().note_delivery(number, vec![String::new()]);
    }
    assert!(!audit().passes());
    traffic.books.lock().unwrap().overtaken.clear();

    let of_an_aged_robot = first_of_a_sender + 23 * traffic::POSTS_PER_SENDER;
    traffic.post(of_an_aged_robot);
    assert!(audit().passes());
    sql("DELETE FROM stash WHERE id = (SELECT max(id) FROM stash)");
    assert!(audit().unseen.len() == 1 && !audit().passes());

    site.relay.script(|stage, _| (stage == Stage::Dot).then_some(Fault::Reply("250 taken, and thrown away")));
    sql(&format!(
        "SELECT change_copies(array_agg(id), jsonb_object_agg(id || '.1', '[\"damage\", \"test\"]'::jsonb), '{{held}}', 'releasing', true)
         FROM (SELECT id {held} AND created > now() - interval '1 day' LIMIT 4) AS some_mail"
    ));
    wait_until("the relay to lose them", || sql("SELECT FROM outbox WHERE next_attempt IS NOT NULL") == 0);
    traffic.collect();
    assert!(!audit().lost.is_empty() && !audit().passes());

    sql(&format!("UPDATE stash SET content = content || '\\x0d0a' WHERE id = (SELECT min(id) {held})"));
    assert_eq!(audit().altered.len(), 1);
}
