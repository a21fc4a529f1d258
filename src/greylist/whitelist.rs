//! Clients and recipients that never wait, from files in postgrey's format.

use std::collections::HashSet;
use std::net::IpAddr;
use std::path::PathBuf;

use crate::base::cidr::Cidr;
use crate::base::error::{Context, Kind, Result};
use crate::base::pattern::{Pattern, PatternSet};
use crate::base::text::{self, Lines};
use crate::config::greylist::Greylist;
use crate::mail::spelling;

const LONGEST_PATTERN: usize = 8 << 10;

#[derive(Default)]
pub struct Whitelist {
    /// Domains, `name@` and `name@domain`, in lower case.
    names: HashSet<String>,
    networks: HashSet<Cidr>,
    /// The prefix lengths that occur in `networks`.
    prefixes: Vec<u8>,
    patterns: PatternSet<()>,
    /// One for each line that was skipped.
    pub complaints: Vec<String>,
}

impl Whitelist {
    pub fn of_clients(settings: &Greylist) -> Result<Whitelist> {
        Whitelist::load(&settings.whitelist_clients, "greylist.whitelist_clients", Whitelist::add_client)
    }

    pub fn of_recipients(settings: &Greylist) -> Result<Whitelist> {
        match &settings.whitelist_recipients {
            Some(files) => Whitelist::load(files, "greylist.whitelist_recipients", Whitelist::add_name),
            None => Ok(Whitelist { names: ["postmaster@", "abuse@"].map(String::from).into(), ..Whitelist::default() }),
        }
    }

    fn load(files: &[PathBuf], key: &str, add: fn(&mut Whitelist, &str) -> Result<(), String>) -> Result<Whitelist> {
        let (mut list, mut patterns) = (Whitelist::default(), Vec::new());
        let may_be_absent = |path: &PathBuf| path.extension().is_some_and(|end| end == "local") && !path.exists();
        for path in files.iter().filter(|path| !may_be_absent(path)) {
            let subject = format!("{key} {}", path.display());
            for (line, number) in Lines::open(path).context(Kind::Config, &subject)?.zip(1..) {
                let line = line.context(Kind::Config, &subject)?;
                let entry = line.split('#').next().unwrap_or_default().trim();
                let added = match entry.strip_prefix('/').and_then(|open| open.strip_suffix('/')) {
                    _ if entry.is_empty() => Ok(()),
                    _ if entry.contains(char::is_whitespace) => Err("a line holds one entry, with no space".into()),
                    Some(pattern) if !pattern.is_empty() => anywhere(pattern).map(|whole| patterns.push((whole, ()))),
                    _ => add(&mut list, entry),
                };
                if let Err(cause) = added {
                    let entry = text::one_line(entry, 80);
                    list.complaints.push(format!("{}:{number}: '{entry}' is skipped: {cause}", path.display()));
                }
            }
        }
        list.patterns = PatternSet::new(patterns, usize::MAX, key);
        Ok(list)
    }

    fn add_name(&mut self, entry: &str) -> Result<(), String> {
        if entry.starts_with('/') {
            return Err("a pattern ends with a slash".into());
        }
        self.names.insert(entry.trim_start_matches('@').trim_matches('.').to_lowercase());
        Ok(())
    }

    fn add_client(&mut self, entry: &str) -> Result<(), String> {
        let is_numeric = entry.bytes().all(|byte| byte.is_ascii_digit() || b"./".contains(&byte));
        let network = match entry.split('.').count() {
            _ if !is_numeric && !entry.contains(':') => return self.add_name(entry),
            2 if is_numeric => format!("{entry}.0.0/16"),
            3 if is_numeric => format!("{entry}.0/24"),
            _ => entry.into(),
        };
        self.networks.insert(network.parse().map_err(|_| "it is not an IP address or network")?);
        let prefix = network.split_once('/').and_then(|(_, prefix)| prefix.parse().ok()).unwrap_or(128);
        if !self.prefixes.contains(&prefix) {
            self.prefixes.push(prefix);
        }
        Ok(())
    }

    /// `name` is in lower case.
    pub fn has_client(&self, name: &str, address: IpAddr) -> bool {
        self.prefixes.iter().any(|&prefix| self.networks.contains(&Cidr::new(address, prefix)))
            || self.has_domain(name)
            || self.patterns.matching(name).next().is_some()
    }

    /// `recipient` is in lower case.
    pub fn has_recipient(&self, recipient: &str) -> bool {
        let (local, domain) = spelling::split(recipient);
        let mut users = local.match_indices('+').map(|(plus, _)| &local[..plus]).chain([local]);
        users.any(|user| ["", domain].iter().any(|domain| self.names.contains(&[user, "@", domain].concat())))
            || self.has_domain(domain)
            || self.patterns.matching(recipient).next().is_some()
    }

    fn has_domain(&self, name: &str) -> bool {
        let mut parents = std::iter::successors(Some(name), |name| Some(name.split_once('.')?.1));
        parents.any(|parent| !parent.is_empty() && self.names.contains(parent))
    }
}

/// Turns a Perl pattern that may match anywhere into one of ours for the whole text.
fn anywhere(perl: &str) -> Result<String, String> {
    const CLASSES: [(&str, &str); 14] = [
        ("[:digit:]", "0-9"),
        ("[:xdigit:]", "0-9a-f"),
        ("[:alpha:]", "a-z"),
        ("[:lower:]", "a-z"),
        ("[:upper:]", "a-z"),
        ("[:alnum:]", "0-9a-z"),
        ("[:word:]", "0-9a-z_"),
        ("[:ascii:]", r"\x00-\x7f"),
        ("[:blank:]", r" \t"),
        ("[:space:]", r"\s"),
        ("[:cntrl:]", r"\x00-\x1f\x7f"),
        ("[:graph:]", r"\x21-\x7e"),
        ("[:print:]", r"\x20-\x7e"),
        ("[:punct:]", r"\x21-\x2f\x3a-\x40\x5b-\x60\x7b-\x7e"),
    ];
    let ours = CLASSES.iter().fold(perl.to_owned(), |pattern, (class, ranges)| pattern.replace(class, ranges));
    if ours
        .split("[:")
        .skip(1)
        .any(|rest| rest.trim_start_matches(|c: char| c.is_alphabetic() || c == '^').starts_with(":]"))
    {
        return Err("it has a [:class:] that is unknown or negated".into());
    }
    Pattern::new(&ours, LONGEST_PATTERN).map(|_| format!(".*(?:{ours}).*"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn every_posix_class_matches_what_perls_does() {
        let classes =
            "digit 1 a, xdigit f g, alpha z 1, alnum 1 _, word _ -, ascii ~ é, graph ! é, print ! é, punct _ a";
        for [class, member, other] in
            classes.split(", ").map(|row| std::array::from_fn(|at| row.split(' ').nth(at).unwrap()))
        {
            let set = PatternSet::new(vec![(anywhere(&format!("^x[[:{class}:]]$")).unwrap(), ())], usize::MAX, "");
            assert_eq!([member, other].map(|c| set.matching(&format!("x{c}")).count()), [1, 0], "{class}");
        }
        assert!(anywhere("[[:^word:]]").is_err() && anywhere("[[:wrod:]]").is_err());
    }

    #[test]
    fn no_entry_lets_a_stranger_in() {
        let (mut rng, mut list) = (Rng::new(54), Whitelist::default());
        for _ in 0..3000 {
            let entry = rng.text(&["10", ".", ".", "2", "/", "24", ":", "::", "é", "@", "mx", "+"], 8);
            let _ = list.add_client(&format!("10.{entry}"));
            let _ = list.add_name(&entry);
        }
        assert!(list.networks.len() > 3 && list.names.len() > 100);
        assert!(!list.has_client("unknown", "2001:db8::1".parse().unwrap()));
        assert!(!list.has_client("", "2001:db8::1".parse().unwrap()) && !list.has_recipient("al@example.org"));
    }
}
