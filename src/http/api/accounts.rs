//! CHAPPS's routes for users, domains, addresses and quotas, and the links between them.

use serde_json::{Value, json};

use super::Dialect;
use super::route::{Call, Route, ids, not_found, route};
use super::shape::{self, ADDRESS, DOMAIN, ID, INTEGER, LINE, Shape, TEXT};
use crate::base::error::{Error, Kind, Result};
use crate::base::named::Named;
use crate::outbound::operations::{self, missing};
use crate::store::accounts::{self, Fields, Filter, Table};
use crate::store::{Db, Record, collect};

const UPDATED: &str = "Updated.";

pub fn routes(dialect: Dialect) -> Vec<Route> {
    let mut routes: Vec<_> = Table::ALL.iter().flat_map(|&table| of_table(table)).collect();
    for table in [Table::Domains, Table::Emails] {
        routes.extend([of_link(Table::Users, table), of_link(table, Table::Users)].into_iter().flatten());
    }
    routes.extend(Table::LINKED.map(|table| overview(table, dialect)));
    routes.push(route("PUT", "/users/{id}/quota/{quota_id}", "Give a user a quota").says(UPDATED, |call| {
        call.change(|db| link(db, (Table::Users, call.id("id")), Table::Quotas, vec![call.id("quota_id")]))
    }));
    routes
}

fn of_table(table: Table) -> [Route; 5] {
    let (path, noun) = (format!("/{table}/"), table.noun());
    let linked = |shape: fn(Table) -> Shape| -> shape::Fields {
        let one_or_many = |other| if other == Table::Quotas { shape(other) } else { shape(other).list() };
        siblings(table).iter().map(|&other| (key(other), one_or_many(other).optional())).collect()
    };
    let whole = || [vec![("response", row(table))], linked(row)].concat();
    let may_stay = columns(table).into_iter().map(|(name, shape)| (name, shape.present().clone().optional()));
    let changes = Shape::Object([("id", ID)].into_iter().chain(may_stay).collect());
    let update_body = match table {
        Table::Quotas => changes,
        _ => Shape::Object([vec![(noun, changes)], linked(|_| ID)].concat()),
    };
    let adding = route("POST", &path, format!("Add one {noun}")).gives_all(whole(), move |call| {
        call.change(|db| {
            let id = operations::create(db, table, &fields(&call.body))?;
            relink(db, table, id, &call.body)
        })
    });
    let changing = route("PUT", &path, format!("Change one {noun}")).gives_all(whole(), move |call| {
        let changes = if table == Table::Quotas { &call.body } else { &call.body[noun] };
        let id = changes["id"].as_i64().unwrap_or_default();
        let clash = |error: Error| match error.kind {
            Kind::Conflict => Kind::Conflict.error(format_args!("another {noun} has that name")),
            _ => error,
        };
        call.change(|db| {
            operations::update(db, table, id, &fields(changes)).map_err(clash)?;
            relink(db, table, id, &call.body)
        })
    });
    [
        listing(&path, format!("List {table}"), table, None),
        Route { status: 201, ..adding.takes(Shape::Object([columns(table), linked(|_| ID)].concat())) },
        changing.takes(update_body),
        route("DELETE", &path, format!("Remove {table} by id"))
            .says("deleted", move |call| call.change(|db| accounts::delete(db, table, ids(&call.body)).map(drop)))
            .takes(ID.list()),
        route("GET", format!("{path}{{id}}"), format!("Show one {noun}"))
            .gives_all(whole(), move |call| show(&mut call.db()?, table, call.id("id"), siblings(table))),
    ]
}

fn of_link(table: Table, other: Table) -> [Route; 3] {
    let (path, noun) = (format!("/{table}/{{id}}/{other}/"), table.noun());
    [
        listing(&path, format!("List the {other} of one {noun}"), other, Some(table)),
        route("PUT", &path, format!("Link {other} to one {noun}"))
            .says(UPDATED, move |call| call.change(|db| link(db, (table, call.id("id")), other, ids(&call.body))))
            .takes(ID.list()),
        route("DELETE", &path, format!("Unlink {other} from one {noun}"))
            .says(UPDATED, move |call| call.change(|db| unlink(db, (table, call.id("id")), other, ids(&call.body))))
            .takes(ID.list()),
    ]
}

fn listing(path: &str, summary: String, table: Table, owner: Option<Table>) -> Route {
    let list = move |call: &Call| {
        // MySQL reads a last backslash as itself, where PostgreSQL refuses the pattern.
        let dangles = |pattern: &str| pattern.bytes().rev().take_while(|&byte| byte == b'\\').count() % 2 == 1;
        let like = call.given("q").map(|pattern| [pattern, if dangles(pattern) { "\\" } else { "" }].concat());
        let filter = Filter { like: like.as_deref(), linked_to: owner.map(|owner| (owner, call.id("id"))) };
        let rows = collect(|each| accounts::list(&mut call.db()?, table, filter, call.page(), each))?;
        if rows.is_empty() { not_found(format_args!("no {table} match")) } else { Ok(rows.into()) }
    };
    route("GET", path, summary).gives(row(table).list(), list).query("q", Shape::Text(0, 255)).paged()
}

/// Users' names, each with the ids that they are linked to in one table.
fn overview(table: Table, dialect: Dialect) -> Route {
    let (field, shape) = match table {
        Table::Quotas if dialect == Dialect::Chapps => ("quota_id", TEXT.optional()),
        Table::Quotas => ("quota_id", ID.optional()),
        Table::Domains => ("domain_ids", ID.list()),
        _ => ("email_ids", ID.list()),
    };
    for_users(
        &format!("/users/{table}/"),
        format!("Map users to their {table}"),
        (field, shape),
        move |_, db, id, _| {
            let linked = linked_ids(db, (Table::Users, id), table)?;
            Ok(match (table, dialect) {
                (Table::Quotas, Dialect::Chapps) => linked.first().map(i64::to_string).into(),
                (Table::Quotas, Dialect::Own) => linked.first().copied().into(),
                _ => linked.into(),
            })
        },
    )
}

/// A route that takes the ids of users, and gives each one's name with one more value, which may add remarks.
pub fn for_users(
    path: &str,
    summary: String,
    (field, shape): (&'static str, Shape),
    value: impl Fn(&Call, &mut Db, i64, &mut Vec<String>) -> Result<Value> + Send + Sync + 'static,
) -> Route {
    let entry = Shape::Object(vec![("user_name", TEXT), (field, shape)]);
    let list = move |call: &Call| {
        let (mut db, mut entries, mut remarks) = (call.db()?, Vec::new(), Vec::new());
        for id in std::collections::BTreeSet::from_iter(ids(&call.body)) {
            match accounts::get(&mut db, Table::Users, id)? {
                Some(user) => {
                    entries.push(json!({"user_name": user["name"], field: value(call, &mut db, id, &mut remarks)?}))
                }
                None => remarks.push(missing(Table::Users, id).to_string()),
            }
        }
        if entries.is_empty() && field == "quota_id" && call.api.dialect() == Dialect::Chapps {
            return not_found("no users match");
        }
        Ok(json!({"response": entries, "remarks": remarks}))
    };
    route("GET", path, summary)
        .gives_all(vec![("response", entry.list()), ("remarks", TEXT.list())], list)
        .takes(ID.list())
}

/// The tables whose linked rows travel beside a row of this one.
fn siblings(table: Table) -> &'static [Table] {
    match table {
        Table::Users => &Table::LINKED,
        Table::Domains | Table::Emails => &[Table::Users],
        Table::Quotas => &[],
    }
}

fn key(sibling: Table) -> &'static str {
    if sibling == Table::Quotas { sibling.noun() } else { sibling.name() }
}

/// As a new row is sent.
fn columns(table: Table) -> shape::Fields {
    let shape = |column| match column {
        "name" if table == Table::Domains => DOMAIN,
        "name" if table == Table::Emails => ADDRESS,
        "name" => LINE,
        "quota" => Shape::Integer(0, i32::MAX.into()),
        _ => Shape::Boolean.optional(),
    };
    table.columns()[1..].iter().map(|&column| (column, shape(column))).collect()
}

fn row(table: Table) -> Shape {
    let as_stored = |(name, shape): (_, Shape)| (name, if name == "quota" { INTEGER } else { shape.present().clone() });
    Shape::Object([("id", INTEGER)].into_iter().chain(columns(table).into_iter().map(as_stored)).collect())
}

fn fields(given: &Value) -> Fields {
    Fields {
        name: given["name"].as_str().map(String::from),
        quota: given["quota"].as_i64(),
        greylist: given["greylist"].as_bool(),
        check_spf: given["check_spf"].as_bool(),
    }
}

fn get(db: &mut Db, table: Table, id: i64) -> Result<Record> {
    accounts::get(db, table, id)?.ok_or_else(|| missing(table, id))
}

/// Siblings that are not among `shown` are null.
fn show(db: &mut Db, table: Table, id: i64, shown: &[Table]) -> Result<Value> {
    let mut record = if shown.is_empty() { get(db, table, id) } else { operations::describe(db, table, id) }?;
    let own: Value = table.columns().iter().map(|&column| (column, record[column].clone())).collect();
    let sibling =
        |&other: &Table| (key(other), if shown.contains(&other) { record[key(other)].take() } else { Value::Null });
    Ok(siblings(table).iter().map(sibling).chain([("response", own)]).collect())
}

/// Replaces each kind of link for which the body has ids, and shows the result.
fn relink(db: &mut Db, table: Table, id: i64, body: &Value) -> Result<Value> {
    let sent: Vec<_> = siblings(table).iter().copied().filter(|&other| !ids(&body[key(other)]).is_empty()).collect();
    for &other in &sent {
        let (wanted, mut unwanted) = (ids(&body[key(other)]), linked_ids(db, (table, id), other)?);
        unwanted.retain(|linked| !wanted.contains(linked));
        unlink(db, (table, id), other, unwanted)?;
        link(db, (table, id), other, wanted)?;
    }
    show(db, table, id, &sent)
}

/// A row, by its table and id.
type Owner = (Table, i64);

fn linked_ids(db: &mut Db, owner: Owner, other: Table) -> Result<Vec<i64>> {
    let filter = Filter { like: None, linked_to: Some(owner) };
    let rows = collect(|each| accounts::list(db, other, filter, Default::default(), each))?;
    Ok(rows.iter().filter_map(|row| row["id"].as_i64()).collect())
}

/// The links as the store has them: the table that is not `users`, and pairs that start with the user.
fn pairs((table, id): Owner, other: Table, others: Vec<i64>) -> (Table, Vec<(i64, i64)>) {
    match table {
        Table::Users => (other, others.into_iter().map(|linked| (id, linked)).collect()),
        _ => (table, others.into_iter().map(|user| (user, id)).collect()),
    }
}

fn link(db: &mut Db, owner: Owner, other: Table, others: Vec<i64>) -> Result<()> {
    get(db, owner.0, owner.1)?;
    if let Some(place) = accounts::first_missing(db, other, others.clone())? {
        return Err(Kind::Conflict.error(missing(other, others[place])));
    }
    let (table, pairs) = pairs(owner, other, others);
    accounts::link(db, table, &pairs)
}

fn unlink(db: &mut Db, owner: Owner, other: Table, others: Vec<i64>) -> Result<()> {
    get(db, owner.0, owner.1)?;
    let (table, pairs) = pairs(owner, other, others);
    pairs.into_iter().try_for_each(|(user, id)| accounts::unlink(db, table, user, Some(id)).map(drop))
}
