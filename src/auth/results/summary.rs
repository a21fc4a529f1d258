//! All the results for one message, and the evidence that they give about its envelope sender.

use crate::auth::{Status, dkim, dmarc, spf};
use crate::base::named::named;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Results {
    /// For the envelope sender, or for the HELO name when that is null. None without a client address.
    pub spf: Option<spf::Outcome>,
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
}

named! {
    pub enum Evidence {
        Verified = "verified",
        Forged = "forged",
        Unverified = "unverified",
        DnsTrouble = "dns_trouble",
    }
}

impl Results {
    /// A failed lookup counts only where its answer could have changed the evidence.
    pub fn evidence(&self) -> Evidence {
        if self.dmarc.iter().any(|dmarc| dmarc.demand() != dmarc::Policy::None) {
            return Evidence::Forged;
        }
        match self.sender_evidence() {
            // Whatever the DNS of the From domain might have said, it would not clear the sender.
            Evidence::Forged => Evidence::Forged,
            _ if self.dmarc.iter().any(dmarc::Outcome::is_undecided) => Evidence::DnsTrouble,
            evidence => evidence,
        }
    }

    /// Leaving DMARC aside.
    pub fn sender_evidence(&self) -> Evidence {
        match (self.spf_result(), self.sender_dkim) {
            (Status::Pass, _) | (_, Status::Pass) => Evidence::Verified,
            (Status::TempError, _) | (_, Status::TempError) => Evidence::DnsTrouble,
            (Status::Fail | Status::SoftFail, _) => Evidence::Forged,
            _ => Evidence::Unverified,
        }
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
