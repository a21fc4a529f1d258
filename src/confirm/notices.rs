//! Telling a sender whom we know that their mail has not arrived.

use super::Confirm;
use super::challenge_mail::{self, LONGEST_SUBJECT};
use super::held::stored_facts::{Mark, StoredFacts};
use crate::base::error::Result;
use crate::base::template::Template;
use crate::base::{random, text};
use crate::mail::{Address, Envelope, Headers};
use crate::store::copies::{self, HoldState};
use crate::store::notices::{self, Notice};
use crate::store::outbox::Item;
use crate::store::{Db, stash};

/// In a notice's Message-ID, between its reference and our name.
const ID_MARK: &str = ".notice@";

pub struct NoticeWriter {
    held: Template,
    failed: Template,
}

impl NoticeWriter {
    pub fn new() -> Result<NoticeWriter> {
        Ok(NoticeWriter {
            held: Template::load(None, include_str!("../../etc/held-notice.email.mustache"))?,
            failed: Template::load(None, include_str!("../../etc/failed-notice.email.mustache"))?,
        })
    }
}

/// What a notice is about.
struct Occasion<'a> {
    to: &'a Address,
    /// The protected address in whose name it is written.
    from: &'a str,
    /// Those who have not got the message.
    recipients: &'a [&'a str],
    queue_id: &'a str,
    headers: &'a Headers,
}

impl Confirm {
    /// For an accepted sender whose message is held because of its From field. Says whether a notice was queued.
    pub fn notify_of_holding(&self, envelope: &Envelope, headers: &Headers, protected: &[&str]) -> Result<bool> {
        let Some((writer, from)) = self.notices.as_ref().zip(protected.first()) else { return Ok(false) };
        let occasion =
            Occasion { to: &envelope.sender, from, recipients: protected, queue_id: &envelope.queue_id, headers };
        self.notify(&mut self.store.connect()?, &occasion, "Your message is held", &writer.held)
    }

    /// For a release of which some copies have just failed for good. Only a sender who confirmed is told.
    pub fn notify_of_failure(&self, db: &mut Db, item: &Item) -> Result<()> {
        let Some((writer, number)) = self.notices.as_ref().zip(item.stash_id) else { return Ok(()) };
        let Some(message) = copies::read(db, false, &[number])?.pop() else { return Ok(()) };
        let facts = message.stored_facts.as_deref().and_then(StoredFacts::from_json);
        let mut failed: Vec<_> = message.copies.iter().filter(|copy| copy.state == HoldState::Failed).collect();
        failed.retain(|copy| item.recipients.contains(&copy.recipient));
        let is_from_a_person = match facts {
            Some(facts) => !facts.has(Mark::Automatic) && !facts.has(Mark::Spam),
            None => failed.iter().all(|copy| copy.reason.is_some_and(|reason| reason.awaits().is_some())),
        };
        let Some(first) = failed.first().filter(|_| is_from_a_person) else { return Ok(()) };
        let Some([to, from]) = notices::confirmation_behind(db, number, &first.sender, &first.recipient)? else {
            return Ok(());
        };
        let occasion = Occasion {
            to: &Address::new(&to),
            from: &from,
            recipients: &failed.iter().map(|copy| copy.recipient.as_str()).collect::<Vec<_>>(),
            queue_id: &item.queue_id,
            headers: &stash::read_header(db, message.id)?.unwrap_or_default(),
        };
        self.notify(db, &occasion, "Your message could not be delivered", &writer.failed).map(drop)
    }

    fn notify(&self, db: &mut Db, occasion: &Occasion, subject: &str, template: &Template) -> Result<bool> {
        let Occasion { to, from, recipients, queue_id, headers } = *occasion;
        let reference = &random::word::<12>();
        let admin_address = &self.profile(from).admin_address;
        let body = template.plain_text(&[
            ("subject", &text::one_line(&headers.subject(), LONGEST_SUBJECT)),
            ("sender_address", to.as_str()),
            ("recipient_address", &recipients.join(", ")),
            ("admin_address", admin_address),
            ("id", queue_id),
        ])?;
        let id = format!("<{reference}{ID_MARK}{}>", self.settings.relay.helo);
        let mut draft = challenge_mail::automatic_reply(from, to.as_str(), subject, &id, headers);
        // The reader is accepted, so a reply to From would be posted.
        if let Ok(admin_address) = Address::written(admin_address) {
            draft = draft.field("Reply-To", admin_address.as_str());
        }
        let from = self.settings.challenge.remail_sender.as_str();
        notices::queue(db, &Notice { reference, from, to, queue_id, message: &draft.text(&body) })
    }
}

pub fn is_replied_to(headers: &Headers) -> bool {
    challenge_mail::parents(headers).iter().any(|id| id.contains(ID_MARK))
}
