//! The table `scoped_rules`: what holds for a sender at one recipient alone.

use super::senders::State;
use super::{Argument, Db, Page, Record, Visit, args};
use crate::base::error::Result;
use crate::base::named::Named;

pub struct Entry {
    pub recipient: String,
    /// An identity or a pattern.
    pub sender: String,
    pub is_pattern: bool,
    /// Set when the rule is only for mail by way of this domain.
    pub route: Option<String>,
    pub state: State,
    pub source: String,
}

fn each_where(db: &mut Db, which: &str, arguments: Vec<Argument>, visit: &mut dyn FnMut(Entry)) -> Result<()> {
    let sql = format!(
        "SELECT recipient, sender, type = 'P', nullif(lower(route), ''), action, coalesce(source, '') FROM scoped_rules WHERE {which}"
    );
    db.each_row(&sql, arguments, |row| {
        if let Some(state) = State::from_name(row.get(4)).filter(|state| state.is_settled()) {
            visit(Entry {
                recipient: row.get(0),
                sender: row.get(1),
                is_pattern: row.get(2),
                route: row.get(3),
                state,
                source: row.get(5),
            });
        }
        Ok(())
    })
}

/// Visits the rules of every address, or of these identities.
pub fn each_exact(db: &mut Db, among: Option<Vec<&str>>, visit: &mut dyn FnMut(Entry)) -> Result<()> {
    each_where(db, "type <> 'P' AND ($1 IS NULL OR sender_identity(sender) = ANY ($1))", args![among], visit)
}

pub fn each_pattern(db: &mut Db, visit: &mut dyn FnMut(Entry)) -> Result<()> {
    each_where(db, "type = 'P'", args![], visit)
}

/// A rule without a route takes the place of all that there were for that sender and recipient.
pub fn set(db: &mut Db, entry: &Entry) -> Result<()> {
    if entry.route.is_none() {
        forget(db, &entry.recipient, &entry.sender, entry.is_pattern)?;
    }
    let sql = "INSERT INTO scoped_rules (recipient, sender, route, action, type, source) VALUES ($1, $2, $3, $4, $5, $6)
               ON CONFLICT (recipient, sender, route) DO UPDATE SET action = $4, type = $5, source = $6, updated = now()";
    let route = entry.route.as_deref().unwrap_or_default();
    let kind = if entry.is_pattern { "P" } else { "E" };
    db.execute(sql, args![&entry.recipient, &entry.sender, route, entry.state.name(), kind, &entry.source]).map(drop)
}

/// Returns the source of each row that went.
pub fn forget(db: &mut Db, recipient: &str, sender: &str, is_pattern: bool) -> Result<Vec<String>> {
    let sql = "DELETE FROM scoped_rules WHERE sender_identity(recipient) = sender_identity($1)
                 AND ($3 AND type = 'P' AND sender = $2 OR NOT $3 AND type <> 'P' AND sender_identity(sender) = $2)
               RETURNING coalesce(source, '')";
    db.column(sql, args![recipient, sender, is_pattern])
}

const LISTED: &str = "SELECT recipient, sender, lower(btrim(action)) AS state, nullif(route, '') AS route,
    CASE WHEN type = 'P' THEN 'pattern' ELSE 'address' END AS type, source, updated FROM scoped_rules";

/// A sender's rules, with and without their tag.
pub fn of(db: &mut Db, identity: &str) -> Result<Vec<Record>> {
    let which = "type <> 'P' AND sender_identity(sender) IN ($1, untagged($1))";
    db.records(&format!("{LISTED} WHERE {which} ORDER BY recipient, route"), args![identity])
}

/// One recipient's rules, or everyone's. The filter is that of `senders::list`.
pub fn list(
    db: &mut Db,
    recipient: Option<&str>,
    filter: &super::senders::Filter,
    page: Page,
    visit: Visit,
) -> Result<()> {
    let sql = format!(
        "{LISTED} WHERE ($1 IS NULL OR recipient = $1) AND ($2 IS NULL OR lower(btrim(action)) = $2)
           AND ($3 IS NULL OR source = $3) AND ($4 IS NULL OR strpos(lower(sender), lower($4)) > 0)
         ORDER BY recipient, sender, scoped_rules.route OFFSET $5 LIMIT $6"
    );
    let (state, source, containing) = (filter.state.as_ref(), filter.source.as_ref(), filter.containing.as_ref());
    db.each_record(&sql, args![recipient, state, source, containing, page.skip, page.limit], visit)
}

/// Whether some recipient accepts this very address, with or without its tag, by whatever route its mail comes.
pub fn accepts_somewhere(db: &mut Db, identity: &str) -> Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM scoped_rules WHERE sender_identity(sender) IN ($1, untagged($1))
                                AND type <> 'P' AND route = '' AND lower(btrim(action)) = 'accept')";
    db.value(sql, args![identity])
}
