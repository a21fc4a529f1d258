//! Taking over from CHAPPS: its configuration, its tables, and the files of its `import-file`.

pub mod delimited;
pub mod ini;
pub mod tables;

use std::path::Path;

use super::operations;
use crate::base::error::{Context, Kind, Result};
use crate::base::text::{self, Lines};
use crate::store::Db;

fn read(path: &Path) -> Result<String> {
    text::read_file(path).context(Kind::NotFound, path.display())
}

#[derive(Default)]
pub struct Applied {
    pub lines: u64,
    /// One for each line that was skipped.
    pub complaints: Vec<String>,
}

/// Applies `allow:USER:SOURCE`, `deny:USER:SOURCE` and `quota:USER:NAME`, and carries on past bad ones.
pub fn apply_lines(db: &mut Db, path: &Path, may_create: bool, mut progress: impl FnMut(u64)) -> Result<Applied> {
    let mut applied = Applied::default();
    for (line, number) in Lines::open(path).context(Kind::NotFound, path.display())?.zip(1..) {
        let line = line.context(Kind::Data, path.display())?;
        let line = [" #", "\t#"].iter().fold(&*line, |line, mark| line.split(mark).next().unwrap_or(line)).trim();
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        match apply_line(db, line, may_create) {
            Ok(()) => applied.lines += 1,
            Err(error) if matches!(error.kind, Kind::Data | Kind::NotFound) => {
                applied.complaints.push(format!("{}:{number}: {error}", path.display()));
            }
            Err(error) => return Err(error.during(format_args!("{}:{number}", path.display()))),
        }
        progress(applied.lines);
    }
    Ok(applied)
}

fn apply_line(db: &mut Db, line: &str, may_create: bool) -> Result<()> {
    // A user's name may hold colons: it can be an IPv6 address.
    let parts = line.split_once(':').and_then(|(verb, rest)| Some((verb, rest.rsplit_once(':')?)));
    let (verb, (user, target)) = parts.unwrap_or_default();
    let (user, target) = (user.trim(), target.trim());
    match verb.trim().to_ascii_lowercase().as_str() {
        "allow" => operations::allow(db, user, target, may_create),
        "deny" => operations::deny(db, user, target),
        "quota" => operations::assign_quota(db, user, Some(target)),
        _ => Err(Kind::Data.error("expected allow:USER:SOURCE, deny:USER:SOURCE or quota:USER:NAME")),
    }
}
