//! Lookups that must be judged in order, but need not wait for each other.

use std::sync::Arc;

use super::{Inquiry, Kind, Lookups, Record, Unavailable, lookups};

/// An answer waits in its socket until it is wanted. That takes no thread, and one never wanted costs no time.
#[derive(Default)]
pub struct Ahead(Vec<(String, Kind, Inquiry)>);

impl Ahead {
    /// Each question holds a socket, so the caller must bound their number.
    pub fn ask(&mut self, dns: Lookups, name: &str, kind: Kind) {
        if self.place(name, kind).is_none() && dns.has_time() {
            self.0.extend(dns.resolver.begin(name, kind).map(|inquiry| (name.into(), kind, inquiry)));
        }
    }

    /// As `Lookups::records`, whether or not the question was asked ahead.
    pub fn records(&mut self, dns: Lookups, name: &str, kind: Kind) -> Result<Arc<[Record]>, Unavailable> {
        let Some(place) = self.place(name, kind) else { return dns.records(name, kind) };
        let (.., inquiry) = self.0.swap_remove(place);
        lookups::records_in(dns.resolver.finish(name, kind, Some(inquiry), dns.deadline))
    }

    fn place(&self, name: &str, kind: Kind) -> Option<usize> {
        self.0.iter().position(|(other, other_kind, _)| other == name && *other_kind == kind)
    }
}
