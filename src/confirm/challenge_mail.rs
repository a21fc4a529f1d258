//! The mail that asks a sender to confirm.

use std::time::Duration;

use super::{link_token, token};
use crate::base::error::{Kind, Result};
use crate::base::key::Key;
use crate::base::template::Template;
use crate::base::{clock, random, text};
use crate::config::Settings;
use crate::config::profile::{Profile, Way};
use crate::mail::compose::Draft;
use crate::mail::{Address, Headers, spelling, words};
use crate::store::challenges::{Challenge, Written};

const BUILT_IN_TEMPLATE: &str = include_str!("../../etc/confirm.email.mustache");
const BUILT_IN_ROUTE_TEMPLATE: &str = include_str!("../../etc/route.email.mustache");
pub const LONGEST_SUBJECT: usize = 200;
const MOST_REFERENCES: usize = 10;
/// In a challenge's Message-ID, between its reference and our name.
const ID_MARK: &str = ".challenge@";
/// Starts the subject of a question about a route. It is short, since mail programs cut the token off a long subject.
const ROUTE_QUESTION: &str = "Was this you? ";

pub struct ChallengeWriter {
    template: Template,
    route_template: Template,
    key: Key,
    admin_address: String,
    from: String,
    time_to_live: Duration,
    own_name: String,
    /// None when senders cannot confirm by link.
    base_url: Option<String>,
    takes_replies: bool,
}

impl ChallengeWriter {
    pub fn for_each_profile(settings: &Settings, key: &Key) -> Result<Vec<ChallengeWriter>> {
        settings.profiles.all.iter().map(|profile| ChallengeWriter::new(settings, profile, key.clone())).collect()
    }

    /// Writes each kind of challenge for nobody, so that a template that cannot be rendered stops start-up.
    fn new(settings: &Settings, profile: &Profile, key: Key) -> Result<ChallengeWriter> {
        let writer = ChallengeWriter {
            template: Template::load(profile.mail_template.as_deref(), BUILT_IN_TEMPLATE)?,
            route_template: Template::load(profile.route_template.as_deref(), BUILT_IN_ROUTE_TEMPLATE)?,
            key,
            admin_address: profile.admin_address.clone(),
            from: settings.challenge.remail_sender.as_str().into(),
            time_to_live: settings.time_to_live,
            own_name: settings.relay.helo.clone(),
            base_url: settings
                .web
                .as_ref()
                .filter(|_| profile.confirm_by.contains(&Way::Link))
                .map(|web| web.base_url.clone()),
            takes_replies: profile.confirm_by.contains(&Way::Reply),
        };
        let mut headers = Headers::default();
        headers.push(b"Subject", b" test");
        for (template, path) in
            [(&writer.template, &profile.mail_template), (&writer.route_template, &profile.route_template)]
        {
            if let Some(path) = path.as_ref().filter(|_| !writer.takes_replies)
                && !template.plain_text(&[("confirm_url", "\0")])?.contains('\0')
            {
                let cause = "confirm_by leaves only the link, so the template needs {{confirm_url}}";
                return Err(Kind::Config.error(format_args!("{}: {cause}", path.display())));
            }
        }
        for route in [None, Some("c.invalid")] {
            writer.write(new_challenge("a@invalid", "b@invalid", route), &["b@invalid"], &headers)?;
        }
        Ok(writer)
    }

    /// `protected` are the addresses that the held message is for. A challenge with a route asks an accepted sender
    /// whether mail by way of that domain is theirs.
    pub fn write(&self, challenge: Challenge, protected: &[&str], held: &Headers) -> Result<Written> {
        let Challenge { reference, sender, recipient, route } = &challenge;
        let subject = match self.takes_replies {
            true => token::subject(&self.key, sender, recipient, reference),
            false => format!("Confirm: {recipient}"),
        };
        let subject = if route.is_some() { [ROUTE_QUESTION, &subject].concat() } else { subject };
        let url = self.base_url.as_ref().map(|base_url| link_token::url(base_url, &self.key, reference));
        let template = if route.is_some() { &self.route_template } else { &self.template };
        let body = template.plain_text(&[
            ("route", route.as_deref().unwrap_or_default()),
            ("expires", &clock::to_the_minute(clock::now().saturating_add_unsigned(self.time_to_live.as_secs()))),
            ("subject", &text::one_line(&held.subject(), LONGEST_SUBJECT)),
            ("sender_address", sender),
            ("recipient_address", &protected.join(", ")),
            ("challenge_address", recipient),
            ("admin_address", &self.admin_address),
            ("id", reference),
            ("link_only", if self.takes_replies { "" } else { "yes" }),
            ("full_ref", &subject),
            ("confirm_url", &url.unwrap_or_default()),
        ])?;
        let id = format!("<{reference}{ID_MARK}{}>", self.own_name);
        let message = automatic_reply(recipient, sender, &subject, &id, held).text(&body);
        Ok(Written { challenge, from: self.from.clone(), message, template_hash: template.hash.clone() })
    }
}

/// The header of our mail about a held message, as RFC 3834 asks for it.
pub fn automatic_reply(from: &str, to: &str, subject: &str, id: &str, held: &Headers) -> Draft {
    let mut draft = Draft::default()
        .field("From", &spelling::without_needless_quotes(from))
        .field("To", &spelling::without_needless_quotes(to))
        .field("Subject", &words::encode(subject))
        .field("Date", &clock::rfc5322(clock::now()))
        .field("Message-ID", id);
    if let Some(parent) = held.message_ids("Message-ID").first() {
        let earlier = held.message_ids("References");
        let thread = [&earlier[earlier.len().saturating_sub(MOST_REFERENCES)..], &[parent]].concat();
        draft = draft.field("In-Reply-To", parent).field("References", &thread.join("\r\n "));
    }
    draft.field("Auto-Submitted", "auto-replied").field("X-Auto-Response-Suppress", "All")
}

pub fn new_challenge(sender: &str, recipient: &str, route: Option<&str>) -> Challenge {
    Challenge {
        reference: random::word::<12>(),
        sender: sender.into(),
        recipient: recipient.into(),
        route: route.map(String::from),
    }
}

/// The reference in a challenge's Message-ID, which is given with its brackets.
pub fn reference_in(message_id: &str) -> Option<&str> {
    Some(message_id.strip_prefix('<')?.split_once(ID_MARK)?.0)
}

/// The reference in the id of the message that this one replies to, if that has the form of a challenge's.
pub fn reference_replied_to(headers: &Headers) -> Option<&str> {
    parents(headers).into_iter().find_map(reference_in)
}

/// The ids of the messages that this one replies to.
pub fn parents(headers: &Headers) -> Vec<&str> {
    let mut parents = headers.message_ids("In-Reply-To");
    if parents.is_empty() {
        parents.extend(headers.message_ids("References").pop());
    }
    parents
}

/// Whether a subject holds the start of a question about a route that was asked in this recipient's name.
pub fn quotes_route_question(subject: &str, recipient: &Address) -> bool {
    let named = subject.split_once(ROUTE_QUESTION).and_then(|(_, rest)| rest.strip_prefix("Confirm: "));
    let named = named.and_then(|rest| rest.split([':', ' ']).next());
    named.is_some_and(|named| Address::new(named).folded() == recipient.folded())
}
