//! A released daemon that is holding and delivering mail while `migrate` runs, and that goes on running afterwards.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::OTHER;
use crate::rig::postgres::SHARED;
use crate::rig::relay::{Fault, Stage};
use crate::rig::site::{BINARY, LIST};
use crate::rig::{Daemon, Mail, Site, Verdict, wait_until};

const MOST_POSTS: usize = 20_000;

/// Strangers who post and answer, through an MTA that keeps what is deferred.
#[derive(Default)]
struct Traffic {
    posts: AtomicUsize,
    deferred: Mutex<Vec<Mail>>,
    /// By subject and recipient.
    deliveries: Mutex<BTreeMap<(String, String), usize>>,
}

impl Traffic {
    fn send(&self, daemon: &Daemon, mail: Mail) {
        match daemon.send(&mail) {
            Verdict::Discard => {}
            Verdict::Reply(451) => self.deferred.lock().unwrap().push(mail),
            verdict => panic!("{verdict:?}"),
        }
    }

    fn post(&self, daemon: &Daemon) {
        let number = self.posts.fetch_add(1, Relaxed);
        assert!(number < MOST_POSTS, "migrate did not get through");
        self.send(
            daemon,
            Mail::new(&format!("u{number}@example.net"), &format!("{LIST} {OTHER}")).subject(number.to_string()),
        );
        std::thread::sleep(Duration::from_millis(5));
    }

    fn answer(&self, site: &Site, daemon: &Daemon) {
        for mail in site.relay.take_all() {
            if mail.is_challenge() {
                self.send(daemon, mail.reply());
                continue;
            }
            let mut deliveries = self.deliveries.lock().unwrap();
            mail.to
                .iter()
                .for_each(|to| *deliveries.entry((mail.field("Subject").unwrap(), to.clone())).or_default() += 1);
        }
    }

    fn run_while(&self, site: &Site, daemon: &Daemon, work: impl FnOnce() + Send) {
        std::thread::scope(|scope| {
            let worker = scope.spawn(work);
            while !worker.is_finished() {
                self.post(daemon);
                self.answer(site, daemon);
            }
        });
    }
}

#[test]
#[ignore = "needs a released binary; run by 'make test-upgrade'"]
fn a_released_daemon_runs_through_the_migration() {
    let limits = "limits: { challenges_per_hour: 0, challenges_per_domain_per_hour: 0 }";
    for _ in 0..5 {
        let mut site = Site::of_binary(&std::env::var("RELEASED_BINARY").unwrap(), &SHARED, limits);
        site.relay.script(|stage, _| (stage == Stage::Dot).then_some(Fault::Delay(Duration::from_millis(10))));
        let mut old = site.start();
        site.binary = BINARY.into();
        let traffic = Traffic::default();
        traffic.run_while(&site, &old, || wait_until("deliveries", || traffic.deliveries.lock().unwrap().len() > 20));
        traffic.run_while(&site, &old, || assert_eq!(site.run(&["migrate"]).code, 0));
        traffic.run_while(&site, &old, || wait_until("deferrals", || traffic.deferred.lock().unwrap().len() > 100));
        old.stop();
        assert!(!old.log().contains("deadlock"), "{}", old.log());

        let new = site.start();
        let posts = traffic.posts.load(Relaxed);
        std::mem::take(&mut *traffic.deferred.lock().unwrap()).into_iter().for_each(|mail| traffic.send(&new, mail));
        wait_until("every post", || {
            let is_all_sent = site.count("stash") + site.count("outbox") == 0;
            traffic.answer(&site, &new);
            is_all_sent
        });
        let deliveries = traffic.deliveries.into_inner().unwrap();
        assert_eq!((deliveries.len(), deliveries.values().sum::<usize>()), (2 * posts, 2 * posts));
    }
}
