//! `postconfirm greylist ...`

use super::call::{Call, Command, DRY_RUN, Flag, JSON, LIMIT, VERBOSE};
use super::output;
use crate::base::error::Result;
use crate::greylist::operations;
use crate::store::greylist::{self, Filter};

const CLIENT: Flag = Flag::with_value("client", "ADDRESS", "only this client, network or domain");
const SENDER: Flag = Flag::with_value("sender", "ADDRESS", "only this sender");
const RECIPIENT: Flag = Flag::with_value("recipient", "ADDRESS", "only this recipient");

pub const COMMANDS: &[Command] = &[
    Command {
        name: "greylist show",
        operands: "",
        summary: "list triplets and clients' passes, the latest first",
        flags: &[CLIENT, SENDER, RECIPIENT, LIMIT, JSON],
        run: show,
    },
    Command {
        name: "greylist clear",
        operands: "",
        summary: "forget triplets and clients' passes",
        flags: &[CLIENT, SENDER, RECIPIENT, Flag::switch("all", "forget everything"), DRY_RUN, VERBOSE],
        run: clear,
    },
];

fn filter(call: &Call) -> Result<Filter> {
    let [client, sender, recipient] = ["client", "sender", "recipient"].map(|flag| call.value(flag));
    Ok(operations::filter(
        client.as_deref(),
        sender.as_deref(),
        recipient.as_deref(),
        &call.settings()?.policy.greylist,
    ))
}

fn show(call: &Call) -> Result<()> {
    let (filter, page, settings, mut db) = (filter(call)?, call.page()?, &call.settings()?.policy.greylist, call.db()?);
    let columns = ["state", "client", "sender", "recipient", "first_seen", "last_passed", "passes"];
    output::listing(call.format(), &columns, |visit| greylist::list(&mut db, &filter, settings, page, visit))
}

fn clear(call: &Call) -> Result<()> {
    if call.has("all") == ["client", "sender", "recipient"].iter().any(|flag| call.has(flag)) {
        return Err(call.usage("give either --all, or some of --client, --sender and --recipient"));
    }
    let filter = filter(call)?;
    call.report(format_args!("{} forgotten", call.change(|db| greylist::delete(db, &filter))?))
}
