//! Reading list files and `mail_cache_dir` into the database. What cannot be read is reported and skipped.

use std::fs;
use std::path::{Path, PathBuf};

use super::challenge_mail::LONGEST_SUBJECT;
use super::operations::Subject;
use crate::base::error::Result;
use crate::base::text::{self, Lines};
use crate::config::Limits;
use crate::config::lists::ListFile;
use crate::mail::{Address, split_message, with_crlf};
use crate::store::Db;
use crate::store::lists::{self, CachedMail, Difference, Set, Upload};

/// Told how many entries have been read so far.
pub type Progress<'a> = &'a mut dyn FnMut(u64);

pub fn senders(db: &mut Db, files: &[ListFile], limits: &Limits, progress: Progress) -> Result<Difference> {
    replace(Upload::begin(db, Set::Senders)?, files, limits, Subject::sender_key, progress)
}

pub fn recipients(db: &mut Db, files: &[ListFile], limits: &Limits, progress: Progress) -> Result<Difference> {
    replace(Upload::begin(db, Set::Recipients)?, files, limits, |subject| subject.recipient_key().into(), progress)
}

fn replace(
    mut upload: Upload,
    files: &[ListFile],
    limits: &Limits,
    key: fn(&Subject) -> String,
    progress: Progress,
) -> Result<Difference> {
    let mut count = 0;
    for file in files {
        let (name, source, before) = (file.path.display(), file.source(), count);
        let (lines, mut failure) =
            Lines::open(&file.path).map_or_else(|error| (None, Some(error)), |it| (Some(it), None));
        let lines = lines.into_iter().flatten().map_while(|line| line.map_err(|error| failure = Some(error)).ok());
        for (line, number) in lines.zip(1u64..) {
            match entry(&line, file.holds_patterns).map(|entry| Subject::new(entry, file.holds_patterns, limits)) {
                None => {}
                Some(Err(error)) => log::warn!("{name}:{number}: {error}; skipped"),
                Some(Ok(subject)) => {
                    upload.add(&key(&subject), file.action, &source, file.holds_patterns)?;
                    count += 1;
                    progress(count);
                }
            }
        }
        // Rows tell only their file's base name, so those of a namesake would be taken for this file's.
        let has_namesake = files.iter().filter(|other| other.key == file.key && other.source() == source).count() > 1;
        if let Some(error) = failure {
            log::warn!("{name}: {error}; skipped ({}), and its rows are kept", file.key);
            upload.add_stored(file.action, &source, file.holds_patterns)?;
        } else if count == before
            && !has_namesake
            && let stored @ 1.. = upload.count_stored(file.action, &source, file.holds_patterns)?
        {
            log::warn!("{name} has become empty, so its {stored} rows go ({})", file.key);
        }
    }
    upload.finish()
}

/// A line without its comment, and without what a spreadsheet puts around an address.
fn entry(line: &str, is_pattern: bool) -> Option<&str> {
    let is_blank = |c: char| c.is_whitespace() || c == '\u{200b}';
    let mut comments =
        line.match_indices('#').map(|(at, _)| at).filter(|&at| at == 0 || line[..at].ends_with(is_blank));
    // A name may hold a `#` too.
    let end = comments
        .find(|&at| line[..at].trim().is_empty() || is_pattern || line[..at].contains('@'))
        .unwrap_or(line.len());
    let mut entry = line[..end].trim_matches(is_blank);
    if !is_pattern {
        entry = entry.trim_matches(|c| is_blank(c) || c == ',' || c == ';');
        entry = entry.strip_prefix('"').and_then(|open| open.strip_suffix('"')).unwrap_or(entry);
    }
    Some(entry).filter(|entry| !entry.is_empty())
}

pub fn mail_caches(db: &mut Db, directories: &[PathBuf], progress: Progress) -> Result<Difference> {
    let (mut names, mut all_listed, mut written) = (Vec::new(), !directories.is_empty(), 0);
    for directory in directories {
        let listed = files_in(directory)
            .inspect_err(|error| log::warn!("{}: {error}; skipped (mail_cache_dir)", directory.display()));
        all_listed &= listed.is_ok();
        let listed = listed.unwrap_or_default();
        for name in lists::new_files(db, listed.iter().map(String::as_str).collect())? {
            let path = directory.join(&name);
            match fs::read(&path).map_err(|error| error.to_string()).and_then(|file| cached_mail(&file)) {
                Err(cause) => log::warn!("{}: {cause}; skipped", path.display()),
                Ok((sender, recipient, subject, content)) => {
                    let (sender, recipient) = (sender.as_str(), recipient.as_str());
                    lists::add_cached_mail(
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
    let removed = if all_listed { lists::keep_only_files(db, names.iter().map(String::as_str).collect())? } else { 0 };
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

#[cfg(test)]
mod tests {
    use super::entry;

    #[test]
    fn comments_and_wrapping_are_taken_off() {
        for (line, expected) in [
            ("  # a@x", None),
            (" ,, ", None),
            ("a#b@x  # note", Some("a#b@x")),
            ("\"a@x\";", Some("a@x")),
            ("Team #1 <a@x> # note", Some("Team #1 <a@x>")),
        ] {
            assert_eq!(entry(line, false), expected);
        }
        assert_eq!(entry(" a{1,}#b, # note", true), Some("a{1,}#b,"));
    }
}
