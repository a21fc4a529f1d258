//! The results in words, for `explain` and `stash show`.

use std::net::IpAddr;

use crate::auth::{Results, Status};
use crate::base::json::Object;
use crate::base::named::Named;

/// A record for each check, with its `method`, `domain`, `result` and `detail`.
pub fn describe(results: &Results, client: Option<IpAddr>) -> Vec<Object> {
    let record = |method: &str, domain: &str, result: Status, detail: String| {
        let domain = if domain.is_empty() { "-" } else { domain };
        let mut record = Object::with_room(192);
        record.text("method", method).text("domain", domain).text("result", result.name()).text("detail", &*detail);
        record
    };
    let helo = results.helo_spf.iter().filter(|&helo| !helo.domain.is_empty() && Some(helo) != results.spf.as_ref());
    let spf = results.spf.iter().map(|spf| ("spf", spf)).chain(helo.map(|helo| ("spf_helo", helo)));
    let spf = spf.map(|(method, spf)| {
        record(method, &spf.domain, spf.result, client.map(|client| spf.explanation(client)).unwrap_or_default())
    });
    let dkim = results.signatures.iter().map(|signature| {
        let recovered = signature.recovered.map(|_| "with a mailing list's changes undone");
        let remark = signature.problem.or(recovered).or(signature.partial.then_some("for part of the body"));
        let detail =
            format!("selector {}{}", signature.selector, remark.map(|text| format!(", {text}")).unwrap_or_default());
        record("dkim", &signature.domain, signature.result, detail)
    });
    let dmarc = results.dmarc.iter().map(|dmarc| {
        let detail = match (&dmarc.published, dmarc.policy) {
            (Some(published), Some(policy)) => format!("{} asks for {policy}", published.domain),
            _ if dmarc.author.is_empty() => "the From field has no domain, or too many".into(),
            _ => "no policy was found".into(),
        };
        record("dmarc", &dmarc.author, dmarc.result, detail)
    });
    let arc = results
        .arc
        .iter()
        .map(|arc| record("arc", &arc.sealer, arc.result, arc.problem.unwrap_or("the last sealer").into()));
    spf.chain(dkim).chain(dmarc).chain(arc).collect()
}
