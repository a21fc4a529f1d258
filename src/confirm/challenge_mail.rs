//! The mail that asks a sender to confirm.

use super::{link, token};
use crate::base::error::Result;
use crate::base::key::Key;
use crate::base::template::Template;
use crate::base::{clock, random, text};
use crate::config::Settings;
use crate::mail::compose::Draft;
use crate::mail::{Address, Headers, spelling, words};
use crate::store::stash::NewChallenge;

const BUILT_IN_TEMPLATE: &str = include_str!("../../etc/confirm.email.mustache");
const BUILT_IN_ROUTE_TEMPLATE: &str = include_str!("../../etc/route.email.mustache");
pub const LONGEST_SUBJECT: usize = 200;
const MOST_REFERENCES: usize = 10;
/// In a challenge's Message-ID, between its reference and our name.
const ID_MARK: &str = ".challenge@";

pub struct ChallengeWriter {
    template: Template,
    route_template: Template,
    key: Key,
    admin_address: String,
    from: String,
    resend: bool,
    own_name: String,
    base_url: Option<String>,
}

impl ChallengeWriter {
    /// Writes each kind of challenge for nobody, so that a template that cannot be rendered stops start-up.
    pub fn new(settings: &Settings, key: Key) -> Result<ChallengeWriter> {
        let writer = ChallengeWriter {
            template: Template::load(settings.challenge.template.as_deref(), BUILT_IN_TEMPLATE)?,
            route_template: Template::load(settings.challenge.route_template.as_deref(), BUILT_IN_ROUTE_TEMPLATE)?,
            key,
            admin_address: settings.challenge.admin_address.clone(),
            from: settings.challenge.remail_sender.as_str().into(),
            resend: settings.challenge.resend_confirmation,
            own_name: settings.relay.helo.clone(),
            base_url: settings.web.as_ref().map(|web| web.base_url.clone()),
        };
        let mut headers = Headers::default();
        headers.push(b"Subject", b" test");
        for route in [None, Some("c.invalid")] {
            writer.write(&Address::new("a@invalid"), route, &["b@invalid"], &headers)?;
        }
        Ok(writer)
    }

    /// With a `route`, it asks an accepted sender whether mail by way of that domain is theirs.
    pub fn write(
        &self,
        sender: &Address,
        route: Option<&str>,
        protected: &[&str],
        held: &Headers,
    ) -> Result<NewChallenge> {
        let (reference, recipient) = (random::word::<12>(), protected.first().copied().unwrap_or_default());
        let subject = token::subject(&self.key, sender.as_str(), recipient, &reference);
        let url = self.base_url.as_ref().map(|base_url| link::url(base_url, &self.key, &reference));
        let template = if route.is_some() { &self.route_template } else { &self.template };
        let body = template.plain_text(&[
            ("route", route.unwrap_or_default()),
            ("subject", &text::one_line(&held.subject(), LONGEST_SUBJECT)),
            ("sender_address", sender.as_str()),
            ("recipient_address", &protected.join(", ")),
            ("challenge_address", recipient),
            ("admin_address", &self.admin_address),
            ("id", &reference),
            ("full_ref", &subject),
            ("confirm_url", &url.unwrap_or_default()),
        ])?;
        let mut draft = Draft::default()
            .field("From", &spelling::without_needless_quotes(recipient))
            .field("To", &spelling::without_needless_quotes(sender.as_str()))
            .field("Subject", &words::encode(&subject))
            .field("Date", &clock::rfc5322(clock::now()))
            .field("Message-ID", &format!("<{reference}{ID_MARK}{}>", self.own_name));
        if let Some(parent) = held.message_ids("Message-ID").first() {
            let earlier = held.message_ids("References");
            let thread = [&earlier[earlier.len().saturating_sub(MOST_REFERENCES)..], &[parent]].concat();
            draft = draft.field("In-Reply-To", parent).field("References", &thread.join("\r\n "));
        }
        let message =
            draft.field("Auto-Submitted", "auto-replied").field("X-Auto-Response-Suppress", "All").text(&body);
        Ok(NewChallenge {
            reference,
            recipient: recipient.into(),
            from: self.from.clone(),
            message,
            resend: self.resend,
        })
    }
}

/// The reference in the id of the message that this one replies to, if that has the form of a challenge's.
pub fn reference_replied_to(headers: &Headers) -> Option<&str> {
    let mut parents = headers.message_ids("In-Reply-To");
    if parents.is_empty() {
        parents.extend(headers.message_ids("References").pop());
    }
    parents.into_iter().find_map(|id| Some(id[1..].split_once(ID_MARK)?.0))
}
