//! Blocked users. They are in the main database, for all daemons, and in `blocked_user_list` when that is set.

use std::collections::HashSet;

use serde_json::json;

use super::Ledger;
use crate::base::error::{Kind, Result};
use crate::base::sync::RwLock;
use crate::base::text;
use crate::mail::{Address, spelling};
use crate::store::changes::{Changes, Topic};
use crate::store::{self, Db, Record, Store, blocked_users};

const LONGEST_REASON: usize = 200;

/// The table, in memory. Names are in lower case, and may lack their domain.
#[derive(Default)]
pub struct BlockedUsers(RwLock<HashSet<String>>);

impl BlockedUsers {
    pub fn follow(&self, db: &mut Db, changes: &Changes) -> Result<()> {
        if changes.contains_key(&Topic::BlockedUsers) {
            *self.0.write() = blocked_users::all(db)?.iter().map(|row| one_word(name_in(row))).collect();
        }
        Ok(())
    }
}

fn name_in(row: &Record) -> &str {
    row["user"].as_str().unwrap_or_default()
}

/// In lower case, and fit to be the first word of a line in the file.
pub(super) fn one_word(name: &str) -> String {
    let mut word = String::new();
    text::escape_into(&mut word, &name.trim().to_lowercase(), |c| c.is_whitespace());
    word.strip_prefix('#').map_or(word.clone(), |rest| format!("\\x23{rest}"))
}

impl Ledger {
    /// The name under which a login is recorded and blocked.
    pub fn user(&self, login: &str) -> String {
        let name = one_word(login);
        if name.contains('@') { name } else { format!("{name}@{}", self.settings.default_domain) }
    }

    /// The ways to write a user's name: whole, and without the default domain.
    fn spellings<'a>(&self, user: &'a str) -> Vec<&'a str> {
        let bare = user.strip_suffix(&self.settings.default_domain).and_then(|front| front.strip_suffix('@'));
        [user].into_iter().chain(bare.filter(|bare| !bare.contains('@'))).collect()
    }

    /// Whether a logged-in user's message is to be refused. A blocked user may still ask postmaster for help.
    pub fn refuses(&self, blocked: &BlockedUsers, login: &str, recipients: &[Address]) -> Result<bool> {
        let user = self.user(login);
        if let [only] = recipients
            && let ("postmaster", domain) = spelling::split(only.folded())
            && ["", &self.settings.default_domain, spelling::split(&user).1].contains(&domain)
        {
            return Ok(false);
        }
        let names = self.spellings(&user);
        if names.iter().any(|&name| blocked.0.read().contains(name)) {
            return Ok(true);
        }
        self.block_file.as_ref().map_or(Ok(false), |file| file.has(&names))
    }
}

/// Records with `user`, `since`, `reason` and `source`, by name.
pub fn list(store: &Store, ledger: &Ledger) -> Result<Vec<Record>> {
    let mut records = blocked_users::all(&mut store.connect()?)?;
    for record in &mut records {
        (record["user"], record["source"]) = (ledger.user(name_in(record)).into(), "database".into());
    }
    let mut listed: HashSet<String> = records.iter().map(|record| name_in(record).into()).collect();
    for line in ledger.block_file.as_ref().map(|file| file.lines()).transpose()?.unwrap_or_default() {
        let user = ledger.user(&line.user);
        if listed.insert(user.clone()) {
            records.push(json!({"user": user, "since": line.since, "reason": line.reason, "source": "file"}));
        }
    }
    records.sort_by(|one, other| name_in(one).cmp(name_in(other)));
    Ok(records)
}

/// Says whether the user was not blocked before. If the database or the file fails, the other still gets the block.
pub fn block(store: &Store, ledger: &Ledger, login: &str, reason: &str) -> Result<bool> {
    if login.trim().is_empty() {
        return Err(Kind::Data.error("a user's name cannot be empty"));
    }
    let (user, reason) = (ledger.user(login), text::one_line(reason, LONGEST_REASON));
    let in_database = store.connect().and_then(|mut db| blocked_users::add(&mut db, &user, &reason));
    let in_file = ledger.block_file.as_ref().map(|file| file.add(&ledger.spellings(&user), &reason)).transpose();
    in_file.and(in_database)
}

/// With the built-in tables, the user's count starts again, or their next message would block them anew.
pub fn unblock(store: &Store, ledger: &Ledger, login: &str) -> Result<()> {
    let (user, mut db) = (ledger.user(login), store.connect()?);
    let rows = blocked_users::all(&mut db)?;
    let stored: Vec<_> = rows.iter().map(name_in).filter(|name| ledger.user(name) == user).collect();
    let names = ledger.spellings(&user);
    if stored.is_empty() && !ledger.block_file.as_ref().map_or(Ok(false), |file| file.has(&names))? {
        return Err(Kind::NotFound.error(format_args!("{user} is not blocked")));
    }
    if let Some(mut own) = ledger.own_tables()? {
        store::ledger::restart_count(&mut own, &user)?;
    }
    if let Some(file) = &ledger.block_file {
        file.remove(&names)?;
    }
    blocked_users::remove(&mut db, stored)
}
