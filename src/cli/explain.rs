//! `postconfirm explain`: the verdict that the daemon would give, and the rules behind it.

use std::net::IpAddr;

use serde_json::json;

use super::call::{Call, Command, Flag, JSON};
use super::{message_file, output};
use crate::base::error::Result;
use crate::base::json::Object;
use crate::base::named::Named;
use crate::confirm::held::{HeldMail, Trust};
use crate::confirm::operations::{self, Subject};
use crate::judge::message::{self, Arrival, Author, Decision, Judgement, Purpose, Role, RuleScope};
use crate::judge::{Services, held};
use crate::mail::{Address, Client, Envelope, spelling, split_message};
use crate::milter::Message;
use crate::store::Record;
use crate::store::copies::Id;
use crate::store::{list_rules, stash};

pub const COMMAND: Command = Command {
    name: "explain",
    operands: "[SENDER [RECIPIENT...]]",
    summary: "show the verdict that a message would get, and why",
    flags: &[
        Flag::with_value("message", "FILE", "judge the message in this file"),
        Flag::with_value("held", "ID", "judge this held message again, under today's rules"),
        Flag::with_value("client", "ADDRESS", "check SPF, DKIM and DMARC for mail from this IP address"),
        Flag::with_value("client-name", "NAME", "the client's name in DNS, for the greylist's whitelist"),
        Flag::with_value("helo", "NAME", "the name that the client gave"),
        Flag::with_value("login", "USER", "the name that the client logged in with"),
        JSON,
    ],
    run,
};

/// The envelope that the operands and options describe.
fn given_envelope(call: &Call) -> Result<Envelope> {
    if call.operands().len() < 2 {
        return Err(call.usage(format_args!("{} is missing", ["SENDER", "RECIPIENT"][call.operands().len()])));
    }
    let as_in_smtp = |text: &String| match Address::written(text) {
        Ok(address) if !text.starts_with('<') => Address::new(format!("<{}>", address.as_str())),
        _ => Address::new(format!("<{}>", spelling::without_brackets(text))),
    };
    let mut addresses = call.operands().iter().map(as_in_smtp);
    let address = call.parsed("client", |text| {
        let address = text.trim().trim_matches(['[', ']']).parse::<IpAddr>();
        address.map(|address| address.to_canonical()).map_err(|_| format!("'{text}' is not an IP address"))
    })?;
    Ok(Envelope {
        client: Client { name: call.value("client-name"), address, helo: call.value("helo").unwrap_or_default() },
        login: call.value("login"),
        sender: addresses.next().unwrap_or_default(),
        recipients: addresses.collect(),
        ..Envelope::default()
    })
}

/// A held message and its envelope, as they first arrived.
fn held_message(call: &Call, id: Id) -> Result<(Envelope, Vec<u8>)> {
    if !call.operands().is_empty()
        || ["message", "client", "client-name", "helo", "login"].iter().any(|flag| call.has(flag))
    {
        return Err(call.usage("--held takes the envelope and the message from the stash"));
    }
    let mut db = call.db()?;
    let mut message = Vec::new();
    let held = HeldMail::describe(&mut db, id)?;
    stash::read(&mut db, id, &mut message)?;
    let fact = |name: &str| held["facts"][name].as_str().map(String::from);
    let address = |text: &Record| Address::new(format!("<{}>", text.as_str().unwrap_or_default()));
    let client = Client {
        name: fact("client_name"),
        address: fact("client").and_then(|it| it.parse().ok()),
        helo: fact("helo").unwrap_or_default(),
    };
    let envelope = Envelope {
        client,
        login: fact("login"),
        sender: address(&held["sender"]).resolved_as(fact("sender").as_deref(), ""),
        recipients: held["recipients"].as_array().into_iter().flatten().map(address).collect(),
        ..Envelope::default()
    };
    Ok((envelope, message))
}

fn run(call: &Call) -> Result<()> {
    let (envelope, message) = match call.parsed("held", str::parse)? {
        Some(id) => held_message(call, id)?,
        None => (given_envelope(call)?, message_file::read(call)?.unwrap_or_default()),
    };
    let address = envelope.client.address;
    let (headers, mut body) = split_message(&message);
    let mut arrival = Arrival::new(Message { envelope, headers, excess: None, can_remove_recipients: true }, &mut body);

    let services = call.services()?;
    let judgement = message::judge(&services, &mut arrival, Purpose::Explain);
    judgement.trouble().cloned().map_or(Ok(()), Err)?;
    let facts = &judgement.facts;
    let ruling = &judgement.outcome.ruling;
    let envelope = &arrival.envelope;
    let not_checked = match address {
        _ if services.settings.auth.is_none() => "not checked: the configuration has no auth section",
        Some(_) => "not checked: the client is logged in or trusted",
        None => "not checked: give --client",
    };
    let is_of_interest = address.is_some() || services.settings.auth.is_some();
    let describe = |address: &Address| {
        operations::describe_sender(&mut call.db()?, &Subject::Address(address.clone()), &services.settings.limits)
    };
    let sender = describe(&envelope.sender)?;
    let describe_author = |author: &Author| {
        let mut record = describe(&author.person.address)?;
        (record["author"], record["backing"]) = (record["sender"].clone(), author.backing.name().into());
        Ok(record)
    };
    let authors: Vec<_> = facts.authors.iter().map(describe_author).collect::<Result<_>>()?;
    let recipients: Vec<_> =
        envelope.recipients.iter().map(|to| describe_recipient(&services, to)).collect::<Result<_>>()?;
    let policy = super::policy::explain(&services, envelope);
    let explanation = json!({
        "verdict": judgement.decision().verdict().name(),
        "reason": judgement.reason(),
        "reply": judgement.reply(),
        "scope": ruling.is_split().then_some("protected recipients only"),
        "verdicts": ruling.verdicts(),
        "rule": (ruling.leading.scope == RuleScope::Recipient).then_some("one for this recipient alone; see sender show"),
        "deciding_rule": deciding_rule(call, &services, &judgement)?,
        "automatic": facts.automatic,
        "evidence": facts.class().map(Named::name),
        "decided_by": facts.any_protected().then(|| facts.person(ruling.leading.who).address.as_str()),
        "route": facts.route(),
        "list": facts.list.as_ref().map(|list| &list.id),
        "forwarder": facts.evidence().and_then(|evidence| evidence.forwarder.as_ref()),
        "authors": authors,
        "sanction": facts.sanction().map(Named::name),
        "origin": (facts.checks.is_none() && is_of_interest).then_some(not_checked),
        "checks": facts.checks.as_ref().map(|checks| checks.describe(envelope).into_iter().map(Object::into_value).collect::<Record>()),
        "dry_run": services.settings.dry_run.then_some("the daemon would log this verdict and accept the message"),
        "policy": policy,
        "sender": sender,
        "recipients": recipients,
    });
    let fields = [
        "verdict",
        "reason",
        "reply",
        "scope",
        "verdicts",
        "rule",
        "deciding_rule",
        "automatic",
        "dry_run",
        "origin",
        "evidence",
        "sanction",
        "decided_by",
        "route",
        "list",
        "forwarder",
    ];
    output::record(call.format(), &fields, &explanation)?;
    if call.has("json") {
        return Ok(());
    }
    output::checks(&explanation["checks"])?;
    let sides = [("sender", &sender)]
        .into_iter()
        .chain(authors.iter().map(|author| ("author", author)))
        .chain(recipients.iter().map(|recipient| ("recipient", recipient)));
    for (side, party) in sides {
        let rules: String = ["rule", "never_allow", "backing"]
            .iter()
            .filter_map(|key| party[key].as_str())
            .map(|rule| format!(" ({rule})"))
            .collect();
        let text = |key: &str| party[key].as_str().unwrap_or_default();
        output::line(format_args!("{side} <{}>: {}{rules}", text(side), text("state")))?;
    }
    super::policy::print_explanation(&policy)
}

/// The rule about a sender or a list that gives the verdict, and who made it.
fn deciding_rule(call: &Call, services: &Services, judgement: &Judgement) -> Result<Option<String>> {
    let facts = &judgement.facts;
    let list = facts.list.as_ref().map(|list| list_rules::key(&list.id).into());
    let people = facts.people().map(|person| person.address.identity()).chain(list);
    let rules = services.confirm.held.rulebook(&mut call.db()?, people)?;
    let ruling = judgement.outcome.ruling.leading;
    let has_that_ruling = |(place, role): &(usize, &Role)| {
        judgement
            .outcome
            .ruling
            .at(*place, role)
            .map_or(matches!(ruling.decision, Decision::Accept(_)), |own| own == ruling)
    };
    let mut mailboxes = facts.roles.iter().enumerate().filter(has_that_ruling).filter_map(|(_, role)| role.protected());
    let rule = mailboxes.find_map(|mailbox| held::deciding_rule(ruling, facts, mailbox, &rules, Trust::AnyRule));
    Ok(rule.map(|rule| format!("{}, set by {}", rule.why, rule.by)))
}

fn describe_recipient(services: &Services, address: &Address) -> Result<Record> {
    let rule = services.confirm.recipients.rule(address)?;
    let is_protected = rule.as_ref().is_some_and(|rule| rule.protects());
    Ok(json!({
        "recipient": address.as_str(),
        "state": if is_protected { "protected" } else { "unprotected" },
        "rule": rule.map(|rule| rule.entry).map(|entry| format!("{} {}, source {}", entry.action, entry.recipient, entry.source)),
    }))
}
