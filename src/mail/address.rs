//! Envelope addresses, and the rule for when two of them are the same.

use std::borrow::Cow;

use unicode_normalization::UnicodeNormalization;

use super::identity;
use super::spelling::{self, split};
use crate::base::text;

/// The width of the address columns, and more than SMTP allows.
const LONGEST: usize = 255;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Address {
    /// As the client typed it: the MTA wants these bytes back to delete a recipient.
    raw: Vec<u8>,
    text: String,
    folded: String,
    /// A recipient as the MTA resolved it, folded, when that is yet another spelling.
    resolved: Option<String>,
}

impl Address {
    /// Reads the argument of MAIL FROM or RCPT TO, with or without its angle brackets.
    pub fn new(raw: impl AsRef<[u8]>) -> Address {
        let raw = raw.as_ref();
        let text = spelling::unwrapped(&text::decode(raw.trim_ascii())).to_owned();
        Address { raw: raw.to_vec(), folded: fold(&text), text, resolved: None }
    }

    /// Reads an address as Postfix keeps it, without the quotes that its local part needs. Other MTAs leave those on.
    pub fn unquoted(text: &str) -> Address {
        let (local, domain) = text.rfind('@').map_or((text, ""), |at| text.split_at(at));
        let is_quoted = local.len() > 1 && local.starts_with('"') && local.ends_with('"');
        if is_quoted || spelling::is_one_word(local) && !local.contains('@') {
            return Address::new(text);
        }
        Address::new(format!("\"{}\"{domain}", local.replace('\\', r"\\").replace('"', "\\\"")))
    }

    /// Reads an address that a person wrote, alone or as `Name <address>`.
    pub fn written(entry: &str) -> Result<Address, String> {
        let entry = entry.trim();
        let bare = entry.strip_suffix('>').and_then(|open| open.rsplit_once('<')).map_or(entry, |(_, inner)| inner);
        let address = Address::new(bare.strip_prefix("mailto:").unwrap_or(bare));
        let is_plain = |part: &str| {
            !part.is_empty() && !part.contains(|c: char| c.is_whitespace() || "<>()[],;:\\\"@".contains(c))
        };
        let is_enclosed = |part: &str, open, close| part.len() > 2 && part.starts_with(open) && part.ends_with(close);
        let (local, domain) = split(&address.text);
        let valid =
            (is_plain(local) || is_enclosed(local, '"', '"')) && (is_plain(domain) || is_enclosed(domain, '[', ']'));
        if valid && address.is_usable() && !address.domain().is_empty() {
            Ok(address)
        } else {
            Err(format!("'{}' is not an address", text::one_line(entry, 80)))
        }
    }

    /// For finding what is stored, which need not be valid: mail and other programs put it there.
    pub fn however_written(entry: &str) -> Address {
        Address::written(entry).unwrap_or_else(|_| Address::new(entry))
    }

    /// Takes in what the MTA made of a sender: it reads `al(x)@host` and `al%host@mx` as `al@host`.
    ///
    /// A plain address stays as it is. Postfix only changes its case, which tags in it may need, and Sendmail may
    /// give the mailbox that it forwards to.
    pub fn resolved_as(self, resolved: Option<&str>, mta: &str) -> Address {
        let Some(resolved) = resolved.filter(|_| !spelling::is_plain(&self.text)) else { return self };
        let text = match split(resolved) {
            // Sendmail leaves the domain off a local name.
            (name, "") if !name.is_empty() => {
                let readings = spelling::readings(&self.text);
                let typed_domain = readings.last().map(|last| split(last).1).filter(|domain| !domain.is_empty());
                format!("{name}@{}", typed_domain.unwrap_or(mta))
            }
            _ => resolved.to_owned(),
        };
        let folded = fold(&text);
        if folded == self.folded && !self.text.ends_with('.') { self } else { Address { text, folded, ..self } }
    }

    /// The same for a recipient, for whom the MTA's reading of a plain address is one more spelling.
    pub fn recipient_resolved_as(self, resolved: Option<&str>, mta: &str) -> Address {
        let address = self.resolved_as(resolved, mta);
        let resolved = resolved.map(fold).filter(|other| other.contains('@') && *other != address.folded);
        Address { resolved, ..address }
    }

    /// Every address that this recipient may turn out to be, folded. The likeliest comes first.
    pub fn spellings(&self) -> Vec<Cow<'_, str>> {
        let mut spellings: Vec<Cow<str>> = [&self.folded].into_iter().chain(&self.resolved).map(Cow::from).collect();
        let typed = self.typed();
        if !spelling::is_plain(&typed) {
            for reading in spelling::readings(&typed).iter().map(String::as_str).chain([&*typed]).map(fold) {
                if !reading.is_empty() && !spellings.contains(&Cow::from(&reading)) {
                    spellings.push(reading.into());
                }
            }
        }
        spellings
    }

    pub fn raw(&self) -> &[u8] {
        &self.raw
    }

    /// As the client gave it, for sending the message on. Brackets and a route come off only when what is left is
    /// beyond doubt: the relay trusts us, and must not read another address than it did the first time.
    pub fn typed(&self) -> String {
        let raw = text::decode(self.raw.trim_ascii());
        let inner = spelling::unwrapped(&raw);
        if spelling::is_one_word(inner) { inner } else { spelling::without_brackets(&raw) }.to_owned()
    }

    /// Whether MTAs are sure to find this recipient when asked to remove it. Postfix says nothing when it does not.
    pub fn is_removable(&self) -> bool {
        spelling::is_one_word(spelling::without_brackets(&text::decode(&self.raw)))
    }

    /// The address that is judged, logged and written to, in the case that it was given in.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The form to compare recipients in.
    pub fn folded(&self) -> &str {
        &self.folded
    }

    /// The folded form with its domain in punycode, and with any tags.
    pub fn in_punycode(&self) -> Cow<'_, str> {
        let (local, domain) = split(&self.folded);
        let ascii = Some(domain).filter(|domain| !domain.is_ascii()).and_then(super::domain::canonical);
        ascii.map_or(Cow::Borrowed(&self.folded), |ascii| format!("{local}@{ascii}").into())
    }

    /// The pattern that someone meant who wrote this address with a wildcard.
    pub fn as_wildcard(&self) -> Option<String> {
        let (local, domain) = split(&self.text);
        let is_wild = local.starts_with('*') || local.ends_with('*') || local == ".+" || domain.contains('*');
        let pieces = || self.text.split(".*").flat_map(|rest| rest.split(".+")).flat_map(|rest| rest.split('*'));
        let literally = |piece: &str| piece.replace('.', r"\.").replace('+', r"\+");
        (is_wild || local.contains(".*")).then(|| pieces().map(literally).collect::<Vec<_>>().join(".*"))
    }

    /// The form to compare senders in.
    pub fn identity(&self) -> Cow<'_, str> {
        identity::of(&self.folded)
    }

    /// In lower case; empty when there is none.
    pub fn domain(&self) -> &str {
        split(&self.folded).1
    }

    pub fn is_null(&self) -> bool {
        self.text.is_empty()
    }

    /// Whether we can store it and say it again in SMTP.
    pub fn is_usable(&self) -> bool {
        let fits = [&*self.text, &self.folded, &self.identity()].iter().all(|form| form.len() <= LONGEST);
        let is_sayable = |raw: &str| raw.len() <= 2 * LONGEST && !raw.trim_ascii().contains(char::is_control);
        fits && str::from_utf8(&self.raw).is_ok_and(is_sayable) && !self.text.contains(char::is_control)
    }
}

/// Lower case and composed (NFC), without the needless quotes and final dot that the MTA would also drop.
fn fold(address: &str) -> String {
    if address.is_ascii() && !address.contains(['"', '\\']) && !address.ends_with('.') {
        return address.to_ascii_lowercase();
    }
    let (local, domain) = split(address);
    let is_atom =
        |c: char| c.is_alphanumeric() || !c.is_ascii() && !c.is_whitespace() || "!#$%&'*+-/=?^_`{|}~.".contains(c);
    let unquoted = Some(local.replace(['"', '\\'], "")).filter(|inner| !inner.is_empty() && inner.chars().all(is_atom));
    let at = if local.len() < address.len() { "@" } else { "" };
    let parts = [unquoted.as_deref().unwrap_or(local), at, domain.trim_end_matches('.')];
    parts.into_iter().flat_map(str::chars).flat_map(char::to_lowercase).nfc().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_sender() {
        for spelling in [
            "<Al@Example.ORG>",
            " al@example.org. ",
            "<\"A\\l\"@example.org>",
            "<@relay,@other:al@example.org>",
            "prvs=0123abcdef=Al@example.org",
            "PRVS=al=0123ABCDEF@example.org",
            "prvs=tag=al@example.org",
            "btv1==123abc==al@example.org",
            "msprvs1=19xYz=al@example.org",
        ] {
            assert_eq!(Address::new(spelling).identity(), "al@example.org", "{spelling}");
        }
        assert_eq!(Address::new("prvs=0123abcdef=1234567890@x").identity(), "1234567890@x");
        assert_eq!(Address::new("prvs=al@x").identity(), "prvs=al@x");
        assert_eq!(Address::new("<\"A@b\"@X>").domain(), "x");
        assert!(Address::new("<>").is_null());
    }

    #[test]
    fn the_resolved_address_is_judged_and_the_typed_one_sent_on() {
        for (raw, resolved, judged, typed) in [
            ("<Al <al@x.org>>", "al@x.org", "al@x.org", "Al <al@x.org>"),
            ("<SRS0=Ab=al@X.org>", "srs0=ab=al@x.org", "SRS0=Ab=al@X.org", "SRS0=Ab=al@X.org"),
            ("<Straße@faß.org>", "strasse@fass.org", "Straße@faß.org", "Straße@faß.org"),
            ("<\"A b\"@x.org>", "\"a b\"@x.org", "\"A b\"@x.org", "\"A b\"@x.org"),
            ("<al@x.org.>", "al@x.org", "al@x.org", "al@x.org."),
            ("<info@x.org>", "al", "info@x.org", "info@x.org"),
            ("<al(x)@x.org>", "al", "al@x.org", "al(x)@x.org"),
            ("<al>", "al", "al@mx.x.org", "al"),
            ("<(x)>", "", "", "(x)"),
            ("<@r:al@x.org>", "al@x.org", "al@x.org", "al@x.org"),
            ("<<eve@y.org> (<al@x.org>)>", "al@x.org", "al@x.org", "<eve@y.org> (<al@x.org>)"),
        ] {
            let address = Address::new(raw).resolved_as(Some(resolved), "mx.x.org");
            assert_eq!((address.as_str(), &*address.typed()), (judged, typed));
        }
    }

    #[test]
    fn unusable_addresses() {
        for raw in [&b"j\xf6rg@x"[..], b"a\r\nRCPT TO:<b@x", &[b'a'; 256]] {
            assert!(!Address::new(raw).is_usable());
        }
        assert!(Address::new("jörg@x").is_usable());
    }

    #[test]
    fn addresses_as_people_write_them() {
        for entry in ["al@x.org", "Al <al@x.org>", "\"Doe, Al\" < al@x.org >", "mailto:al@x.org", "\u{a0}al@x.org\t"] {
            assert_eq!(Address::written(entry).unwrap().as_str(), "al@x.org");
        }
        for entry in ["", "al", "@x.org", "al@", "al@.", "al doe@x.org", "a@x, b@x", "al@x.org>", "a\0@x"] {
            assert!(Address::written(entry).is_err(), "{entry}");
        }
    }
}
