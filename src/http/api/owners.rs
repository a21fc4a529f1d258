//! The routes for what is one recipient's own: its owners, and its rules for senders.

use serde_json::{Value, json};

use super::route::{Call, Route, choice, not_found, route};
use super::shape::{ADDRESS, INTEGER, NAME, Shape};
use super::subjects::{SCOPED_RULE, change_rule, entry, states, subject, texts};
use crate::base::error::{Kind, Result};
use crate::confirm::{operations, recipient_key};
use crate::mail::Address;
use crate::store::senders::{Filter, OPERATOR, State};
use crate::store::{Db, collect, owners, scoped_rules};

pub fn routes() -> Vec<Route> {
    let listed = |names| Shape::Object(texts(names)).list();
    let listings = [
        route("GET", "/owners/", "List owners, or the rows that contain q")
            .gives(listed(&["recipient", "owner", "type", "source"]), |call| {
                Ok(collect(|each| owners::list(&mut call.db()?, call.given("q"), call.page(), each))?.into())
            }),
        route("GET", "/scoped/", "List rules for one recipient, or those whose sender contains q")
            .gives(listed(SCOPED_RULE), list_rules)
            .query("recipient", NAME),
    ];
    let listings = listings.into_iter().map(|route| route.query("q", Shape::Text(0, 255)).paged());
    listings.chain(of_one("{address}", ADDRESS)).chain(of_one("patterns/{pattern}", NAME)).collect()
}

fn of_one(name: &str, key: Shape) -> [Route; 3] {
    let rule_path = format!("/senders/{name}/for/{{recipient}}");
    [
        route("PUT", format!("/owners/{name}"), "Name a recipient's owners, or with an empty list none")
            .says("Updated.", set_owners)
            .takes(Shape::Object(vec![("owners", ADDRESS.list())]))
            .keyed_by(key.clone()),
        route("PUT", &rule_path, "Set a sender's state at one recipient; accept releases their mail there")
            .gives_all(vec![("response", Shape::Choice(vec!["Updated."])), ("released", INTEGER)], set_rule)
            .takes(Shape::Object(vec![("state", states(State::is_settled, false))]))
            .keyed_by(key),
        route("DELETE", &rule_path, "Remove a rule for one recipient").says("deleted", |call| {
            let (text, is_pattern) = entry(call);
            let recipient = address(call.text("recipient")).or_else(not_found)?;
            let forget = |db: &mut Db| operations::forget_scoped_rule(db, text, is_pattern, &recipient).map(drop);
            call.change(|db| change_rule(call, db, forget).map(drop))
        }),
    ]
}

fn address(text: &str) -> Result<Address> {
    Address::written(text).map_err(|cause| Kind::Data.error(cause))
}

fn list_rules(call: &Call) -> Result<Value> {
    let filter = Filter { containing: call.given("q").map(String::from), ..Filter::default() };
    let recipient = call.given("recipient").map(recipient_key);
    Ok(collect(|each| scoped_rules::list(&mut call.db()?, recipient.as_deref(), &filter, call.page(), each))?.into())
}

fn set_owners(call: &Call) -> Result<()> {
    let named = call.body["owners"].as_array().into_iter().flatten().filter_map(Value::as_str).map(address);
    let (subject, named) = (subject(call)?, named.collect::<Result<Vec<_>>>()?);
    call.change(|db| operations::set_owners(db, &subject, &named).map(drop))
}

fn set_rule(call: &Call) -> Result<Value> {
    let subject = subject(call)?;
    let recipient = address(call.text("recipient"))?;
    let state = choice(&call.body["state"]).unwrap_or(State::Accept);
    let set = |db: &mut Db| operations::set_scoped_rule(db, (&subject, None), &recipient, state, OPERATOR);
    let released = call.change(|db| change_rule(call, db, set))?;
    Ok(json!({"response": "Updated.", "released": released}))
}
