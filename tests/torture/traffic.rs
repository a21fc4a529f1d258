//! The world outside: MTAs that post and retry, people who answer challenges, and cron.

use std::collections::{HashMap, HashSet};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{Scope, sleep};
use std::time::{Duration, Instant};

use super::faults::connect_to_primary;
use crate::rig::site::LIST;
use crate::rig::{Mail, Rng, Site, Verdict, milter, wait_until};

pub const POSTS_PER_SENDER: usize = 4;
const POSTERS: usize = 6;
/// Posting pauses while the outbox is longer, so that faults fall on every stage of a message's way.
const LONGEST_OUTBOX: usize = 1000;

/// A message's number and one of its recipients.
pub type Copy = (usize, String);

#[derive(Default)]
pub struct Books {
    /// By number: the last answer, and how many tries had failed before it.
    pub answers: HashMap<usize, (Verdict, usize)>,
    pub delivered: HashMap<Copy, usize>,
    /// By sender: the highest number delivered so far.
    latest: HashMap<usize, usize>,
    /// Those first delivered after a later message of their sender.
    pub overtaken: Vec<usize>,
    pub altered: Vec<String>,
    pub decoys: usize,
    /// The senders whose challenge the relay took, and the messages in the digests that it took.
    pub challenged: HashSet<usize>,
    pub told: HashSet<usize>,
    /// The highest number that had been posted when a digest had no room to list everything.
    pub counted_up_to: Option<usize>,
    replies_owed: Vec<Mail>,
}

impl Books {
    pub fn note_delivery(&mut self, number: usize, recipients: Vec<String>) {
        let is_first = recipients.iter().any(|to| !self.delivered.contains_key(&(number, to.clone())));
        let latest = self.latest.entry(number / POSTS_PER_SENDER).or_default();
        self.overtaken.extend((is_first && number < *latest).then_some(number));
        *latest = number.max(*latest);
        recipients.into_iter().for_each(|to| *self.delivered.entry((number, to)).or_default() += 1);
    }
}

pub struct Traffic<'a> {
    site: &'a Site,
    endpoints: [String; 2],
    pub books: Mutex<Books>,
    pub held: AtomicUsize,
    next_sender: AtomicUsize,
    outbox: AtomicUsize,
    /// Posters and repliers who are in the middle of something.
    busy: AtomicUsize,
    posting: AtomicBool,
    running: AtomicBool,
}

/// One sender in twenty is a program.
pub fn is_robot(sender: usize) -> bool {
    sender % 20 == 3
}

/// One in ten never answers.
fn is_silent(sender: usize) -> bool {
    sender % 10 == 7
}

/// By how many days cron puts back the clock on a sender's mail. It is kept for one day, or for three if nobody is told.
pub fn days_aged(sender: usize) -> usize {
    if is_robot(sender) || is_silent(sender) { [0, 2, 2, 2, 2, 2, 2, 4][sender / 20 % 8] } else { 0 }
}

/// The same in SQL. A challenge that was still waiting is put back once it has gone, and so are digests, to just beyond
/// the day that follows them.
const AGE: &str = "
    WITH chosen AS (
        SELECT id, sender, (ARRAY[0, 2, 2, 2, 2, 2, 2, 4])[n / 20 % 8 + 1] * interval '1 day' AS age
        FROM stash, CAST(substring(sender FROM '[0-9]+') AS integer) AS n
        WHERE (n % 20 = 3 OR n % 10 = 7) AND n / 20 % 8 > 0 AND created > now() - interval '1 day' FOR UPDATE OF stash SKIP LOCKED),
    mail AS (UPDATE stash s SET created = created - age FROM chosen WHERE s.id = chosen.id)
    UPDATE challenge_refs r SET created = created - age, sent = sent - age, failed = failed - age
    FROM chosen WHERE r.identity = chosen.sender COLLATE \"C\" AND created > now() - interval '1 day';
    UPDATE challenge_refs SET sent = created WHERE created < now() - interval '1 day' AND sent > now() - interval '1 day';
    UPDATE digests SET sent = sent - interval '25 hours' WHERE sent > now() - interval '1 day'";

/// Everything about a post follows from its number, so that any copy can be checked.
pub fn post(number: usize) -> Mail {
    let (mut rng, sender) = (Rng::new(number as u64), number / POSTS_PER_SENDER);
    let lines = if rng.one_in(4000) { 100_000 } else { rng.below(40) };
    let line = |_| [rng.pick(&[&b"."[..], b"", b"caf\xe9 ", b" \t"]), &b"some words of a line\r\n"[..]].concat();
    let body: Vec<u8> = (0..=lines).flat_map(line).collect();
    let to = if rng.one_in(5) { format!("{LIST} cc@example.test") } else { LIST.into() };
    let mail = Mail::new(&format!("u{sender}@d{}.example", sender % 100), &to).subject(format!("post {number};"));
    if is_robot(sender) { mail.header("Precedence", "bulk") } else { mail }.body(body)
}

/// The number of the post, if that is what this is, to the last byte.
pub fn recognize(sender: &str, content: &[u8]) -> Option<usize> {
    let head = String::from_utf8_lossy(&content[..content.len().min(1000)]);
    let number = head.split_once("Subject: post ")?.1.split_once(';')?.0.parse().ok()?;
    let original = post(number);
    (sender.as_bytes() == original.from && content.ends_with(&original.bytes())).then_some(number)
}

pub struct Running<'a>(&'a AtomicBool);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.store(false, Relaxed);
    }
}

impl<'a> Traffic<'a> {
    pub fn new(site: &'a Site, endpoints: [String; 2]) -> Traffic<'a> {
        let [held, next_sender, outbox, busy] = Default::default();
        let [posting, running] = [true.into(), true.into()];
        Traffic { site, endpoints, books: Mutex::default(), held, next_sender, outbox, busy, posting, running }
    }

    /// The threads end when the value returned is dropped.
    pub fn start<'s>(&'s self, scope: &'s Scope<'s, '_>, database_ports: [u16; 2]) -> Running<'s> {
        let repeat = |work: Box<dyn Fn() -> bool + Send + 's>, rest| {
            scope.spawn(move || {
                while self.running.load(Relaxed) {
                    if !work() {
                        sleep(Duration::from_millis(rest));
                    }
                }
            })
        };
        (0..POSTERS).for_each(|_| drop(repeat(Box::new(|| self.while_busy(Self::post_as_a_new_sender)), 50)));
        (0..2).for_each(|_| drop(repeat(Box::new(|| self.while_busy(Self::reply)), 10)));
        repeat(Box::new(move || self.measure_outbox(database_ports)), 250);
        repeat(Box::new(move || self.vacuum(database_ports)), 250);
        // The jobs take longer as mail piles up, and must leave the machine to the mail.
        let rest_after_cron = move || {
            let start = Instant::now();
            self.run_cron(database_ports);
            self.rest(5 * start.elapsed());
            false
        };
        repeat(Box::new(rest_after_cron), 500);
        Running(&self.running)
    }

    fn rest(&self, time: Duration) {
        let start = Instant::now();
        while start.elapsed() < time && self.running.load(Relaxed) {
            sleep(Duration::from_millis(50));
        }
    }

    /// Each crash wipes the counts that autovacuum goes by, so it never starts.
    fn vacuum(&self, database_ports: [u16; 2]) -> bool {
        self.rest(Duration::from_secs(20));
        let _ = connect_to_primary(self.site, database_ports)
            .and_then(|mut db| db.batch_execute("VACUUM (ANALYZE, TRUNCATE false)"));
        false
    }

    fn while_busy(&self, work: fn(&Self) -> bool) -> bool {
        self.busy.fetch_add(1, Relaxed);
        let did_something = work(self);
        self.busy.fetch_sub(1, Relaxed);
        did_something
    }

    /// As an MTA would, goes on until there is a final answer. Returns that, and the number of failed tries.
    fn send(&self, mail: &Mail, first_choice: usize) -> (Verdict, usize) {
        for failures in (0..).take_while(|&failures| failures == 0 || self.running.load(Relaxed)) {
            match milter::send(&self.endpoints[(first_choice + failures) % 2], mail).map(|answer| answer.verdict) {
                Ok(Verdict::Reply(400..500)) | Err(_) => sleep(Duration::from_millis(100)),
                Ok(verdict) => return (verdict, failures),
            }
        }
        (Verdict::Reply(451), 0)
    }

    fn post_as_a_new_sender(&self) -> bool {
        if !self.posting.load(Relaxed) || self.outbox.load(Relaxed) > LONGEST_OUTBOX {
            return false;
        }
        let first = self.next_sender.fetch_add(1, Relaxed) * POSTS_PER_SENDER;
        (first..first + POSTS_PER_SENDER).for_each(|number| self.post(number));
        true
    }

    pub fn post(&self, number: usize) {
        let answer = self.send(&post(number), number);
        let is_held =
            answer.0 == Verdict::Discard || answer.0 == Verdict::Accept && is_robot(number / POSTS_PER_SENDER);
        self.held.fetch_add(usize::from(is_held), Relaxed);
        self.books.lock().unwrap().answers.insert(number, answer);
    }

    /// Enters what the relay has had.
    pub fn collect(&self) {
        let mut books = self.books.lock().unwrap();
        for mail in self.site.relay.take_all() {
            if mail.is_challenge() {
                let sender = mail.to[0][1..].split('@').next().unwrap().parse().unwrap();
                books.challenged.insert(sender);
                books.replies_owed.extend((!is_silent(sender)).then(|| mail.reply()));
            } else if mail.is_digest() {
                let text = mail.decoded();
                books.told.extend(
                    text.split("\"post ").skip(1).map(|rest| rest.split(';').next().unwrap().parse::<usize>().unwrap()),
                );
                if text.contains("There is no room") {
                    books.counted_up_to = Some(self.next_sender.load(Relaxed) * POSTS_PER_SENDER);
                }
            } else if let Some(number) = recognize(&mail.from, &mail.content) {
                books.note_delivery(number, mail.to);
            } else {
                books.altered.push(format!("delivered from {}", mail.from));
            }
        }
    }

    fn reply(&self) -> bool {
        self.collect();
        let Some(reply) = self.books.lock().unwrap().replies_owed.pop() else { return false };
        let (verdict, _) = self.send(&reply, self.held.load(Relaxed));
        assert!(verdict == Verdict::Discard || !self.running.load(Relaxed), "a reply got {verdict:?}");
        true
    }

    fn measure_outbox(&self, database_ports: [u16; 2]) -> bool {
        if let Ok(mut db) = connect_to_primary(self.site, database_ports) {
            let waiting = db.execute("SELECT FROM outbox WHERE next_attempt IS NOT NULL", &[]);
            self.outbox.store(waiting.unwrap_or(0) as usize, Relaxed);
        }
        false
    }

    /// Gives the purge old mail that it must take, and old mail on its way out that it must leave.
    pub fn run_cron(&self, database_ports: [u16; 2]) {
        let age = "INSERT INTO stash (sender, recipients, message, created) VALUES ('decoy@x', '[]', '', '2020-01-01');
                   UPDATE stash SET created = '2020-01-01' WHERE id IN (
                       SELECT id FROM stash WHERE state <> 'held' ORDER BY id DESC LIMIT 50 FOR UPDATE SKIP LOCKED)";
        if let Ok(mut db) = connect_to_primary(self.site, database_ports) {
            let has_decoy = db.batch_execute(age).is_ok();
            self.books.lock().unwrap().decoys += usize::from(has_decoy);
            let _ = db.batch_execute(AGE);
        }
        // In this order, mail that is old enough meets the purge before any owner has heard of it.
        self.site.run(&["purge-stash"]);
        self.site.run(&["digest"]);
    }

    /// Stops posting, and waits until every challenge is answered and nothing is left to send.
    pub fn wind_down(&self, database_ports: [u16; 2]) {
        self.posting.store(false, Relaxed);
        let (mut db, mut last) = (connect_to_primary(self.site, database_ports).unwrap(), None);
        let mut waiting = || {
            let owed =
                self.site.relay.count() + self.books.lock().unwrap().replies_owed.len() + self.busy.load(Relaxed);
            // The count of rows may stand still while challenges turn into releases, but the lowest id does not.
            let sql = "SELECT count(*), min(id) FROM outbox WHERE next_attempt IS NOT NULL";
            let row = db.query_one(sql, &[]).unwrap();
            (owed as i64 + row.get::<_, i64>(0), row.get::<_, Option<i64>>(1))
        };
        let mut idle_looks = 0;
        while idle_looks < 10 {
            wait_until("progress with the outbox", || {
                sleep(Duration::from_millis(100));
                let now = waiting();
                idle_looks = if now.0 == 0 { idle_looks + 1 } else { 0 };
                last.replace(now) != Some(now) || now.0 == 0
            });
        }
        self.collect();
    }
}
