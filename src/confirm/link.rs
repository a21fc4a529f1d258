//! The link in a challenge: what it shows, and its two buttons.

use std::sync::Arc;
use std::time::Duration;

use super::{Directory, Effect, Recipients, link_token, response};
use crate::base::error::Result;
use crate::base::key::Key;
use crate::base::named::named;
use crate::config::Settings;
use crate::config::profile::{Profiles, Way};
use crate::store::challenges::{self, Challenge};
use crate::store::senders::{self, State};
use crate::store::stash::{self, Filter, Id};
use crate::store::{Db, Page, Record, Store, collect, mutes};

const MOST_SHOWN: i64 = 200;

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
    /// The mail that waits for an answer.
    pub held: Vec<Record>,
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
    pub recipients: Arc<Recipients>,
    pub mute_time: Duration,
}

impl Links {
    /// A wrong token costs the database nothing.
    pub fn visit(&self, token: &str, wish: &Wish) -> Result<Visit> {
        let Some(reference) = link_token::reference(&self.key, token) else { return Ok(Visit::of(Outcome::Wrong)) };
        let mut db = self.store.connect()?;
        let Some(challenged) = challenges::find(&mut db, reference)? else { return Ok(Visit::of(Outcome::Expired)) };
        let visit = db.attempt(self.settings.dry_run, |db| self.grant(db, &challenged, wish))?;
        let profile = self.recipients.profile_place(&self.settings.profiles, &challenged.recipient);
        Ok(Visit { sender: challenged.sender, reference: reference.into(), profile, route: challenged.route, ..visit })
    }

    fn grant(&self, db: &mut Db, challenge: &Challenge, wish: &Wish) -> Result<Visit> {
        let (identity, route) = (&challenge.identity(), challenge.route.as_deref());
        if !matches!(wish, Wish::Look) {
            senders::lock(db, identity)?;
        }
        let (patterns, waiting) = (self.directory.patterns(), || Filter::awaiting_answer(identity, route));
        let standing = patterns.look_up(db, identity)?;
        let standing = response::as_to_route(standing, db, identity, route)?;
        let mut visit = Visit::of(match standing.effect_of_response() {
            Effect::Confirms => Outcome::Pending,
            Effect::Repeated => Outcome::Used,
            Effect::Expired => Outcome::Expired,
            Effect::Rejected | Effect::Blocked => Outcome::Blocked,
        });
        match (visit.outcome, wish) {
            (Outcome::Pending, Wish::Confirm) => {
                (visit.outcome, visit.changed) =
                    (Outcome::Confirmed, response::confirm(db, challenge, Way::Link, &patterns)?);
                if mutes::until(db, identity)?.is_some() {
                    mutes::set(db, identity, Duration::ZERO)?;
                }
                return Ok(visit);
            }
            (Outcome::Pending, Wish::Disown(ids)) => {
                visit.outcome = Outcome::Disowned;
                if !ids.is_empty() {
                    visit.changed = stash::delete(db, &Filter { ids: ids.clone(), ..waiting() })?;
                }
                if route.is_none() && stash::count(db, &waiting())? == 0 {
                    senders::set(db, identity, State::Expired, "postconfirm")?;
                }
                mutes::set(db, identity, self.mute_time)?;
            }
            _ => {}
        }
        visit.muted_until = mutes::until(db, identity)?;
        match visit.outcome {
            Outcome::Pending | Outcome::Disowned => {
                visit.held =
                    collect(|each| stash::list(db, &waiting(), Page { skip: 0, limit: Some(MOST_SHOWN) }, each))?;
            }
            Outcome::Expired if visit.muted_until.is_some() => visit.outcome = Outcome::Muted,
            _ => {}
        }
        Ok(visit)
    }
}
