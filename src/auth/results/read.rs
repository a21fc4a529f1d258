//! Fields that came with a message.

use std::cmp::Reverse;

use super::syntax::{Statement, statements};
use super::{FIELD, TRANSFORMED};
use crate::auth::check::sender_domain;
use crate::auth::dkim::{self, Recovered};
use crate::auth::dmarc::{self, Policy};
use crate::auth::results::unaltered_result;
use crate::auth::spf::{self, Identity};
use crate::auth::{Results, Status};
use crate::base::named::Named;
use crate::base::text;
use crate::dns::name;
use crate::mail::{Envelope, Headers, words};

/// For each method, so that a flood of signatures cannot push out the SPF and DMARC results.
const MOST_RESULTS: usize = 32;

/// Whether any reader might take this value for one that `authserv_id` wrote. It errs towards yes.
pub fn claims(value: &[u8], authserv_id: &str) -> bool {
    let spelling = |id: &str| name::canonical(id).map_or_else(|| id.to_lowercase(), String::from);
    let names_us = |value: &str| {
        let statements = statements(value);
        let id = statements[0].first_word().trim_matches(|c: char| c.is_whitespace() || c.is_control());
        let token = id.split(|c: char| c.is_control() || "/=,:<>@[]\\? ".contains(c)).next().unwrap_or(id);
        [id, token].into_iter().any(|id| spelling(id) == spelling(authserv_id))
    };
    names_us(&text::decode(value)) || names_us(&words::decode(value))
}

/// A milter may miss odd spellings of its name when it removes forgeries, so only the plain one is believed.
pub fn is_plainly_from(value: &[u8], authserv_id: &str) -> bool {
    let id = value.split(|byte| byte.is_ascii_whitespace() || *byte == b';').next();
    id.is_some_and(|id| id.eq_ignore_ascii_case(authserv_id.as_bytes()))
}

/// What the milter named `authserv_id` found, or None if it left no field. That milter must remove forgeries of
/// its fields.
pub fn trusted(envelope: &Envelope, headers: &Headers, authserv_id: &str) -> Option<Results> {
    let mut fields = headers.all(FIELD).filter(|value| is_plainly_from(value, authserv_id)).peekable();
    fields.peek()?;
    Some(recorded(envelope, headers, fields))
}

/// The results in these values of the field, which someone whom we trust has written.
pub fn recorded<'a>(envelope: &Envelope, headers: &Headers, values: impl Iterator<Item = &'a [u8]>) -> Results {
    let results: Vec<_> = values.flat_map(|value| statements(&text::decode(value)).into_iter().skip(1)).collect();

    let spf_about = |identity, domain: &str| {
        let mut outcomes = of_method(&results, "spf").filter_map(spf_outcome);
        outcomes.find(|spf| spf.identity == identity && spf.domain == domain)
    };
    let sender = sender_domain(envelope);
    let helo_spf = name::domain(&envelope.client.helo).and_then(|helo| spf_about(Identity::Helo, &helo));
    let spf = spf_about(Identity::MailFrom, &sender).or(helo_spf.clone().filter(|_| envelope.sender.is_null()));
    let signed = of_method(&results, "dkim").filter(|(_, result)| *result != Status::None);
    let signatures: Vec<_> = signed.zip(1..).map(|(one, order)| dkim_outcome(one, order, headers)).collect();
    // Without lookups there are no organizational domains, but a domain can always speak for those below it.
    let sender_dkim = dmarc::best(signatures.iter().map(|signature| {
        let aligned = signature.domain.contains('.') && name::is_within(&sender, &signature.domain);
        dmarc::if_aligned(Ok(aligned), unaltered_result(signature))
    }));
    let mut dmarc: Vec<_> = of_method(&results, "dmarc").map(dmarc_outcome).collect();
    dmarc.sort_by_key(|outcome| Reverse(outcome.gravity()));
    let signature_count = dkim::count(headers);
    let other_spf = of_method(&results, "spf").filter_map(spf_outcome).find(|spf| spf.identity == Identity::MailFrom);
    let earlier_spf = other_spf.filter(|_| spf.is_none());
    Results { spf, earlier_spf, helo_spf, signatures, signature_count, sender_dkim, dmarc, ..Results::default() }
}

fn of_method<'a>(results: &'a [Statement], wanted: &'a str) -> impl Iterator<Item = (&'a Statement, Status)> {
    let matching = results.iter().filter_map(move |statement| {
        let (_, result) = statement.method().filter(|(method, _)| method.eq_ignore_ascii_case(wanted))?;
        Some((statement, Status::from_name(result)?))
    });
    matching.take(MOST_RESULTS)
}

/// The property holds a domain or an address.
fn domain_in(statement: &Statement, property: &str) -> Option<String> {
    name::domain(statement.property(property)?.trim_matches(['<', '>']).rsplit('@').next()?)
}

fn spf_outcome((statement, result): (&Statement, Status)) -> Option<spf::Outcome> {
    let about = |identity, property| Some((identity, domain_in(statement, property)?));
    let (identity, domain) = about(Identity::MailFrom, "smtp.mailfrom").or(about(Identity::Helo, "smtp.helo"))?;
    Some(spf::Outcome { result, identity, domain, detail: None })
}

fn dkim_outcome((statement, result): (&Statement, Status), order: usize, headers: &Headers) -> dkim::Outcome {
    let is_recovered = result == Status::Pass && statement.property("reason") == Some(TRANSFORMED);
    let domain = domain_in(statement, "header.d").or(domain_in(statement, "header.i")).unwrap_or_default();
    dkim::Outcome {
        vouches: !domain.is_empty() && dkim::all_cover_what_is_shown(headers, &domain),
        domain,
        selector: statement.property("header.s").and_then(name::domain).unwrap_or_default(),
        fingerprint: statement.property("header.b").unwrap_or_default().chars().take(8).collect(),
        result,
        problem: None,
        order,
        partial: false,
        recovered: is_recovered.then_some(Recovered::SameAuthor),
    }
}

/// OpenDMARC and Rspamd give the policy in a comment.
fn dmarc_outcome((statement, result): (&Statement, Status)) -> dmarc::Outcome {
    let mut remarks = statement.comments.split([' ', '\t', '\r', '\n', ',']);
    let remarked = remarks.find_map(|remark| remark.strip_prefix("p=").or(remark.strip_prefix("policy=")));
    let policy = statement.property("policy.dmarc").or(remarked).and_then(Policy::from_name);
    let policy = policy.or((result != Status::TempError).then_some(Policy::None));
    dmarc::Outcome::new(&domain_in(statement, "header.from").unwrap_or_default(), result, policy)
}
