//! Sympa: its tables in PostgreSQL, or what `sympa dump` leaves in each list's folder.

use std::path::Path;
use std::time::Duration;

use super::folders::{each_line, exists, lists_in};
use super::roster::{List, Role, Roster};
use crate::base::error::{Kind, Result};
use crate::config::Database;
use crate::store::{Store, sympa};

fn add_list(list: &List, roster: &mut Roster) -> Result<()> {
    roster.protect(list)?;
    roster.exempt_suffixes(list, &["request", "editor", "subscribe", "unsubscribe", "owner"])?;
    // A domain's lists share an address for commands, and one for bounces that name the member.
    ["sympa", "sympa-request", "sympa-owner"].iter().try_for_each(|name| roster.exempt(list, name))?;
    roster.exempt_matching(list, Some("bounce"), r"\+.*")
}

fn role(name: &str) -> Role {
    if name == "member" { Role::Member } else { Role::Owner }
}

pub fn read_tables(database: &Database, timeout: Duration, roster: &mut Roster) -> Result<()> {
    sympa::each_row(&mut Store::new(database, 1, Some(timeout))?.connect()?, |address, person| {
        match (roster.list(address, "list_table"), person) {
            (Some(list), Some((name, address))) => roster.add(&list, role(name), address),
            (Some(list), None) => add_list(&list, roster),
            (None, _) => Ok(()),
        }
    })
}

/// The value, if the line is `key value` with this key.
fn value<'a>(line: &'a str, key: &str) -> Option<&'a str> {
    line.split_once(char::is_whitespace)
        .filter(|(name, _)| name.eq_ignore_ascii_case(key))
        .map(|(_, value)| value.trim())
}

pub fn read_dumps(directory: &Path, main_domain: Option<&str>, roster: &mut Roster) -> Result<()> {
    for folder in lists_in(directory, &["config", "member.dump", "owner.dump"])? {
        let mut is_open = true;
        each_line(&folder.join("config"), |line| {
            is_open = value(line, "status").map_or(is_open, |status| status.eq_ignore_ascii_case("open"));
            Ok(())
        })?;
        if !is_open {
            continue;
        }
        let name_of = |path: &Path| path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let domain =
            folder.parent().filter(|parent| *parent != directory).map(name_of).or(main_domain.map(String::from));
        let place = folder.display().to_string();
        let domain =
            domain.ok_or_else(|| Kind::Config.error(format_args!("{place} is in no domain's folder; set domain")))?;
        if let Some(list) = roster.list(&format!("{}@{domain}", name_of(&folder)), &place) {
            add_list(&list, roster)?;
            ["member", "owner", "editor"].iter().try_for_each(|name| read_dump(&folder, name, &list, roster))?;
        }
    }
    Ok(())
}

fn read_dump(folder: &Path, name: &str, list: &List, roster: &mut Roster) -> Result<()> {
    let file = folder.join(format!("{name}.dump"));
    let add = |line: &str| value(line, "email").map_or(Ok(()), |address| roster.add(list, role(name), address));
    // Sympa renames the last dump before it writes the next.
    if !each_line(&file, add)? && exists(&file.with_extension("dump.old"))? {
        return Err(Kind::Data.error(format_args!("{} is missing, so the last dump has not finished", file.display())));
    }
    Ok(())
}
