//! The thread that judges held mail again when rules change.

use std::time::Duration;

use super::Daemon;
use crate::base::error::Result;
use crate::confirm::held::{Affected, HeldMail, Judged};
use crate::logging::Outage;
use crate::store::Store;
use crate::store::copies::Cursor;

/// Each confirmation is a change. After this pause, a stream of them is judged in batches.
const PAUSE: Duration = Duration::from_millis(200);
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// What the thread has taken from the backlog, and not finished.
#[derive(Default)]
struct Work {
    affected: Affected,
    /// A walk over all held mail that has begun.
    walk: Option<Cursor>,
}

pub fn run(daemon: &Daemon, store: &Store) {
    let shared = daemon.services().shared.clone();
    let mut work = Work::default();
    let mut outage = Outage::default();
    let mut has_walked = false;
    while !daemon.stop.is_requested() {
        work.affected.add(shared.backlog.take());
        let services = daemon.services();
        if work.affected.is_empty() && work.walk.is_none() || !services.may_write() {
            shared.backlog.bell.wait(LONGEST_WAIT);
            continue;
        }
        let was_walking = work.walk.is_some() || work.affected.everyone;
        let Some(released) = outage.note("judging held mail again", work.step(&services.confirm.held, store)) else {
            daemon.stop.sleep(LONGEST_WAIT);
            continue;
        };
        if released > 0 {
            shared.outbox_bell.ring();
        }
        if work.walk.is_none() {
            if was_walking && !std::mem::replace(&mut has_walked, true) {
                log::info!("held mail is judged by today's rules");
            }
            daemon.stop.sleep(PAUSE);
        }
    }
}

impl Work {
    /// Judges the people who are waiting, and one batch of the walk. So a long walk holds up nobody's release.
    /// Returns how many messages that released.
    fn step(&mut self, held: &HeldMail, store: &Store) -> Result<i64> {
        let db = &mut store.connect()?;
        let mut judged: Judged = held.judge_people(db, &self.affected.people)?;
        if self.walk.is_none() && std::mem::take(&mut self.affected.everyone) {
            self.walk = Some(Cursor::START);
        }
        if let Some(mut cursor) = self.walk {
            let batch = held.judge_next_of_all(db, &mut cursor)?;
            self.walk = batch.is_some().then_some(cursor);
            judged.add(batch.unwrap_or_default());
        }
        self.affected.people.clear();
        self.affected.add(judged.postponed);
        Ok(judged.released)
    }
}
