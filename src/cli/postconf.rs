//! Reading Postfix's settings through postconf(1), and the alias files that they name.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;
use std::process::Command;

use crate::base::text;
use crate::mail::domain;

const PARAMETERS: &str = "smtpd_milters non_smtpd_milters milter_default_action smtpd_proxy_filter queue_directory \
                          recipient_delimiter mydestination myorigin alias_maps virtual_alias_maps";

/// By name. Those of master.cf are named as in `smtp/inet/smtpd_milters`.
pub struct Parameters(BTreeMap<String, String>);

impl Parameters {
    /// None where there is no Postfix.
    pub fn read() -> Option<Parameters> {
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

    pub fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    /// Main.cf's value, and each that overrides it.
    pub fn everywhere<'a>(&'a self, name: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        let all = self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        all.filter(move |(full, _)| full.rsplit('/').next() == Some(name))
    }
}

/// The items of a list, where braces make one item of several words.
pub fn items(list: &str) -> Vec<&str> {
    let mut depth = 0usize;
    let separates = |c: char| {
        depth = (depth + usize::from(c == '{')).saturating_sub(usize::from(c == '}'));
        depth == 0 && (c == ',' || c.is_whitespace())
    };
    list.split(separates).filter(|item| !item.is_empty()).collect()
}

/// The names in `mydestination`, and in the files that it names. Tables cannot be listed.
pub fn local_domains(postfix: &Parameters) -> Vec<String> {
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
pub fn alias_table(postfix: &Parameters) -> BTreeMap<String, Vec<String>> {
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
