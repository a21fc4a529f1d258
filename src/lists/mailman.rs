//! Mailman 3: its lists and rosters, a page at a time.

use std::time::Duration;

use serde_json::Value;

#[cfg(any(test, feature = "fuzzing"))]
pub use super::rest::Answer;
use super::rest::{Rest, escaped};
use super::roster::{Role, Roster};
use crate::base::error::{Kind, Result};
use crate::config::list_managers::Mailman;

const PAGE: usize = 1000;
const MOST_TRIES: usize = 3;

pub fn try_out(settings: &Mailman, timeout: Duration) -> Result<()> {
    let path = settings
        .confirmed_list
        .as_ref()
        .map_or("/lists?count=1&page=1".into(), |list| format!("/lists/{}", escaped(list)));
    Rest { settings, timeout }.require("GET", &path, &[]).map(drop)
}

pub fn read(settings: &Mailman, timeout: Duration, roster: &mut Roster) -> Result<()> {
    let (rest, mut lists) = (Rest { settings, timeout }, std::collections::BTreeMap::new());
    each_entry(&rest, "/lists", "", ["fqdn_listname", "list_id"], |[address, id]| {
        lists.insert(id.to_owned(), address.to_owned());
        Ok(())
    })?;
    let each_person = |id: &str, role: &str, visit: &mut dyn FnMut(&str) -> Result<()>| {
        each_entry(&rest, &format!("/lists/{}/roster/{role}", escaped(id)), "&fields=email", ["email"], |[address]| {
            visit(address)
        })
    };
    if let Some(confirmed) = &settings.confirmed_list {
        let id = lists.iter().find(|(id, address)| [id, address].contains(&&confirmed)).map(|(id, _)| id.clone());
        let id =
            id.ok_or_else(|| Kind::Config.error(format_args!("confirmed_list: Mailman has no list {confirmed}")))?;
        each_person(&id, "member", &mut |address| roster.add_enrolled(address))?;
        lists.remove(&id);
    }
    for (id, address) in &lists {
        let Some(list) = roster.list(address, "/lists") else { continue };
        roster.protect(&list)?;
        // Mailman takes `wg+anything` for a post to `wg`.
        if !roster.rules.knows_plus {
            roster.protect_matching(&list, r"\+.*")?;
        }
        roster.exempt_suffixes(
            &list,
            &["bounces", "confirm", "join", "leave", "owner", "request", "subscribe", "unsubscribe"],
        )?;
        roster.exempt_matching(&list, None, r"-(bounces|confirm)(\+.*)?")?;
        // Never `nonmember`: any stranger who posts becomes one.
        for (name, role) in [("member", Role::Member), ("owner", Role::Owner), ("moderator", Role::Owner)] {
            each_person(id, name, &mut |address| roster.add(&list, role, address))?;
        }
    }
    Ok(())
}

/// A collection that changes between its pages may skip an entry, and is read again. Entries can thus come twice.
fn each_entry<const N: usize>(
    rest: &Rest,
    path: &str,
    query: &str,
    fields: [&str; N],
    mut visit: impl FnMut([&str; N]) -> Result<()>,
) -> Result<()> {
    for _ in 0..MOST_TRIES {
        let (mut seen, mut first_total) = (0, None);
        for number in 1.. {
            let page = rest.require("GET", &format!("{path}?count={PAGE}&page={number}{query}"), &[])?;
            let broken = || Kind::Data.error(format_args!("{path}: page {number} of the results is broken"));
            let (total, entries) = entries_of(&page, seen, fields).ok_or_else(broken)?;
            if *first_total.get_or_insert(total) != total {
                break;
            }
            if entries.len() != PAGE.min(total.saturating_sub(seen)) {
                return Err(broken());
            }
            seen += entries.len();
            entries.into_iter().try_for_each(&mut visit)?;
            if seen == total {
                return Ok(());
            }
        }
    }
    Err(Kind::Unavailable.error(format_args!("{path} kept changing while it was read")))
}

/// The size of the whole collection, and this page's entries. None unless it is the page that begins at `start`.
pub fn entries_of<'a, const N: usize>(
    page: &'a Value,
    start: usize,
    fields: [&str; N],
) -> Option<(usize, Vec<[&'a str; N]>)> {
    let total = page["total_size"].as_u64().filter(|_| page["start"] == start)?;
    let entries = if page["entries"].is_null() { &[][..] } else { page["entries"].as_array()? };
    let values = |entry: &'a Value| {
        fields.iter().map(|field| entry[field].as_str()).collect::<Option<Vec<_>>>()?.try_into().ok()
    };
    Some((total.try_into().ok()?, entries.iter().map(values).collect::<Option<_>>()?))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn a_page_that_is_cut_short_is_never_taken_for_a_shorter_one() {
        let mut rng = Rng::new(18);
        let count = |bytes: &[u8]| Some(entries_of(&Answer::parse(bytes)?.body, 0, ["email"])?.1.len());
        for _ in 0..500 {
            let entries = vec![serde_json::json!({"email": rng.text(&["a", "@", "\"", "é", "}"], 5)}); rng.below(4)];
            let page = serde_json::json!({"start": 0, "total_size": entries.len(), "entries": entries});
            let answer = format!("HTTP/1.0 200 OK\r\nServer: x\r\n\r\n{page}").into_bytes();
            assert_eq!((count(&answer), count(&answer[..rng.below(answer.len())])), (Some(entries.len()), None));
            assert!(count(&rng.damage(&answer)).is_none_or(|count| count <= 2 * entries.len()));
        }
    }
}
