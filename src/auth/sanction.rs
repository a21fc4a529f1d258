//! What is done to a message, for all of its recipients, because of where it comes from.

use super::Results;
use super::dmarc::{self, Policy};
use crate::base::named::named;
use crate::config::auth::Auth;

named! {
    /// From mildest to strictest.
    pub enum Sanction {
        DmarcQuarantine = "dmarc_quarantine",
        /// An answer that DNS did not give might have brought one of the others.
        DnsTrouble = "dns_trouble",
        /// A stricter one applies, unless a whitelist that cannot be asked just now would cancel it.
        Unsure = "unsure",
        NoSuchAuthor = "no_such_author",
        DmarcReject = "dmarc_reject",
        /// An earlier filter has marked the message.
        MarkedDrop = "marked_drop",
        MarkedReject = "marked_reject",
        ShootOnSight = "shoot_on_sight",
    }
}

impl Sanction {
    /// Whether the message is gone for good.
    pub fn is_final(self) -> bool {
        self > Sanction::Unsure
    }
}

impl Results {
    /// `addend` is what a From domain's flags add to `honor_dmarc`. No policy is honoured where a forwarder excuses
    /// the failure.
    pub fn sanction(
        &self,
        settings: &Auth,
        is_excused: bool,
        addend: impl Fn(&dmarc::Outcome) -> i64,
    ) -> Option<Sanction> {
        let for_author = |author: &dmarc::Outcome| {
            let is_honored = !is_excused && addend(author).saturating_add(settings.honor_dmarc.into()) > 0;
            // RFC 9989 forbids rejecting on the policy alone, because lists and forwarders fail it too.
            let has_second_ground = self.is_envelope_unsupported() || author.author_is_missing;
            let by_policy = match author.demand() {
                _ if !is_honored => None,
                Policy::Reject if has_second_ground => Some(Sanction::DmarcReject),
                Policy::Reject | Policy::Quarantine => Some(Sanction::DmarcQuarantine),
                Policy::None => author.is_undecided().then_some(Sanction::DnsTrouble),
            };
            by_policy.max((settings.reject_on_nxdomain && author.author_is_missing).then_some(Sanction::NoSuchAuthor))
        };
        self.dmarc.iter().filter_map(for_author).max()
    }
}
