//! Messages that are held together fare as they would have one at a time.

use crate::rig::site::LIST;
use crate::rig::{Daemon, Mail, Rng, Site, Verdict};

const CLIENTS: usize = 8;

/// What does not depend on the order in which the messages came.
fn summary(site: &Site) -> [String; 4] {
    [
        "SELECT person, reason, count(*) FROM stash_copies GROUP BY 1, 2 ORDER BY 1, 2",
        "SELECT sender, reason, recipients, count(*) FROM stash WHERE convert_from(content, 'UTF8') LIKE '%From: ' || sender || '%'
         GROUP BY 1, 2, 3 ORDER BY 1, 2, 3",
        "SELECT sender, action FROM senders ORDER BY 1",
        "SELECT identity, count(*), count(o.id) FROM challenge_refs r LEFT JOIN outbox o ON o.ref = r.ref COLLATE \"default\"
           AND convert_from(o.content, 'UTF8') LIKE '%To: ' || r.sender || '%' GROUP BY 1 ORDER BY 1",
    ]
    .map(|sql| site.sql(sql))
}

/// Returns how many were deferred.
fn send_all(daemon: &Daemon, posts: &[Mail], clients: usize) -> usize {
    let send_share = |first| {
        posts.iter().skip(first).step_by(clients).filter(|post| daemon.send(post) == Verdict::Reply(451)).count()
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..clients).map(|first| scope.spawn(move || send_share(first))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    })
}

#[test]
fn holding_together_leaves_the_same_rows() {
    let mut rng = Rng::new(17);
    let mut posts = Vec::new();
    for user in 0..150 {
        let post = Mail::new(&format!("u{user}@example.net"), LIST);
        let post = if rng.one_in(4) { post.header("Precedence", "bulk") } else { post };
        posts.extend(vec![post; 1 + rng.below(6)]);
    }
    let [alone, together] = [1, CLIENTS].map(|clients| {
        let site = Site::new("limits: { held_per_sender: 4 }");
        site.relay.go_down();
        site.sql(
            "INSERT INTO senders (sender, action) VALUES ('U1@example.net', 'accept'), ('u2@example.net', 'expired'), ('u3@example.net', 'confirm');
             INSERT INTO senders_static (sender, action) VALUES ('u4@example.net', 'reject'); INSERT INTO never_allow VALUES ('u5@example.net')",
        );
        (send_all(&site.start(), &posts, clients), summary(&site))
    });
    assert!(alone.0 > 10 && alone.1.iter().all(|rows| rows.lines().count() > 50), "{alone:?}");
    assert_eq!(alone, together);
}
