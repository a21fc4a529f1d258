//! `postconfirm sender ...` and `postconfirm find`

use super::call::{Call, Command, DRY_RUN, FOR, Flag, JSON, LIMIT, VERBOSE};
use super::list_rules::{self, LIST};
use super::output::{self, Format};
use crate::base::error::{Kind, Result};
use crate::base::named::Named;
use crate::config::lists::ListFile;
use crate::config::section::as_choice;
use crate::confirm::held::Affected;
use crate::confirm::operations::{self, Subject};
use crate::confirm::{find, recipient_key};
use crate::mail::Address;
use crate::store::senders::{self, Filter, State, Table};
use crate::store::{Db, Record, challenges, scoped_rules};

pub const PATTERN: Flag = Flag::switch("pattern", "the arguments are patterns, not addresses");
pub const CHANGING: &[Flag] = &[PATTERN, DRY_RUN, VERBOSE];

const VIA: Flag = Flag::with_value("via", "DOMAIN", "only the route: their mail by way of this domain");

pub const COMMANDS: &[Command] = &[
    Command {
        name: "sender list",
        operands: "[TEXT]",
        summary: "list senders, or those that contain TEXT",
        flags: &[
            Flag::with_value("state", "STATE", "accept, reject, discard, pending, expired or never_allow"),
            Flag::with_value("source", "SOURCE", "only those from this source"),
            Flag::with_value("for", "RECIPIENT", "list this recipient's own rules instead; 'all' for everyone's"),
            Flag::switch("list", "list the rules for mailing lists instead"),
            LIMIT,
            JSON,
        ],
        run: list,
    },
    Command {
        name: "sender show",
        operands: "ADDRESS",
        summary: "show a sender's state, and why",
        flags: &[PATTERN, JSON],
        run: show,
    },
    Command {
        name: "sender confirmations",
        operands: "[ADDRESS]",
        summary: "list who confirmed, when, how, and to which wording",
        flags: &[LIMIT, JSON],
        run: confirmations,
    },
    Command {
        name: "find",
        operands: "TEXT...",
        summary: "find a sender and their mail by a reference, queue id or Message-ID",
        flags: &[JSON],
        run: find,
    },
    Command {
        name: "sender resend",
        operands: "ADDRESS",
        summary: "send a new challenge to a sender whose mail is waiting",
        flags: &[DRY_RUN, VERBOSE],
        run: resend,
    },
    Command {
        name: "sender allow",
        operands: "ADDRESS...",
        summary: "accept senders, and release their mail",
        flags: &[PATTERN, LIST, VIA, FOR, DRY_RUN, VERBOSE],
        run: |call| match () {
            _ if call.has("list") => list_rules::set(call, State::Accept),
            _ if call.has("via") && !call.has("for") => allow_route(call),
            _ => set_state(call, State::Accept),
        },
    },
    Command {
        name: "sender reject",
        operands: "ADDRESS...",
        summary: "refuse their mail to protected addresses",
        flags: &[PATTERN, FOR, DRY_RUN, VERBOSE],
        run: |call| set_state(call, State::Reject),
    },
    Command {
        name: "sender discard",
        operands: "ADDRESS...",
        summary: "silently drop their mail to protected addresses",
        flags: &[PATTERN, LIST, VIA, FOR, DRY_RUN, VERBOSE],
        run: |call| match () {
            _ if call.has("list") => list_rules::set(call, State::Discard),
            _ if call.has("via") => Err(call.usage("a sender is discarded by every route; --via is for --list")),
            _ => set_state(call, State::Discard),
        },
    },
    Command {
        name: "sender forget",
        operands: "ADDRESS...",
        summary: "make senders unknown again",
        flags: &[PATTERN, LIST, VIA, FOR, DRY_RUN, VERBOSE],
        run: |call| if call.has("list") { list_rules::forget(call) } else { forget_senders(call) },
    },
    Command {
        name: "sender never-allow",
        operands: "ADDRESS...",
        summary: "never challenge them, and never let them confirm",
        flags: &[Flag::with_value("reason", "TEXT", "a note to keep with the entry"), PATTERN, DRY_RUN, VERBOSE],
        run: never_allow,
    },
];

/// All are checked before any is acted on.
pub fn subjects(call: &Call) -> Result<Vec<Subject>> {
    let limits = &call.settings()?.limits;
    call.operands().iter().map(|text| Subject::new(text, call.has("pattern"), limits)).collect()
}

/// Changes the rules about the senders in the operands, and judges their held mail again. Also returns how many
/// messages that released.
fn change_rules<T>(call: &Call, change: impl FnOnce(&mut Db) -> Result<T>) -> Result<(T, i64)> {
    call.change(|db| {
        let result = change(db)?;
        let affected = Affected::by_rules_for(call.operands(), call.has("pattern"));
        Ok((result, call.held_mail(db)?.judge_again(db, &affected)?))
    })
}

/// `sources` has those of the rows that went, for each operand. `files` are the lists that could bring one back.
pub fn report_forgotten(call: &Call, files: &[ListFile], sources: &[Vec<String>], released: i64) -> Result<()> {
    for (entry, sources) in call.operands().iter().zip(sources) {
        for file in files.iter().filter(|file| sources.contains(&file.source())) {
            log::warn!("update-static-lists will bring {entry} back while it is in {}", file.path.display());
        }
    }
    let released = if released > 0 { format!(", {released} messages released") } else { String::new() };
    call.report(format_args!("{} entries removed{released}", sources.iter().flatten().count()))
}

fn forget_senders(call: &Call) -> Result<()> {
    let recipient = call.one_recipient()?;
    if call.has("via") && recipient.is_some() {
        return Err(call.usage("--for removes the sender's routes there too; leave out --via"));
    }
    if call.has("via") {
        return forget_route(call);
    }
    let forget = |db: &mut Db, text: &str| match &recipient {
        Some(recipient) => operations::forget_scoped_rule(db, text, call.has("pattern"), recipient),
        None => operations::forget_sender(db, text, call.has("pattern")),
    };
    let (sources, released): (Vec<_>, _) =
        change_rules(call, |db| call.operands().iter().map(|text| forget(db, text)).collect())?;
    let files = if recipient.is_some() { &[][..] } else { &call.settings()?.lists.senders };
    report_forgotten(call, files, &sources, released)
}

fn list(call: &Call) -> Result<()> {
    let state = |name: &str| match Table::from_name(&name.replace('-', "_")) {
        Some(Table::NeverAllow) => Ok(Table::NeverAllow.to_string()),
        _ if name.trim().eq_ignore_ascii_case("pending") => Ok(State::Confirm.to_string()),
        _ => as_choice::<State>(name).map(|state| state.to_string()),
    };
    let filter = Filter {
        state: call.parsed("state", state)?,
        source: call.value("source"),
        containing: call.operands().first().cloned(),
    };
    let recipient = if call.value("for").is_some_and(|it| it == "all") { None } else { call.one_recipient()? };
    let recipient = recipient.map(|recipient| recipient_key(recipient.as_str()));
    if call.has("list") {
        return list_rules::list(call, recipient.as_deref(), &filter);
    }
    let page = call.page()?;
    let mut db = call.db()?;
    if call.has("for") {
        return output::listing(call.format(), &["sender", "state", "type", "recipient", "route", "source"], |visit| {
            scoped_rules::list(&mut db, recipient.as_deref(), &filter, page, visit)
        });
    }
    output::listing(call.format(), &["sender", "state", "type", "source", "updated"], |visit| {
        senders::list(&mut db, &filter, page, visit)
    })
}

fn show(call: &Call) -> Result<()> {
    let limits = &call.settings()?.limits;
    let subject = Subject::to_show(&call.operands()[0], call.has("pattern"), limits)?;
    let sender = operations::describe_sender(&mut call.db()?, &subject, limits)?;
    if call.has("json") { output::json(&sender) } else { print(&sender) }
}

fn print(sender: &Record) -> Result<()> {
    output::record(Format::Text, &["sender", "state", "rule", "never_allow", "routes", "held"], sender)?;
    output::entries("scoped rule", &["recipient", "state", "route", "source"], &sender["scoped_rules"])?;
    let challenge = ["created", "reference", "recipient", "route", "fate", "settled", "detail"];
    output::entries("challenge", &challenge, &sender["challenges"])?;
    output::entries("confirmed", &["created", "way", "recipient", "route"], &sender["confirmations"])?;
    let change = ["changed", "id", "recipient", "state", "why", "by", "queue_id", "subject"];
    output::entries("history", &change, &sender["history"])
}

fn confirmations(call: &Call) -> Result<()> {
    let identity = subjects(call)?.first().map(Subject::sender_key);
    let page = call.page()?;
    let mut db = call.db()?;
    output::listing(call.format(), &["created", "sender", "way", "recipient", "route", "template"], |visit| {
        challenges::list_confirmations(&mut db, identity.as_deref(), page, visit)
    })
}

fn find(call: &Call) -> Result<()> {
    let text = call.operands().join(" ");
    let found = find::senders_for(&mut call.db()?, &text, &call.settings()?.limits)?;
    if found.is_empty() {
        return Err(Kind::NotFound.error(format_args!("no challenge, held message or sender matches '{text}'")));
    }
    if call.has("json") {
        return output::json(&found.into());
    }
    found.iter().try_for_each(|sender| {
        print(sender)?;
        output::entries("mail", &["id", "created", "state", "reason", "recipients", "subject"], &sender["mail"])
    })
}

fn resend(call: &Call) -> Result<()> {
    let services = call.services()?;
    let sender = Address::written(&call.operands()[0]).map_err(|cause| Kind::Data.error(cause))?;
    let reference = call.change(|db| services.confirm.resend(db, &sender))?;
    call.report(format_args!("queued a challenge with the reference {reference}"))
}

fn set_state(call: &Call, state: State) -> Result<()> {
    let subjects = subjects(call)?;
    let limits = &call.settings()?.limits;
    let route = call.has("via").then(|| routes(call)).transpose()?.map(|(_, domain)| domain);
    let ((), released) = change_rules(call, |db| {
        let Some(recipient) = call.one_recipient()? else {
            return subjects.iter().try_for_each(|subject| operations::set_sender(db, subject, state, limits));
        };
        if !call.held_mail(db)?.recipients.is_protected(&recipient)? {
            log::warn!("this has no effect until {} is protected", recipient.as_str());
        }
        subjects.iter().try_for_each(|subject| {
            operations::set_scoped_rule(db, (subject, route.as_deref()), &recipient, state, senders::OPERATOR)
        })
    })?;
    call.report(format_args!("{} set to {state}, {released} messages released", subjects.len()))
}

/// The addresses, and the domain of `--via`.
fn routes(call: &Call) -> Result<(Vec<Address>, String)> {
    let domain = list_rules::route(call)?;
    let address = |subject| match subject {
        Subject::Address(address) => Ok(address),
        Subject::Pattern(_) => Err(call.usage("a route belongs to an address, not to a pattern")),
    };
    Ok((subjects(call)?.into_iter().map(address).collect::<Result<_>>()?, domain.unwrap_or_default()))
}

fn allow_route(call: &Call) -> Result<()> {
    let (senders, domain) = routes(call)?;
    let limits = &call.settings()?.limits;
    let ((), released) = change_rules(call, |db| {
        senders.iter().try_for_each(|sender| operations::allow_route(db, sender, &domain, limits))
    })?;
    call.report(format_args!("{} allowed via {domain}, {released} messages released", senders.len()))
}

fn forget_route(call: &Call) -> Result<()> {
    let (senders, domain) = routes(call)?;
    change_rules(call, |db| senders.iter().try_for_each(|sender| operations::forget_route(db, sender, &domain)))?;
    call.report(format_args!("{} routes removed", senders.len()))
}

fn never_allow(call: &Call) -> Result<()> {
    let subjects = subjects(call)?;
    let limits = &call.settings()?.limits;
    let reason = call.value("reason");
    change_rules(call, |db| {
        subjects.iter().try_for_each(|subject| operations::never_allow(db, subject, reason.as_deref(), limits))
    })?;
    call.report(format_args!("{} never to be allowed", subjects.len()))
}
