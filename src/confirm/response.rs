//! Finding out whose challenge a token answers, and confirming them.

use std::time::Duration;

use super::held::HeldMail;
use super::token::{self, Token};
use super::{Confirm, Effect, SenderPatterns, Standing, challenge_mail, notices};
use crate::base::error::Result;
use crate::base::key::Key;
use crate::config::profile::Way;
use crate::mail::{Address, Envelope, Headers};
use crate::reason::MailFate;
use crate::store::challenges::{self, Challenge};
use crate::store::history::{self, CopyState};
use crate::store::senders::{self, CONFIRMATION, State};
use crate::store::stash::{self, Filter};
use crate::store::{Db, routes, scoped_rules};

/// How long after a confirmation its token still marks a message as a reply that came twice.
const REPEATS_WITHIN: Duration = Duration::from_secs(7 * 86_400);

/// Whether a message answers one of our challenges.
#[derive(Debug, Default)]
pub enum Response {
    #[default]
    None,
    /// Its subject has the shape of a token, but we did not make it, and it replies to no challenge.
    Wrong,
    /// It replies to a challenge for this sender, but its subject has a wrong token or none.
    Unproved {
        sender: String,
        has_token: bool,
        /// The challenge had no token, and can be answered by its link alone.
        needs_link: bool,
        is_about_route: bool,
    },
    Valid(Challenged),
    /// It replies to a notice, which asks for no answer.
    ToNotice,
}

/// The challenge that a valid token is from, and the standing of its sender. Someone else may have sent the token.
#[derive(Debug)]
pub struct Challenged {
    pub challenge: Challenge,
    /// For a route, `confirm` means that it awaits their answer, and `accept` that it has had it.
    pub standing: Standing,
    /// The challenge was answered or expired so long ago that the token is only being quoted.
    pub is_old: bool,
    /// The message replies to one of our challenges, besides having the token.
    pub is_reply: bool,
    /// What became of their mail. It is looked up only for a challenge that is over.
    pub fate: MailFate,
}

impl Response {
    pub fn challenged(&self) -> Option<&str> {
        match self {
            Response::Unproved { sender, .. } => Some(sender),
            Response::Valid(challenged) => Some(&challenged.challenge.sender),
            Response::None | Response::Wrong | Response::ToNotice => None,
        }
    }

    pub fn is_reply_to_us(&self) -> bool {
        !matches!(self, Response::None | Response::Wrong)
    }
}

impl Confirm {
    pub fn response(&self, envelope: &Envelope, headers: &Headers) -> Result<Response> {
        let subject = headers.subject();
        let reference = challenge_mail::reference_replied_to(headers);
        let tokens = token::find(&subject);
        if tokens.is_empty() && reference.is_none() {
            return Ok(self.response_without_parent(envelope, headers, &subject, false));
        }
        let db = &mut self.store.connect()?;
        let parent = reference.map(|reference| challenges::find(db, reference)).transpose()?.flatten();
        let by_token = |token| challenge_with(db, &self.key, token, &envelope.sender).transpose();
        let has_cut_token = |parent: &Challenge| {
            // The start of a long recipient's token is no secret when the subject was nothing but that.
            let takes_replies = self.profile(&parent.recipient).confirm_by.contains(&Way::Reply);
            let sent = token::subjects(&self.key, &parent.sender, &parent.recipient, &parent.reference);
            takes_replies && sent.iter().any(|sent| token::has_start_of(&subject, sent))
        };
        let has_token = tokens.iter().any(|token| !token.is_doubtful);
        let Some(challenge) =
            tokens.iter().find_map(by_token).transpose()?.or_else(|| parent.clone().filter(has_cut_token))
        else {
            return Ok(match parent {
                Some(parent) => {
                    let needs_link = !self.profile(&parent.recipient).confirm_by.contains(&Way::Reply);
                    let is_about_route = parent.route.is_some();
                    Response::Unproved { sender: parent.sender, has_token, needs_link, is_about_route }
                }
                None => self.response_without_parent(envelope, headers, &subject, has_token),
            });
        };
        let identity = challenge.identity();
        let standing = self.directory.look_up(&identity, db)?;
        let standing = as_to_route(standing, db, &challenge, self.settings.time_to_live)?;
        let is_old = match (&challenge.route, standing.effect_of_response()) {
            (Some(route), Effect::Repeated) => routes::age(db, &identity, route)? > Some(REPEATS_WITHIN),
            (None, Effect::Repeated | Effect::Expired) => !senders::has_changed_within(db, &identity, REPEATS_WITHIN)?,
            _ => false,
        };
        let is_over = matches!(standing.effect_of_response(), Effect::Repeated | Effect::Expired);
        let fate = if is_over { fate_of_mail(db, &challenge)? } else { MailFate::Unclear };
        Ok(Response::Valid(Challenged { challenge, standing, is_old, is_reply: parent.is_some(), fate }))
    }

    /// For a message that has no valid token, and names no challenge as its parent. Many absence notices name none.
    fn response_without_parent(
        &self,
        envelope: &Envelope,
        headers: &Headers,
        subject: &str,
        has_token: bool,
    ) -> Response {
        let asked_by = envelope.recipients.iter().find(|to| challenge_mail::quotes_route_question(subject, to));
        match asked_by {
            Some(recipient) => Response::Unproved {
                sender: envelope.sender.as_str().into(),
                has_token,
                needs_link: !self.profile(recipient.as_str()).confirm_by.contains(&Way::Reply),
                is_about_route: true,
            },
            None if has_token => Response::Wrong,
            None if notices::is_replied_to(headers) => Response::ToNotice,
            None => Response::None,
        }
    }

    /// Accepts a challenged sender or their route and queues their mail, in one transaction. Returns how many messages.
    pub fn confirm(&self, challenge: &Challenge) -> Result<i64> {
        confirm(&mut self.store.connect()?, challenge, Way::Reply, &self.directory.patterns(), &self.held)
    }
}

/// A quick look at mail for unprotected addresses, which spares nearly all of it the database.
pub fn may_answer_challenge_from(recipients: &[Address], headers: &Headers) -> bool {
    let names_a_recipient = |token: &Token| {
        !token.recipient.is_ascii()
            || recipients.iter().any(|to| to.folded() == Address::new(&token.recipient).folded())
    };
    challenge_mail::reference_replied_to(headers).is_some()
        || token::find(&headers.subject()).iter().any(names_a_recipient)
}

fn fate_of_mail(db: &mut Db, challenge: &Challenge) -> Result<MailFate> {
    let copies = history::since_challenge(db, challenge)?;
    let all_are =
        |states: &[CopyState]| copies.iter().all(|copy| copy.state.is_some_and(|state| states.contains(&state)));
    Ok(match () {
        _ if copies.is_empty() => MailFate::Unclear,
        _ if all_are(&[CopyState::Delivered]) => MailFate::Delivered,
        _ if all_are(&[CopyState::Purged, CopyState::Deleted, CopyState::Failed]) => MailFate::NotDelivered,
        _ => MailFate::Unclear,
    })
}

/// What a sender's standing comes to for a question about a route. For any other challenge it stays as it is.
pub fn as_to_route(standing: Standing, db: &mut Db, challenge: &Challenge, time_to_live: Duration) -> Result<Standing> {
    let Some(route) = &challenge.route else { return Ok(standing) };
    let identity = &challenge.identity();
    let state = match state_for_routes(db, identity, standing)? {
        State::Accept if routes::age(db, identity, route)?.is_some() => State::Accept,
        State::Accept if stash::count(db, &Filter::awaiting_answer(identity, Some(route)))? > 0 => State::Confirm,
        State::Accept if challenges::outlives_mail(db, identity, route, time_to_live)? => State::Confirm,
        State::Reject | State::Discard => standing.state,
        _ => State::Expired,
    };
    Ok(Standing { state, ..standing })
}

/// A sender whom one recipient alone accepts can vouch for a route too. That accepts them nowhere else.
pub fn state_for_routes(db: &mut Db, identity: &str, standing: Standing) -> Result<State> {
    let is_unsettled = !standing.state.is_settled() && !standing.never_allow;
    Ok(if is_unsettled && scoped_rules::accepts_somewhere(db, identity)? { State::Accept } else { standing.state })
}

/// The challenge that had this token; None when the token is wrong.
fn challenge_with(db: &mut Db, key: &Key, token: &Token, replier: &Address) -> Result<Option<Challenge>> {
    let fits = |sender: &str, recipient: &str, reference: &str| {
        key.verify(&token::hashed_text(sender, recipient, reference), &token.hash)
    };
    if let Some(ours) = challenges::find(db, &token.reference)? {
        // A mail program may mangle a recipient that is not ASCII; the hash still shows who had the challenge.
        let same_recipient =
            !ours.recipient.is_ascii() || token::without_gaps(&ours.recipient).eq_ignore_ascii_case(&token.recipient);
        return Ok((same_recipient && fits(&ours.sender, &ours.recipient, &token.reference)).then_some(ours));
    }
    let sent_to = |sender| Challenge {
        reference: token.reference.clone(),
        sender,
        recipient: token.recipient.clone(),
        route: None,
    };
    // The Python postconfirm hashed the sender as it was spelled, and a reference that may start with a space.
    let spaced = format!(" {}", token.reference);
    let fits_sender = |sender: &str, stored: &[String]| {
        let stored = stored.iter().filter(|reference| token::without_gaps(reference) == token.reference);
        [&token.reference, &spaced].into_iter().chain(stored).any(|reference| fits(sender, &token.recipient, reference))
    };
    let among = |rows: Vec<senders::Entry>| {
        let fitting = |row: &senders::Entry| {
            [&row.sender, &row.sender.to_lowercase()].iter().any(|sender| fits_sender(sender, &row.refs))
        };
        rows.into_iter().find(fitting).map(|row| sent_to(row.sender))
    };
    if fits_sender(replier.as_str(), &[]) || fits_sender(&replier.identity(), &[]) {
        return Ok(Some(sent_to(replier.as_str().into())));
    }
    match among(senders::rows(db, &replier.identity())?) {
        Some(sender) => Ok(Some(sender)),
        None => Ok(among(senders::mentioning(db, &token.reference)?)),
    }
}

/// Accepts a sender or their route, unless someone has turned them away meanwhile, and judges their mail again.
/// Returns how many messages that released.
pub fn confirm(
    db: &mut Db,
    challenge: &Challenge,
    way: Way,
    patterns: &SenderPatterns,
    held: &HeldMail,
) -> Result<i64> {
    let identity = &challenge.identity();
    let route = challenge.route.as_deref();
    db.transaction(|db| {
        senders::lock(db, identity)?;
        let standing = patterns.look_up(db, identity)?;
        let state = if route.is_some() { state_for_routes(db, identity, standing)? } else { standing.state };
        let is_news = match (state, route) {
            (State::Accept, Some(route)) => routes::add(db, identity, route, CONFIRMATION)?,
            (State::Accept, None) => false,
            (State::Reject | State::Discard, _) | (_, Some(_)) => return Ok(0),
            (_, None) => senders::set(db, identity, State::Accept, CONFIRMATION).map(|()| true)?,
        };
        if is_news {
            challenges::record_confirmation(db, challenge, way)?;
        }
        held.judge_first_batch(db, identity)
    })
}
