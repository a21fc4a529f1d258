//! What operators do to users, quotas, domains and addresses.

use serde_json::json;

use crate::base::error::{Error, Kind, Result};
use crate::base::named::Named;
use crate::base::text;
use crate::config::outbound::Quota;
use crate::mail::Address;
use crate::store::accounts::{self, Fields, Filter, Table};
use crate::store::{Db, Page, Record, collect, quota};

/// The width of the columns.
pub(super) const LONGEST_NAME: usize = 255;

pub fn missing(table: Table, what: impl std::fmt::Display) -> Error {
    Kind::NotFound.error(format_args!("there is no {} {what}", table.noun()))
}

/// The limit of the quota that `quota.default` names.
pub fn default_limit(db: &mut Db, quota: &str) -> Result<i64> {
    accounts::limit(db, quota)?.ok_or_else(|| no_default(quota))
}

pub(super) fn no_default(quota: &str) -> Error {
    Kind::Config.error(format_args!("quota.default: there is no quota '{quota}'"))
}

/// A name in the form in which it is stored.
fn checked_name(table: Table, name: &str) -> Result<String, String> {
    let (name, shown) = (name.trim(), text::one_line(name, 80));
    if name.is_empty() || name.chars().count() > LONGEST_NAME || name.contains(char::is_control) {
        return Err(format!("'{shown}' cannot be a name: use 1 to {LONGEST_NAME} characters on one line"));
    }
    let is_letter = |c: char| c.is_alphanumeric() || "-_".contains(c) || !c.is_ascii() && !c.is_whitespace();
    let is_label = |label: &str| !label.is_empty() && label.chars().all(is_letter);
    match (table, name.trim_end_matches('.')) {
        (Table::Users | Table::Quotas, _) => Ok(name.into()),
        (Table::Emails, _) => match Address::written(name)? {
            address if address.as_wildcard().is_some() => {
                Err(format!("'{shown}' would match nobody; allow its domain instead"))
            }
            address => Ok(address.folded().into()),
        },
        (Table::Domains, domain) if domain.split('.').all(is_label) => Ok(domain.to_lowercase()),
        (Table::Domains, _) => Err(format!("'{shown}' is not a domain name")),
    }
}

pub(super) fn checked(table: Table, fields: &Fields) -> Result<Fields> {
    if fields.quota.is_some_and(|limit| !(0..=i32::MAX.into()).contains(&limit)) {
        return Err(Kind::Data.error(format_args!("a quota is a number from 0 to {}", i32::MAX)));
    }
    let name = fields.name.as_ref().map(|name| checked_name(table, name)).transpose();
    Ok(Fields { name: name.map_err(|cause| Kind::Data.error(cause))?, ..*fields })
}

pub fn named(name: &str) -> Fields {
    Fields { name: Some(name.into()), ..Fields::default() }
}

/// Other programs write these tables too, so a name need not be valid to be found.
fn find(db: &mut Db, table: Table, name: &str) -> Result<Option<i64>> {
    match (accounts::find(db, table, name)?, checked_name(table, name)) {
        (None, Ok(stored)) if stored != name => accounts::find(db, table, &stored),
        (found, _) => Ok(found),
    }
}

pub fn id_of(db: &mut Db, table: Table, name: &str) -> Result<i64> {
    find(db, table, name)?.ok_or_else(|| missing(table, format_args!("'{}'", text::one_line(name, 80))))
}

/// Returns the new row's id.
pub fn create(db: &mut Db, table: Table, fields: &Fields) -> Result<i64> {
    let (fields, noun) = (checked(table, fields)?, table.noun());
    let Some(name) = fields.name.as_ref().filter(|_| table != Table::Quotas || fields.quota.is_some()) else {
        return Err(Kind::Data.error(format_args!("a new {noun} needs a value for each of its fields")));
    };
    accounts::insert(db, table, &fields)?
        .ok_or_else(|| Kind::Conflict.error(format_args!("the {noun} '{name}' exists already")))
}

pub fn update(db: &mut Db, table: Table, id: i64, fields: &Fields) -> Result<()> {
    if accounts::update(db, table, id, &checked(table, fields)?)? { Ok(()) } else { Err(missing(table, id)) }
}

/// A row with what it is linked to: a user's `quota`, `domains` and `emails`, or the others' `users`.
pub fn describe(db: &mut Db, table: Table, id: i64) -> Result<Record> {
    let mut record = accounts::get(db, table, id)?.ok_or_else(|| missing(table, id))?;
    for &other in if table == Table::Users { &Table::LINKED[..] } else { &[Table::Users] } {
        let filter = Filter { like: None, linked_to: Some((table, id)) };
        let mut rows = collect(|each| accounts::list(db, other, filter, Page::default(), each))?;
        match other {
            Table::Quotas => record["quota"] = rows.pop().into(),
            _ => record[other.name()] = rows.into(),
        }
    }
    Ok(record)
}

/// A source with an `@` is an address, and any other a domain.
fn table_of(source: &str) -> Table {
    if source.contains('@') { Table::Emails } else { Table::Domains }
}

/// Lets a user send from a domain or an address, which is first added if `may_create`.
pub fn allow(db: &mut Db, user: &str, source: &str, may_create: bool) -> Result<()> {
    let (user_id, table) = (id_of(db, Table::Users, user)?, table_of(source));
    let id = match find(db, table, source)? {
        Some(id) => id,
        None if may_create => create(db, table, &named(source))?,
        None => return Err(missing(table, format_args!("'{}'; --create adds it", text::one_line(source, 80)))),
    };
    accounts::link(db, table, &[(user_id, id)])
}

pub fn deny(db: &mut Db, user: &str, source: &str) -> Result<()> {
    let (user_id, table) = (id_of(db, Table::Users, user)?, table_of(source));
    let id = id_of(db, table, source)?;
    accounts::unlink(db, table, user_id, Some(id)).map(drop)
}

pub fn assign_quota(db: &mut Db, user: &str, quota: Option<&str>) -> Result<()> {
    let user_id = id_of(db, Table::Users, user)?;
    match quota.map(|name| id_of(db, Table::Quotas, name)).transpose()? {
        Some(id) => accounts::link(db, Table::Quotas, &[(user_id, id)]),
        None => accounts::unlink(db, Table::Quotas, user_id, None).map(drop),
    }
}

/// `remaining` is below 0 for a user who has gone into the margin.
pub fn usage(db: &mut Db, user_id: i64, settings: &Quota) -> Result<Record> {
    let (user, used) = (describe(db, Table::Users, user_id)?, quota::used(db, user_id, settings.window)?);
    let (name, limit) = match (&user["quota"], &settings.default) {
        (Record::Null, Some(default)) => (json!(default), accounts::limit(db, default)?),
        (own, _) => (own["name"].clone(), own["quota"].as_i64()),
    };
    Ok(json!({
        "user": user["name"],
        "quota": name,
        "limit": limit,
        "margin": limit.map(|limit| settings.margin.of(limit)),
        "used": used,
        "remaining": limit.map_or(0, |limit| limit - used),
    }))
}
