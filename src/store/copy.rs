//! Many rows at once, by COPY.

use std::io::{self, Write};

use super::Db;
use crate::base::error::Result;

/// Rows are sent in batches of about this size.
pub(super) const BATCH_BYTES: usize = 512 << 10;

/// In COPY's text format, in which a row is a line.
pub(super) fn write_row(out: &mut impl Write, columns: &[&str]) -> io::Result<()> {
    for (place, column) in columns.iter().enumerate() {
        out.write_all(if place == 0 { b"" } else { b"\t" })?;
        for byte in column.bytes() {
            match byte {
                b'\\' | b'\t' | b'\r' | b'\n' => write!(out, "\\{byte:03o}")?,
                _ => out.write_all(&[byte])?,
            }
        }
    }
    out.write_all(b"\n")
}

pub(super) fn send(db: &mut Db, table: &'static str, rows: Vec<u8>) -> Result<()> {
    let written = db.call(move |client| {
        let mut writer = client.copy_in(&format!("COPY {table} FROM STDIN"))?;
        let written = writer.write_all(&rows);
        writer.finish().map(|_| written)
    })?;
    Ok(written?)
}
