//! Sends the outbox. Several couriers work side by side, each with its own connection and one message to a transaction,
//! so a crash can repeat one message for each.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use super::attempt::{self, back_off};
use super::{Signer, stamp};
use crate::base::error::{Kind, Result};
use crate::base::key::Key;
use crate::base::sync::{Bell, Mutex};
use crate::config::Limits;
use crate::config::relay::Relay;
use crate::logging::Outage;
use crate::mail::dsn::Dsn;
use crate::mailer::{Fate, Mail, Mailer};
use crate::store::outbox::{self, Item, MailKind};
use crate::store::{Db, Store, challenges, turns};

const KEEP_IDLE_CONNECTION: Duration = Duration::from_secs(2);
/// Between two releases from one sender no row is locked, and another courier would take over with a new connection.
const KEEP_QUEUE: Duration = Duration::from_millis(200);

/// What one step works with, under the settings of that moment.
pub struct Orders<'a> {
    pub relay: &'a Relay,
    pub limits: &'a Limits,
    pub key: &'a Key,
    pub signer: &'a Signer,
    /// Wakes another courier.
    pub bell: &'a Bell,
    /// Gives a challenge's text as it should be now, or None when the challenge is no longer wanted.
    pub review_challenge: &'a ReviewChallenge<'a>,
    /// Is told of a release that has failed for good, in the transaction that records that.
    pub on_failed_release: &'a dyn Fn(&mut Db, &Item) -> Result<()>,
    /// Whether a release waits until its sender is in each `confirmed_list`.
    pub awaits_enrolment: bool,
    /// Whether the record of a message is kept when its last copy is delivered.
    pub keeps_history: bool,
}

type ReviewChallenge<'a> = dyn Fn(&mut Db, &Item, Vec<u8>) -> Result<Option<Vec<u8>>> + 'a;

/// What the couriers of one daemon share.
#[derive(Default)]
pub struct SendingState {
    health: Mutex<Health>,
    /// Mail that the relay has been given and the database has not recorded. If recording fails, the row's lock is gone.
    /// Then only this set keeps the next courier from sending the message again.
    unrecorded_ids: Mutex<HashSet<i64>>,
    /// The senders' queues that couriers are working through, each with the time of its last release.
    queues: Mutex<HashMap<String, Instant>>,
}

impl SendingState {
    fn queues_in_progress(&self) -> Vec<String> {
        let mut queues = self.queues.lock();
        queues.retain(|_, sent| sent.elapsed() < KEEP_QUEUE);
        queues.keys().cloned().collect()
    }
}

/// How the relay is doing. One in trouble is backed off as a whole, not once for each message.
#[derive(Default)]
struct Health {
    relay: Option<Relay>,
    failures: u32,
    resting_until: Option<Instant>,
    /// The message that the last trouble came with.
    last_troubled: Option<i64>,
    outage: Outage,
}

impl Health {
    fn rest(&self) -> Duration {
        self.resting_until.map_or(Duration::ZERO, |until| until.saturating_duration_since(Instant::now()))
    }

    fn note(&mut self, result: Result<()>) {
        if self.outage.note("sending mail", result).is_some() {
            self.failures = 0;
        } else if self.rest().is_zero() {
            self.resting_until = Some(Instant::now() + back_off(self.failures));
            self.failures += 1;
        }
    }
}

pub struct Courier<'a> {
    state: &'a SendingState,
    store: Store,
    /// With the settings that it was opened under.
    mailer: Option<(Mailer, Relay)>,
    last_sent: Instant,
    /// The sender's queue that the last release came from. It is looked at first.
    last_queue: Option<String>,
    /// What the relay said and the database has not recorded yet. This courier sends nothing more until it has.
    unrecorded: Option<(Item, Vec<Fate>)>,
}

impl<'a> Courier<'a> {
    pub fn new(state: &'a SendingState, store: Store) -> Courier<'a> {
        Courier { state, store, mailer: None, last_sent: Instant::now(), last_queue: None, unrecorded: None }
    }

    /// How much longer a relay that failed is left alone. A connection that works is used regardless.
    pub fn rest(&self) -> Duration {
        if self.mailer.is_some() { Duration::ZERO } else { self.state.health.lock().rest() }
    }

    /// Whether it has a connection to close or an outcome to record.
    pub fn is_busy(&self) -> bool {
        self.mailer.is_some() || self.has_unrecorded()
    }

    pub fn has_unrecorded(&self) -> bool {
        self.unrecorded.is_some()
    }

    /// Deals with one message, and says whether there was one. Errors are the database's.
    pub fn step(&mut self, orders: &Orders) -> Result<bool> {
        self.record_late(orders)?;
        if self.state.health.lock().relay.as_ref() != Some(orders.relay) {
            outbox::retry_now(&mut self.store.connect()?)?;
            *self.state.health.lock() = Health { relay: Some(orders.relay.clone()), ..Health::default() };
        }
        if self.last_sent.elapsed() > KEEP_IDLE_CONNECTION
            || self.mailer.as_ref().is_some_and(|(_, relay)| relay != orders.relay)
        {
            self.hang_up();
        }
        if !self.rest().is_zero() {
            return Ok(false);
        }
        let mut db = self.store.connect()?;
        if self.mailer.is_none() && !outbox::has_mail_due(&mut db)? {
            return Ok(false);
        }
        Ok(self.send_one(&mut db, &[MailKind::Release, MailKind::Challenge], orders)?
            || turns::consider_next(&mut db, orders.limits)?
            || self.send_one(&mut db, &[MailKind::Digest, MailKind::Report], orders)?)
    }

    pub fn hang_up(&mut self) {
        if let Some((mailer, _)) = self.mailer.take() {
            mailer.quit();
        }
    }

    fn record_late(&mut self, orders: &Orders) -> Result<()> {
        let Some((item, fates)) = &self.unrecorded else { return Ok(()) };
        let record_if_unchanged = |db: &mut Db| {
            if outbox::claim_again(db, item)? { record(db, item, fates, orders) } else { Ok(()) }
        };
        self.store.connect()?.transaction(record_if_unchanged)?;
        self.mark_recorded();
        Ok(())
    }

    fn mark_recorded(&mut self) {
        if let Some((item, _)) = self.unrecorded.take() {
            self.state.unrecorded_ids.lock().remove(&item.id);
        }
    }

    fn send_one(&mut self, db: &mut Db, kinds: &[MailKind], orders: &Orders) -> Result<bool> {
        let was_mail = db.transaction(|db| {
            let queue = self.last_queue.take();
            let taken = self.state.queues_in_progress();
            let item = outbox::claim(db, queue.as_deref(), kinds, taken.iter().map(String::as_str).collect())?;
            let is_same_queue = queue.is_some() && item.as_ref().is_some_and(|item| item.sender_queue == queue);
            if let Some(left) = queue.as_ref().filter(|_| !is_same_queue) {
                self.state.queues.lock().remove(left);
            }
            // Where there is one message there may be more, for a courier who is idle.
            if item.is_some() && !is_same_queue {
                orders.bell.ring();
            }
            match item.filter(|item| !self.state.unrecorded_ids.lock().contains(&item.id)) {
                Some(item) => self.deal_with(db, item, orders).map(|()| true),
                None => Ok(false),
            }
        })?;
        self.mark_recorded();
        Ok(was_mail)
    }

    fn deal_with(&mut self, db: &mut Db, item: Item, orders: &Orders) -> Result<()> {
        if let Some(sender) = item.sender_queue.as_ref().filter(|_| orders.awaits_enrolment)
            && challenges::awaits_enrolment(db, sender)?
        {
            return outbox::put_off(db, &item, Duration::from_millis(500));
        }
        self.last_queue.clone_from(&item.sender_queue);
        let content = match outbox::content(db, &item)? {
            Some(stored) if item.kind == MailKind::Challenge => (orders.review_challenge)(db, &item, stored)?,
            stored => stored,
        };
        let Some(content) = content else { return outbox::withdraw(db, item.id) };
        let fates = match item.recipients.iter().all(String::is_empty) {
            true => item.recipients.iter().map(|_| Fate::Refused("the message has no recipients".into())).collect(),
            false => match self.send(&item, &content, orders)? {
                Some(fates) => fates,
                None => return outbox::take_turn_back(db, &item),
            },
        };
        self.state.queues.lock().extend(item.sender_queue.clone().map(|queue| (queue, Instant::now())));
        attempt::report(&item, &fates, orders.relay);
        let (item, fates) = self.unrecorded.insert((item, fates));
        record(db, item, fates, orders)
    }

    /// None when the relay cannot be reached.
    fn send(&mut self, item: &Item, content: &[u8], orders: &Orders) -> Result<Option<Vec<Fate>>> {
        // Held mail was written by someone else, and our domain must not vouch for it.
        let signatures =
            if item.kind == MailKind::Release { String::new() } else { orders.signer.fields_for(content)? };
        let just_used = self.last_sent.elapsed() < Duration::from_millis(100);
        let kept = self.mailer.take().and_then(|(mut mailer, _)| (just_used || mailer.is_alive()).then_some(mailer));
        let is_new = kept.is_none();
        let mut mailer = match kept.map_or_else(|| Mailer::connect(orders.relay), Ok) {
            Ok(mailer) => mailer,
            Err(error) => {
                self.state.health.lock().note(Err(error));
                return Ok(None);
            }
        };
        let is_to_sender = matches!(item.kind, MailKind::Challenge | MailKind::Notice);
        let dsn = if is_to_sender { &Dsn::never(&item.recipients) } else { &item.dsn };
        let mail =
            Mail { sender: &item.sender, recipients: &item.recipients, dsn, content, utf8_header: item.smtputf8 };
        self.state.unrecorded_ids.lock().insert(item.id);
        let fates = mailer
            .send(&mail, |accepted| stamp::field(orders.key, item.delivery_id, &item.sender, accepted) + &signatures);
        self.last_sent = Instant::now();

        let mut health = self.state.health.lock();
        match mailer.trouble() {
            // When the same message fails twice, the fault is the message's, and the relay is not backed off.
            Some(_) if health.last_troubled.replace(item.id) == Some(item.id) => {}
            Some(trouble) => health.note(Err(Kind::Unavailable.error(trouble))),
            // An old connection that works does not show that the relay takes new ones.
            None if is_new => health.note(Ok(())),
            None => {}
        }
        self.mailer = mailer.trouble().is_none().then(|| (mailer, orders.relay.clone()));
        Ok(Some(fates))
    }
}

fn record(db: &mut Db, item: &Item, fates: &[Fate], orders: &Orders) -> Result<()> {
    attempt::record(db, item, fates, orders.relay, orders.keeps_history)?;
    let has_failed = item.kind == MailKind::Release && attempt::has_surely_failed(item, fates, orders.relay);
    if has_failed { (orders.on_failed_release)(db, item) } else { Ok(()) }
}
