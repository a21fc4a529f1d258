//! The two HTTP listeners, which stand behind the site's web server: `web` takes the links in challenges and digests,
//! and `api` is REST.
//!
//! A connection carries one request, so a proxy and we can never disagree on where the next one starts.

mod api;
mod connection;
mod page;
pub mod request;
mod response;
mod review_page;
mod web;

use std::time::Instant;

pub use api::{Api, Tokens};
pub use connection::{refuse, serve};
pub use page::Pages;
use request::Request;
pub use response::Refusal;
use response::Response;
pub use review_page::ReviewPage;
pub use web::Web;

use crate::base::error::Result;

/// What a listener answers.
pub trait Site {
    fn name(&self) -> &'static str;

    fn answer(&self, request: &Request, host: &Host) -> Response;

    /// Puts into words why a request was not read.
    fn explain(&self, refusal: &Refusal) -> Response;
}

/// The daemon around a request.
pub struct Host<'a> {
    /// Fails until the schema is known to be right, and when what is in memory is too old.
    pub readiness: Result<()>,
    /// When memory was last brought into step with the database.
    pub last_in_step: Option<Instant>,
    /// To be called when a change has committed.
    pub after_change: &'a dyn Fn(),
}
