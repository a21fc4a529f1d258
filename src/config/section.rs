//! Typed reading of a CFG mapping. It notes every key asked for, which is how unknown ones are found.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::cfg::{Data, Key, Place, Value};
use crate::base::error::{Error, Result};
use crate::base::named::Named;
use crate::base::net::{Endpoint, Listen};
use crate::base::{clock, text};

/// What one reading of a configuration has seen.
#[derive(Default)]
pub struct Notes {
    /// Dotted names. The items of a list go under the list's name.
    pub known: RefCell<BTreeSet<String>>,
    pub warnings: RefCell<Vec<String>>,
}

pub struct Section<'a> {
    entries: &'a [(Key, Value)],
    place: &'a Place,
    /// Empty, or a dotted name that ends in a dot.
    prefix: String,
    notes: &'a Notes,
    asked: RefCell<Vec<String>>,
}

impl<'a> Section<'a> {
    pub fn new(value: &'a Value, prefix: String, notes: &'a Notes) -> Result<Self> {
        match &value.data {
            Data::Mapping(entries) => {
                Ok(Section { entries, place: &value.place, prefix, notes, asked: RefCell::default() })
            }
            other => {
                let name = prefix.strip_suffix('.').unwrap_or("the file");
                Err(value.place.error(format_args!("{name}: expected {{ key: value }}, found {}", other.kind())))
            }
        }
    }

    /// Null and the empty string count as absent: that is what an unset environment variable gives.
    fn value(&self, key: &str) -> Option<&'a Value> {
        self.asked.borrow_mut().push(key.to_owned());
        self.notes.known.borrow_mut().insert(format!("{}{key}", self.prefix));
        let (_, value) = self.entries.iter().find(|(name, _)| name.name == key)?;
        Some(value)
            .filter(|value| !matches!(value.data, Data::Null) && value.data.text().is_none_or(|text| !text.is_empty()))
    }

    pub fn has(&self, key: &str) -> bool {
        self.value(key).is_some()
    }

    /// An error at the key's value, or at the section when the key is absent.
    pub fn error(&self, key: &str, cause: impl Display) -> Error {
        self.value(key).map_or(self.place, |value| &value.place).error(format_args!("{}{key}: {cause}", self.prefix))
    }

    pub fn warn(&self, key: &str, cause: impl Display) {
        self.notes.warnings.borrow_mut().push(self.error(key, cause).to_string());
    }

    fn scalar<T, E: Display>(&self, key: &str, value: &Value, parse: impl Fn(&str) -> Result<T, E>) -> Result<T> {
        let parsed = match value.data.text() {
            Some(text) => parse(&text).map_err(|cause| cause.to_string()),
            None => Err(format!("expected a single value, found {}", value.data.kind())),
        };
        parsed.map_err(|cause| value.place.error(format_args!("{}{key}: {cause}", self.prefix)))
    }

    pub fn parsed<T, E: Display>(&self, key: &str, parse: impl Fn(&str) -> Result<T, E>) -> Result<Option<T>> {
        self.value(key).map(|value| self.scalar(key, value, parse)).transpose()
    }

    /// A list, or a single value as a list of one.
    pub fn list<T, E: Display>(&self, key: &str, parse: impl Fn(&str) -> Result<T, E>) -> Result<Option<Vec<T>>> {
        let read = |value| {
            items(value).filter(|item| !matches!(item.data, Data::Null)).map(|item| self.scalar(key, item, &parse))
        };
        self.value(key).map(|value| read(value).collect()).transpose()
    }

    pub fn text(&self, key: &str) -> Result<Option<String>> {
        self.parsed(key, as_text)
    }

    pub fn text_or(&self, key: &str, default: &str) -> Result<String> {
        Ok(self.text(key)?.unwrap_or_else(|| default.to_owned()))
    }

    pub fn flag(&self, key: &str, default: bool) -> Result<bool> {
        Ok(self.parsed(key, as_flag)?.unwrap_or(default))
    }

    pub fn number<T: TryFrom<u64>>(&self, key: &str, default: T) -> Result<T> {
        Ok(self.parsed(key, as_number)?.unwrap_or(default))
    }

    /// A number from 1 to `most`.
    pub fn count(&self, key: &str, default: usize, most: usize) -> Result<usize> {
        let count = self.number(key, default)?;
        if (1..=most).contains(&count) {
            Ok(count)
        } else {
            Err(self.error(key, format_args!("must be from 1 to {most}")))
        }
    }

    /// A number for which 0 means no limit.
    pub fn limit(&self, key: &str, default: usize) -> Result<usize> {
        Ok(Some(self.number(key, default)?).filter(|&limit| limit > 0).unwrap_or(usize::MAX))
    }

    pub fn duration(&self, key: &str, default_seconds: u64) -> Result<Duration> {
        Ok(self.parsed(key, clock::parse_duration)?.unwrap_or(Duration::from_secs(default_seconds)))
    }

    /// A duration for which 0 means never, or no limit.
    pub fn optional_duration(&self, key: &str, default_seconds: u64) -> Result<Option<Duration>> {
        Ok(Some(self.duration(key, default_seconds)?).filter(|duration| duration.as_millis() > 0))
    }

    pub fn choice<T: Named>(&self, key: &str) -> Result<Option<T>> {
        self.parsed(key, as_choice)
    }

    pub fn path(&self, key: &str) -> Result<Option<PathBuf>> {
        self.parsed(key, |name| as_text(name).map(|name| self.locate(&name)))
    }

    pub fn paths(&self, key: &str) -> Result<Option<Vec<PathBuf>>> {
        self.list(key, |name| as_text(name).map(|name| self.locate(&name)))
    }

    /// The Python postconfirm looks in the working directory; most people expect the configuration's.
    fn locate(&self, name: &str) -> PathBuf {
        if Path::new(name).exists() { name.into() } else { self.place.file.with_file_name("").join(name) }
    }

    /// Reads `{prefix}listen`, `{prefix}socket_mode` and `{prefix}socket_group`.
    pub fn listen(&self, prefix: &str, default: Option<Endpoint>) -> Result<Listen> {
        let (key, mode_key) = (format!("{prefix}listen"), format!("{prefix}socket_mode"));
        let endpoint = self.parsed(&key, str::parse)?.or(default).ok_or_else(|| self.error(&key, "must be set"))?;
        let mode = match self.value(&mode_key).map(|value| &value.data) {
            None => Some(0o660),
            // An unquoted 0660 has been read as octal already; an unquoted 660 has not.
            Some(&Data::Integer(mode @ 0..=0o777)) => Some(mode as u32),
            Some(other) => {
                other.text().and_then(|text| u32::from_str_radix(&text, 8).ok()).filter(|&mode| mode <= 0o777)
            }
        };
        let mode = mode.ok_or_else(|| self.error(&mode_key, "expected permissions such as '0660'"))?;
        Ok(Listen { endpoint, mode, group: self.text(&format!("{prefix}socket_group"))? })
    }

    pub fn optional_section(&self, key: &str) -> Result<Option<Section<'a>>> {
        self.value(key).map(|value| Section::new(value, format!("{}{key}.", self.prefix), self.notes)).transpose()
    }

    /// An absent section reads as an empty one.
    pub fn section(&self, key: &str) -> Result<Section<'a>> {
        let prefix = format!("{}{key}.", self.prefix);
        let empty =
            || Section { entries: &[], place: self.place, prefix, notes: self.notes, asked: RefCell::default() };
        Ok(self.optional_section(key)?.unwrap_or_else(empty))
    }

    pub fn sections(&self, key: &str) -> Result<Option<Vec<Section<'a>>>> {
        let read = |item| Section::new(item, format!("{}{key}.", self.prefix), self.notes);
        self.value(key).map(|value| items(value).map(read).collect()).transpose()
    }
}

/// Whoever held the section has finished with it, so any key not asked for is unknown.
impl Drop for Section<'_> {
    fn drop(&mut self) {
        let (asked, prefix) = (self.asked.borrow(), &self.prefix);
        for (key, _) in self.entries.iter().filter(|(key, _)| !asked.contains(&key.name)) {
            let nearest = text::nearest(&key.name, asked.iter().map(String::as_str)).unwrap_or_default();
            let warning =
                format!("{}: unknown key '{prefix}{}'; did you mean '{prefix}{nearest}'?", key.place, key.name);
            self.notes.warnings.borrow_mut().push(warning);
        }
    }
}

fn items(value: &Value) -> std::slice::Iter<'_, Value> {
    if let Data::List(items) = &value.data { items.iter() } else { std::slice::from_ref(value).iter() }
}

pub fn as_text(text: &str) -> Result<String, String> {
    if text.contains('\0') { Err("holds a NUL character".into()) } else { Ok(text.to_owned()) }
}

pub fn as_flag(text: &str) -> Result<bool, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "t" | "yes" | "y" | "on" | "1" => Ok(true),
        "false" | "f" | "no" | "n" | "off" | "0" => Ok(false),
        _ => Err(format!("expected true or false, found '{text}'")),
    }
}

/// A whole number, perhaps with a binary unit such as `64M` or `64 MiB`.
pub fn as_number<T: TryFrom<u64>>(text: &str) -> Result<T, String> {
    let lower = text.trim().to_ascii_lowercase().replace('_', "");
    let (digits, unit) = lower.split_at(lower.find(|c: char| !c.is_ascii_digit()).unwrap_or(lower.len()));
    let scale = match unit.trim() {
        "" | ".0" => Some(1),
        "k" | "kb" | "kib" => Some(1 << 10),
        "m" | "mb" | "mib" => Some(1 << 20),
        "g" | "gb" | "gib" => Some(1 << 30),
        _ => None,
    };
    let (count, scale) =
        digits.parse::<u64>().ok().zip(scale).ok_or(format!("expected a whole number, found '{text}'"))?;
    count.checked_mul(scale).and_then(|number| number.try_into().ok()).ok_or(format!("{text} is too large"))
}

pub fn as_choice<T: Named>(text: &str) -> Result<T, String> {
    T::from_name(text).ok_or_else(|| format!("expected one of {}, found '{text}'", T::names().join(", ")))
}
