//! All the rules about some senders and lists, read at one moment.

use super::list_rules::{self, ListMail};
use super::routes::Route;
use super::scoped_rules;
use super::senders::{self, State, Table};
use super::{Db, args};
use crate::base::error::Result;
use crate::base::named::Named;

#[derive(Default)]
pub struct Rules {
    /// The settled rows, and those of `never_allow`.
    pub site: Vec<senders::Entry>,
    pub routes: Vec<Route>,
    pub scoped: Vec<scoped_rules::Entry>,
    pub lists: Vec<list_rules::Entry>,
    /// Differs whenever the patterns do. They are not read, since compiling them takes long.
    pub pattern_checksum: String,
}

pub fn about(db: &mut Db, identities: Vec<&str>) -> Result<Rules> {
    let mut rules = Rules::default();
    for row in db.query("SELECT * FROM rules_about($1)", args![identities])? {
        let text = |column| row.get::<_, Option<String>>(column).unwrap_or_default();
        let sender = text("sender");
        let source = text("source");
        let state = State::from_name(&text("action")).unwrap_or_default();
        match row.get("origin") {
            "patterns" => rules.pattern_checksum = sender,
            "sender_routes" => rules.routes.push(Route { sender, domain: text("route"), source }),
            "scoped_rules" if state.is_settled() => rules.scoped.push(scoped_rules::Entry {
                recipient: text("recipient"),
                sender,
                is_pattern: false,
                route: row.get("route"),
                state,
                source,
            }),
            origin @ ("list_rules" | "unproved_list_rules") => {
                let mail = ListMail { id: sender, route: text("route"), is_proved: origin == "list_rules" };
                let entry = |state| list_rules::Entry { mail, recipient: row.get("recipient"), state, source };
                rules.lists.extend(list_rules::state_in(&text("action")).map(entry));
            }
            origin => {
                let entry = |table| senders::Entry { table, sender, state, source, refs: Vec::new() };
                rules.site.extend(Table::from_name(origin).map(entry));
            }
        }
    }
    Ok(rules)
}
