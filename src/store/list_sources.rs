//! The rows that come from list managers. Only those that differ are written, and a table with no difference sees no
//! statement at all, since any would have every daemon read it anew.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Seek};
use std::os::unix::fs::OpenOptionsExt;
use std::time::Duration;

use super::senders::CONFIRMED;
use super::{Db, args, copy};
use crate::base::error::{Context, Kind, Result};
use crate::base::named::{Named, named};

/// The `source` of such a row is this, the source's name and a closing bracket.
pub const SOURCE_START: &str = "(lists:";

pub fn source_of(name: &str) -> String {
    format!("{SOURCE_START}{name})")
}

named! {
    /// What a row that was read says of its key.
    pub enum Fact {
        /// It is a posting address; the detail is `E`, or `P` for a pattern.
        Protected = "challenge",
        /// The same for a command or bounce address.
        Exempt = "ignore",
        /// It is a member's identity.
        Member = "member",
        /// The same, for the list in the detail alone.
        MemberOf = "member_of",
        /// It owns the list in the detail.
        Owner = "owner",
        /// It is in the `confirmed_list`; the detail is its spelling there.
        Enrolled = "enrolled",
    }
}

/// What a source says, kept in a nameless file while it is read. That may take minutes, and a transaction that lasted
/// so long would keep the whole database from being vacuumed.
pub struct Reading(BufWriter<File>);

impl Reading {
    pub fn begin() -> Result<Reading> {
        let path = std::env::temp_dir().join(format!("postconfirm-{}", crate::base::random::word::<16>()));
        let file = File::options().read(true).write(true).create_new(true).mode(0o600).open(&path);
        let file = file.and_then(|file| std::fs::remove_file(&path).map(|()| file));
        Ok(Reading(BufWriter::new(file.context(Kind::System, path.display())?)))
    }

    pub fn add(&mut self, fact: Fact, key: &str, detail: &str) -> Result<()> {
        copy::write_row(&mut self.0, &[fact.name(), key, detail]).context(Kind::System, "a temporary file")
    }

    /// Into the table `wanted`, which lasts as long as the transaction.
    pub fn upload(self, db: &mut Db) -> Result<()> {
        let mut file = self.0.into_inner().context(Kind::System, "a temporary file")?;
        file.rewind()?;
        db.script("CREATE TEMPORARY TABLE wanted (fact text, key text, detail text) ON COMMIT DROP")?;
        let (mut file, mut rows) = (BufReader::new(file), Vec::new());
        while file.read_until(b'\n', &mut rows)? > 0 {
            if rows.len() >= copy::BATCH_BYTES {
                copy::send(db, "wanted", std::mem::take(&mut rows))?;
            }
        }
        copy::send(db, "wanted", rows).and_then(|()| db.script("ANALYZE wanted"))
    }
}

/// How one kind of row differs from what it was.
pub struct Difference {
    pub what: &'static str,
    pub before: i64,
    pub added: i64,
    pub removed: i64,
}

/// A table that has rows of ours. `$1` is the source, and `$2` is `SOURCE_START`.
struct Table {
    what: &'static str,
    name: &'static str,
    columns: &'static str,
    /// The rows that there should be. It leaves out those for which someone else has a rule.
    wanted: &'static str,
    on_conflict: &'static str,
}

/// A list that is a member of another is not accepted: forgers like to send as a list.
const MEMBERS: &str = "
    SELECT DISTINCT key FROM wanted w WHERE fact = 'member'
      AND NOT EXISTS (SELECT FROM wanted list WHERE fact = 'challenge' AND list.key = w.key)
      AND NOT EXISTS (SELECT FROM refused WHERE identity = key) AND NOT EXISTS (SELECT FROM refused WHERE identity = untagged(key))";

const TABLES: [Table; 5] = [
    Table {
        what: "recipient rules",
        name: "challenges",
        columns: "challenge, action_to_take, challenge_type",
        wanted: "SELECT key, min(fact), min(detail) FROM wanted WHERE fact IN ('challenge', 'ignore') AND NOT EXISTS (
                     SELECT FROM challenges WHERE lower(challenge) = lower(key) AND source IS DISTINCT FROM $1) GROUP BY key",
        on_conflict: "DO NOTHING",
    },
    Table {
        what: "members",
        name: "senders_static",
        columns: "sender, action, type",
        wanted: "SELECT key, 'accept', 'E' FROM members WHERE NOT EXISTS (SELECT FROM others WHERE identity = key)",
        // Only the row of a sender who is pending can be in the way.
        on_conflict: "(sender) DO UPDATE SET action = 'accept', source = $1, ref = NULL, updated = now()
                      WHERE is_settled(senders_static.action) IS NOT TRUE",
    },
    Table {
        what: "members that another source has too",
        name: "shared_members",
        columns: "sender",
        wanted: "SELECT key FROM members WHERE key IN (SELECT identity FROM others WHERE starts_with(source, $2))",
        on_conflict: "DO NOTHING",
    },
    Table {
        what: "memberships",
        name: "scoped_rules",
        columns: "recipient, sender, action",
        wanted: "SELECT DISTINCT detail, key, 'accept' FROM wanted w WHERE fact = 'member_of'
                   AND NOT EXISTS (SELECT FROM wanted list WHERE fact = 'challenge' AND list.key = w.key)
                   AND NOT EXISTS (SELECT FROM scoped_rules
                                   WHERE recipient = detail AND sender = key AND route = '' AND source IS DISTINCT FROM $1)",
        on_conflict: "DO NOTHING",
    },
    Table {
        what: "owners",
        name: "recipient_owners",
        columns: "recipient, owner",
        wanted: "SELECT DISTINCT detail, key FROM wanted WHERE fact = 'owner'",
        on_conflict: "DO NOTHING",
    },
];

/// Makes a source's rows what `wanted` says.
pub fn replace(db: &mut Db, source: &str) -> Result<Vec<Difference>> {
    db.script(&format!(
        "CREATE TEMPORARY TABLE refused ON COMMIT DROP AS
             SELECT sender_identity(email) AS identity FROM never_allow UNION
             SELECT sender_identity(sender) FROM senders WHERE lower(btrim(action)) IN ('reject', 'discard') UNION
             SELECT sender_identity(sender) FROM senders_static WHERE lower(btrim(action)) IN ('reject', 'discard');
         ANALYZE refused;
         CREATE TEMPORARY TABLE members ON COMMIT DROP AS {MEMBERS}"
    ))?;
    db.execute(
        "CREATE TEMPORARY TABLE others ON COMMIT DROP AS SELECT sender_identity(sender) AS identity, source FROM senders_static
         WHERE source IS DISTINCT FROM $1 AND is_settled(action)",
        args![source],
    )?;
    db.script("ANALYZE members, others")?;
    db.execute(
        "WITH heirs AS (DELETE FROM shared_members m USING senders_static s
                        WHERE s.sender = m.sender AND s.source = $1 AND NOT EXISTS (SELECT FROM members WHERE key = m.sender)
                          AND m.source = (SELECT min(source) FROM shared_members WHERE sender = m.sender) RETURNING m.*)
         UPDATE senders_static s SET source = heirs.source FROM heirs WHERE s.sender = heirs.sender",
        args![source],
    )?;
    TABLES.iter().map(|table| replace_in(db, table, source)).collect()
}

fn replace_in(db: &mut Db, table: &Table, source: &str) -> Result<Difference> {
    let Table { what, name, columns, wanted, on_conflict } = table;
    let as_text: Vec<_> = columns.split(", ").map(|column| format!("{column}::text")).collect();
    db.execute(
        &format!(
            "CREATE TEMPORARY TABLE differing ({columns}, is_there) AS
             SELECT {columns}, bool_or(is_there) FROM (
                 SELECT {}, true AS is_there FROM {name} WHERE source = $1 UNION ALL SELECT *, false FROM ({wanted}) AS w) AS both_sides
             GROUP BY {columns} HAVING count(*) = 1",
            as_text.join(", ")
        ),
        args![source, SOURCE_START],
    )?;
    let counts = format!(
        "SELECT (SELECT count(*) FROM {name} WHERE source = $1), count(*) FILTER (WHERE NOT is_there),
                count(*) FILTER (WHERE is_there) FROM differing"
    );
    let counts = db.row(&counts, args![source])?;
    let difference = Difference { what, before: counts.get(0), added: counts.get(1), removed: counts.get(2) };
    if difference.removed > 0 {
        db.script("ANALYZE differing")?;
        let gone = format!("({}) IN (SELECT {columns} FROM differing WHERE is_there)", as_text.join(", "));
        db.execute(&format!("DELETE FROM {name} WHERE source = $1 AND {gone}"), args![source])?;
    }
    if difference.added > 0 {
        let rows = format!("SELECT {columns}, $1 FROM differing WHERE NOT is_there");
        db.execute(&format!("INSERT INTO {name} ({columns}, source) {rows} ON CONFLICT {on_conflict}"), args![source])?;
    }
    db.script("DROP TABLE differing").map(|()| difference)
}

/// Who is missing from the `confirmed_list`, who is in it wrongly, and how many it has.
pub fn enrolment_changes(db: &mut Db, list_names: Vec<&str>) -> Result<(Vec<String>, Vec<String>, i64)> {
    let confirmed = format!("SELECT sender_identity(sender) FROM ({CONFIRMED}) AS confirmed");
    let missing = format!("{confirmed} EXCEPT SELECT key FROM wanted WHERE fact = 'enrolled'");
    let surplus = format!("SELECT detail FROM wanted JOIN (SELECT key FROM wanted WHERE fact = 'enrolled' EXCEPT {confirmed}) AS s USING (key)
                           WHERE fact = 'enrolled'");
    Ok((
        db.column(&missing, args![list_names.clone()])?,
        db.column(&surplus, args![list_names])?,
        db.value("SELECT count(*) FROM wanted WHERE fact = 'enrolled'", args![])?,
    ))
}

/// Notes a reading that began this long ago. Says false, and notes nothing, if a later one has been stored meanwhile.
pub fn note_reading(db: &mut Db, source: &str, begun: Duration) -> Result<bool> {
    let sql = "INSERT INTO list_sources AS s VALUES ($1, clock_timestamp() - $2 * interval '1 s')
               ON CONFLICT (source) DO UPDATE SET read = excluded.read WHERE s.read <= excluded.read OR s.read > clock_timestamp()";
    Ok(db.execute(sql, args![source, begun])? > 0)
}

/// Each source that has been read, and how many seconds ago.
pub fn ages(db: &mut Db) -> Result<Vec<(String, i64)>> {
    let rows =
        db.query("SELECT source, extract(epoch FROM now() - read)::bigint FROM list_sources ORDER BY source", args![])?;
    Ok(rows.iter().map(|row| (row.get(0), row.get(1))).collect())
}

pub fn forget(db: &mut Db, source: &str) -> Result<()> {
    db.execute("DELETE FROM list_sources WHERE source = $1", args![source]).map(drop)
}

/// Removes the rows of members who are refused by now, since an address's row would beat a pattern or `never_allow`.
/// `among` limits that to one identity.
pub fn drop_refused_members(db: &mut Db, among: Option<&str>, is_refused: impl Fn(&str) -> bool) -> Result<()> {
    let sql = "SELECT sender FROM senders_static WHERE starts_with(source, $1) AND ($2 IS NULL OR sender_identity(sender) = $2)";
    let mut refused: Vec<String> = Vec::new();
    db.each_row(sql, args![SOURCE_START, among], |row| {
        refused.extend(is_refused(row.get(0)).then(|| row.get(0)));
        Ok(())
    })?;
    let refused: Vec<_> = refused.iter().map(String::as_str).collect();
    db.execute("DELETE FROM senders_static WHERE sender = ANY ($1)", args![refused]).map(drop)
}
