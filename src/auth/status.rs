//! The result words of RFC 8601, which SPF, DKIM and DMARC share.

use crate::base::named::named;

named! {
    #[derive(Default)]
    pub enum Status {
        #[default]
        None = "none",
        Pass = "pass",
        Fail = "fail",
        /// SPF only.
        SoftFail = "softfail",
        Neutral = "neutral",
        /// A signature that we do not accept, whatever its arithmetic says.
        Policy = "policy",
        TempError = "temperror",
        PermError = "permerror",
    }
}

impl Status {
    /// Whether SPF says that the client should not be sending this mail.
    pub fn is_failure(self) -> bool {
        matches!(self, Status::Fail | Status::SoftFail)
    }
}
