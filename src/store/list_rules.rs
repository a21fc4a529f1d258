//! The table `list_rules`: what holds for a mailing list's mail, whoever wrote it.

use super::senders::{Filter, State};
use super::{Db, Page, Visit, args};
use crate::base::error::Result;
use crate::base::named::Named;

/// The mail that a rule is about.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListMail {
    pub id: String,
    pub route: String,
    /// If not, `route` is only the domain that the envelope claims.
    pub is_proved: bool,
}

#[derive(Clone)]
pub struct Entry {
    pub mail: ListMail,
    /// None for the whole site.
    pub recipient: Option<String>,
    /// Either `Accept` or `Discard`.
    pub state: State,
    pub source: String,
}

/// What stands for a list among people's identities, so that its held mail and its rules are found as theirs are.
pub fn key(id: &str) -> String {
    format!("list:{}", id.to_ascii_lowercase())
}

/// None for an action that a list's rule cannot have. Other programs write this table too.
pub(super) fn state_in(action: &str) -> Option<State> {
    State::from_name(action).filter(|state| matches!(state, State::Accept | State::Discard))
}

pub fn all(db: &mut Db) -> Result<Vec<Entry>> {
    let sql = "SELECT lower(list_id), lower(route), is_proved, nullif(recipient, ''), action, coalesce(source, '')
               FROM list_rules";
    let entry = |row: &postgres::Row| {
        let mail = ListMail { id: row.get(0), route: row.get(1), is_proved: row.get(2) };
        Some(Entry { mail, recipient: row.get(3), state: state_in(row.get(4))?, source: row.get(5) })
    };
    Ok(db.query(sql, args![])?.iter().filter_map(entry).collect())
}

/// The rule takes the place of any for that list, domain and recipient, whether proved or not.
pub fn set(db: &mut Db, entry: &Entry) -> Result<()> {
    let ListMail { id, route, is_proved } = &entry.mail;
    forget(db, id, Some(route), entry.recipient.as_deref())?;
    let sql = "INSERT INTO list_rules (list_id, route, is_proved, recipient, action, source) VALUES ($1, $2, $3, $4, $5, $6)
               ON CONFLICT (list_id, route, is_proved, recipient) DO UPDATE SET action = $5, source = $6, updated = now()";
    let recipient = entry.recipient.as_deref().unwrap_or_default();
    db.execute(sql, args![id, route, *is_proved, recipient, entry.state.name(), &entry.source]).map(drop)
}

/// Removes a list's rules for one route or for all, at one recipient or for the whole site. Returns how many.
pub fn forget(db: &mut Db, id: &str, route: Option<&str>, recipient: Option<&str>) -> Result<u64> {
    let sql = "DELETE FROM list_rules WHERE 'list:' || lower(list_id) = $1 AND ($2 IS NULL OR lower(route) = $2)
                 AND sender_identity(recipient) = sender_identity($3)";
    db.execute(sql, args![&key(id), route, recipient.unwrap_or_default()])
}

/// One recipient's rules, or all. The filter is that of `senders::list`.
pub fn list(db: &mut Db, recipient: Option<&str>, filter: &Filter, page: Page, visit: Visit) -> Result<()> {
    let sql = "SELECT list_id AS list, lower(btrim(action)) AS state, route,
                      CASE WHEN is_proved THEN 'proved' ELSE 'unproved' END AS type,
                      nullif(recipient, '') AS recipient, source, updated
               FROM list_rules r
               WHERE ($1 IS NULL OR r.recipient = $1) AND ($2 IS NULL OR lower(btrim(action)) = $2)
                 AND ($3 IS NULL OR source = $3) AND ($4 IS NULL OR strpos(lower(list_id), lower($4)) > 0)
               ORDER BY list_id, route, r.recipient OFFSET $5 LIMIT $6";
    let Filter { state, source, containing } = filter;
    let arguments = args![recipient, state.as_ref(), source.as_ref(), containing.as_ref(), page.skip, page.limit];
    db.each_record(sql, arguments, visit)
}
