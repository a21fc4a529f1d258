//! `migrate` and `hand-back`: taking a database over, and giving it up.

use super::call::{Call, Command, DRY_RUN, Flag, VERBOSE};
use crate::base::error::{Kind, Result};
use crate::base::text;
use crate::store::{hand_back, schema};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "migrate",
        operands: "",
        summary: "create or upgrade the database's tables",
        flags: &[Flag::switch("unless-python", "refuse if the database is the Python postconfirm's"), DRY_RUN, VERBOSE],
        run: migrate,
    },
    Command {
        name: "hand-back",
        operands: "",
        summary: "make the database safe for the Python postconfirm again",
        flags: &[DRY_RUN, VERBOSE],
        run: give_up,
    },
];

fn migrate(call: &Call) -> Result<()> {
    let mut db = call.any_db()?;
    if call.has("unless-python") && schema::is_pythons(&mut db)? {
        let advice = "back it up, and follow postconfirm-migration(7)";
        return Err(Kind::Config
            .error(format_args!("the database is the Python postconfirm's, and is left as it is; {advice}")));
    }
    let encoding = schema::require_utf8(&mut db);
    match schema::migrate(&mut db, call.is_dry_run()).map_err(|error| encoding.clone().err().unwrap_or(error))? {
        schema::CURRENT => call.report(format_args!("schema {} is current", schema::CURRENT)),
        found => call.report(format_args!("migrated from schema {found} to {}", schema::CURRENT)),
    }?;
    super::ledger::migrate(call).and(encoding)
}

fn give_up(call: &Call) -> Result<()> {
    let mut unchallenged = 0;
    let converted = call.change(|db| {
        if !call.is_dry_run() && hand_back::has_other_users(db)? {
            return Err(Kind::Config.error("postconfirm is still using this database; stop it on every host first"));
        }
        hand_back::convert(db, |mail| match mail.obstacle {
            Some(obstacle) => {
                log::warn!("message {} from <{}> is set aside: {obstacle}", mail.id, text::printable(&mail.sender))
            }
            None => unchallenged += 1,
        })
    })?;
    if unchallenged > 0 {
        log::warn!("{unchallenged} messages that drew no challenge are set aside");
    }
    call.report(format_args!("{converted} messages converted"))
}
