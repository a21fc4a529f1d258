//! The routes for senders and recipients, as `postconfirm sender` and `postconfirm recipient` have them.

use serde_json::{Value, json};

use super::route::{Call, Route, choice, route};
use super::shape::{ADDRESS, INTEGER, NAME, Shape, TEXT};
use super::subjects::{SCOPED_RULE, change_rule, entry, states, subject, texts};
use crate::base::error::Result;
use crate::base::named::Named;
use crate::confirm::operations::{self, Subject};
use crate::mail::Address;
use crate::store::recipients::{self, Action};
use crate::store::senders::{self, Filter, State};
use crate::store::{Db, challenges, collect};

const CHALLENGE: &[&str] = &["reference", "created", "recipient", "route", "queue_id", "fate", "settled", "detail"];
const CONFIRMATION: &[&str] = &["created", "sender", "way", "recipient", "route", "reference", "template"];
const CHANGE: &[&str] =
    &["id", "held_under", "sender", "queue_id", "message_id", "subject", "recipient", "state", "changed", "why", "by"];

pub fn routes() -> Vec<Route> {
    let listed = |key, others| Shape::Object([vec![(key, TEXT)], texts(others)].concat()).list();
    let listings = [
        route("GET", "/senders/", "List senders, or those that contain q")
            .gives(listed("sender", &["state", "type", "table", "source", "updated"]), list_senders)
            .query("state", states(|state| state != State::Unknown, true))
            .query("source", NAME),
        route("GET", "/recipients/", "List recipient rules, or those that contain q")
            .gives(listed("recipient", &["action", "type", "source"]), |call| {
                Ok(collect(|each| recipients::list(&mut call.db()?, call.given("q"), call.page(), each))?.into())
            }),
    ];
    let listings = listings.into_iter().map(|route| route.query("q", Shape::Text(0, 255)).paged());
    let confirmations = route("GET", "/confirmations/", "List confirmations, oldest first")
        .gives(Shape::Object(texts(CONFIRMATION)).list(), |call| {
            let identity = call.given("sender").map(|sender| Address::new(sender).identity().into_owned());
            Ok(collect(|each| challenges::list_confirmations(&mut call.db()?, identity.as_deref(), call.page(), each))?
                .into())
        })
        .query("sender", NAME)
        .paged();
    listings
        .chain([confirmations])
        .chain(of_one("{address}", ADDRESS))
        .chain(of_one("patterns/{pattern}", NAME))
        .collect()
}

/// What is removed need not be valid: other programs write these tables too.
fn of_one(name: &str, key: Shape) -> [Route; 5] {
    let (sender_path, recipient_path) = (format!("/senders/{name}"), format!("/recipients/{name}"));
    let records = |names| Shape::Object(texts(names)).list().optional();
    let known = vec![
        ("sender", TEXT),
        ("state", Shape::Choice(State::names())),
        ("held", INTEGER.optional()),
        ("routes", TEXT.list().optional()),
        ("scoped_rules", records(SCOPED_RULE)),
        ("challenges", records(CHALLENGE)),
        ("confirmations", records(CONFIRMATION)),
        ("history", records(CHANGE)),
    ];
    let sender = Shape::Object([known, texts(&["rule", "never_allow"])].concat());
    let state = states(State::is_settled, name == "{address}");
    [
        route("GET", &sender_path, "Show a sender's state, and why")
            .gives(sender.clone(), show_sender)
            .keyed_by(key.clone()),
        route("PUT", &sender_path, "Set a sender's state; accept releases their mail")
            .gives_all(vec![("response", sender), ("released", INTEGER)], set_sender)
            .takes(Shape::Object(vec![("state", state), ("reason", NAME.optional())]))
            .keyed_by(key.clone()),
        route("DELETE", &sender_path, "Make a sender unknown again").says("deleted", forget_sender),
        route("PUT", &recipient_path, "Protect a recipient, or exempt one")
            .says("Updated.", set_recipient)
            .takes(Shape::Object(vec![("action", Shape::Choice(Action::names()))]))
            .keyed_by(key),
        route("DELETE", &recipient_path, "Remove a recipient rule").says("deleted", forget_recipient),
    ]
}

fn show_sender(call: &Call) -> Result<Value> {
    let subject = match entry(call) {
        (pattern, true) => Subject::Pattern(pattern.into()),
        (address, false) => Subject::to_show(address, false, &call.settings().limits)?,
    };
    operations::describe_sender(&mut call.db()?, &subject, &call.settings().limits)
}

fn list_senders(call: &Call) -> Result<Value> {
    let [state, source, containing] = ["state", "source", "q"].map(|name| call.given(name).map(String::from));
    let filter = Filter { state, source, containing };
    Ok(collect(|each| senders::list(&mut call.db()?, &filter, call.page(), each))?.into())
}

fn set_sender(call: &Call) -> Result<Value> {
    let subject = subject(call)?;
    let limits = &call.settings().limits;
    call.change(|db| {
        let released = change_rule(call, db, |db| match choice(&call.body["state"]) {
            Some(state) => operations::set_sender(db, &subject, state, limits),
            None => operations::never_allow(db, &subject, call.body["reason"].as_str(), limits),
        })?;
        Ok(json!({"response": operations::describe_sender(db, &subject, limits)?, "released": released}))
    })
}

fn set_recipient(call: &Call) -> Result<()> {
    let (subject, action) = (subject(call)?, choice(&call.body["action"]).unwrap_or(Action::Challenge));
    call.change(|db| operations::set_recipient(db, &subject, action))
}

fn forget_sender(call: &Call) -> Result<()> {
    let (text, is_pattern) = entry(call);
    let forget = |db: &mut Db| operations::forget_sender(db, text, is_pattern).map(drop);
    call.change(|db| change_rule(call, db, forget).map(drop))
}

fn forget_recipient(call: &Call) -> Result<()> {
    let (text, is_pattern) = entry(call);
    call.change(|db| operations::forget_recipient(db, text, is_pattern).map(drop))
}
