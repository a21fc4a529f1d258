//! The link in a challenge: what it shows, and its two buttons.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::held::{Deed, HeldMail};
use super::{Directory, Effect, link_token, response};
use crate::base::error::Result;
use crate::base::key::Key;
use crate::base::named::named;
use crate::config::Settings;
use crate::config::profile::{Profiles, Way};
use crate::store::challenges::{self, Challenge};
use crate::store::copies::{Cause, HoldState, Id};
use crate::store::history::{self, CopyFate, CopyState};
use crate::store::senders::{self, CONFIRMATION, State};
use crate::store::stash::{self, Filter};
use crate::store::{Db, Page, Record, Store, collect, mutes};

const MOST_SHOWN: usize = 200;

pub enum Wish {
    Look,
    Confirm,
    /// "I did not send this", about the messages that were shown. One that has come since may be real.
    Disown(Vec<Id>),
}

named! {
    pub enum Outcome {
        Pending = "pending",
        Confirmed = "confirmed",
        Disowned = "disowned",
        Used = "used",
        Muted = "muted",
        Expired = "expired",
        Blocked = "blocked",
        Wrong = "wrong",
    }
}

pub struct Visit {
    pub outcome: Outcome,
    /// Both are empty when the challenge is not known.
    pub sender: String,
    pub reference: String,
    /// The place of the challenged recipient's profile.
    pub profile: usize,
    /// Set when the challenge asks about a new route.
    pub route: Option<String>,
    /// The mail that an answer would release.
    pub held: Vec<Record>,
    /// What has become of the other copies that the challenge was about.
    pub fates: Vec<CopyFate>,
    /// Some rule refuses mail of theirs even when they have confirmed.
    pub is_partly_refused: bool,
    /// How many messages this visit has released or deleted.
    pub changed: i64,
    pub muted_until: Option<i64>,
}

impl Visit {
    pub fn of(outcome: Outcome) -> Visit {
        Visit {
            outcome,
            sender: String::new(),
            reference: String::new(),
            profile: Profiles::SITE,
            route: None,
            held: Vec::new(),
            fates: Vec::new(),
            is_partly_refused: false,
            changed: 0,
            muted_until: None,
        }
    }
}

pub struct Links {
    pub settings: Arc<Settings>,
    pub key: Key,
    pub store: Store,
    pub directory: Arc<Directory>,
    pub held: HeldMail,
    pub mute_time: Duration,
}

impl Links {
    /// A wrong token costs the database nothing.
    pub fn visit(&self, token: &str, wish: &Wish) -> Result<Visit> {
        let Some(reference) = link_token::reference(&self.key, token) else { return Ok(Visit::of(Outcome::Wrong)) };
        let mut db = self.store.connect()?;
        let Some(challenged) = challenges::find(&mut db, reference)? else { return Ok(Visit::of(Outcome::Expired)) };
        let visit = db.attempt(self.settings.dry_run, |db| self.grant(db, &challenged, wish))?;
        let profile = self.held.recipients.profile_place(&self.settings.profiles, &challenged.recipient);
        Ok(Visit { sender: challenged.sender, reference: reference.into(), profile, route: challenged.route, ..visit })
    }

    fn grant(&self, db: &mut Db, challenge: &Challenge, wish: &Wish) -> Result<Visit> {
        let identity = &challenge.identity();
        if !matches!(wish, Wish::Look) {
            senders::lock(db, identity)?;
        }
        let patterns = self.directory.patterns();
        let standing = patterns.look_up(db, identity)?;
        let standing = response::as_to_route(standing, db, challenge, self.settings.time_to_live)?;
        let mut visit = Visit::of(match standing.effect_of_response() {
            Effect::Confirms => Outcome::Pending,
            Effect::Repeated => Outcome::Used,
            Effect::Expired => Outcome::Expired,
            Effect::Rejected | Effect::Blocked => return Ok(Visit::of(Outcome::Blocked)),
        });
        match (visit.outcome, wish) {
            (Outcome::Pending, Wish::Confirm) => {
                visit.outcome = Outcome::Confirmed;
                visit.changed = response::confirm(db, challenge, Way::Link, &patterns, &self.held)?;
                if mutes::until(db, identity)?.is_some() {
                    mutes::set(db, identity, Duration::ZERO)?;
                }
            }
            (Outcome::Pending, Wish::Disown(ids)) => {
                visit.outcome = Outcome::Disowned;
                visit.changed = self.disown(db, challenge, ids)?;
            }
            _ => {}
        }
        if visit.outcome != Outcome::Confirmed {
            visit.muted_until = mutes::until(db, identity)?;
        }
        if visit.outcome == Outcome::Expired && visit.muted_until.is_some() {
            visit.outcome = Outcome::Muted;
        }
        self.add_mail(db, challenge, &mut visit)?;
        Ok(visit)
    }

    /// Deletes those of these messages that an answer would release, and returns how many.
    fn disown(&self, db: &mut Db, challenge: &Challenge, shown: &[Id]) -> Result<i64> {
        let identity = &challenge.identity();
        let theirs = self.held.forecast(db, challenge, MOST_SHOWN)?.releases.into_iter().map(|(id, _)| id);
        let ids: Vec<_> = theirs.filter(|id| shown.contains(id)).collect();
        let mut deleted = 0;
        if !ids.is_empty() {
            let filter = Filter { ids, state: Some(HoldState::Held), ..Filter::default() };
            let cause = Cause::new("they did not send it", Cause::SENDER);
            deleted = self.held.act(db, &filter, None, Deed::Delete, &cause)?;
        }
        if challenge.route.is_none() && self.held.forecast(db, challenge, 1)?.releases.is_empty() {
            senders::set(db, identity, State::Expired, CONFIRMATION)?;
        }
        mutes::set(db, identity, self.mute_time).map(|()| deleted)
    }

    /// Adds the mail that waits for the sender's answer, and what has become of the rest.
    fn add_mail(&self, db: &mut Db, challenge: &Challenge, visit: &mut Visit) -> Result<()> {
        let forecast = self.held.forecast(db, challenge, MOST_SHOWN)?;
        visit.is_partly_refused = forecast.leaves_a_refusal;
        let waiting: HashMap<_, _> = forecast.releases.into_iter().collect();
        if matches!(visit.outcome, Outcome::Pending | Outcome::Disowned) && !waiting.is_empty() {
            let filter = Filter { ids: waiting.keys().copied().collect(), ..Filter::default() };
            visit.held = collect(|each| stash::list(db, &filter, Page::default(), each))?;
            for held in &mut visit.held {
                let id = held["id"].as_str().and_then(|id| id.parse::<Id>().ok());
                held["recipients"] = id.and_then(|id| waiting.get(&id)).cloned().unwrap_or_default().into();
            }
        }
        let is_waiting = |copy: &CopyFate| {
            let id = Id { number: copy.number, imported: false };
            waiting.get(&id).is_some_and(|recipients| recipients.contains(&copy.recipient))
        };
        // Someone who did not send the mail needs to know only what has gone out in their name.
        let is_of_interest = |copy: &CopyFate| {
            !matches!(visit.outcome, Outcome::Disowned | Outcome::Muted) || copy.state == Some(CopyState::Delivered)
        };
        let fates = history::since_challenge(db, challenge)?;
        visit.fates = fates.into_iter().filter(|copy| !is_waiting(copy) && is_of_interest(copy)).collect();
        Ok(())
    }
}
