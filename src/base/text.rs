//! Text files as people save them, and text from strangers made safe to show.

use std::borrow::Cow;
use std::fmt::Write;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

/// Reads UTF-8, and the bytes that are not as Windows-1252, the superset of Latin-1 that is found in practice.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    const WINDOWS: [char; 32] = [
        '€', '\u{81}', '‚', 'ƒ', '„', '…', '†', '‡', 'ˆ', '‰', 'Š', '‹', 'Œ', '\u{8d}', 'Ž', '\u{8f}', '\u{90}', '‘',
        '’', '“', '”', '•', '–', '—', '˜', '™', 'š', '›', 'œ', '\u{9d}', 'ž', 'Ÿ',
    ];
    let legacy = |&byte: &u8| WINDOWS.get(usize::from(byte.wrapping_sub(0x80))).copied().unwrap_or(char::from(byte));
    let mixed =
        |_| bytes.utf8_chunks().flat_map(|run| run.valid().chars().chain(run.invalid().iter().map(legacy))).collect();
    str::from_utf8(bytes).map_or_else(mixed, Cow::Borrowed)
}

/// The lines of a file in UTF-8, UTF-16, UTF-32 or Latin-1, with any line ends, read in bounded memory.
pub struct Lines<R> {
    reader: BufReader<R>,
    /// Bytes per code unit.
    width: usize,
    big_endian: bool,
    after_cr: bool,
    /// For warnings.
    path: Option<PathBuf>,
    number: usize,
}

impl Lines<File> {
    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Lines { path: Some(path.into()), ..Lines::new(File::open(path)?)? })
    }
}

impl<R: Read> Lines<R> {
    const LONGEST_LINE: usize = 16 << 20;

    pub fn new(source: R) -> io::Result<Self> {
        let mut reader = BufReader::new(source);
        // Without a byte-order mark, the NUL half of an ASCII character gives UTF-16 away.
        let (width, big_endian) = match reader.fill_buf()? {
            [0xff, 0xfe, 0, 0, ..] => (4, false),
            [0, 0, 0xfe, 0xff, ..] => (4, true),
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => (2, false),
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => (2, true),
            _ => (1, false),
        };
        Ok(Lines { reader, width, big_endian, after_cr: false, path: None, number: 0 })
    }

    fn unit(&mut self) -> io::Result<Option<u32>> {
        let mut unit = 0;
        for place in 0..self.width {
            let Some(&byte) = self.reader.fill_buf()?.first() else { return Ok(None) };
            self.reader.consume(1);
            unit |= u32::from(byte) << (8 * if self.big_endian { self.width - 1 - place } else { place });
        }
        Ok(Some(unit))
    }

    fn decode(&self, line: Vec<u8>) -> String {
        String::from_utf8(line).unwrap_or_else(|error| {
            let is_mixed = error.as_bytes().utf8_chunks().any(|run| !run.valid().is_ascii());
            if let Some(path) = self.path.as_ref().filter(|_| is_mixed) {
                log::warn!("{}:{}: a stray byte among UTF-8 is read as Latin-1", path.display(), self.number);
            }
            decode(error.as_bytes()).into_owned()
        })
    }

    fn line(&mut self) -> io::Result<Option<String>> {
        let mut units = Vec::with_capacity(64);
        loop {
            let unit = self.unit()?;
            let after_cr = std::mem::replace(&mut self.after_cr, unit == Some(0x0d));
            match unit {
                Some(0x0a) if after_cr => {}
                None if units.is_empty() => return Ok(None),
                None | Some(0x0a | 0x0d) => break,
                Some(_) if units.len() == Self::LONGEST_LINE => return Err(io::Error::other("not a text file")),
                Some(unit) => units.push(unit),
            }
        }
        self.number += 1;
        let mut line = match self.width {
            1 => self.decode(units.iter().map(|&unit| unit as u8).collect()),
            2 => String::from_utf16_lossy(&units.iter().map(|&unit| unit as u16).collect::<Vec<_>>()),
            _ => units.iter().map(|&unit| char::from_u32(unit).unwrap_or(char::REPLACEMENT_CHARACTER)).collect(),
        };
        // Files joined with cat(1) have byte-order marks on later lines too, and DOS ends a file with Ctrl-Z.
        if line.starts_with('\u{feff}') || line.ends_with('\u{1a}') {
            line = line.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').to_owned();
        }
        Ok(Some(line))
    }
}

impl<R: Read> Iterator for Lines<R> {
    type Item = io::Result<String>;

    fn next(&mut self) -> Option<Self::Item> {
        self.line().transpose()
    }
}

/// A whole text file, each line ending in LF.
pub fn read_file(path: &Path) -> io::Result<String> {
    Lines::open(path)?.map(|line| Ok(line? + "\n")).collect()
}

/// Whether a character can move the cursor, end a line or reorder the text around it.
pub fn is_disruptive(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{200e}' | '\u{200f}' | '\u{61c}')
}

/// Appends `text`, writing disruptive characters, and those that `also` picks, as `\xNN` or `\u{NNNN}`.
pub fn escape_into(out: &mut String, text: &str, also: impl Fn(char) -> bool) {
    for c in text.chars() {
        let _ = match u32::from(c) {
            _ if !is_disruptive(c) && !also(c) => out.write_char(c),
            code @ ..0x100 => write!(out, "\\x{code:02x}"),
            code => write!(out, "\\u{{{code:x}}}"),
        };
    }
}

/// Text that is safe on a terminal or in a log line.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(is_disruptive) {
        return Cow::Borrowed(text);
    }
    let mut out = String::new();
    escape_into(&mut out, text, |_| false);
    Cow::Owned(out)
}

/// Text on one line with single spaces, cut to `longest` characters.
pub fn one_line(text: &str, longest: usize) -> String {
    let words: Vec<_> = text.split(|c: char| c.is_whitespace() || is_disruptive(c)).filter(|w| !w.is_empty()).collect();
    let line = words.join(" ");
    if line.chars().count() <= longest {
        return line;
    }
    line.chars().take(longest.saturating_sub(3)).chain("...".chars()).collect()
}

/// The candidate that `word` is most likely a slip for.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let distance = |other: &str| {
        let mut row: Vec<usize> = (0..=other.len()).collect();
        for (i, a) in word.bytes().enumerate() {
            let mut diagonal = std::mem::replace(&mut row[0], i + 1);
            for (j, b) in other.bytes().enumerate() {
                let best = (diagonal + usize::from(a != b)).min(row[j] + 1).min(row[j + 1] + 1);
                diagonal = std::mem::replace(&mut row[j + 1], best);
            }
        }
        row[other.len()]
    };
    candidates.into_iter().min_by_key(|candidate| distance(candidate))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    fn lines(bytes: &[u8]) -> Vec<String> {
        Lines::new(bytes).unwrap().map(Result::unwrap).collect()
    }

    #[test]
    fn every_encoding_and_line_end_reads_alike() {
        let mut rng = Rng::new(1);
        for _ in 0..300 {
            let expected: Vec<_> =
                (0..=rng.below(4)).map(|_| format!("a{}", rng.text(&["é ", "b", " ", "#"], 6))).collect();
            let end = rng.pick(&["\n", "\r\n", "\r"]);
            let plain = expected.join(end) + rng.pick(&["", end]);
            let latin1: Vec<u8> = plain.chars().map(|c| c as u8).collect();
            assert_eq!(lines(&latin1), expected);
            for text in [format!("\u{feff}{plain}"), format!("{plain}\u{1a}").replace(&format!("{end}\u{1a}"), end)] {
                assert_eq!(lines(text.as_bytes()), expected);
                assert_eq!(lines(&text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()), expected);
                assert_eq!(lines(&text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>()), expected);
            }
        }
    }

    #[test]
    fn hostile_text_is_tamed() {
        assert_eq!(printable("a\x1b[2J\r\n\u{9b}\u{202e}é"), "a\\x1b[2J\\x0d\\x0a\\x9b\\u{202e}é");
        assert_eq!(one_line(" a\r\n\tb\0c ", 9), "a b c");
        assert_eq!(one_line("éééééééé", 5), "éé...");
    }

    #[test]
    fn finds_the_nearest_word() {
        assert_eq!(nearest("smtp_hots", ["smtp_port", "smtp_host", "db"]), Some("smtp_host"));
    }
}
