//! All the results for one message.

use crate::auth::dmarc::walk::Walks;
use crate::auth::{Status, arc, dkim, dmarc, spf};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Results {
    /// For the envelope sender, or for the HELO name when that is null. None without a client address.
    pub spf: Option<spf::Outcome>,
    /// In results that a forwarder recorded: for the envelope sender that it saw, when ours is another.
    pub earlier_spf: Option<spf::Outcome>,
    pub helo_spf: Option<spf::Outcome>,
    /// Those that were examined, in rank order.
    pub signatures: Vec<dkim::Outcome>,
    /// All that the message has.
    pub signature_count: usize,
    /// The best result among signatures that align with the envelope sender and cover the message as it is:
    /// `pass`, `temperror`, `fail`, or `none` without any.
    pub sender_dkim: Status,
    /// One for each From domain, the worst first.
    pub dmarc: Vec<dmarc::Outcome>,
    /// The From domain that the message claims to have had before a list rewrote it.
    pub original_author: Option<String>,
    /// None when the message has no ARC field.
    pub arc: Option<arc::Outcome>,
    /// Empty in results that someone else recorded.
    pub walks: Walks,
}

impl Results {
    /// Whether SPF fails and no signature of the envelope sender's organization makes up for it.
    pub fn is_envelope_unsupported(&self) -> bool {
        self.spf_result().is_failure() && !matches!(self.sender_dkim, Status::Pass | Status::TempError)
    }

    /// What SPF and DKIM say for one domain.
    pub fn results_for<'a>(&'a self, domain: &'a str) -> impl Iterator<Item = Status> {
        let by_spf = self.spf.iter().chain(&self.helo_spf).filter(move |spf| spf.domain == domain);
        let signatures = self.signatures.iter().filter(move |signature| signature.domain == domain);
        by_spf.map(|spf| spf.result).chain(signatures.map(unaltered_result))
    }

    pub fn spf_result(&self) -> Status {
        self.spf.as_ref().map_or(Status::None, |spf| spf.result)
    }

    /// `pass` if any signature does, and else the result of the first.
    pub fn dkim_result(&self) -> Status {
        let mut results = self.signatures.iter().map(|signature| signature.result);
        results.clone().find(|&result| result == Status::Pass).or(results.next()).unwrap_or(Status::None)
    }

    pub fn dmarc_result(&self) -> Status {
        self.dmarc.first().map_or(Status::None, |dmarc| dmarc.result)
    }
}

/// A signature's result, but `fail` if it leaves part of the body uncovered or had to be recovered. Anyone can
/// replay a signed message with text added, so such a signature shows nothing about who sent it.
pub fn unaltered_result(signature: &dkim::Outcome) -> Status {
    if signature.partial || signature.recovered.is_some() { Status::Fail } else { signature.result }
}
