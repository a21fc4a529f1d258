//! DMARC policy records, and the report addresses in them.

use std::fmt;

use crate::base::named::{Named, named};
use crate::dns::name;
use crate::mail::{Address, spelling};

const MOST_TARGETS: usize = 10;

named! {
    /// From mildest to strictest.
    pub enum Policy {
        None = "none",
        Quarantine = "quarantine",
        Reject = "reject",
    }
}

named! {
    pub enum Alignment {
        Relaxed = "r",
        Strict = "s",
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// None when the record asks for no DMARC processing: it has neither a usable policy nor a report address.
    pub p: Option<Policy>,
    pub sp: Option<Policy>,
    pub np: Option<Policy>,
    pub adkim: Alignment,
    pub aspf: Alignment,
    pub fo: String,
    pub testing: bool,
    /// Whether the domain is a public suffix, if it says.
    pub psd: Option<bool>,
    /// The addresses of the `mailto:` targets.
    pub rua: Vec<String>,
}

impl Record {
    /// None unless the text begins with `v=DMARC1`. Other tags that are wrong take their defaults.
    pub fn parse(text: &[u8]) -> Option<Record> {
        let text = String::from_utf8_lossy(text);
        let (version, tags) = text.split_once(';').unwrap_or((&text, ""));
        matches!(tag(version), Some(("v" | "V", "DMARC1"))).then(|| Record::from_tags(tags))
    }

    /// Reads tags with or without the version, such as those that `Display` writes.
    pub fn from_tags(text: &str) -> Record {
        let tags: Vec<_> = text.split(';').filter_map(tag).collect();
        let get = |name: &str| tags.iter().find(|(other, _)| other.eq_ignore_ascii_case(name)).map(|(_, value)| *value);
        let yes_or_no = |name| match get(name) {
            Some("y" | "Y") => Some(true),
            Some("n" | "N") => Some(false),
            _ => None,
        };
        let alignment = |name| get(name).and_then(Alignment::from_name).unwrap_or(Alignment::Relaxed);
        let rua = get("rua").unwrap_or_default();
        let (p, sp, np) = match ["p", "sp", "np"].map(|name| get(name).map(Policy::from_name)) {
            [None | Some(None), _, _] | [_, Some(None), _] | [_, _, Some(None)] => {
                (rua.split(',').any(is_uri).then_some(Policy::None), None, None)
            }
            [p, sp, np] => (p.flatten(), sp.flatten(), np.flatten()),
        };
        let is_options = |fo: &&str| fo.len() < 8 && fo.split(':').all(|one| matches!(one, "0" | "1" | "d" | "s"));
        Record {
            p,
            sp,
            np,
            adkim: alignment("adkim"),
            aspf: alignment("aspf"),
            fo: get("fo").filter(is_options).unwrap_or("0").into(),
            // RFC 7489's way to say the same.
            testing: yes_or_no("t") == Some(true) || get("pct").is_some_and(|pct| pct.parse() == Ok(0)),
            psd: yes_or_no("psd"),
            rua: mailboxes(rua.split(',').filter(|uri| is_uri(uri))),
        }
    }

    pub fn for_itself(&self) -> Policy {
        self.p.unwrap_or(Policy::None)
    }

    pub fn for_subdomain(&self) -> Policy {
        self.sp.unwrap_or(self.for_itself())
    }

    pub fn for_missing_subdomain(&self) -> Policy {
        self.np.unwrap_or(self.for_subdomain())
    }
}

/// The normal form: every tag that a report repeats, with the defaults filled in.
impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (p, sp, np) = (self.for_itself(), self.for_subdomain(), self.for_missing_subdomain());
        let t = if self.testing { 'y' } else { 'n' };
        write!(f, "adkim={}; aspf={}; p={p}; sp={sp}; np={np}; fo={}; t={t}", self.adkim, self.aspf, self.fo)
    }
}

fn tag(text: &str) -> Option<(&str, &str)> {
    text.split_once('=').map(|(name, value)| (name.trim_ascii(), value.trim_ascii()))
}

fn is_uri(text: &str) -> bool {
    text.trim_ascii().split_once(':').is_some_and(|(scheme, rest)| {
        let is_scheme = scheme.starts_with(|c: char| c.is_ascii_alphabetic())
            && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte));
        is_scheme && !rest.is_empty()
    })
}

/// The distinct, plain addresses among `mailto:` URIs, or among addresses that have lost that scheme already.
pub fn mailboxes<'a>(targets: impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut found = Vec::new();
    for address in targets.filter_map(mailbox) {
        if !found.contains(&address) && found.len() < MOST_TARGETS {
            found.push(address);
        }
    }
    found
}

fn mailbox(target: &str) -> Option<String> {
    // What follows `!` is the obsolete size limit, and what follows `?` would be header fields.
    let target = target.trim_ascii().split(['!', '?']).next()?;
    let decoded = match target.split_once(':') {
        Some((scheme, encoded)) if scheme.eq_ignore_ascii_case("mailto") => percent_decoded(encoded)?,
        Some(_) => return None,
        None => target.into(),
    };
    let (local, host) = spelling::split(&decoded);
    // A relay would take `%` and `!` for routes, which lead past the check on external targets.
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"#$&'*+-/=^_`{|}~.".contains(&byte);
    let address = format!("{local}@{}", name::domain(host).filter(|host| host.contains('.'))?);
    (local.bytes().all(is_plain) && Address::written(&address).is_ok()).then_some(address)
}

fn percent_decoded(text: &str) -> Option<String> {
    let mut pieces = text.split('%');
    let mut bytes = pieces.next()?.as_bytes().to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(digits, 16).ok()?);
        bytes.extend_from_slice(rest.as_bytes());
    }
    String::from_utf8(bytes).ok()
}
