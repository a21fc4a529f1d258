//! `postconfirm sender ...` and `postconfirm find`

use super::call::{Call, Command, DRY_RUN, FOR, Flag, JSON, LIMIT, VERBOSE};
use super::output::{self, Format};
use crate::base::error::{Kind, Result};
use crate::base::named::Named;
use crate::config::lists::ListFile;
use crate::config::section::as_choice;
use crate::confirm::operations::{self, Subject};
use crate::confirm::{Scoping, find, recipient_key};
use crate::mail::{Address, domain};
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
        flags: &[PATTERN, VIA, FOR, DRY_RUN, VERBOSE],
        run: |call| if call.has("via") && !call.has("for") { allow_route(call) } else { settle(call, State::Accept) },
    },
    Command {
        name: "sender reject",
        operands: "ADDRESS...",
        summary: "refuse their mail to protected addresses",
        flags: &[PATTERN, FOR, DRY_RUN, VERBOSE],
        run: |call| settle(call, State::Reject),
    },
    Command {
        name: "sender discard",
        operands: "ADDRESS...",
        summary: "silently drop their mail to protected addresses",
        flags: &[PATTERN, FOR, DRY_RUN, VERBOSE],
        run: |call| settle(call, State::Discard),
    },
    Command {
        name: "sender forget",
        operands: "ADDRESS...",
        summary: "make senders unknown again",
        flags: &[PATTERN, VIA, FOR, DRY_RUN, VERBOSE],
        run: |call| match (call.one_recipient()?, call.has("via")) {
            (Some(_), true) => Err(call.usage("--for removes the sender's routes there too; leave out --via")),
            (Some(recipient), false) => {
                forget(call, &[], |db, text, is_pattern| Scoping::forget(db, text, is_pattern, &recipient))
            }
            (None, true) => forget_route(call),
            (None, false) => forget(call, &call.settings()?.lists.senders, operations::forget_sender),
        },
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

/// `remove` returns the source of each row that it removed; `files` are the lists that could bring one back.
pub fn forget(
    call: &Call,
    files: &[ListFile],
    remove: impl Fn(&mut Db, &str, bool) -> Result<Vec<String>>,
) -> Result<()> {
    let sources: Vec<_> =
        call.change(|db| call.operands().iter().map(|text| remove(db, text, call.has("pattern"))).collect())?;
    for (entry, sources) in call.operands().iter().zip(&sources) {
        for file in files.iter().filter(|file| sources.contains(&file.source())) {
            log::warn!("update-static-lists will bring {entry} back while it is in {}", file.path.display());
        }
    }
    call.report(format_args!("{} entries removed", sources.iter().flatten().count()))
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
    let (page, mut db) = (call.page()?, call.db()?);
    if let Some(recipient) = call.value("for") {
        let recipient = (recipient != "all").then(|| call.one_recipient()).transpose()?.flatten();
        let recipient = recipient.map(|recipient| recipient_key(recipient.as_str()));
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
    output::entries("confirmed", &["created", "way", "recipient", "route"], &sender["confirmations"])
}

fn confirmations(call: &Call) -> Result<()> {
    let (identity, page, mut db) = (subjects(call)?.first().map(Subject::sender_key), call.page()?, call.db()?);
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
    let (services, text) = (call.services()?, &call.operands()[0]);
    let sender = Address::written(text).map_err(|cause| Kind::Data.error(cause))?;
    let reference = call.change(|db| services.confirm.resend(db, &sender))?;
    call.report(format_args!("queued a challenge with the reference {reference}"))
}

fn settle(call: &Call, state: State) -> Result<()> {
    let (subjects, limits) = (subjects(call)?, &call.settings()?.limits);
    let route = call.has("via").then(|| routes(call)).transpose()?.map(|(_, domain)| domain);
    let released: i64 = call.change(|db| {
        let Some(recipient) = call.one_recipient()? else {
            return subjects.iter().map(|subject| operations::set_sender(db, subject, state, limits)).sum();
        };
        let scoping = Scoping::load(db, call.settings()?)?;
        if !scoping.recipients.is_protected(&recipient)? {
            log::warn!("this has no effect until {} is protected", recipient.as_str());
        }
        subjects
            .iter()
            .map(|it| scoping.set_rule(db, (it, route.as_deref()), &recipient, state, senders::OPERATOR))
            .sum()
    })?;
    call.report(format_args!("{} set to {state}, {released} messages released", subjects.len()))
}

/// The addresses, and the domain of `--via`.
fn routes(call: &Call) -> Result<(Vec<Address>, String)> {
    let domain = call.parsed("via", |text| domain::plain(text.trim()).ok_or(format!("'{text}' is not a domain")))?;
    let address = |subject| match subject {
        Subject::Address(address) => Ok(address),
        Subject::Pattern(_) => Err(call.usage("a route belongs to an address, not to a pattern")),
    };
    Ok((subjects(call)?.into_iter().map(address).collect::<Result<_>>()?, domain.unwrap_or_default()))
}

fn allow_route(call: &Call) -> Result<()> {
    let ((senders, domain), limits) = (routes(call)?, &call.settings()?.limits);
    let released: i64 =
        call.change(|db| senders.iter().map(|sender| operations::allow_route(db, sender, &domain, limits)).sum())?;
    call.report(format_args!("{} allowed via {domain}, {released} messages released", senders.len()))
}

fn forget_route(call: &Call) -> Result<()> {
    let (senders, domain) = routes(call)?;
    call.change(|db| senders.iter().try_for_each(|sender| operations::forget_route(db, sender, &domain)))?;
    call.report(format_args!("{} routes removed", senders.len()))
}

fn never_allow(call: &Call) -> Result<()> {
    let (subjects, limits, reason) = (subjects(call)?, &call.settings()?.limits, call.value("reason"));
    call.change(|db| {
        subjects.iter().try_for_each(|subject| operations::never_allow(db, subject, reason.as_deref(), limits))
    })?;
    call.report(format_args!("{} never to be allowed", subjects.len()))
}
