//! Sends the outbox, one message to a transaction, so that a crash can repeat one message at most.

use std::time::{Duration, Instant};

use log::Level;

use super::{Signer, stamp};
use crate::base::error::{Kind, Result};
use crate::base::key::Key;
use crate::base::named::Named;
use crate::base::random;
use crate::config::Limits;
use crate::config::relay::Relay;
use crate::logging::{Line, Outage, counters};
use crate::mailer::{Fate, Mail, Mailer};
use crate::store::outbox::{self, Attempt, Item, MailKind, Turn};
use crate::store::{Db, Store};

const KEEP_IDLE_CONNECTION: Duration = Duration::from_secs(2);

/// The settings in force for one step.
pub struct Route<'a> {
    pub relay: &'a Relay,
    pub limits: &'a Limits,
    pub key: &'a Key,
    pub signer: &'a Signer,
}

pub struct Courier {
    store: Store,
    mailer: Option<Mailer>,
    last_sent: Instant,
    /// The relay that `mailer` and `failures` are about.
    relay: Option<Relay>,
    failures: u32,
    resting_until: Instant,
    outage: Outage,
    /// What the relay said and the database has not recorded yet. Nothing more is sent until it has.
    unrecorded: Option<(Item, Vec<Fate>)>,
}

/// One second, doubling to five minutes.
fn back_off(earlier_failures: u32) -> Duration {
    Duration::from_secs(2u64.saturating_pow(earlier_failures).min(300))
}

impl Courier {
    pub fn new(store: Store) -> Courier {
        let now = Instant::now();
        Courier {
            store,
            mailer: None,
            last_sent: now,
            relay: None,
            failures: 0,
            resting_until: now,
            outage: Outage::default(),
            unrecorded: None,
        }
    }

    /// How much longer a relay that failed is left alone.
    pub fn rest(&self) -> Duration {
        self.resting_until.saturating_duration_since(Instant::now())
    }

    /// Deals with one message, and says whether there was one. Errors are the database's.
    pub fn step(&mut self, route: &Route) -> Result<bool> {
        if let Some((item, fates)) = &self.unrecorded {
            let record = |db: &mut Db| if outbox::claim_again(db, item)? { settle(db, item, fates) } else { Ok(()) };
            self.store.connect()?.transaction(record)?;
            self.unrecorded = None;
        }
        if self.relay.as_ref() != Some(route.relay) {
            outbox::retry_now(&mut self.store.connect()?)?;
            self.hang_up();
            (self.relay, self.failures, self.resting_until) = (Some(route.relay.clone()), 0, Instant::now());
        }
        if self.last_sent.elapsed() > KEEP_IDLE_CONNECTION {
            self.hang_up();
        }
        if !self.rest().is_zero() {
            return Ok(false);
        }
        let mut db = self.store.connect()?;
        if self.mailer.is_none() && !outbox::has_mail_due(&mut db)? {
            return Ok(false);
        }
        let was_mail = db.transaction(|db| {
            for &kind in MailKind::ALL {
                if kind == MailKind::Challenge && !outbox::take_challenge_turn(db, route.limits)? {
                    continue;
                }
                if let Some(item) = outbox::claim(db, kind)? {
                    return self.deal_with(db, item, route).map(|()| true);
                }
            }
            Ok(false)
        })?;
        self.unrecorded = None;
        Ok(was_mail)
    }

    pub fn hang_up(&mut self) {
        if let Some(mailer) = self.mailer.take() {
            mailer.quit();
        }
    }

    fn deal_with(&mut self, db: &mut Db, item: Item, route: &Route) -> Result<()> {
        if item.kind == MailKind::Challenge {
            match outbox::challenge_turn(db, &item, route.limits)? {
                Turn::Now => {}
                Turn::Postponed => return Ok(()),
                Turn::NoLongerPending => return outbox::withdraw(db, &item),
            }
        }
        let Some(content) = outbox::content(db, &item)? else { return outbox::withdraw(db, &item) };
        if item.recipients.is_empty() {
            let fates = [Fate::Refused("the message has no recipients".into())];
            report(&item, &fates);
            return settle(db, &item, &fates);
        }
        // Held mail was written by someone else, and our domain must not vouch for it.
        let signatures =
            if item.kind == MailKind::Release { String::new() } else { route.signer.fields_for(&content)? };
        let mut mailer = match self.connection(route.relay) {
            Ok(mailer) => mailer,
            Err(error) => {
                self.note_relay(Err(error));
                return Ok(());
            }
        };
        let flight = i64::from_be_bytes(random::bytes());
        outbox::begin_flight(db, flight)?;
        let mail =
            Mail { sender: &item.sender, recipients: &item.recipients, content: &content, utf8_header: item.smtputf8 };
        let fates =
            mailer.send(&mail, |accepted| stamp::field(route.key, flight, &item.sender, accepted) + &signatures);
        self.last_sent = Instant::now();
        self.note_relay(mailer.trouble().map_or(Ok(()), |trouble| Err(Kind::Unavailable.error(trouble))));
        self.mailer = mailer.trouble().is_none().then_some(mailer);
        report(&item, &fates);
        let (item, fates) = self.unrecorded.insert((item, fates));
        settle(db, item, fates)
    }

    fn connection(&mut self, relay: &Relay) -> Result<Mailer> {
        let just_used = self.last_sent.elapsed() < Duration::from_millis(100);
        let alive = self.mailer.take().and_then(|mut mailer| (just_used || mailer.is_alive()).then_some(mailer));
        alive.map_or_else(|| Mailer::connect(relay), Ok)
    }

    /// A relay in trouble is backed off as a whole, not once for each message.
    fn note_relay(&mut self, result: Result<()>) {
        if self.outage.note("sending mail", result).is_some() {
            self.failures = 0;
        } else {
            self.resting_until = Instant::now() + back_off(self.failures);
            self.failures += 1;
        }
    }
}

/// A message without recipients has one fate all the same.
fn by_recipient<'a>(item: &'a Item, fates: &'a [Fate]) -> impl Iterator<Item = (&'a str, &'a Fate)> {
    item.recipients.iter().map(String::as_str).chain([""]).zip(fates)
}

fn settle(db: &mut Db, item: &Item, fates: &[Fate]) -> Result<()> {
    let retry_in = back_off(item.attempts.unsigned_abs());
    let mut attempt = Attempt { delivered: Vec::new(), deferred: Vec::new(), error: None, retry_in };
    for (recipient, fate) in by_recipient(item, fates) {
        match fate {
            Fate::Sent => attempt.delivered.push(recipient),
            Fate::Refused(cause) => attempt.error = Some(cause),
            Fate::Deferred(cause) => {
                attempt.deferred.push(recipient);
                attempt.error.get_or_insert(cause);
            }
        }
    }
    outbox::settle(db, item, &attempt)
}

fn report(item: &Item, fates: &[Fate]) {
    for alike in by_recipient(item, fates).collect::<Vec<_>>().chunk_by(|a, b| a.1 == b.1) {
        let (level, status, detail) = match alike[0].1 {
            Fate::Sent => (Level::Info, "sent", ""),
            Fate::Deferred(cause) => (Level::Warn, "deferred", cause.as_str()),
            Fate::Refused(cause) => (Level::Error, "refused", cause.as_str()),
        };
        counters::count(("outbox", status, item.kind.name()));
        let line =
            Line::about(&item.queue_id).field("mail", item.kind).field("status", status).address("from", &item.sender);
        line.addresses("to", alike.iter().map(|(to, _)| *to))
            .optional("stash", item.stash_id)
            .text("detail", detail)
            .log(level);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn retries_double_from_a_second_to_five_minutes() {
        assert_eq!([0, 1, 8, 9, 4000].map(|failures| super::back_off(failures).as_secs()), [1, 2, 256, 300, 300]);
    }
}
