//! `postconfirm sender allow`, `discard`, `forget` and `list`, when they are given `--list`.

use super::call::{Call, Flag};
use super::output;
use crate::base::error::Result;
use crate::confirm::held::Affected;
use crate::confirm::operations;
use crate::mail::domain;
use crate::store::Db;
use crate::store::list_rules::{self, ListMail};
use crate::store::senders::{Filter, OPERATOR, State};

pub const LIST: Flag = Flag::switch("list", "the arguments are mailing lists' ids, as in List-Id");

/// The domain of `--via`.
pub fn route(call: &Call) -> Result<Option<String>> {
    call.parsed("via", |text| domain::plain(text.trim()).ok_or(format!("'{text}' is not a domain")))
}

pub fn set(call: &Call, state: State) -> Result<()> {
    let Some(route) = route(call)? else {
        return Err(call.usage("anyone can write a list's id, so --list needs --via DOMAIN; 'explain' shows the route"));
    };
    if call.settings()?.auth.is_none() {
        log::warn!("this has no effect until the configuration has an auth section, since no mail has a route");
    }
    let recipient = call.one_recipient()?;
    let (count, released) = change(call, |db, id| {
        let mail = ListMail { id: id.into(), route: route.clone(), is_proved: true };
        operations::set_list_rule(db, &mail, recipient.as_ref(), state, OPERATOR).map(|()| 1)
    })?;
    call.report(format_args!("{count} set to {state} via {route}, {released} messages released"))
}

pub fn forget(call: &Call) -> Result<()> {
    let route = route(call)?;
    let recipient = call.one_recipient()?;
    let (count, released) =
        change(call, |db, id| operations::forget_list_rule(db, id, route.as_deref(), recipient.as_ref()))?;
    call.report(format_args!("{count} entries removed, {released} messages released"))
}

/// Changes the rules of each list in the operands, and judges its held mail again. Returns how many rules that changed,
/// and how many messages it released.
fn change(call: &Call, change_one: impl Fn(&mut Db, &str) -> Result<u64>) -> Result<(u64, i64)> {
    if call.has("pattern") {
        return Err(call.usage("a list is named by its id, not by a pattern"));
    }
    let ids = call.operands().iter().map(|text| operations::list_id(text)).collect::<Result<Vec<_>>>()?;
    call.change(|db| {
        let count = ids.iter().map(|id| change_one(db, id)).sum::<Result<_>>()?;
        Ok((count, call.held_mail(db)?.judge_again(db, &Affected::lists(&ids))?))
    })
}

pub fn list(call: &Call, recipient: Option<&str>, filter: &Filter) -> Result<()> {
    let page = call.page()?;
    let mut db = call.db()?;
    output::listing(call.format(), &["list", "state", "route", "type", "recipient", "source"], |visit| {
        list_rules::list(&mut db, recipient, filter, page, visit)
    })
}
