//! Our own field.

use super::TRANSFORMED;
use crate::auth::dkim::{self, Recovered};
use crate::auth::spf::{self, Identity};
use crate::auth::{Results, Status, arc, dmarc, quoting};

/// Printable ASCII with one result on each line, folded with LF and tab. `quarantined` adds `(QUARANTINE)` to the
/// first DMARC result.
pub fn value(authserv_id: &str, results: &Results, quarantined: bool) -> String {
    let helo = results.helo_spf.as_ref().filter(|helo| helo.result != Status::None);
    let helo = helo.filter(|&helo| results.spf.as_ref() != Some(helo));
    let mut lines = vec![quoting::value(authserv_id)];
    lines.extend(results.spf.iter().chain(helo).map(spf_line));
    lines.extend(results.signatures.iter().map(dkim_line));
    if results.signatures.is_empty() {
        lines.push("dkim=none".into());
    }
    lines.extend(results.dmarc.iter().enumerate().map(|(index, one)| dmarc_line(one, quarantined && index == 0)));
    lines.extend(results.arc.iter().map(arc_line));
    lines.join(";\n\t")
}

fn property(name: &str, value: &str) -> String {
    if value.is_empty() { String::new() } else { format!(" {name}={}", quoting::value(value)) }
}

fn spf_line(spf: &spf::Outcome) -> String {
    let name = if spf.identity == Identity::Helo { "smtp.helo" } else { "smtp.mailfrom" };
    format!("spf={}{}", spf.result, property(name, &spf.domain))
}

fn dkim_line(signature: &dkim::Outcome) -> String {
    let (result, reason) = match signature.recovered {
        None => (signature.result, signature.problem.unwrap_or_default()),
        Some(Recovered::SameAuthor) => (signature.result, TRANSFORMED),
        // A later filter would take `pass` as vouching for the From field that it sees.
        Some(Recovered::OtherAuthor) => (Status::Neutral, "passes with the original From"),
    };
    let properties = [
        property("reason", reason),
        property("header.d", &signature.domain),
        property("header.s", &signature.selector),
        property("header.b", &signature.fingerprint),
    ];
    format!("dkim={result}{}", properties.concat())
}

fn arc_line(arc: &arc::Outcome) -> String {
    format!(
        "arc={}{}{}",
        arc.result,
        property("reason", arc.problem.unwrap_or_default()),
        property("header.d", &arc.sealer)
    )
}

fn dmarc_line(dmarc: &dmarc::Outcome, quarantined: bool) -> String {
    let note = if quarantined { " (QUARANTINE)" } else { "" };
    let policy = dmarc.policy.filter(|_| matches!(dmarc.result, Status::Pass | Status::Fail));
    let policy = policy.map(|policy| format!(" policy.dmarc={policy}")).unwrap_or_default();
    format!("dmarc={}{note}{}{policy}", dmarc.result, property("header.from", &dmarc.author))
}
