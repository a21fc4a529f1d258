//! The routes for held mail, as `postconfirm stash` has them.

use std::time::Duration;

use serde_json::Value;

use super::route::{Call, Route, choice, not_found, route};
use super::shape::{ID, INTEGER, NAME, Shape, TEXT};
use super::subjects::texts;
use crate::base::error::Result;
use crate::base::named::Named;
use crate::confirm::held::{Deed, HeldMail};
use crate::http::Response;
use crate::mail::Address;
use crate::reason::HoldReason;
use crate::store::collect;
use crate::store::copies::{Cause, HoldState, Id};
use crate::store::stash::{self, Filter};

const MAIL: &str = "message/rfc822";

pub fn routes() -> Vec<Route> {
    let message = || {
        let always = ["id", "state", "reason", "subject"].map(|name| (name, TEXT));
        let sometimes = ["created", "sender", "author", "route", "queue_id", "message_id", "error"]
            .map(|name| (name, TEXT.optional()));
        Shape::Object(
            [
                &always[..],
                &sometimes,
                &[
                    ("recipients", TEXT.list()),
                    (
                        "copies",
                        Shape::Object(
                            [
                                texts(&["recipient", "state", "reason", "route", "reply"]),
                                vec![("refused", Shape::Boolean)],
                            ]
                            .concat(),
                        )
                        .list(),
                    ),
                    ("size", INTEGER.optional()),
                    ("replies", Shape::Map(TEXT.into()).optional()),
                    ("facts", Shape::Object(Vec::new()).optional()),
                ],
            ]
            .concat(),
        )
    };
    vec![
        route("GET", "/held/", "List held mail, oldest first; ages are in seconds")
            .gives(message().list(), list)
            .query("sender", NAME)
            .query("recipient", NAME)
            .query("older_than", ID)
            .query("newer_than", ID)
            .query("reason", Shape::Choice(HoldReason::names()))
            .query("state", Shape::Choice(HoldState::names()))
            .paged(),
        route("GET", "/held/{message}", "Show a held message's envelope")
            .gives(message(), |call| HeldMail::describe(&mut call.db()?, id(call)?)),
        route("GET", "/held/{message}/raw", "Fetch a held message itself").sends(MAIL, raw),
        route("POST", "/held/{message}/release", "Deliver a held message without confirming its sender")
            .says("released", |call| act(call, Deed::Release))
            .query("for", NAME),
        route("DELETE", "/held/{message}", "Delete a held message")
            .says("deleted", |call| act(call, Deed::Delete))
            .query("for", NAME),
    ]
}

fn id(call: &Call) -> Result<Id> {
    call.text("message").parse().or_else(not_found)
}

fn list(call: &Call) -> Result<Value> {
    let age = |name: &str| call.parameters[name].as_u64().map(Duration::from_secs);
    let filter = Filter {
        ids: Vec::new(),
        sender: call.given("sender").map(Address::new),
        route: None,
        recipient: call.given("recipient").map(Address::new),
        older_than: age("older_than"),
        newer_than: age("newer_than"),
        reasons: choice(&call.parameters["reason"]).into_iter().collect(),
        state: choice(&call.parameters["state"]),
    };
    Ok(collect(|each| stash::list(&mut call.db()?, &filter, call.page(), each))?.into())
}

fn raw(call: &Call) -> Result<Response> {
    let id = id(call)?;
    let mut db = call.db()?;
    let mut message = Vec::new();
    match stash::read(&mut db, id, &mut message)? {
        true => Ok(Response::new(200, MAIL, message).with("Content-Disposition", "attachment")),
        false => Err(HeldMail::gone(&mut db, id)?),
    }
}

fn act(call: &Call, deed: Deed) -> Result<()> {
    let id = id(call)?;
    let recipient = call.given("for").map(Address::new);
    call.change(|db| {
        HeldMail::describe(db, id)?;
        let cause = Cause::new("a call of the API", Cause::OPERATOR);
        match call.api.held.act(db, &Filter::of_id(id), recipient.as_ref(), deed, &cause)? {
            0 if recipient.is_some() => not_found(format_args!("message {id} is not held for that recipient")),
            _ => Ok(()),
        }
    })
}
