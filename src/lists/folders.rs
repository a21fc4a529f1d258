//! Reading a list manager's folders. What is there and cannot be read is an error, never an empty list.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use crate::base::error::{Context, Kind, Result};
use crate::base::text::Lines;

fn unless_absent<T>(result: io::Result<T>, path: &Path) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some).context(Kind::System, path.display()),
    }
}

pub fn exists(path: &Path) -> Result<bool> {
    Ok(unless_absent(path.metadata(), path)?.is_some())
}

/// Without dot files, which are locks.
pub fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let listed = std::fs::read_dir(folder).and_then(Iterator::collect::<io::Result<Vec<_>>>);
    let listed = listed.context(Kind::System, folder.display())?.into_iter();
    let mut paths: Vec<_> = listed
        .filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."))
        .map(|entry| entry.path())
        .collect();
    paths.sort();
    Ok(paths)
}

/// The folders that hold one of `marks`, in `directory` or in a domain's folder there.
pub fn lists_in(directory: &Path, marks: &[&str]) -> Result<Vec<PathBuf>> {
    let folders_in = |folder: &Path| {
        let is_folder = |path: &PathBuf| path.is_dir() && !path.ends_with("lost+found");
        entries(folder).map(|paths| paths.into_iter().filter(is_folder))
    };
    let is_list =
        |folder: &Path| marks.iter().try_fold(false, |found, mark| exists(&folder.join(mark)).map(|is| found | is));
    let mut lists = Vec::new();
    for folder in folders_in(directory)? {
        if is_list(&folder)? {
            lists.push(folder);
            continue;
        }
        for inner in folders_in(&folder)? {
            lists.extend(is_list(&inner)?.then_some(inner));
        }
    }
    Ok(lists)
}

/// Visits the lines that are neither blank nor comments, trimmed. Says whether the file is there.
pub fn each_line(path: &Path, mut visit: impl FnMut(&str) -> Result<()>) -> Result<bool> {
    let Some(lines) = unless_absent(Lines::open(path), path)? else { return Ok(false) };
    for line in lines {
        match line.context(Kind::System, path.display())?.trim() {
            line if line.is_empty() || line.starts_with('#') => {}
            line => visit(line)?,
        }
    }
    Ok(true)
}

pub fn first_line(path: &Path) -> Result<Option<String>> {
    let mut first = None;
    each_line(path, |line| {
        first.get_or_insert_with(|| line.to_owned());
        Ok(())
    })?;
    Ok(first)
}
