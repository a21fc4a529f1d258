//! The pages behind a link: one template, with a section for each outcome.

use std::collections::BTreeSet;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use mustache::Data;
use serde_json::json;
use sha2::{Digest, Sha256};

use super::{Refusal, Response};
use crate::base::error::Result;
use crate::base::named::Named;
use crate::base::template::Template;
use crate::base::{clock, text};
use crate::config::profile::{Profile, Profiles};
use crate::confirm::link::{Outcome, Visit};
use crate::store::Record;
use crate::store::history::{CopyFate, CopyState};

const BUILT_IN_TEMPLATE: &str = include_str!("../../etc/confirm.page.mustache");
const UNAVAILABLE: &str = "unavailable";
const REFUSED: &str = "refused";
const LONGEST_TEXT: usize = 500;

pub struct Pages {
    template: Template,
    admin_address: String,
    dress: Dress,
}

/// The header fields that go with a template's pages.
#[derive(Default)]
pub struct Dress {
    security_policy: String,
}

impl Dress {
    /// Allows the styles that these pages have, and nothing else.
    pub fn for_pages(pages: impl IntoIterator<Item = String>) -> Dress {
        let styles: BTreeSet<_> = pages.into_iter().flat_map(|page| style_hashes(&page)).collect();
        let security_policy = format!(
            "default-src 'none'; style-src {}; img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
            if styles.is_empty() { "'none'".into() } else { Vec::from_iter(styles).join(" ") }
        );
        Dress { security_policy }
    }

    pub(super) fn respond(&self, status: u16, page: Result<String>) -> Response {
        let response = match page.inspect_err(|error| log::error!("web: {error}")) {
            Ok(page) => Response::new(status, "text/html; charset=utf-8", page),
            Err(_) => Response::new(500, "text/plain", "This page cannot be shown. Reply to the mail instead.\n"),
        };
        let response = response.with("Content-Security-Policy", &self.security_policy);
        response.with("Referrer-Policy", "no-referrer").with("X-Robots-Tag", "noindex")
    }
}

impl Pages {
    pub fn for_each_profile(profiles: &Profiles) -> Result<Vec<Pages>> {
        profiles.all.iter().map(Pages::new).collect()
    }

    /// Renders every page once. That stops start-up on a bad template, and finds the styles to allow.
    fn new(profile: &Profile) -> Result<Pages> {
        let template = Template::load(profile.page_template.as_deref(), BUILT_IN_TEMPLATE)?;
        let mut pages = Pages { template, admin_address: profile.admin_address.clone(), dress: Dress::default() };
        let message = json!({"id": "1", "subject": "s", "recipients": ["r"], "created": clock::iso(0)});
        let fate = |state| CopyFate { number: 1, subject: "s".into(), recipient: "r".into(), state, since: 0 };
        let full = Visit {
            sender: "s".into(),
            reference: "r".into(),
            fates: CopyState::ALL.iter().copied().map(Some).chain([None]).map(fate).collect(),
            is_partly_refused: true,
            route: Some("r".into()),
            held: vec![message],
            changed: 1,
            muted_until: Some(0),
            ..Visit::of(Outcome::Pending)
        };
        let mut rendered = Vec::new();
        for section in Outcome::names().into_iter().chain([UNAVAILABLE, REFUSED]) {
            for visit in [&full, &Visit::of(Outcome::Wrong)] {
                rendered.push(pages.render(section, visit, "c")?);
            }
        }
        pages.dress = Dress::for_pages(rendered);
        Ok(pages)
    }

    pub(super) fn visit(&self, visit: &Visit) -> Response {
        let status = match visit.outcome {
            Outcome::Wrong => 404,
            Outcome::Expired => 410,
            Outcome::Blocked => 403,
            _ => 200,
        };
        self.dress.respond(status, self.render(visit.outcome.name(), visit, ""))
    }

    pub(super) fn unavailable(&self) -> Response {
        self.dress.respond(503, self.render(UNAVAILABLE, &Visit::of(Outcome::Wrong), ""))
    }

    pub(super) fn refusal(&self, refusal: &Refusal) -> Response {
        self.dress.respond(refusal.status, self.render(REFUSED, &Visit::of(Outcome::Wrong), &refusal.cause))
    }

    fn render(&self, section: &str, visit: &Visit, cause: &str) -> Result<String> {
        let ids: Vec<_> = visit.held.iter().filter_map(|message| message["id"].as_str()).collect();
        let yes_if = |holds| if holds { "yes" } else { "" };
        let mut values = texts([
            (section, "yes"),
            ("sender_address", &visit.sender),
            ("admin_address", &self.admin_address),
            ("id", &visit.reference),
            ("route", visit.route.as_deref().unwrap_or_default()),
            ("muted_until", &visit.muted_until.map(clock::iso_day).unwrap_or_default()),
            ("changed", &if visit.changed > 0 { visit.changed.to_string() } else { String::new() }),
            ("has_messages", yes_if(!ids.is_empty())),
            ("has_fates", yes_if(!visit.fates.is_empty())),
            ("has_failed", yes_if(visit.fates.iter().any(|copy| copy.state == Some(CopyState::Failed)))),
            ("partly_refused", yes_if(visit.is_partly_refused)),
            ("cause", cause),
        ]);
        values.insert("message_ids".into(), Data::String(ids.join(" ")));
        values.insert("messages".into(), Data::Vec(visit.held.iter().map(message).collect()));
        values.insert("fates".into(), Data::Vec(visit.fates.iter().map(fate).collect()));
        self.template.html(&Data::Map(values))
    }
}

/// An empty value is left out, which makes it false in a section.
pub fn texts<const N: usize>(values: [(&str, &str); N]) -> std::collections::HashMap<String, Data> {
    let present = values.into_iter().filter(|(_, value)| !value.is_empty());
    present.map(|(name, value)| (name.into(), Data::String(text::one_line(value, LONGEST_TEXT)))).collect()
}

fn message(held: &Record) -> Data {
    let recipients: Vec<_> = held["recipients"].as_array().into_iter().flatten().filter_map(Record::as_str).collect();
    let created = held["created"].as_str().unwrap_or_default();
    Data::Map(texts([
        ("subject", held["subject"].as_str().unwrap_or_default()),
        ("recipient_address", &recipients.join(", ")),
        ("iso_time", created),
        ("time", &created.get(..16).map(|minute| minute.replace('T', " ") + " UTC").unwrap_or_default()),
    ]))
}

fn fate(copy: &CopyFate) -> Data {
    Data::Map(texts([
        (&format!("is_{}", copy.state.map_or("removed", Named::name)), "yes"),
        ("subject", &copy.subject),
        ("recipient_address", &copy.recipient),
        ("iso_time", &clock::iso(copy.since)),
        ("time", &clock::to_the_minute(copy.since)),
    ]))
}

/// Each `<style>` element, as a content security policy names it.
fn style_hashes(page: &str) -> Vec<String> {
    let lower = page.to_ascii_lowercase();
    let hash = |(tag, _): (usize, &str)| {
        let start = tag + lower[tag..].find('>')? + 1;
        let end = start + lower[start..].find("</style")?;
        Some(format!("'sha256-{}'", STANDARD.encode(Sha256::digest(&page[start..end]))))
    };
    lower.match_indices("<style").filter_map(hash).collect()
}
