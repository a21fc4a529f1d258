//! The listener behind the links in challenges and digests. Mail scanners fetch links, so only a POST changes anything.

use log::Level;

use super::page::Pages;
use super::request::{self, Request};
use super::{Host, Refusal, Response, ReviewPage, Site};
use crate::base::named::Named;
use crate::config::profile::Profiles;
use crate::confirm::link::{Links, Outcome, Visit, Wish};
use crate::logging::{Line, counters};
use crate::review;

/// The name of the button "I did not send this". Its value lists the messages that were shown.
const DISOWN: &str = "disown";

pub struct Web {
    pub links: Links,
    /// One for each profile.
    pub pages: Vec<Pages>,
    pub review_page: Option<ReviewPage>,
}

impl Site for Web {
    fn name(&self) -> &'static str {
        "web"
    }

    fn answer(&self, request: &Request, host: &Host) -> Response {
        // Only the last part counts, so it does not matter whether the proxy strips a prefix.
        let token = request.path.last().map_or("", String::as_str);
        if let Some(page) = self.review_page.as_ref().filter(|_| review::token::is_for_page(token)) {
            return page.answer(token, request, host);
        }
        let wish = match wish(request) {
            Ok(wish) => wish,
            Err(refusal) => return self.explain(&refusal).with("Allow", "GET, HEAD, POST"),
        };
        let visit = match host.readiness.clone().and_then(|()| self.links.visit(token, &wish)) {
            Ok(visit) => visit,
            Err(error) => {
                counters::count(("web", "link", "trouble"));
                Line::about("web").field("link", "trouble").text("detail", &error.to_string()).log(Level::Warn);
                return self.pages[Profiles::SITE].unavailable();
            }
        };
        let (is_change, dry_run) =
            (matches!(visit.outcome, Outcome::Confirmed | Outcome::Disowned), self.links.settings.dry_run);
        log(&visit, if is_change { Level::Info } else { Level::Debug }, dry_run);
        match (is_change, dry_run) {
            // Nothing was kept, and the visitor must not think otherwise.
            (true, true) => return self.pages[visit.profile].unavailable(),
            (true, false) => (host.after_change)(),
            (false, _) => {}
        }
        self.pages[visit.profile].visit(&visit)
    }

    fn explain(&self, refusal: &Refusal) -> Response {
        self.pages[Profiles::SITE].refusal(refusal)
    }
}

/// A body that so much as mentions the other button is never taken for a confirmation.
fn wish(request: &Request) -> Result<Wish, Refusal> {
    if request.is_reading() {
        return Ok(Wish::Look);
    }
    if request.method != "POST" {
        return Err(Refusal::new(405, "a link takes GET, HEAD and POST"));
    }
    let body = String::from_utf8_lossy(&request.body);
    if !body.contains(DISOWN) {
        return Ok(Wish::Confirm);
    }
    let shown = request::form(&body)?.into_iter().find(|(name, _)| name == DISOWN);
    let ids = shown.and_then(|(_, ids)| ids.split_whitespace().map(|id| id.parse().ok()).collect());
    ids.map(Wish::Disown).ok_or_else(|| Refusal::new(400, "the form's field 'disown' must list the ids of messages"))
}

fn log(visit: &Visit, level: Level, dry_run: bool) {
    counters::count(("web", "link", visit.outcome.name()));
    let changed_by = |outcome| (visit.outcome == outcome).then_some(visit.changed);
    Line::about("web")
        .field("link", visit.outcome)
        .addresses("challenged", Some(visit.sender.as_str()).filter(|sender| !sender.is_empty()).into_iter())
        .optional("released", changed_by(Outcome::Confirmed))
        .optional("deleted", changed_by(Outcome::Disowned))
        .optional("dry_run", dry_run.then_some("yes"))
        .log(level);
}
