//! What `postconfirm check` says of Postfix's settings. Postfix may be on another host, so these are only warnings.

use std::collections::HashSet;
use std::path::Path;

use super::checklist::Checklist;
use super::postconf::{Parameters, alias_table, items, local_domains};
use crate::base::net::Endpoint;
use crate::config::Settings;
use crate::judge::Services;
use crate::mail::Address;
use crate::store::recipients::{self, Action};

const SUBJECT: &str = "postfix";
const MOST_ALIASES_NAMED: usize = 20;

fn command(name: &str, value: &str) -> String {
    format!("run: postconf {} '{name}={value}'", if name.contains('/') { "-P" } else { "-e" })
}

pub fn run(settings: &Settings, services: impl FnOnce() -> Option<Services>, checklist: &mut Checklist) {
    let Some(postfix) = Parameters::read() else { return };
    milters(&postfix, &settings.milter.endpoint, checklist);
    for (name, _) in postfix.everywhere("smtpd_proxy_filter").filter(|(_, filter)| !filter.is_empty()) {
        let problem = format!("with {name}, Postfix shows milters no message, so none can be held there");
        checklist.warn(SUBJECT, &problem, "put postconfirm on the listener after the filter; see postconfirm-setup(7)");
    }
    if let Some(services) = services().filter(protects_anyone) {
        other_addresses(&postfix, settings, checklist);
        aliases(&postfix, &services, checklist);
    }
}

fn protects_anyone(services: &Services) -> bool {
    let rules = services.shared.store.connect().and_then(|mut db| recipients::all(&mut db)).unwrap_or_default();
    services.confirm.recipients.has_query_handler() || rules.iter().any(|rule| rule.action == Action::Challenge)
}

fn milters(postfix: &Parameters, ours: &Endpoint, checklist: &mut Checklist) {
    let queue = Path::new(postfix.get("queue_directory"));
    let is_ours = |item: &&str| {
        let socket = items(item.trim_matches(['{', '}'])).first().and_then(|socket| socket.parse().ok());
        match (socket, ours) {
            (Some(Endpoint::Tcp { port, .. }), Endpoint::Tcp { port: own, .. }) => port == *own,
            // In a chroot, even an absolute path starts at the queue.
            (Some(Endpoint::Unix(path)), Endpoint::Unix(own)) => {
                path == *own || queue.join(path.strip_prefix("/").unwrap_or(&path)) == *own
            }
            _ => false,
        }
    };
    let spelled = match ours {
        Endpoint::Unix(path) => format!("unix:{}", path.strip_prefix(queue).unwrap_or(path).display()),
        tcp => tcp.to_string().replace("0.0.0.0", "127.0.0.1").replace("[::]", "[::1]"),
    };
    for (name, list) in postfix.everywhere("smtpd_milters").chain(postfix.everywhere("non_smtpd_milters")) {
        let all = items(list);
        let (own, others): (Vec<&str>, Vec<&str>) = all.iter().copied().partition(is_ours);
        let mended = |own: &str| command(name, &[&others[..], &[own]].concat().join(","));
        // Other listeners, such as the way back, may well do without us.
        let faces_strangers = !name.contains('/') || name.starts_with("smtp/inet/") || name.starts_with("smtpd/pass/");
        match own.first() {
            None if faces_strangers => checklist.warn(
                SUBJECT,
                &format!("{name} lacks postconfirm, so that mail passes unchecked"),
                &mended(&spelled),
            ),
            Some(own) if !all.last().is_some_and(is_ours) => {
                let problem = format!("{name} has milters after postconfirm, which never see the mail that it holds");
                checklist.warn(SUBJECT, &problem, &mended(own));
            }
            _ => {}
        }
    }
    let passes_unchecked = "mail passes unchecked whenever postconfirm is down";
    let own = items(postfix.get("smtpd_milters")).into_iter().find(is_ours).unwrap_or_default().replace(' ', "");
    if own.contains("default_action=accept") {
        checklist.warn(SUBJECT, passes_unchecked, "take default_action=accept out of its entry in smtpd_milters");
    }
    for (name, action) in postfix.everywhere("milter_default_action") {
        if action.eq_ignore_ascii_case("accept") && !own.contains("default_action=") {
            checklist.warn(SUBJECT, &format!("with {name} = accept, {passes_unchecked}"), &command(name, "tempfail"));
        }
    }
}

fn other_addresses(postfix: &Parameters, settings: &Settings, checklist: &mut Checklist) {
    let (theirs, known) = (postfix.get("recipient_delimiter"), &settings.challenge.recipient_delimiter);
    if let Some(unknown) = theirs.chars().find(|&delimiter| !known.contains(delimiter)) {
        let problem = format!("Postfix has a recipient_delimiter, so wg{unknown}x@ gets round a rule for wg@");
        checklist.warn(SUBJECT, &problem, &format!("set recipient_delimiter: '{theirs}'"));
    }
    let (theirs, known) = (local_domains(postfix), &settings.challenge.local_domains);
    if let Some(unknown) = theirs.iter().find(|name| !known.contains(name)) {
        let problem =
            format!("mydestination has {unknown}, by which a protected local address can be reached unchecked");
        checklist.warn(SUBJECT, &problem, &format!("set local_domains: ['{}']", theirs.join("', '")));
    }
}

fn aliases(postfix: &Parameters, services: &Services, checklist: &mut Checklist) {
    let (table, recipients) = (alias_table(postfix), &services.confirm.recipients);
    let protected_behind = |alias: &String| {
        let (mut reached, mut seen) = (vec![alias], HashSet::new());
        while let Some(next) = reached.pop() {
            if recipients.is_protected(&Address::new(next)).unwrap_or(false) {
                return Some(next.clone());
            }
            reached.extend(table.get(next).into_iter().flatten().filter(|target| seen.insert(*target)));
        }
        None
    };
    let without_rule = table.keys().filter(|alias| matches!(recipients.rule(&Address::new(alias)), Ok(None)));
    let leaks = without_rule.filter_map(|alias| Some((alias, protected_behind(alias)?)));
    for (alias, target) in leaks.take(MOST_ALIASES_NAMED) {
        let rule = match alias.strip_prefix('@') {
            Some(domain) => format!("--pattern '.*@{}'", domain.replace('.', r"\.")),
            None => alias.clone(),
        };
        let advice = format!("run: postconfirm recipient challenge {rule}; or 'recipient ignore' to leave it open");
        checklist.warn(SUBJECT, &format!("the alias {alias} leads to {target}, and is not protected"), &advice);
    }
}
