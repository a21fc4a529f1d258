//! The REST API. This file checks the token, finds the route and wraps its answer.

mod accounts;
mod blocked;
mod held;
mod lists_and_routes;
mod live;
mod monitoring;
mod openapi;
mod owners;
mod route;
mod rules;
mod shape;
mod subjects;
mod tokens;

use std::sync::{Arc, LazyLock};
use std::time::UNIX_EPOCH;

use log::Level;
use serde_json::{Value, json};

use super::request::Request;
use super::{Host, Refusal, Response, Site};
use crate::base::error::{Error, Kind, Result};
use crate::config::Settings;
use crate::confirm::held::HeldMail;
use crate::ledger::Ledger;
use crate::logging::{Line, counters};
use crate::store::Store;
use route::{Answer, Call, Route};
pub use tokens::Tokens;

const JSON: &str = "application/json";
const VERSION: &str = env!("CARGO_PKG_VERSION");

static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| routes(Dialect::Own));
static CHAPPS_ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| routes(Dialect::Chapps));

/// Whose replies are given, where ours and CHAPPS's differ.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Dialect {
    Own,
    Chapps,
}

fn routes(dialect: Dialect) -> Vec<Route> {
    let others = [
        rules::routes,
        owners::routes,
        lists_and_routes::routes,
        held::routes,
        blocked::routes,
        monitoring::routes,
        openapi::routes,
    ];
    accounts::routes(dialect)
        .into_iter()
        .chain(live::routes(dialect))
        .chain(others.iter().flat_map(|routes| routes()))
        .collect()
}

pub struct Api {
    settings: Arc<Settings>,
    store: Store,
    held: HeldMail,
    tokens: Tokens,
    /// Not the milter's, whose connections are for mail.
    ledger: Option<Ledger>,
}

impl Api {
    pub fn new(settings: Arc<Settings>, store: Store, held: HeldMail, tokens: Tokens) -> Result<Api> {
        Ok(Api { ledger: Ledger::new(&settings)?, settings, store, held, tokens })
    }

    fn dialect(&self) -> Dialect {
        if self.settings.chapps_replies { Dialect::Chapps } else { Dialect::Own }
    }

    fn routes(&self) -> &'static [Route] {
        if self.dialect() == Dialect::Chapps { &CHAPPS_ROUTES } else { &ROUTES }
    }

    fn run(&self, route: &Route, request: &Request, host: &Host) -> Result<Response> {
        let (parameters, body) = route.input(request).map_err(|cause| Kind::Data.error(cause))?;
        let call = Call { api: self, host, parameters, body };
        match &route.answer {
            Answer::Plain(_, handler) => handler(&call),
            Answer::Enveloped(_, handler) => {
                let mut reply = handler(&call)?;
                reply["version"] = format!("postconfirm v{VERSION}").into();
                reply["timestamp"] = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64().into();
                if self.settings.dry_run {
                    reply["dry_run"] = true.into();
                }
                Ok(send_json(route.status, &reply))
            }
        }
    }

    /// The path is logged only when it is a route's and the token was right, and the query never.
    fn log(&self, request: &Request, status: u16, error: Option<&Error>) {
        let level = match status {
            500.. if error.is_some() => Level::Warn,
            ..300 if !request.is_reading() => Level::Info,
            _ => Level::Debug,
        };
        Line::about("api")
            .field("method", &request.method)
            .text("path", &format!("/{}", request.path.join("/")))
            .field("status", status)
            .optional("dry_run", self.settings.dry_run.then_some("yes"))
            .text("detail", &error.map(Error::to_string).unwrap_or_default())
            .log(level);
    }

    fn dispatch(&self, request: &Request, host: &Host) -> Response {
        let closest = self.routes().iter().filter_map(|route| route.closeness(&request.path)).max();
        let here: Vec<_> = self
            .routes()
            .iter()
            .filter(|route| closest.is_some() && route.closeness(&request.path) == closest)
            .collect();
        let method = if request.is_reading() { "GET" } else { &request.method };
        let is_open = here.first().is_some_and(|route| !route.needs_token);
        if !is_open && !request.bearer_token.as_ref().is_some_and(|token| self.tokens.admit(token)) {
            let cause = "send 'Authorization: Bearer TOKEN', with a token from api.token_file";
            return detail(401, cause).with("WWW-Authenticate", "Bearer");
        }
        match here.iter().find(|route| route.method == method) {
            Some(route) => {
                let result = self.run(route, request, host);
                let error = result.as_ref().err().cloned();
                let response = result.unwrap_or_else(|error| failure(&error));
                self.log(request, response.status, error.as_ref());
                response
            }
            None if here.is_empty() => detail(404, "there is no such route; see /openapi.json"),
            None => {
                let methods = here.iter().map(|route| route.method).collect::<Vec<_>>().join(", ");
                detail(405, &format!("this route takes {methods}")).with("Allow", &methods.replace("GET", "GET, HEAD"))
            }
        }
    }
}

impl Site for Api {
    fn name(&self) -> &'static str {
        "api"
    }

    fn answer(&self, request: &Request, host: &Host) -> Response {
        let response = self.dispatch(request, host);
        let class = match response.status {
            ..400 => "ok",
            401 => "unauthorized",
            400..=499 | 501 => "client_error",
            _ => "trouble",
        };
        counters::count(("api", "request", class));
        response
    }

    fn explain(&self, refusal: &Refusal) -> Response {
        detail(refusal.status, &refusal.cause)
    }
}

fn send_json(status: u16, value: &Value) -> Response {
    Response::new(status, JSON, format!("{value}\n"))
}

fn detail(status: u16, cause: &str) -> Response {
    send_json(status, &json!({"detail": cause}))
}

fn failure(error: &Error) -> Response {
    let status = match error.kind {
        Kind::Usage => 400,
        Kind::NotFound => 404,
        Kind::Conflict => 409,
        Kind::Data => {
            return send_json(422, &json!({"status_code": 10422, "message": error.to_string(), "data": null}));
        }
        Kind::Unavailable => 503,
        Kind::Refused | Kind::Busy | Kind::System | Kind::Config | Kind::ClosedPipe => 500,
    };
    detail(status, &error.to_string())
}
