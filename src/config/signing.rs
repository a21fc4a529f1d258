//! The DKIM keys for the mail that we write.

use std::path::PathBuf;

use super::section::Section;
use crate::base::error::Result;
use crate::mail::domain;

pub struct KeyEntry {
    /// Canonical, like the selector.
    pub domain: String,
    pub selector: String,
    pub key_file: PathBuf,
}

pub(super) fn read(root: &Section) -> Result<Vec<KeyEntry>> {
    let mut entries = Vec::<KeyEntry>::new();
    for section in root.sections("signing_keys")?.unwrap_or_default() {
        let missing = |key| section.error(key, "must be set");
        let entry = KeyEntry {
            domain: section.parsed("domain", as_domain)?.ok_or_else(|| missing("domain"))?,
            selector: section.parsed("selector", as_selector)?.ok_or_else(|| missing("selector"))?,
            key_file: section
                .parsed("key_file", refuse_key)
                .and(section.path("key_file"))?
                .ok_or_else(|| missing("key_file"))?,
        };
        if entries.iter().any(|other| other.domain == entry.domain && other.selector == entry.selector) {
            let cause = format_args!("{} has two keys named '{}'; each needs its own", entry.domain, entry.selector);
            return Err(section.error("selector", cause));
        }
        entries.push(entry);
    }
    Ok(entries)
}

/// A key that was taken for a file's name would be logged as one that cannot be opened.
fn refuse_key(name: &str) -> Result<(), &'static str> {
    let is_base64_der = name.len() >= 64 && ["MII", "MC4CAQ"].iter().any(|start| name.starts_with(start));
    if is_base64_der || name.contains("-----BEGIN") {
        Err("expected a file's name, found the key itself")
    } else {
        Ok(())
    }
}

pub fn as_domain(text: &str) -> Result<String, String> {
    let name = domain::plain(text.trim()).filter(|name| domain::is_valid(name));
    name.ok_or_else(|| format!("expected a domain such as example.org, found '{text}'"))
}

pub fn as_selector(text: &str) -> Result<String, String> {
    let name = domain::plain(text.trim()).filter(|name| !name.contains("_domainkey"));
    name.ok_or_else(|| format!("expected a name such as pc, the part before ._domainkey, found '{text}'"))
}

#[cfg(test)]
mod tests {
    use crate::config::parse;

    #[test]
    fn wrong_signing_keys_are_named() {
        let good = "domain: 'a.test', selector: 's', key_file: 'f'";
        for (entry, complaint) in [
            ("domain: 'b.test', key_file: 'f'", "signing_keys.selector: must be set"),
            ("domain: 'org'", "expected a domain"),
            ("domain: 'b.test', selector: 's; l=0'", "expected a name"),
            ("domain: 'b.test', selector: 's._domainkey'", "expected a name"),
            ("domain: 'b.test', selector: 's', key_file: '-----BEGIN x'", "found the key itself"),
            ("domain: 'A.test.', selector: 'S', key_file: 'g'", "two keys named 's'"),
        ] {
            let error = parse(&format!("signing_keys: [{{{good}}}, {{{entry}}}]")).err().unwrap().to_string();
            assert!(error.contains(complaint), "{error}");
        }
    }
}
