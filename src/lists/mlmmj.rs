//! mlmmj: a folder for each list.

use std::path::Path;

use super::folders::{each_line, entries, exists, first_line, lists_in};
use super::roster::{Role, Roster};
use crate::base::error::{Kind, Result};

/// What may follow a list's name and its delimiter.
const COMMANDS: &str =
    "(owner|help|faq|list|(un)?subscribe(-.*)?|(conf(un)?sub|bounces|get|release|reject|permit|obstruct|moderate)-.*)";

pub fn read(directory: &Path, roster: &mut Roster) -> Result<()> {
    lists_in(directory, &["control", "subscribers.d"])?.iter().try_for_each(|folder| read_list(folder, roster))
}

fn read_list(folder: &Path, roster: &mut Roster) -> Result<()> {
    let control = |name| folder.join("control").join(name);
    let place = control("listaddress").display().to_string();
    let address = first_line(&control("listaddress"))?
        .ok_or_else(|| Kind::Data.error(format_args!("{place} is missing or empty")))?;
    let Some(list) = roster.list(&address, &place) else { return Ok(()) };
    roster.protect(&list)?;
    let delimiter = first_line(&control("delimiter"))?.unwrap_or("+".into());
    roster.exempt_matching(&list, None, &(regex::escape(&delimiter) + COMMANDS))?;
    for name in ["owner", "moderators"] {
        // mlmmj-make-ml offers a bare `postmaster`.
        each_line(&control(name), |owner| match owner.contains('@') {
            true => roster.add(&list, Role::Owner, owner),
            false => roster.add(&list, Role::Owner, &format!("{owner}@{}", list.domain())),
        })?;
    }
    for name in ["subscribers.d", "digesters.d", "nomailsubs.d"] {
        if name == "subscribers.d" || exists(&folder.join(name))? {
            for file in entries(&folder.join(name))? {
                each_line(&file, |member| roster.add(&list, Role::Member, member))?;
            }
        }
    }
    Ok(())
}
