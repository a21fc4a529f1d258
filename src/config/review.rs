//! The `review` section: owners' digests.

use std::time::Duration;

use super::section::Section;
use crate::base::error::Result;
use crate::mail::Address;

#[derive(Clone)]
pub struct Review {
    /// Digests come from it, actions go to it, and it owns what nobody else does.
    pub address: Address,
    pub keep: Duration,
    pub include_pending: bool,
}

impl Review {
    pub(super) fn read(review: &Section, admin_address: &str, own_name: &str) -> Result<Review> {
        let by_default = || Address::written(admin_address).unwrap_or(Address::new(format!("postmaster@{own_name}")));
        Ok(Review {
            address: review.parsed("address", Address::written)?.unwrap_or_else(by_default),
            keep: review.duration("keep", 7 * 86_400)?,
            include_pending: review.flag("include_pending", false)?,
        })
    }
}
