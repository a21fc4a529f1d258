//! CHAPPS's tables: `users`, `domains`, `emails` and `quotas`, and those that link users to the other three.

use super::{Db, Page, Record, Visit, args};
use crate::base::error::Result;
use crate::base::named::named;

named! {
    pub enum Table {
        Users = "users",
        Domains = "domains",
        Emails = "emails",
        Quotas = "quotas",
    }
}

impl Table {
    /// What users can be linked to.
    pub const LINKED: [Table; 3] = [Table::Quotas, Table::Domains, Table::Emails];

    /// What one row is.
    pub fn noun(self) -> &'static str {
        crate::base::named::Named::name(self).trim_end_matches('s')
    }

    pub fn columns(self) -> &'static [&'static str] {
        match self {
            Table::Users | Table::Emails => &["id", "name"],
            Table::Domains => &["id", "name", "greylist", "check_spf"],
            Table::Quotas => &["id", "name", "quota"],
        }
    }

    fn column_list(self) -> String {
        self.columns().join(", ")
    }
}

/// Values for a row. What is None keeps its value, or gets its default.
#[derive(Clone, Default)]
pub struct Fields {
    pub name: Option<String>,
    pub quota: Option<i64>,
    pub greylist: Option<bool>,
    pub check_spf: Option<bool>,
}

impl Fields {
    fn arguments(&self) -> Vec<super::Argument> {
        args![self.name.as_ref(), self.quota, self.greylist, self.check_spf]
    }
}

pub fn find(db: &mut Db, table: Table, name: &str) -> Result<Option<i64>> {
    Ok(db.column(&format!("SELECT id::bigint FROM {table} WHERE lower(name) = lower($1)"), args![name])?.pop())
}

pub fn get(db: &mut Db, table: Table, id: i64) -> Result<Option<Record>> {
    Ok(db.records(&format!("SELECT {} FROM {table} WHERE id = $1", table.column_list()), args![id])?.pop())
}

/// Which rows of a table are listed.
#[derive(Clone, Copy, Default)]
pub struct Filter<'a> {
    /// A pattern for LIKE, which the name must match in any case.
    pub like: Option<&'a str>,
    /// A row that they are linked to: a user, or for users a row of another table.
    pub linked_to: Option<(Table, i64)>,
}

/// In the order of their ids.
pub fn list(db: &mut Db, table: Table, filter: Filter, page: Page, visit: Visit) -> Result<()> {
    let linked = filter.linked_to.map_or(String::new(), |(other, id)| {
        let link = if table == Table::Users { other } else { table }.noun();
        format!("AND id IN (SELECT {}_id FROM {link}_user WHERE {}_id = {id})", table.noun(), other.noun())
    });
    let sql = format!(
        "SELECT {} FROM {table} WHERE ($1 IS NULL OR name ILIKE $1) {linked} ORDER BY id OFFSET $2 LIMIT $3",
        table.column_list()
    );
    db.each_record(&sql, args![filter.like, page.skip, page.limit], visit)
}

/// Returns the new id; None when the name is taken.
pub fn insert(db: &mut Db, table: Table, fields: &Fields) -> Result<Option<i64>> {
    let values = match table {
        Table::Users | Table::Emails => "$1",
        Table::Domains => "$1, $3 IS TRUE, $4 IS TRUE",
        Table::Quotas => "$1, $2",
    };
    let sql = format!(
        "INSERT INTO {table} ({}) SELECT {values} WHERE NOT EXISTS (SELECT FROM {table} WHERE lower(name) = lower($1))
         RETURNING id::bigint",
        table.columns()[1..].join(", ")
    );
    Ok(db.column(&sql, fields.arguments())?.pop())
}

/// Says whether there was such a row.
pub fn update(db: &mut Db, table: Table, id: i64, fields: &Fields) -> Result<bool> {
    let others = match table {
        Table::Users | Table::Emails => "",
        Table::Domains => ", greylist = coalesce($3, greylist), check_spf = coalesce($4, check_spf)",
        Table::Quotas => ", quota = coalesce($2, quota)",
    };
    let sql = format!("UPDATE {table} SET name = coalesce($1, name) {others} WHERE id = {id}");
    Ok(db.execute(&sql, fields.arguments())? > 0)
}

pub fn delete(db: &mut Db, table: Table, ids: Vec<i64>) -> Result<u64> {
    db.execute(&format!("DELETE FROM {table} WHERE id = ANY ($1)"), args![ids])
}

/// Links users to rows of `table`, pair by pair. A user has one quota, so there the last replaces any other.
pub fn link(db: &mut Db, table: Table, pairs: &[(i64, i64)]) -> Result<()> {
    let (noun, (users, ids)): (_, (Vec<i64>, Vec<i64>)) = (table.noun(), pairs.iter().copied().unzip());
    let (distinct, on_conflict) = match table {
        Table::Quotas => ("DISTINCT ON (who)", "(user_id) DO UPDATE SET quota_id = excluded.quota_id"),
        _ => ("", "DO NOTHING"),
    };
    let sql = format!(
        "INSERT INTO {noun}_user (user_id, {noun}_id)
         SELECT {distinct} who, what FROM unnest($1, $2) WITH ORDINALITY AS pair (who, what, place)
         ORDER BY who, place DESC ON CONFLICT {on_conflict}"
    );
    db.execute(&sql, args![users, ids]).map(drop)
}

/// Removes a user's links to one row of `table`, or to all. Returns how many went.
pub fn unlink(db: &mut Db, table: Table, user_id: i64, id: Option<i64>) -> Result<u64> {
    let noun = table.noun();
    let sql = format!("DELETE FROM {noun}_user WHERE user_id = $1 AND ($2 IS NULL OR {noun}_id = $2)");
    db.execute(&sql, args![user_id, id])
}

/// The place in `ids` of the first that the table lacks.
pub fn first_missing(db: &mut Db, table: Table, ids: Vec<i64>) -> Result<Option<usize>> {
    let sql = format!(
        "SELECT min(place) - 1 FROM unnest($1) WITH ORDINALITY AS given (wanted, place)
         WHERE NOT EXISTS (SELECT FROM {table} WHERE id = wanted)"
    );
    Ok(db.value::<Option<i64>>(&sql, args![ids])?.map(|place| place as usize))
}

/// Writes rows under the ids that they had elsewhere. Where an id or a name belongs to another row, here or
/// among them, it writes nothing and returns that row's place.
pub fn restore(db: &mut Db, table: Table, rows: &[(i64, Fields)]) -> Result<Option<usize>> {
    let numbers =
        |pick: fn(&Fields) -> Option<i64>| -> Vec<i64> { rows.iter().map(|row| pick(&row.1).unwrap_or(0)).collect() };
    let arguments = || {
        args![
            rows.iter().map(|row| row.0).collect::<Vec<_>>(),
            rows.iter().map(|row| row.1.name.as_deref().unwrap_or_default()).collect::<Vec<_>>(),
            numbers(|fields| fields.quota),
            numbers(|fields| fields.greylist.map(i64::from)),
            numbers(|fields| fields.check_spf.map(i64::from)),
        ]
    };
    let given = "WITH given AS (SELECT id, name, quota, g > 0 AS greylist, s > 0 AS check_spf, place
                                FROM unnest($1, $2, $3, $4, $5) WITH ORDINALITY AS u (id, name, quota, g, s, place))";
    db.script(&format!("LOCK {table} IN SHARE ROW EXCLUSIVE MODE"))?;
    let clash = format!(
        "{given} SELECT min(place) - 1 FROM (
             SELECT place, id <> first_value(id) OVER (PARTITION BY lower(name) ORDER BY place)
                           OR lower(name) <> first_value(lower(name)) OVER (PARTITION BY id ORDER BY place) AS clashes
             FROM (SELECT id, name, 0 AS place FROM {table} UNION ALL SELECT id, name, place FROM given) AS together
         ) AS judged WHERE clashes"
    );
    if let Some(place) = db.value::<Option<i64>>(&clash, arguments())? {
        return Ok(Some(place as usize));
    }
    let columns = table.column_list();
    let changes: Vec<_> = table.columns()[1..].iter().map(|column| format!("{column} = excluded.{column}")).collect();
    let write = format!(
        "{given} INSERT INTO {table} ({columns}) SELECT DISTINCT ON (id) {columns} FROM given ORDER BY id, place DESC
         ON CONFLICT (id) DO UPDATE SET {}",
        changes.join(", ")
    );
    db.execute(&write, arguments())?;
    let sequence = format!("pg_get_serial_sequence('{table}', 'id')");
    db.script(&format!("SELECT setval({sequence}, greatest(max(id), nextval({sequence}))) FROM {table}")).map(|()| None)
}

/// All that the outbound checks need to know of a user.
pub struct User {
    pub id: i64,
    pub limit: Option<i64>,
    pub domains: Vec<String>,
    pub emails: Vec<String>,
}

pub fn user(db: &mut Db, name: &str) -> Result<Option<User>> {
    let sql = "SELECT u.id::bigint,
                   (SELECT quota::bigint FROM quota_user JOIN quotas q ON q.id = quota_id WHERE user_id = u.id),
                   ARRAY(SELECT d.name::text FROM domain_user JOIN domains d ON d.id = domain_id WHERE user_id = u.id),
                   ARRAY(SELECT e.name::text FROM email_user JOIN emails e ON e.id = email_id WHERE user_id = u.id)
               FROM users u WHERE lower(u.name) = lower($1)";
    let user = |row: postgres::Row| User { id: row.get(0), limit: row.get(1), domains: row.get(2), emails: row.get(3) };
    Ok(db.query(sql, args![name])?.pop().map(user))
}

/// Both are off for a domain that has no row.
#[derive(Clone, Copy, Default)]
pub struct DomainFlags {
    pub greylist: bool,
    pub check_spf: bool,
}

/// The flags that any of these domains has, or with None any domain at all.
pub fn domain_flags(db: &mut Db, among: Option<Vec<&str>>) -> Result<DomainFlags> {
    let sql = "SELECT bool_or(greylist) IS TRUE, bool_or(check_spf) IS TRUE FROM domains
               WHERE $1 IS NULL OR lower(name) = ANY ($1)";
    db.row(sql, args![among]).map(|row| DomainFlags { greylist: row.get(0), check_spf: row.get(1) })
}

/// A quota's limit, by its name.
pub fn limit(db: &mut Db, quota: &str) -> Result<Option<i64>> {
    Ok(db.column("SELECT quota::bigint FROM quotas WHERE lower(name) = lower($1)", args![quota])?.pop())
}

/// Adds the user unless they are there, as another daemon may be doing too.
pub fn ensure_user(db: &mut Db, name: &str) -> Result<()> {
    db.execute("INSERT INTO users (name) VALUES ($1) ON CONFLICT DO NOTHING", args![name]).map(drop)
}
