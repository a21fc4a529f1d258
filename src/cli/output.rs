//! Standard output. All text passes through here, so that nothing from mail can drive the terminal.

use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::base::error::Result;
use crate::base::text;
use crate::store::{Record, Visit};

/// How many rows a terminal's columns are sized by.
const SAMPLE: usize = 500;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Text,
    Json,
}

pub fn line(text: impl Display) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", text::printable(&text.to_string()))?)
}

/// JSON leaves some disruptive characters as they are; these escapes mean the same to its readers.
fn json_text(value: &Value) -> String {
    let escape = |c: char| if text::is_disruptive(c) { format!("\\u{:04x}", u32::from(c)) } else { c.into() };
    let json = value.to_string();
    if json.contains(text::is_disruptive) { json.chars().map(escape).collect() } else { json }
}

pub fn json(value: &Value) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", json_text(value))?)
}

fn cell(value: &Value) -> String {
    match value {
        Value::Array(items) if !items.is_empty() => items.iter().map(cell).collect::<Vec<_>>().join(","),
        Value::String(text) if !text.is_empty() => text::printable(text).into(),
        Value::Null | Value::Array(_) | Value::String(_) => "-".into(),
        other => json_text(other),
    }
}

/// One record: JSON, or a `name: value` line for each of `fields` that has a value.
pub fn record(format: Format, fields: &[&str], record: &Record) -> Result<()> {
    if format == Format::Json {
        return json(record);
    }
    let mut present = fields.iter().filter(|field| !record[field].is_null());
    present.try_for_each(|field| line(format_args!("{field}: {}", cell(&record[field]))))
}

/// A line for each result of SPF, DKIM, DMARC and ARC.
pub fn checks(records: &Record) -> Result<()> {
    records.as_array().into_iter().flatten().try_for_each(|check| {
        let text = |key: &str| check[key].as_str().unwrap_or_default();
        line(format_args!("{} {}: {} ({})", text("method"), text("domain"), text("result"), text("detail")))
    })
}

/// A line for each record in a list: the label, and then those of `fields` that have a value.
pub fn entries(label: &str, fields: &[&str], records: &Record) -> Result<()> {
    records.as_array().into_iter().flatten().try_for_each(|record| {
        let present = fields.iter().filter(|field| !record[field].is_null());
        line(format_args!(
            "{label}: {}",
            present.map(|field| format!("{field} {}", cell(&record[field]))).collect::<Vec<_>>().join(", ")
        ))
    })
}

/// A listing of any length: a JSON array, aligned columns on a terminal, and else tab-separated lines.
pub fn listing(format: Format, columns: &[&str], produce: impl FnOnce(Visit) -> Result<()>) -> Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    let cells = |record: Record| columns.iter().map(|column| cell(&record[column])).collect::<Vec<_>>();
    if format == Format::Json {
        let mut lead = "[";
        produce(&mut |record| Ok(write!(out, "{}\n{}", std::mem::replace(&mut lead, ","), json_text(&record))?))?;
        writeln!(out, "{}", if lead == "[" { "[]" } else { "\n]" })?;
    } else if io::stdout().is_terminal() {
        let mut rows = vec![columns.iter().map(|column| column.to_uppercase()).collect()];
        produce(&mut |record| {
            rows.push(cells(record));
            if rows.len() < SAMPLE { Ok(()) } else { aligned(&mut out, std::mem::take(&mut rows)) }
        })?;
        aligned(&mut out, rows)?;
    } else {
        produce(&mut |record| Ok(writeln!(out, "{}", cells(record).join("\t"))?))?;
    }
    Ok(out.flush()?)
}

fn aligned(out: &mut impl Write, rows: Vec<Vec<String>>) -> Result<()> {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(40);
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    for row in &rows {
        let padded: String = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        writeln!(out, "{}", padded.trim_end())?;
    }
    Ok(())
}

/// A count that overwrites itself on a terminal, and shows nowhere else.
pub struct Progress {
    label: &'static str,
    /// None when standard error is no terminal.
    next: Option<Instant>,
    shown: bool,
}

impl Progress {
    const INTERVAL: Duration = Duration::from_millis(200);

    pub fn new(label: &'static str) -> Progress {
        Progress { label, next: io::stderr().is_terminal().then(|| Instant::now() + Self::INTERVAL), shown: false }
    }

    pub fn show(&mut self, count: u64) {
        if self.next.is_some_and(|next| Instant::now() >= next) {
            let _ = write!(io::stderr(), "\x1b[K{count} {}\r", self.label);
            (self.next, self.shown) = (Some(Instant::now() + Self::INTERVAL), true);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.shown {
            let _ = write!(io::stderr(), "\x1b[K");
        }
    }
}
