//! Reading list files into the database. What cannot be read is reported and skipped.

use super::operations::Subject;
use crate::base::error::Result;
use crate::base::text::Lines;
use crate::config::Limits;
use crate::config::lists::ListFile;
use crate::store::Db;
use crate::store::lists::{Difference, Set, Upload};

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
