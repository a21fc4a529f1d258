//! The option `--message FILE`.

use super::call::Call;
use crate::base::error::{Context, Kind, Result};
use crate::mail::with_crlf;

/// The message as an MTA would pass it on; None without the option.
pub fn read(call: &Call) -> Result<Option<Vec<u8>>> {
    let load = |file: String| std::fs::read(&file).context(Kind::NotFound, file);
    Ok(call.value("message").map(load).transpose()?.map(|file| with_crlf(without_mbox_line(&file))))
}

fn without_mbox_line(file: &[u8]) -> &[u8] {
    let file = file.strip_prefix("\u{feff}".as_bytes()).unwrap_or(file);
    file.strip_prefix(b"From ").and_then(|line| line.splitn(2, |&byte| byte == b'\n').nth(1)).unwrap_or(file)
}
