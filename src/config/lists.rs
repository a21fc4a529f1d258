//! The files that `update-static-lists` reads.

use std::path::PathBuf;

use super::section::Section;
use crate::base::error::Result;

/// In loading order: key, action, and whether the entries are patterns.
const SENDER_KEYS: [(&str, &str, bool); 7] = [
    ("confirmlist", "accept", false),
    ("allowlists", "accept", false),
    ("rejectlists", "reject", false),
    ("discardlists", "discard", false),
    ("allowregex", "accept", true),
    ("rejectregex", "reject", true),
    ("discardregex", "discard", true),
];
const RECIPIENT_KEYS: [(&str, &str, bool); 4] = [
    ("challengelists", "challenge", false),
    ("nochallengelists", "ignore", false),
    ("challengeregex", "challenge", true),
    ("nochallengeregex", "ignore", true),
];

pub struct ListFile {
    pub key: &'static str,
    pub path: PathBuf,
    pub action: &'static str,
    pub holds_patterns: bool,
}

impl ListFile {
    /// What the `source` column says for its entries.
    pub fn source(&self) -> String {
        self.path.file_name().unwrap_or_default().to_string_lossy().chars().take(64).collect()
    }
}

pub struct Lists {
    pub senders: Vec<ListFile>,
    pub mail_caches: Vec<PathBuf>,
    pub recipients: Vec<ListFile>,
    /// Whether any of the set's keys is given, if only as an empty list.
    pub has_sender_key: bool,
    pub has_recipient_key: bool,
}

impl Lists {
    /// The sources of the rows that count as confirmed, besides those of our own challenges.
    pub fn confirmed_sources(&self) -> Vec<String> {
        self.senders.iter().filter(|file| file.key == "confirmlist").map(ListFile::source).collect()
    }

    pub(super) fn read(root: &Section) -> Result<Lists> {
        let has_any =
            |keys: &[(&str, &str, bool)]| keys.iter().any(|(key, ..)| root.has(key) || root.has(&old_key(key)));
        Ok(Lists {
            has_sender_key: has_any(&SENDER_KEYS),
            has_recipient_key: has_any(&RECIPIENT_KEYS),
            senders: files(root, &SENDER_KEYS)?,
            mail_caches: root.paths("mail_cache_dir")?.unwrap_or_default(),
            recipients: files(root, &RECIPIENT_KEYS)?,
        })
    }
}

fn old_key(key: &str) -> String {
    key.replace("allow", "white").replace("reject", "black")
}

fn files(root: &Section, keys: &[(&'static str, &'static str, bool)]) -> Result<Vec<ListFile>> {
    let mut files = Vec::new();
    for &(key, action, holds_patterns) in keys {
        let mut paths = root.paths(key)?.unwrap_or_default();
        let old_key = old_key(key);
        if old_key != key
            && let Some(more) = root.paths(&old_key)?
        {
            root.warn(&old_key, format_args!("this spelling is deprecated; write {key}"));
            paths.extend(more);
        }
        files.extend(paths.into_iter().map(|path| ListFile { key, path, action, holds_patterns }));
    }
    Ok(files)
}
