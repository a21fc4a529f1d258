//! Where every message is, against where it should be.

use std::collections::{HashMap, HashSet};

use postgres::fallible_iterator::FallibleIterator;

use super::traffic::{Copy, POSTS_PER_SENDER, Traffic, days_aged, is_robot, post, recognize};
use crate::rig::Verdict;
use crate::rig::site::LIST;

/// Counts are of messages, except that `delivered` and `still_held` count each recipient's copy.
#[derive(Debug, Default)]
pub struct Audit {
    pub answered_with_discard: usize,
    pub accepted_at_once: usize,
    pub delivered: usize,
    pub still_held: usize,
    pub purged_decoys: usize,
    /// Copies that were purged after a challenge, after a digest, and after the bound on both.
    pub purged: [usize; 3],
    /// Purged with none of those.
    pub unseen: Vec<Copy>,
    /// Copies more than one, where the MTA had sent the message again for want of an answer.
    pub repeats_by_the_mta: usize,
    pub repeats: usize,
    pub repeats_allowed: usize,
    pub lost: Vec<Copy>,
    pub altered: Vec<String>,
    /// Delivered after a later message of the same sender.
    pub out_of_order: Vec<usize>,
    pub refused: Vec<usize>,
    /// Held although the sender has confirmed.
    pub forgotten: Vec<usize>,
}

impl Audit {
    pub fn of(traffic: &Traffic, db: &mut postgres::Client, repeats_allowed: usize) -> Audit {
        let books = traffic.books.lock().unwrap();
        let decoys_left = db.execute("SELECT FROM stash WHERE sender = 'decoy@x'", &[]).unwrap() as usize;
        let mut audit = Audit {
            repeats_allowed,
            altered: books.altered.clone(),
            out_of_order: books.overtaken.clone(),
            purged_decoys: books.decoys.saturating_sub(decoys_left),
            ..Audit::default()
        };
        let held = audit.read_stash(db);
        for (&number, &(verdict, failed_tries)) in &books.answers {
            let sender = number / POSTS_PER_SENDER;
            // A digest that had no room may have counted any earlier mail, but the oldest can go without that.
            let is_counted = books.counted_up_to.is_some_and(|last| number < last) && days_aged(sender) <= 3;
            let excuses =
                [books.challenged.contains(&sender), books.told.contains(&number) || is_counted, days_aged(sender) > 3];
            audit.answered_with_discard += usize::from(verdict == Verdict::Discard);
            audit.accepted_at_once += usize::from(verdict == Verdict::Accept);
            audit.refused.extend(matches!(verdict, Verdict::Reply(_)).then_some(number));
            let mut most_extra = 0;
            for copy in post(number).to.into_iter().map(|to| (number, to)) {
                // A program's mail goes on at once to those who are not protected.
                let owed = usize::from(verdict == Verdict::Discard || is_robot(sender) && copy.1 == LIST);
                let [delivered, held] = [&books.delivered, &held].map(|counts| counts.get(&copy).map_or(0, |n| *n));
                (audit.delivered, audit.still_held) = (audit.delivered + delivered, audit.still_held + held);
                most_extra = most_extra.max((delivered + held).saturating_sub(owed));
                match excuses.iter().position(|&holds| holds) {
                    _ if delivered + held >= owed => {}
                    _ if days_aged(sender) == 0 => audit.lost.push(copy),
                    Some(excuse) => audit.purged[excuse] += 1,
                    None => audit.unseen.push(copy),
                }
            }
            audit.repeats_by_the_mta += most_extra.min(failed_tries);
            audit.repeats += most_extra.saturating_sub(failed_tries);
        }
        audit
    }

    fn read_stash(&mut self, db: &mut postgres::Client) -> HashMap<Copy, usize> {
        let accepted = db.query("SELECT sender FROM senders WHERE action = 'accept'", &[]).unwrap();
        let accepted: HashSet<&str> = accepted.iter().map(|row| row.get(0)).collect();
        let sql = "SELECT envelope_sender, content, recipients, state FROM stash WHERE sender <> 'decoy@x'";
        let (mut rows, mut held) = (db.query_raw(sql, [""; 0]).unwrap(), HashMap::new());
        while let Some(row) = rows.next().unwrap() {
            let Some(number) = recognize(row.get(0), row.get(1)) else {
                self.altered.push(format!("held from {}", row.get::<_, &str>(0)));
                continue;
            };
            let is_waiting = row.get::<_, &str>(3) != "failed";
            self.forgotten.extend((is_waiting && accepted.contains(row.get::<_, &str>(0))).then_some(number));
            for to in serde_json::from_str::<Vec<String>>(row.get(2)).unwrap() {
                *held.entry((number, to)).or_default() += 1;
            }
        }
        held
    }

    pub fn passes(&self) -> bool {
        let all_in_place =
            self.lost.is_empty() && self.unseen.is_empty() && self.refused.is_empty() && self.forgotten.is_empty();
        all_in_place && self.altered.is_empty() && self.out_of_order.is_empty() && self.repeats <= self.repeats_allowed
    }
}
