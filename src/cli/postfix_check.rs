//! What `postconfirm check` says of Postfix's settings. Postfix may be on another host, so these are only warnings.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;
use std::process::Command;

use super::checklist::Checklist;
use crate::base::net::Endpoint;
use crate::base::text;
use crate::config::Settings;
use crate::judge::Services;
use crate::mail::{Address, domain};
use crate::store::recipients::{self, Action};

const SUBJECT: &str = "postfix";
const MOST_ALIASES_NAMED: usize = 20;
const PARAMETERS: &str = "smtpd_milters non_smtpd_milters milter_default_action smtpd_proxy_filter queue_directory \
                          recipient_delimiter mydestination myorigin alias_maps virtual_alias_maps";

/// By name. Those of master.cf are named as in `smtp/inet/smtpd_milters`.
struct Parameters(BTreeMap<String, String>);

impl Parameters {
    /// None where there is no Postfix.
    fn read() -> Option<Parameters> {
        let postconf = |arguments: Vec<&str>| {
            let run = |program| Command::new(program).args(&arguments).output().ok();
            let output =
                run("postconf").or_else(|| run("/usr/sbin/postconf")).filter(|output| output.status.success())?;
            Some(text::decode(&output.stdout).into_owned())
        };
        let main = postconf(["-x"].into_iter().chain(PARAMETERS.split_whitespace()).collect())?;
        let lines = main + &postconf(vec!["-xP"]).unwrap_or_default();
        let pairs = lines.lines().filter_map(|line| line.split_once('='));
        Some(Parameters(pairs.map(|(name, value)| (name.trim().into(), value.trim().into())).collect()))
    }

    fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    /// Main.cf's value, and each that overrides it.
    fn everywhere<'a>(&'a self, name: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        let all = self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        all.filter(move |(full, _)| full.rsplit('/').next() == Some(name))
    }
}

/// The items of a list, where braces make one item of several words.
fn items(list: &str) -> Vec<&str> {
    let mut depth = 0usize;
    let separates = |c: char| {
        depth = (depth + usize::from(c == '{')).saturating_sub(usize::from(c == '}'));
        depth == 0 && (c == ',' || c.is_whitespace())
    };
    list.split(separates).filter(|item| !item.is_empty()).collect()
}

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

/// The names in `mydestination`, and in the files that it names. Tables cannot be listed.
fn local_domains(postfix: &Parameters) -> Vec<String> {
    let with_files = |item: &str| match item.starts_with('/') {
        true => logical_lines(Path::new(item)).iter().flat_map(|line| items(line)).filter_map(domain::plain).collect(),
        false => Vec::from_iter(domain::plain(item)),
    };
    let mut seen = HashSet::new();
    items(postfix.get("mydestination"))
        .into_iter()
        .flat_map(with_files)
        .filter(|name| seen.insert(name.clone()))
        .collect()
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

/// Without comments, and with each indented line joined to the one before.
fn logical_lines(path: &Path) -> Vec<String> {
    let (text, mut lines) = (text::read_file(path).unwrap_or_default(), Vec::<String>::new());
    for line in text.lines().filter(|line| !line.trim().is_empty() && !line.trim_start().starts_with('#')) {
        match lines.last_mut().filter(|_| line.starts_with(char::is_whitespace)) {
            Some(last) => *last += line,
            None => lines.push(line.into()),
        }
    }
    lines
}

/// Each alias and its targets, as whole addresses, from the tables that are made from text files.
fn alias_table(postfix: &Parameters) -> BTreeMap<String, Vec<String>> {
    let (origin, local) = (postfix.get("myorigin"), local_domains(postfix));
    let origin = if origin.starts_with('/') { logical_lines(Path::new(origin)).concat() } else { origin.into() };
    let home = domain::plain(origin.trim())
        .filter(|origin| local.contains(origin))
        .or(local.first().cloned())
        .unwrap_or(origin);
    let whole = |name: &str| {
        let name = name.trim().trim_matches('"').to_lowercase();
        if name.contains('@') { name } else { format!("{name}@{home}") }
    };
    let mut table = BTreeMap::new();
    for (parameter, separators) in [("virtual_alias_maps", &[' ', '\t'][..]), ("alias_maps", &[':'])] {
        let maps = items(postfix.get(parameter))
            .into_iter()
            .filter_map(|map| map.trim_start_matches("proxy:").split_once(':'));
        let files = maps.filter(|(kind, _)| ["hash", "btree", "lmdb", "cdb", "dbm", "texthash"].contains(kind));
        for line in files.flat_map(|(_, path)| logical_lines(Path::new(path))) {
            let Some((name, targets)) = line.split_once(separators) else { continue };
            // Quotes hold a command or a file, whose words are no addresses.
            let outside_quotes = targets.split('"').step_by(2).flat_map(items);
            let addresses = outside_quotes.filter(|target| !target.starts_with(['|', '/', ':']));
            table.entry(whole(name)).or_insert_with(|| addresses.map(whole).collect());
        }
    }
    table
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
