//! The page behind a digest's link.

use mustache::Data;

use super::page::{Dress, texts};
use super::request::{self, Request};
use super::{Host, Refusal, Response};
use crate::base::error::Result;
use crate::base::named::Named;
use crate::base::template::Template;
use crate::base::text;
use crate::logging::{Line, counters};
use crate::review::{Action, Allowance, Done, ENTRIES_A_PAGE, Obstacle, Review, Shown, Visit};

const LONGEST_NAME: usize = 255;

pub struct ReviewPage {
    review: Review,
    is_dry_run: bool,
    template: Template,
    dress: Dress,
}

impl ReviewPage {
    pub fn new(review: Review, is_dry_run: bool) -> Result<ReviewPage> {
        let template = Template::load(None, include_str!("review_page.mustache"))?;
        let dress = Dress::for_pages([template.html(&Data::Map(texts([])))?]);
        Ok(ReviewPage { review, is_dry_run, template, dress })
    }

    pub(super) fn answer(&self, token: &str, request: &Request, host: &Host) -> Response {
        let wish = match wish(request) {
            Ok(wish) => wish,
            Err(refusal) => {
                let cause = format!("Nothing has changed: {}.", refusal.cause);
                return self.message(refusal.status, "That did not work", &cause).with("Allow", "GET, HEAD, POST");
            }
        };
        let skip = request.query.iter().find(|(name, _)| name == "skip").and_then(|(_, skip)| skip.parse().ok());
        let visit = host.readiness.clone().and_then(|()| self.review.visit(token, skip.unwrap_or(0), wish));
        let outcome = match &visit {
            Ok(visit) => visit.as_ref().map_or_else(|obstacle| obstacle.name(), |_| "shown"),
            Err(_) => "trouble",
        };
        counters::count(("web", "review", outcome));
        match visit {
            Ok(Ok(visit)) if wish.is_none() => self.list(&visit),
            Ok(Ok(visit)) if !self.is_dry_run => {
                (host.after_change)();
                self.list(&visit)
            }
            Ok(Err(Obstacle::Wrong)) => self.message(
                404,
                "This link is not right",
                "Part of it may be missing. Copy the whole link from the digest.",
            ),
            Ok(Err(_)) => self.message(
                410,
                "This link has expired",
                "A link lasts 7 days, and only while you look after an address here. Use the one in the latest digest.",
            ),
            trouble => {
                if let Err(error) = trouble {
                    Line::about("web")
                        .field("link", "trouble")
                        .text("detail", &error.to_string())
                        .log(log::Level::Warn);
                }
                self.message(
                    503,
                    "Please try again later",
                    "We cannot do this just now. Open the link again in a few minutes.",
                )
            }
        }
    }

    fn message(&self, status: u16, title: &str, summary: &str) -> Response {
        self.dress.respond(status, self.template.html(&Data::Map(texts([("title", title), ("summary", summary)]))))
    }

    fn list(&self, visit: &Visit) -> Response {
        let Visit { owner, result, entries, skipped, total } = visit;
        let (status, notice) = match result {
            None => (200, ""),
            Some(Ok(done)) => (200, &*what_was_done(done)),
            Some(Err(Obstacle::Used)) => {
                (409, "Nothing was done: you or another owner have dealt with that message already.")
            }
            Some(Err(_)) => (410, "Nothing was done: that message is no longer waiting for you."),
        };
        let shown_so_far = skipped + entries.len();
        let summary = match total {
            0 => format!("Nothing is waiting for {owner}."),
            1 => format!("1 message is waiting for {owner} to decide."),
            _ if *total <= ENTRIES_A_PAGE => format!("{total} messages are waiting for {owner} to decide."),
            _ => format!(
                "{total} messages are waiting for {owner} to decide. These are {} to {shown_so_far}.",
                skipped + 1
            ),
        };
        let number_if = |is_there: bool, number: usize| if is_there { number.to_string() } else { String::new() };
        let mut values = texts([
            ("title", "Held mail"),
            ("notice", notice),
            ("summary", &summary),
            ("has_entries", &number_if(!entries.is_empty(), 1)),
            ("previous", &number_if(*skipped > 0, skipped.saturating_sub(ENTRIES_A_PAGE))),
            ("next", &number_if(shown_so_far < *total, shown_so_far)),
        ]);
        values.insert("entries".into(), Data::Vec(entries.iter().map(entry).collect()));
        self.dress.respond(status, self.template.html(&Data::Map(values)))
    }
}

fn what_was_done(done: &Done) -> String {
    match (&done.allowance, done.action) {
        (Some(allowance), _) => format!("The message is on its way, and {} is allowed.", in_words(allowance)),
        (None, Action::Release | Action::Allow) => "The message is on its way.".into(),
        (None, Action::Block) => "The message is deleted, and the sender is blocked.".into(),
        (None, Action::Delete) => "The message is deleted.".into(),
    }
}

fn in_words(allowance: &Allowance) -> String {
    allowance.in_words(|stranger| text::one_line(stranger, LONGEST_NAME))
}

fn entry((shown, preview): &(Shown, String)) -> Data {
    let mut values = texts([
        ("id", &shown.id.to_string()),
        ("sender", &shown.sender),
        ("subject", &shown.subject),
        ("recipients", &shown.recipients.join(", ")),
        ("time", &shown.time),
        ("why", shown.why),
        ("rule", &shown.allowance.as_ref().map(in_words).unwrap_or_default()),
        ("preview", preview),
    ]);
    let button = |action: &Action| Data::Map(texts([("action", action.name()), ("label", action.label())]));
    values.insert("actions".into(), Data::Vec(shown.actions.iter().map(button).collect()));
    Data::Map(values)
}

/// The button that was pressed: its action and its message.
fn wish(request: &Request) -> Result<Option<(Action, i64)>, Refusal> {
    if request.is_reading() {
        return Ok(None);
    }
    if request.method != "POST" {
        return Err(Refusal::new(405, "a link takes GET, HEAD and POST"));
    }
    let pressed = match &request::form(&String::from_utf8_lossy(&request.body))?[..] {
        [(action, message)] => Action::from_name(action).zip(message.parse().ok()),
        _ => None,
    };
    pressed.map(Some).ok_or_else(|| Refusal::new(400, "the form must name one action and one message"))
}
