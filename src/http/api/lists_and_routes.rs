//! The routes for rules that name the domain by way of which mail comes: those of senders, and those of mailing lists.

use serde_json::{Value, json};

use super::route::{Call, Draft, Route, choice, not_found, route};
use super::shape::{ADDRESS, INTEGER, NAME, Shape};
use super::subjects::{change_rule, states, subject, texts};
use crate::base::error::{Kind, Result};
use crate::confirm::held::Affected;
use crate::confirm::{operations, recipient_key};
use crate::mail::{Address, domain};
use crate::store::list_rules::{self, ListMail};
use crate::store::senders::{Filter, OPERATOR, State};
use crate::store::{Db, collect};

pub fn routes() -> Vec<Route> {
    let listed = Shape::Object(texts(&["list", "state", "route", "type", "recipient", "source", "updated"])).list();
    let mut routes = vec![
        route("GET", "/lists/", "List rules for mailing lists, or those whose id contains q")
            .gives(listed, list_rules)
            .query("recipient", NAME)
            .query("q", Shape::Text(0, 255))
            .paged(),
        route("DELETE", "/senders/{address}/via/{domain}", "Remove a sender's route").says("deleted", forget_route),
    ];
    for (ending, place) in [("", "for the whole site"), ("/for/{recipient}", "at one recipient")] {
        let sender_path = format!("/senders/{{address}}/via/{{domain}}{ending}");
        let list_path = format!("/lists/{{list}}/via/{{domain}}{ending}");
        let state = states(|state| matches!(state, State::Accept | State::Discard), false);
        routes.extend([
            releasing(route("PUT", sender_path, format!("Accept a sender by a route, {place}")), allow_route)
                .keyed_by(ADDRESS),
            releasing(
                route("PUT", &list_path, format!("Set a mailing list's state by a route, {place}")),
                set_list_rule,
            )
            .takes(Shape::Object(vec![("state", state)])),
            route("DELETE", &list_path, format!("Remove a mailing list's rule {place}"))
                .says("deleted", forget_list_rule),
        ]);
    }
    routes
}

/// For a change of rules that returns how many messages it released.
fn releasing(draft: Draft, change: fn(&Call) -> Result<i64>) -> Route {
    let fields = vec![("response", Shape::Choice(vec!["Updated."])), ("released", INTEGER)];
    draft.gives_all(fields, move |call| Ok(json!({"response": "Updated.", "released": change(call)?})))
}

/// The domain in the path, and the recipient if the path has one.
fn route_and_recipient(call: &Call) -> Result<(String, Option<Address>)> {
    let text = call.text("domain");
    let domain = domain::plain(text).ok_or_else(|| Kind::Data.error(format_args!("'{text}' is not a domain")))?;
    let recipient = call.given("recipient").map(Address::written).transpose();
    Ok((domain, recipient.map_err(|cause| Kind::Data.error(cause))?))
}

fn allow_route(call: &Call) -> Result<i64> {
    let sender = subject(call)?;
    let (route, recipient) = route_and_recipient(call)?;
    let allow = |db: &mut Db| match &recipient {
        Some(recipient) => operations::set_scoped_rule(db, (&sender, Some(&route)), recipient, State::Accept, OPERATOR),
        None => operations::allow_route(db, &Address::new(sender.sender_key()), &route, &call.settings().limits),
    };
    call.change(|db| change_rule(call, db, allow))
}

fn forget_route(call: &Call) -> Result<()> {
    let (route, _) = route_and_recipient(call).or_else(not_found)?;
    let sender = Address::however_written(call.text("address"));
    call.change(|db| change_rule(call, db, |db| operations::forget_route(db, &sender, &route)).map(drop))
}

fn set_list_rule(call: &Call) -> Result<i64> {
    let (route, recipient) = route_and_recipient(call)?;
    let mail = ListMail { id: operations::list_id(call.text("list"))?, route, is_proved: true };
    let state = choice(&call.body["state"]).unwrap_or(State::Accept);
    call.change(|db| {
        operations::set_list_rule(db, &mail, recipient.as_ref(), state, OPERATOR)?;
        call.api.held.judge_again(db, &Affected::lists([&mail.id]))
    })
}

fn forget_list_rule(call: &Call) -> Result<()> {
    let (route, recipient) = route_and_recipient(call).or_else(not_found)?;
    let id = operations::list_id(call.text("list")).or_else(not_found)?;
    call.change(|db| {
        operations::forget_list_rule(db, &id, Some(&route), recipient.as_ref())?;
        call.api.held.judge_again(db, &Affected::lists([&id])).map(drop)
    })
}

fn list_rules(call: &Call) -> Result<Value> {
    let filter = Filter { containing: call.given("q").map(String::from), ..Filter::default() };
    let recipient = call.given("recipient").map(recipient_key);
    Ok(collect(|each| list_rules::list(&mut call.db()?, recipient.as_deref(), &filter, call.page(), each))?.into())
}
