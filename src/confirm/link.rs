//! The link in a challenge: what it shows, and its two buttons.

use std::sync::Arc;
use std::time::Duration;

use super::{Directory, Effect, Recipients, response};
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

/// The hash comes first: it can end in `-`, which mail programs take for punctuation.
pub fn url(base_url: &str, key: &Key, reference: &str) -> String {
    format!("{base_url}/{}{reference}", key.hash(&hashed_text(reference)))
}

/// This differs from the text behind a subject's token, so that an absence notice that quotes the subject does not
/// give the link away.
fn hashed_text(reference: &str) -> String {
    format!("link\n{reference}")
}

/// The challenge that a token stands for; None when the token is wrong.
fn reference<'a>(key: &Key, token: &'a str) -> Option<&'a str> {
    key.name_in_link(token, hashed_text)
}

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
        let Some(reference) = reference(&self.key, token) else { return Ok(Visit::of(Outcome::Wrong)) };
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn a_token_leads_to_its_own_challenge_or_to_none() {
        let (mut rng, key, mut refused) = (Rng::new(8), Key::new(b"secret"), 0);
        for _ in 0..1000 {
            let sent = format!("r{}", rng.text(&["a", "k", "2", "9"], 11));
            let token = &url("", &key, &sent)[1..];
            assert_eq!(reference(&key, &format!("{token}{}", rng.pick(&["", ".", ">", ").", " "]))), Some(&*sent));
            assert_eq!(reference(&Key::new(b"other"), token), None);
            match reference(&key, &String::from_utf8_lossy(&rng.damage(token.as_bytes()))) {
                Some(found) => assert_eq!(found, sent),
                None => refused += 1,
            }
        }
        assert!(refused > 800);
    }
}
