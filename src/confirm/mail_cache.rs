//! Reading `mail_cache_dir` into the database. What cannot be read is reported and skipped.

use std::fs;
use std::path::{Path, PathBuf};

use super::challenge_mail::LONGEST_SUBJECT;
use super::import::Progress;
use crate::base::error::Result;
use crate::base::text;
use crate::mail::{Address, split_message, with_crlf};
use crate::store::Db;
use crate::store::lists::Difference;
use crate::store::mail_cache::{self, CachedMail};

pub fn import(db: &mut Db, directories: &[PathBuf], progress: Progress) -> Result<Difference> {
    let (mut names, mut all_listed, mut written) = (Vec::new(), !directories.is_empty(), 0);
    for directory in directories {
        let listed = files_in(directory)
            .inspect_err(|error| log::warn!("{}: {error}; skipped (mail_cache_dir)", directory.display()));
        all_listed &= listed.is_ok();
        let listed = listed.unwrap_or_default();
        for name in mail_cache::new_files(db, listed.iter().map(String::as_str).collect())? {
            let path = directory.join(&name);
            match fs::read(&path).map_err(|error| error.to_string()).and_then(|file| cached_mail(&file)) {
                Err(cause) => log::warn!("{}: {cause}; skipped", path.display()),
                Ok((sender, recipient, subject, content)) => {
                    let (sender, recipient) = (sender.as_str(), recipient.as_str());
                    mail_cache::add(
                        db,
                        &CachedMail { file_name: &name, sender, recipient, subject: &subject, content: &content },
                    )?;
                    written += 1;
                    progress(written);
                }
            }
        }
        names.extend(listed);
    }
    // A directory that cannot be read today is no reason to drop the mail that came from it.
    let removed =
        if all_listed { mail_cache::keep_only_files(db, names.iter().map(String::as_str).collect())? } else { 0 };
    Ok(Difference { total: names.len() as i64, written: written as i64, removed })
}

fn files_in(directory: &Path) -> std::io::Result<Vec<String>> {
    let entries = fs::read_dir(directory)?.collect::<std::io::Result<Vec<_>>>()?;
    Ok(entries
        .iter()
        .filter(|entry| entry.path().is_file())
        .map(|entry| entry.file_name().to_string_lossy().into())
        .collect())
}

/// Sender, recipient, subject and content.
fn cached_mail(file: &[u8]) -> Result<(Address, Address, String, Vec<u8>), String> {
    let file = file.strip_prefix("\u{feff}".as_bytes()).unwrap_or(file);
    let from_line = file.split_inclusive(|&byte| byte == b'\n').next().unwrap_or_default();
    let sender = from_line.strip_prefix(b"From ").ok_or("it does not start with an mbox 'From ' line")?;
    let sender = Address::written(text::decode(sender).split_whitespace().next().unwrap_or_default())?;
    let content = with_crlf(&file[from_line.len()..]);
    let (headers, _) = split_message(&content);
    let recipient =
        Address::written(&text::decode(headers.first("X-Original-To").ok_or("it has no X-Original-To field")?))?;
    Ok((sender, recipient, text::one_line(&headers.subject(), LONGEST_SUBJECT), content))
}
