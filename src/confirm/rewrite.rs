//! Writing a challenge for mail that is held already: when it leaves late, and when an operator asks for another.

use std::time::Duration;

use super::challenge_mail::new_challenge;
use super::response::state_for_routes;
use super::{Confirm, SenderPatterns};
use crate::base::error::{Kind, Result};
use crate::mail::{Address, domain};
use crate::reason::Question;
use crate::store::challenges::{self, Challenge, Written};
use crate::store::outbox::Item;
use crate::store::senders::{self, State};
use crate::store::stash::{self, Filter};
use crate::store::{Db, Page, Record, collect, scoped_rules};

/// Mail is kept for its full time from when a challenge this late goes out, so the date in its text would be wrong.
const LATE: Duration = Duration::from_secs(60);

impl Confirm {
    /// A queued challenge's text as it should be now; None when a rule has settled its sender meanwhile, or their mail
    /// has gone.
    pub fn review_challenge(&self, db: &mut Db, item: &Item, stored: Vec<u8>) -> Result<Option<Vec<u8>>> {
        let identity = Address::new(item.recipients.first().map_or("", String::as_str)).identity().into_owned();
        let standing = self.directory.recall(&identity).unwrap_or_default();
        if !standing.state.is_settled() && item.age < LATE && item.attempts == 0 {
            return Ok(Some(stored));
        }
        let Some(challenge) = challenges::find(db, item.reference.as_deref().unwrap_or_default())? else {
            return Ok(Some(stored));
        };
        // Memory may be a moment behind, and a challenge that is withdrawn in error is not sent at all.
        let standing = self.directory.look_up(&identity, db)?;
        let is_needless = match challenge.route {
            Some(_) => state_for_routes(db, &identity, standing)? != State::Accept,
            None => standing.state.is_settled(),
        };
        if is_needless {
            return Ok(None);
        }
        let waiting = waiting_mail(db, &Filter::awaiting_answer(&identity, challenge.route.as_deref()))?;
        let drew_it = waiting.iter().find(|held| held["queue_id"] == *item.queue_id).or(waiting.last());
        let Some(held) = drew_it else { return Ok(None) };
        if item.age < LATE {
            return Ok(Some(stored));
        }
        let written = self.write_for(db, challenge, held)?;
        challenges::note_template(db, &written).map(|()| Some(written.message))
    }

    /// Queues a new challenge about the sender's latest waiting message, and returns its reference.
    pub fn resend(&self, db: &mut Db, sender: &Address) -> Result<String> {
        let identity = sender.identity();
        let refuse = |cause: &str| Kind::Data.error(format_args!("{}: {cause}", sender.as_str()));
        senders::lock(db, &identity)?;
        let standing = SenderPatterns::load(db, self.settings.limits.pattern_size)?.look_up(db, &identity)?;
        let is_accepted_somewhere = scoped_rules::accepts_somewhere(db, &identity)?;
        let question = match standing.state {
            State::Accept if standing.is_by_pattern && !is_accepted_somewhere => {
                return Err(Kind::NotFound.error(format_args!(
                    "{} is accepted already, and only by a pattern, so is never asked about a route",
                    sender.as_str()
                )));
            }
            State::Accept => Question::Route,
            State::Reject | State::Discard => return Err(refuse("the sender is turned away, and could not confirm")),
            _ if standing.never_allow => return Err(refuse("the sender is in never_allow, and could not confirm")),
            _ if !domain::is_valid(sender.domain()) => return Err(refuse("no challenge could reach that domain")),
            _ if is_accepted_somewhere && stash::count(db, &Filter::awaiting(&identity, Question::Address))? == 0 => {
                Question::Route
            }
            _ => Question::Address,
        };
        let Some(held) = waiting_mail(db, &Filter::awaiting(&identity, question))?.pop() else {
            let cause = if standing.state == State::Accept {
                "is accepted already"
            } else {
                "has no mail that waits for a confirmation"
            };
            return Err(Kind::NotFound.error(format_args!("{} {cause}", sender.as_str())));
        };
        // An SRS or BATV address takes mail only as it was given, not as its identity.
        let given =
            [&held["facts"]["sender"], &held["sender"]].into_iter().filter_map(Record::as_str).map(Address::new);
        let to = given.into_iter().find(|given| given.identity() == identity).unwrap_or_else(|| sender.clone());
        let Some(recipient) = self.protected_among(&held)?.into_iter().next() else {
            return Err(refuse("their mail is for no protected address; release it instead"));
        };
        let route = held["route"].as_str().filter(|_| question == Question::Route);
        let written = self.write_for(db, new_challenge(to.as_str(), &recipient, route), &held)?;
        let makes_pending = route.is_none() && standing.state != State::Confirm;
        challenges::withdraw(db, Some(&identity), |_, _| true)?;
        challenges::queue_at_once(db, &written, held["queue_id"].as_str(), makes_pending)
            .map(|()| written.challenge.reference)
    }

    fn write_for(&self, db: &mut Db, challenge: Challenge, held: &Record) -> Result<Written> {
        let id = held["id"].as_str().and_then(|id| id.parse().ok());
        let headers = id.map(|id| stash::read_header(db, id)).transpose()?.flatten().unwrap_or_default();
        // A query handler that is down must not stop all outgoing mail for the sake of this list.
        let mut protected = self.protected_among(held).unwrap_or_default();
        protected.extend(protected.is_empty().then(|| challenge.recipient.clone()));
        self.writer(&challenge.recipient).write(
            challenge,
            &protected.iter().map(String::as_str).collect::<Vec<_>>(),
            &headers,
        )
    }

    fn protected_among(&self, held: &Record) -> Result<Vec<String>> {
        let recipients = held["recipients"].as_array().into_iter().flatten().filter_map(Record::as_str);
        recipients.filter_map(|recipient| self.recipients.protected_as(&Address::new(recipient)).transpose()).collect()
    }
}

/// Nobody is asked about a message of which a rule refuses every copy, since their answer could not release it.
fn waiting_mail(db: &mut Db, filter: &Filter) -> Result<Vec<Record>> {
    let mut mail = collect(|each| stash::list(db, filter, Page::default(), each))?;
    mail.retain(|held| held["copies"].as_array().into_iter().flatten().any(|copy| copy["refused"] != true));
    Ok(mail)
}
