//! `migrate` beside a backup, and beside the transactions of a daemon that is delivering and holding mail.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crate::rig::postgres::SHARED;
use crate::rig::{Daemon, Site, wait_until};

fn site_of_an_older_release() -> Site {
    let site = Site::empty(&SHARED, "");
    site.connect().batch_execute(include_str!("../../released/schema8.sql")).unwrap();
    site
}

fn start_migrate(site: &Site) -> Daemon {
    Daemon::spawn(site.command(&["migrate"]), &site.scratch)
}

#[test]
fn migrate_lets_go_while_a_backup_reads_and_says_what_it_waits_for() {
    let site = site_of_an_older_release();
    let mut backup = site.connect();
    backup.batch_execute("SET application_name = pg_dump; BEGIN; LOCK stash, outbox IN ACCESS SHARE MODE").unwrap();
    let mut migrate = start_migrate(&site);

    // Each of these would wait until the backup is over, if migrate kept its locks or its place in the queue.
    wait_until("migrate to speak", || {
        site.count("senders") > 0 && site.count("stash") > 0 && !migrate.log().is_empty()
    });
    assert!(migrate.log().contains("waiting for the table stash, which process "), "{}", migrate.log());
    assert!(migrate.log().contains("(pg_dump)"));
    assert_eq!(site.sql("SELECT value FROM config"), "8");

    backup.batch_execute("COMMIT").unwrap();
    assert!(migrate.wait().success());
    site.ok(&["stash", "list"]);
}

#[test]
fn migrate_waits_for_a_delivery_and_mail_is_held_meanwhile() {
    let site = site_of_an_older_release();
    let mut courier = site.connect();
    courier.batch_execute("BEGIN; SELECT FROM outbox FOR UPDATE; SELECT FROM stash").unwrap();
    let mut migrate = start_migrate(&site);
    migrate.wait_for_log("waiting for mail that is being sent");
    site.sql("INSERT INTO stash (sender) VALUES ('new@example.net'); INSERT INTO outbox (kind) VALUES ('report')");

    // What a courier does after the relay's 250.
    courier.batch_execute("UPDATE challenge_refs SET sent = now(); DELETE FROM outbox; COMMIT").unwrap();
    assert!(migrate.wait().success());
}

#[test]
fn migrate_gets_through_a_stream_of_deliveries_and_holds_and_fails_none() {
    const HOLD: &str = "BEGIN; SELECT FROM senders WHERE false; INSERT INTO stash (sender) VALUES ('new@example.net');
                        SELECT pg_sleep(0.002); INSERT INTO outbox (kind) VALUES ('report'); COMMIT";
    // A challenge is sent only once it has had its turn, and the lock on the turns is the one that is tried here.
    const DELIVER: &str = "BEGIN;
        DO $$ DECLARE claimed bigint; BEGIN
            IF NOT pg_try_advisory_xact_lock_shared(1999, 2) THEN RETURN; END IF;
            SELECT id INTO claimed FROM outbox LIMIT 1 FOR UPDATE SKIP LOCKED;
            PERFORM pg_sleep(0.02), (SELECT count(*) FROM stash), (SELECT count(*) FROM senders);
            UPDATE challenge_refs SET sent = now() WHERE false;
            DELETE FROM outbox WHERE id = claimed;
        END $$; COMMIT";
    let site = site_of_an_older_release();
    let is_migrated = AtomicBool::new(false);
    let transactions = AtomicUsize::new(0);
    std::thread::scope(|scope| {
        for sql in [HOLD, HOLD, DELIVER, DELIVER] {
            scope.spawn(|| {
                let mut daemon = site.connect();
                while !is_migrated.load(Relaxed) && transactions.fetch_add(1, Relaxed) < 100_000 {
                    daemon.batch_execute(sql).unwrap();
                }
            });
        }
        wait_until("traffic", || transactions.load(Relaxed) > 50);
        let migrated = site.run(&["migrate"]);
        is_migrated.store(true, Relaxed);
        assert_eq!(migrated.code, 0, "{}", migrated.stderr);
    });
    assert!(transactions.into_inner() < 100_000, "migrate got through only when the traffic ended");
}
