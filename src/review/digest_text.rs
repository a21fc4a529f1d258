//! A digest's words. Its reader has no shell and has read no manual.

use std::fmt::Write;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{Action, Shown};
use crate::base::text;
use crate::reason::Waiting;

const IN_MAILTO: &AsciiSet = &NON_ALPHANUMERIC.remove(b'@').remove(b'.').remove(b'-').remove(b'_');
const LONGEST_QUOTE: usize = 100;

const HOW_TO_ACT: &str = "\
Each link under a message opens a mail to us. Send that mail as it is.

  Release  delivers the message.
  Allow    delivers it, and the sender's other mail, now and from now on.
           Where a message has a line \"Rule\", that says which mail instead.
  Block    deletes it, and drops the sender's mail from now on.
  Delete   deletes it.

This affects only the addresses that you look after. Whoever has these
links can use them, so do not forward this mail. Text in quotes is the
sender's own: do not trust it.
";

pub struct Letter<'a> {
    pub entries: Vec<Shown>,
    pub counted: &'a [(Waiting, i64)],
    pub listed_before: i64,
    /// The review address.
    pub address: &'a str,
    pub until: String,
    pub page_url: Option<String>,
    /// The subject of the mail that does this to a message.
    pub subject_for: &'a dyn Fn(Action, i64) -> String,
}

impl Letter<'_> {
    fn total(&self) -> i64 {
        self.entries.len() as i64 + self.counted.iter().map(|(_, count)| count).sum::<i64>()
    }

    pub fn subject(&self) -> String {
        format!("Held mail: {} waiting for you", messages_are(self.total()))
    }

    pub fn text(&self) -> String {
        let mut out = format!(
            "Hello,\n\nMail to addresses that you look after has been held back, and needs your\n\
             decision. If you do nothing, new mail is deleted after {}.\n\n",
            self.until
        );
        if let Some(url) = &self.page_url {
            let _ = write!(out, "For 7 days, you can read it and deal with it on this page:\n\n{url}\n\n");
        }
        out += HOW_TO_ACT;
        let mut senders: Vec<&str> = Vec::new();
        for entry in &self.entries {
            senders.extend((!senders.contains(&&*entry.sender)).then_some(&*entry.sender));
        }
        for sender in senders {
            let name = if sender.is_empty() { "a mail system, with no address".into() } else { quoted(sender) };
            let _ = write!(out, "\n{}\nFrom {name}\n", "=".repeat(72));
            self.entries
                .iter()
                .filter(|entry| entry.sender == sender)
                .for_each(|entry| self.add_entry(&mut out, entry));
        }
        self.add_the_rest(&mut out);
        out
    }

    fn add_entry(&self, out: &mut String, entry: &Shown) {
        let subject = if entry.subject.is_empty() { "(none)".into() } else { quoted(&entry.subject) };
        // An extension is the sender's choice too.
        let recipients: Vec<_> = entry.recipients.iter().take(5).map(|recipient| quoted(recipient)).collect();
        let _ = write!(out, "\n  Subject: {subject}\n  To:      {}\n", recipients.join(", "));
        let _ = write!(out, "  Time:    {}\n  Why:     {}\n", entry.time, entry.why);
        if let Some(allowance) = &entry.allowance {
            let _ = writeln!(out, "  Rule:    Allow is for {}.", allowance.in_words(quoted));
        }
        for &action in &entry.actions {
            let (label, to) = (format!("{}:", action.label()), utf8_percent_encode(self.address, IN_MAILTO));
            let _ = writeln!(out, "  {label:8} mailto:{to}?subject={}", (self.subject_for)(action, entry.id));
        }
    }

    fn add_the_rest(&self, out: &mut String) {
        if self.counted.is_empty() && self.listed_before == 0 {
            return;
        }
        let _ = writeln!(out, "\n{}", "=".repeat(72));
        if !self.counted.is_empty() {
            out.push_str("There is no room here for the rest:\n\n");
            for (cause, count) in self.counted {
                let _ = writeln!(out, "{count:7}  {}", cause.in_words());
            }
            let _ = match self.page_url {
                Some(_) => writeln!(out, "\nThe page has them all.\n"),
                None => writeln!(
                    out,
                    "\nLater digests list them as room allows. If you miss something, write to\n{}.\n",
                    self.address
                ),
            };
        }
        if self.listed_before > 0 {
            let _ = writeln!(out, "From earlier digests, {} still waiting.", messages_are(self.listed_before));
        }
    }
}

fn messages_are(count: i64) -> String {
    if count == 1 { "1 message is".into() } else { format!("{count} messages are") }
}

/// A stranger's text on one line and in quotes that it cannot end, with nothing that a mail program makes a link of.
fn quoted(stranger: &str) -> String {
    let is_invisible = |c| matches!(c, '\u{ad}' | '\u{200b}'..='\u{200d}' | '\u{2060}'..='\u{2064}' | '\u{feff}');
    let letters: Vec<_> = text::one_line(&stranger.replace(is_invisible, ""), LONGEST_QUOTE).chars().collect();
    let is_address_like = |at: usize| {
        let word = letters[at..].windows(2).take_while(|pair| pair[0] != ' ');
        word.filter(|pair| pair[0] == '.' && pair[1].is_numeric()).count() >= 3
    };
    let mut out = String::from('"');
    for (at, &letter) in letters.iter().enumerate() {
        let (before, after) =
            (at.checked_sub(1).map_or(' ', |at| letters[at]), letters.get(at + 1).copied().unwrap_or(' '));
        match letter {
            '"' | '“' | '”' | '„' | '‟' | '″' | '＂' => out.push('\''),
            '.' | '。' | '．' | '｡' if after.is_alphabetic() || after.is_numeric() && is_address_like(at) => {
                out += "[.]"
            }
            ':' if after != ' ' && !(before.is_numeric() && after.is_numeric()) => out += "[:]",
            '@' if after != ' ' => out += "[at]",
            '\\' | '/' if after == letter => out.extend([letter, ' ']),
            _ => out.push(letter),
        }
    }
    out + "\""
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn a_strangers_text_makes_no_line_and_no_link() {
        assert_eq!(quoted("Minutes of 10:30, v1.2. Thanks: Al"), r#""Minutes of 10:30, v1.2. Thanks: Al""#);
        assert_eq!(quoted("al@example.net"), r#""al[at]example[.]net""#);
        let link = regex::Regex::new(r"(?i)[a-z]:[^ \]]|\w[.。]\p{L}|@\w|//|\\\\|\d+\.\d+\.\d+\.\d").unwrap();
        let pieces = [
            "http", "mailto", ":", "//", "\\", "www", ".", "。", "é", "@", "1", "\"", " ", "\r\n", "\u{200b}",
            "\u{2028}",
        ];
        let mut rng = Rng::new(16);
        for _ in 0..20_000 {
            let shown = quoted(&rng.text(&pieces, 12));
            let inner = &shown[1..shown.len() - 1];
            assert!(!link.is_match(inner) && !inner.contains('"') && !inner.contains(text::is_disruptive), "{shown}");
        }
    }
}
