//! The manual must name every key, command, option, log field and reason.

use std::collections::BTreeSet;
use std::path::Path;

use regex::Regex;

use super::{GLOBAL_FLAGS, commands};
use crate::base::named::Named;
use crate::config::section::Notes;
use crate::config::{self, Settings, cfg};
use crate::reason::HoldReason;

/// Opens every section, so that all of their keys are asked for.
const EVERY_SECTION: &str = "web: { listen: 1, base_url: 'http://a' }, api: { listen: 2, token_file: 'f' }
    list_managers: [{ type: 'mailman3', password: 'p' }, { type: 'sympa', db: {} }]
    signing_keys: [{ domain: 'a.b', selector: 's', key_file: 'f' }]
    challenges: [{ type: 'query', name: 'n', action_query: 'q' }], spam_header: {}, review: {}, profiles: [{ recipients: 'a' }]
    auth: {}, ledger: { report: { email: 'a@b' } }";

fn text_below(path: &Path) -> Vec<String> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| text_below(&entry.unwrap().path())).collect(),
        Err(_) => vec![std::fs::read_to_string(path).unwrap()],
    }
}

fn files(name: &str) -> Vec<String> {
    text_below(&Path::new(env!("CARGO_MANIFEST_DIR")).join(name))
}

fn captures(pattern: &str, text: &str) -> Vec<String> {
    Regex::new(pattern).unwrap().captures_iter(text).map(|found| found[1].to_owned()).collect()
}

/// Each name must stand, as whole words, on a line of the page that uses the macro.
#[track_caller]
fn assert_marked(page: &str, mark: &str, names: impl IntoIterator<Item = String>) {
    let text = files(page).concat();
    let lines: Vec<_> = text.lines().filter(|line| line.starts_with('.') && line.contains(mark)).collect();
    let names: BTreeSet<_> = names.into_iter().collect();
    assert!(names.len() > 10, "too few names were found: {names:?}");
    let is_marked = |name: &&String| lines.iter().any(|line| format!("{line} ").contains(&format!(" {name} ")));
    assert_eq!(names.iter().filter(|name| !is_marked(name)).collect::<Vec<_>>(), [""; 0], "missing from {page}");
}

#[test]
fn every_key_is_in_the_manual() {
    let notes = Notes::default();
    Settings::check(&cfg::read(EVERY_SECTION, Path::new("f")).unwrap(), &notes).unwrap();
    let known = notes.known.take();
    let has_keys = |key: &&String| known.iter().any(|other| other.starts_with(&format!("{key}.")));
    // Other databases have the keys of `db`.
    let keys: Vec<_> = known.iter().filter(|key| !has_keys(key) && !key.contains(".db.")).cloned().collect();
    for key in keys.iter().filter(|key| !key.contains('.')) {
        let complaint = config::parse(&format!("{key}: 1")).err().map(|error| error.to_string()).unwrap_or_default();
        assert!(!complaint.contains("{ key: value }"), "add {key} to EVERY_SECTION");
    }
    assert_marked("man/postconfirm.cfg.5", "It Ic", keys);
}

#[test]
fn every_command_and_option_is_in_the_manual() {
    assert_marked("man/postconfirm.8", "It Cm", commands().map(|command| command.name.to_owned()));
    let flags = commands().flat_map(|command| command.flags).chain(GLOBAL_FLAGS);
    assert_marked("man", "Fl", flags.map(|flag| format!("-{}", flag.long)));
}

#[test]
fn every_reason_and_log_field_is_in_the_manual() {
    let sources = files("src");
    let enums = sources.iter().flat_map(|source| captures(r"enum \w*(?:Reason|Verdict) \{([^}]*)\}", source));
    let reasons = enums.flat_map(|variants| captures(r#"= "(\w+)""#, &variants));
    let lines = sources.iter().flat_map(|source| {
        captures(r"(?s)Line::about\((.*?)\n(?:    )?\}", source.split("#[cfg(test)]").next().unwrap_or_default())
    });
    let fields =
        lines.flat_map(|line| captures(r#"\.(?:field|optional|text|address|addresses)\("([a-z_]+)", "#, &line));
    let holds = HoldReason::ALL.iter().map(|reason| reason.logged_as().to_owned());
    assert_marked("man/postconfirm-log.7", "Cm", reasons.chain(holds).chain(fields));
}

#[test]
fn the_shipped_configuration_has_no_unknown_key() {
    assert_eq!(config::parse(&files("etc/postconfirm.cfg")[0]).unwrap().warnings, [""; 0]);
}

#[test]
fn the_pages_pass_lint() {
    let mut lint = std::process::Command::new("sh");
    let output =
        lint.args(["-c", "mandoc -Tlint -Wwarning man/*"]).current_dir(env!("CARGO_MANIFEST_DIR")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
}
