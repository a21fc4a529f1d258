//! Names in DNS: their labels, and those that stand for addresses.

use std::net::IpAddr;

pub use crate::mail::domain::{LONGEST, canonical, plain as domain};

/// Whether `name` is `parent` or lies below it. Both are canonical.
pub fn is_within(name: &str, parent: &str) -> bool {
    name.strip_suffix(parent).is_some_and(|front| front.is_empty() || front.ends_with('.'))
}

/// The last `count` labels, or all of them when there are no more.
pub fn last_labels(name: &str, count: usize) -> &str {
    name.rmatch_indices('.').nth(count.saturating_sub(1)).map_or(name, |(dot, _)| &name[dot + 1..])
}

/// The address backwards under `zone`, by octets for IPv4 and by nibbles for IPv6.
pub fn reversed(address: IpAddr, zone: &str) -> String {
    let labels: String = match address {
        IpAddr::V4(address) => address.octets().iter().rev().map(|octet| format!("{octet}.")).collect(),
        IpAddr::V6(address) => format!("{:032x}", address.to_bits()).chars().rev().flat_map(|c| [c, '.']).collect(),
    };
    labels + zone
}

/// Where the PTR records of an address are.
pub fn pointer(address: IpAddr) -> String {
    reversed(address, if address.is_ipv4() { "in-addr.arpa" } else { "ip6.arpa" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_are_compared_whole() {
        assert!(is_within("a.b.org", "b.org") && is_within("b.org", "b.org") && !is_within("ab.org", "b.org"));
        assert_eq!([1, 2, 3, 4].map(|count| last_labels("a.b.org", count)), ["org", "b.org", "a.b.org", "a.b.org"]);
    }
}
