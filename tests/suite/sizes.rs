//! A message is stored whatever its size, also where its row just fills a page of the database.

use crate::rig::site::LIST;
use crate::rig::{Mail, Rng, Site, Verdict};

const LARGEST: usize = 20 << 10;

/// Text that the database cannot compress.
fn noise(length: usize) -> Vec<u8> {
    let mut rng = Rng::new(21);
    (0..length).map(|_| b'!' + rng.below(90) as u8).collect()
}

#[test]
fn a_post_of_every_size_up_to_20_kb_is_held() {
    const THREADS: usize = 4;
    let site = Site::new("limits: { held_per_sender: 0 }");
    let daemon = site.start();
    let body = noise(LARGEST);
    std::thread::scope(|scope| {
        for first in 0..THREADS {
            let (daemon, body) = (&daemon, &body);
            scope.spawn(move || {
                for size in (first..LARGEST).step_by(THREADS) {
                    let post = Mail::new("news@example.net", LIST).header("Precedence", "bulk").body(&body[..size]);
                    assert_eq!(daemon.send(&post), Verdict::Discard, "a body of {size} bytes");
                }
            });
        }
    });
    assert_eq!(site.sql("SELECT count(DISTINCT length(content)) FROM stash"), LARGEST.to_string());
}

#[test]
fn the_outbox_takes_mail_of_every_size_up_to_20_kb() {
    let site = Site::new("");
    let sql = "INSERT INTO outbox (kind, sender, recipients, content)
               SELECT 'report', 'a@example.test', '[]', substring($1::bytea FOR size) FROM generate_series(1, length($1::bytea)) AS size";
    assert_eq!(site.connect().execute(sql, &[&noise(LARGEST)]).unwrap(), LARGEST as u64);
}
