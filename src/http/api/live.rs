//! CHAPPS's `/live` routes. Nothing here goes stale, so those that clear a cache only report.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde_json::{Value, json};

use super::accounts::for_users;
use super::route::{Call, Route, ids, not_found, route};
use super::shape::{ID, INTEGER, NAME, Shape, TEXT};
use super::{Dialect, JSON, detail};
use crate::base::error::{Kind, Result};
use crate::greylist::operations::filter;
use crate::mail::Address;
use crate::outbound::{self, Account, Accounts, operations};
use crate::store::accounts::{self, Table};
use crate::store::greylist::{self, Entry, Filter};
use crate::store::{Db, Page, collect, quota};

const MOST_PAIRS: usize = 100_000;
const MOST_PASSES: u32 = 1000;
const AUTHORIZED: &str = "AUTHORIZED";
const PROHIBITED: &str = "PROHIBITED";
const NO_SUCH_USER: &str = "NOT CACHED";

pub fn routes(dialect: Dialect) -> Vec<Route> {
    let left = move |call: &Call, db: &mut Db, id, remarks: &mut Vec<String>| {
        let mut usage = operations::usage(db, id, &call.settings().policy.quota)?;
        if dialect == Dialect::Own {
            return Ok(usage["remaining"].take());
        }
        remarks.extend(remarks_of_chapps(db, id, &usage)?);
        Ok(usage["remaining"].to_string().into())
    };
    let left_shape = if dialect == Dialect::Own { INTEGER } else { TEXT };
    let of_user = |method, summary, handler: fn(&Call) -> Result<Value>| {
        let fields = vec![("response", INTEGER), ("remarks", TEXT.list())];
        route(method, "/live/quota/{user_id}", summary).gives_all(fields, handler).takes(NAME.optional())
    };
    let state = || Shape::Choice(vec![AUTHORIZED, PROHIBITED, NO_SUCH_USER]);
    let of_pair = |method| {
        route(method, "/live/sda/{source}/for/{user}", "Say whether a user may send from a domain or address")
            .gives(state(), |call| {
                Ok(authorisation(call, account(call, call.text("user"))?.as_deref(), call.text("source")))
            })
    };
    let some_ids = || ID.list().optional();
    let pairs = || Shape::Object(vec![("user_ids", ID.list()), ("domain_ids", some_ids()), ("email_ids", some_ids())]);
    let triplet = Shape::Object(vec![("client_address", NAME), ("sender", Shape::Text(0, 255)), ("recipient", NAME)]);
    let needless = "Do nothing: every change is in force at once";
    let no_cache = |path| route("DELETE", path, needless).says("deleted", |_| Ok(()));
    let never_written = route("POST", "/live/config/write/", "Refuse to rewrite the configuration").sends(JSON, |_| {
        Ok(detail(501, "postconfirm never rewrites its configuration file; edit the file, and send the daemon SIGHUP"))
    });
    vec![
        for_users("/live/quota/", "Show what users have left".into(), ("quota_avail", left_shape), left),
        of_user("GET", "Show what a user has left; with id 0, the body names the user", remaining),
        of_user("POST", "Show what a user has left; a changed limit is in force already", refresh),
        of_user("DELETE", "Forget what a user has sent, and give the units dropped", reset),
        of_pair("GET"),
        of_pair("DELETE"),
        route("GET", "/live/sda/", "Say which of these users may send from which domains and addresses")
            .gives(Shape::Map(Shape::Map(state().into()).into()), authorisations)
            .takes(pairs()),
        route("DELETE", "/live/sda/", needless).says("Nothing is cached.", |_| Ok(())).takes(pairs()),
        route("GET", "/live/grl/tuple/", "Show when a triplet was first seen, or 0")
            .gives(Shape::Number, first_seen)
            .takes(triplet),
        route("GET", "/live/grl/tally/{client_address}", "List a client's passes, each with the time of the latest")
            .gives(Shape::Pair([TEXT, Shape::Number].into()).list(), tally),
        route("DELETE", "/live/grl/tally/{client_address}", "Forget a client's passes")
            .says("deleted", |call| call.change(|db| greylist::delete(db, &tally_row(call)).map(drop))),
        no_cache("/live/grl/option_cache/{domain}"),
        no_cache("/live/spf/option_cache/{domain}"),
        Route { status: 501, ..never_written },
    ]
}

/// The id and the usage of the user in the path or, with id 0, in the body.
fn usage(call: &Call, db: &mut Db) -> Result<(i64, Value)> {
    let id = match (call.id("user_id"), call.body.as_str()) {
        (0, Some(name)) => operations::id_of(db, Table::Users, name)?,
        (id, _) => id,
    };
    Ok((id, operations::usage(db, id, &call.settings().policy.quota)?))
}

fn name(usage: &Value) -> &str {
    usage["user"].as_str().unwrap_or_default()
}

fn own_remarks(usage: &Value) -> Vec<String> {
    usage["limit"].is_null().then(|| format!("{} has no quota", name(usage))).into_iter().collect()
}

/// Clients match on these words, so they are CHAPPS's own.
fn remarks_of_chapps(db: &mut Db, id: i64, usage: &Value) -> Result<Vec<String>> {
    let mut remarks =
        Vec::from_iter(quota::last_attempt(db, id)?.map(|time| format!("Last send attempt was at {time}")));
    if usage["limit"].is_null() {
        remarks.push(format!("There is no quota configured for user {}.", name(usage)));
        remarks.push("No limit could be found; returning zero xmits remaining.".into());
    }
    Ok(remarks)
}

fn remaining(call: &Call) -> Result<Value> {
    let mut db = call.db()?;
    let (id, usage) = usage(call, &mut db)?;
    let remarks = match call.api.dialect() {
        Dialect::Own => own_remarks(&usage),
        Dialect::Chapps => remarks_of_chapps(&mut db, id, &usage)?,
    };
    Ok(json!({"response": usage["remaining"], "remarks": remarks}))
}

fn refresh(call: &Call) -> Result<Value> {
    if call.api.dialect() == Dialect::Own {
        return remaining(call);
    }
    let mut db = call.db()?;
    let (id, usage) = usage(call, &mut db)?;
    if usage["limit"].is_null() {
        return not_found(format_args!("{} has no quota", name(&usage)));
    }
    let mut remarks = vec![format!("Quota policy config cache reset for {}", name(&usage))];
    remarks.extend(remarks_of_chapps(&mut db, id, &usage)?);
    Ok(json!({"response": usage["remaining"], "remarks": remarks}))
}

fn reset(call: &Call) -> Result<Value> {
    call.change(|db| {
        let (id, usage) = usage(call, db)?;
        let (dropped, user) = (quota::reset(db, id, call.settings().policy.quota.window)?, name(&usage));
        let mut remarks = own_remarks(&usage);
        if call.api.dialect() == Dialect::Chapps {
            let done = if dropped > 0 { "Attempts (quota) reset" } else { "No attempts to reset" };
            remarks = vec![format!("{done} for {user}: {dropped} xmits dropped")];
            remarks.extend(usage["limit"].is_null().then(|| format!("User {user} has no assigned quota.")));
        }
        Ok(json!({"response": dropped, "remarks": remarks}))
    })
}

/// Read anew, and not into the memory that mail is answered from.
fn account(call: &Call, user: &str) -> Result<Option<Arc<Account>>> {
    call.host.readiness.clone().and_then(|()| Accounts::default().user(user, &call.api.store))
}

fn authorisation(call: &Call, account: Option<&Account>, source: &str) -> Value {
    // With no local part, a domain matches no address.
    let sender = Address::new(if source.contains('@') { source.into() } else { format!("@{source}") });
    match account.map(|account| outbound::authorise(account, &sender, &call.settings().policy.sender_auth)) {
        Some(reason) if reason.allows() => AUTHORIZED.into(),
        Some(_) => PROHIBITED.into(),
        None => NO_SUCH_USER.into(),
    }
}

fn authorisations(call: &Call) -> Result<Value> {
    let names = |table: Table| {
        let (mut db, mut names) = (call.db()?, Vec::new());
        for id in BTreeSet::from_iter(ids(&call.body[format!("{}_ids", table.noun())])) {
            names.extend(accounts::get(&mut db, table, id)?.and_then(|row| row["name"].as_str().map(String::from)));
        }
        Result::<_>::Ok(names)
    };
    let (users, sources) = (names(Table::Users)?, [names(Table::Domains)?, names(Table::Emails)?].concat());
    if users.len() * sources.len() > MOST_PAIRS {
        return Err(Kind::Data.error(format_args!("that makes more than {MOST_PAIRS} pairs; ask for fewer at a time")));
    }
    let mut states = json!({});
    for user in &users {
        let account = account(call, user)?;
        sources.iter().for_each(|source| states[source][user] = authorisation(call, account.as_deref(), source));
    }
    Ok(states)
}

/// For one row, found by its key alone.
fn greylist_row(call: &Call, client: Option<&str>, sender: Option<&str>, recipient: Option<&str>) -> Filter {
    Filter { clients: Some(Vec::new()), ..filter(client, sender, recipient, &call.settings().policy.greylist) }
}

fn tally_row(call: &Call) -> Filter {
    greylist_row(call, call.given("client_address"), None, None)
}

/// All zero when the row is missing or has lapsed.
fn live_entry(call: &Call, row: Filter) -> Result<Entry> {
    let mut db = call.db()?;
    let live = collect(|each| greylist::list(&mut db, &row, &call.settings().policy.greylist, Page::default(), each))?;
    Ok(greylist::get(&mut db, row.keys)?.pop().filter(|_| !live.is_empty()).unwrap_or_default().1)
}

fn first_seen(call: &Call) -> Result<Value> {
    let [client, sender, recipient] = ["client_address", "sender", "recipient"].map(|name| call.body[name].as_str());
    let (row, settings) = (greylist_row(call, client, sender, recipient), &call.settings().policy.greylist);
    let (seconds, micros) = greylist::first_sight(&mut call.db()?, &row, settings)?.unwrap_or_default();
    let fraction = if call.api.dialect() == Dialect::Chapps { micros as f64 / 1e6 } else { 0.0 };
    Ok((seconds as f64 + fraction).into())
}

/// We keep a count and the latest time, and no message's instance.
fn tally(call: &Call) -> Result<Value> {
    let entry = live_entry(call, tally_row(call))?;
    Ok((0..entry.passes.min(MOST_PASSES)).map(|_| json!(["", f64::from(entry.last_passed)])).collect())
}
