//! The settings of the challenge process.

use std::path::PathBuf;
use std::time::Duration;

use super::Database;
use super::section::Section;
use crate::base::cidr::Cidr;
use crate::base::error::Result;
use crate::base::named::named;
use crate::base::pattern::Search;
use crate::mail::{Address, Headers, domain, words};

named! {
    /// What becomes of mail that must not be challenged.
    pub enum Treatment {
        Hold = "hold",
        Discard = "discard",
        Reject = "reject",
        Accept = "accept",
    }
}

named! {
    pub enum HoldScope {
        Message = "message",
        Recipient = "recipient",
    }
}

named! {
    enum HandlerType {
        Internal = "internal",
        Query = "query",
    }
}

#[derive(Clone)]
pub struct Challenge {
    pub handlers: Vec<Handler>,
    pub key_file: Option<PathBuf>,
    pub old_key_files: Vec<PathBuf>,
    pub remail_sender: Address,
    pub resend_confirmation: bool,
    pub bulk: Search,
    pub auto_submitted: Search,
    pub hold_scope: HoldScope,
    /// The characters that start an extension.
    pub recipient_delimiter: String,
    /// In lower case and punycode.
    pub local_domains: Vec<String>,
    pub pass_logged_in: bool,
    pub pass_networks: Vec<Cidr>,
    pub spam_header: Option<SpamHeader>,
    pub notices: bool,
}

/// The mark of a spam filter that runs before us.
#[derive(Clone)]
pub struct SpamHeader {
    names: Vec<String>,
    pattern: Search,
}

#[derive(Clone)]
pub enum Handler {
    Internal,
    Query(Box<Query>),
}

#[derive(Clone)]
pub struct Query {
    pub name: String,
    pub db: Database,
    pub action_query: Option<Sql>,
    pub pattern_query: Option<Sql>,
    pub cache_time: Duration,
}

named! {
    pub enum AddressPart {
        Local = "local_part",
        Domain = "domain",
    }
}

/// A site's query, with `$1`, `$2`... where it had psycopg's placeholders.
#[derive(Clone, Debug, PartialEq)]
pub struct Sql {
    pub text: String,
    pub parameters: Vec<AddressPart>,
}

impl Challenge {
    pub(super) fn read(root: &Section) -> Result<Challenge> {
        let search = |key, default| Search::new(&root.text_or(key, default)?).map_err(|cause| root.error(key, cause));
        let sender = |text: &str| match Address::new(text) {
            // A bare name is for the relay to complete.
            plain if plain.as_str().chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c)) => Ok(plain),
            _ => Address::written(text),
        };
        Ok(Challenge {
            handlers: match root.sections("challenges")? {
                Some(handlers) => handlers.iter().map(Handler::read).collect::<Result<_>>()?,
                None => vec![Handler::Internal],
            },
            key_file: root.path("key_file")?,
            old_key_files: root.paths("old_key_files")?.unwrap_or_default(),
            remail_sender: root.parsed("remail_sender", sender)?.unwrap_or_default(),
            resend_confirmation: root.flag("resend_confirmation", false)?,
            bulk: search("bulk_regex", "(junk|list|bulk|auto_reply)")?,
            auto_submitted: search("auto_submitted_regex", "^auto-")?,
            hold_scope: root.choice("hold_scope")?.unwrap_or(HoldScope::Message),
            recipient_delimiter: root.parsed("recipient_delimiter", delimiters)?.unwrap_or_default(),
            local_domains: root.list("local_domains", domains)?.unwrap_or_default().concat(),
            pass_logged_in: root.flag("pass_logged_in", false)?,
            pass_networks: root.list("pass_networks", str::parse)?.unwrap_or_default(),
            spam_header: root.optional_section("spam_header")?.as_ref().map(SpamHeader::read).transpose()?,
            notices: root.flag("notices", false)?,
        })
    }
}

fn delimiters(text: &str) -> Result<String, String> {
    let is_sound = text.trim().chars().all(|c| c.is_ascii_punctuation() && c != '@');
    if is_sound {
        Ok(text.trim().into())
    } else {
        Err(format!("expected characters such as '+' or '+-', found '{text}'"))
    }
}

/// One domain, or several as `postconf mydestination` prints them.
pub(super) fn domains(text: &str) -> Result<Vec<String>, String> {
    let names = text.split(|c: char| c == ',' || c.is_whitespace()).filter(|name| !name.is_empty());
    names.map(|name| domain::plain(name).ok_or_else(|| format!("expected a domain, found '{name}'"))).collect()
}

impl SpamHeader {
    fn read(section: &Section) -> Result<SpamHeader> {
        let name = section.text_or("name", "X-Spam-Flag")?.trim().trim_end_matches(':').to_owned();
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_graphic() && byte != b':') {
            return Err(section.error("name", format_args!("expected the name of a header field, found '{name}'")));
        }
        let pattern =
            Search::new(&section.text_or("pattern", "^yes")?).map_err(|cause| section.error("pattern", cause))?;
        // A site's own pattern was written for one field, and might match rspamd's "No".
        let is_unset = section.text("name")?.is_none() && section.text("pattern")?.is_none();
        let names = [name].into_iter().chain(is_unset.then(|| "X-Spam".into())).collect();
        Ok(SpamHeader { names, pattern })
    }

    /// The name of the field that marks the message as spam, if one does.
    pub fn mark_in(&self, headers: &Headers) -> Option<&str> {
        let marks = |name: &&str| headers.all(name).any(|value| self.pattern.is_in(&words::decode(value)));
        self.names.iter().map(String::as_str).find(marks)
    }
}

impl Handler {
    pub fn is_internal(&self) -> bool {
        matches!(self, Handler::Internal)
    }

    fn read(handler: &Section) -> Result<Handler> {
        let name = handler.text("name")?;
        if handler.choice("type")?.unwrap_or(HandlerType::Internal) == HandlerType::Internal {
            return Ok(Handler::Internal);
        }
        let without_parameters =
            |text: &str| Ok::<_, String>(Sql { text: text.replace("%%", "%"), parameters: Vec::new() });
        let query = Query {
            name: name.ok_or_else(|| handler.error("name", "a query handler needs a name"))?,
            db: Database::read(&handler.section("db")?)?,
            action_query: handler.parsed("action_query", bind_placeholders)?,
            pattern_query: handler.parsed("pattern_query", without_parameters)?,
            cache_time: handler.duration("cache_seconds", 10)?,
        };
        if query.action_query.is_none() && query.pattern_query.is_none() {
            return Err(handler.error("action_query", "a query handler needs this, pattern_query or both"));
        }
        Ok(Handler::Query(Box::new(query)))
    }
}

fn bind_placeholders(mut rest: &str) -> Result<Sql, String> {
    let mut sql = Sql { text: String::new(), parameters: Vec::new() };
    while let Some((before, after)) = rest.split_once('%') {
        sql.text += before;
        if let Some((name, after)) = after.strip_prefix('(').and_then(|open| open.split_once(")s")) {
            sql.parameters.push(super::section::as_choice(name)?);
            sql.text += &format!("${}", sql.parameters.len());
            rest = after;
        } else {
            sql.text.push('%');
            rest = after.strip_prefix('%').unwrap_or(after);
        }
    }
    sql.text += rest;
    Ok(sql)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn placeholders_become_parameters() {
        let sql = bind_placeholders("a = %(domain)s AND b LIKE %(local_part)s || '%%(domain)s'").unwrap();
        assert_eq!(sql.text, "a = $1 AND b LIKE $2 || '%(domain)s'");
        assert_eq!(sql.parameters, [AddressPart::Domain, AddressPart::Local]);
        assert!(bind_placeholders("%(user)s").unwrap_err().contains("local_part"));
    }
}
