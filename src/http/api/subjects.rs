//! What the routes for rules have in common: the address or pattern in a path, and the shapes of rules.

use super::route::Call;
use super::shape::{Fields, Shape, TEXT};
use crate::base::error::Result;
use crate::base::named::Named;
use crate::confirm::held::Affected;
use crate::confirm::operations::Subject;
use crate::store::Db;
use crate::store::senders::{State, Table};

pub const SCOPED_RULE: &[&str] = &["recipient", "sender", "state", "route", "type", "source", "updated"];

pub fn texts(names: &[&'static str]) -> Fields {
    names.iter().map(|&name| (name, TEXT.optional())).collect()
}

pub fn states(pick: fn(State) -> bool, with_never_allow: bool) -> Shape {
    let names = State::ALL.iter().filter(|&&state| pick(state)).map(|state| state.name());
    Shape::Choice(names.chain(with_never_allow.then_some(Table::NeverAllow.name())).collect())
}

/// What the path names, and whether that is a pattern.
pub fn entry<'a>(call: &'a Call) -> (&'a str, bool) {
    call.given("pattern").map_or((call.text("address"), false), |pattern| (pattern, true))
}

pub fn subject(call: &Call) -> Result<Subject> {
    let (text, is_pattern) = entry(call);
    Subject::new(text, is_pattern, &call.settings().limits)
}

/// Changes a rule about the sender in the path, and judges their held mail again. Returns how many messages that released.
pub fn change_rule(call: &Call, db: &mut Db, change: impl FnOnce(&mut Db) -> Result<()>) -> Result<i64> {
    let (text, is_pattern) = entry(call);
    change(db)?;
    call.api.held.judge_again(db, &Affected::by_rules_for(&[text], is_pattern))
}
