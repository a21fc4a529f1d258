//! Mail that a backup MX or a filter of ours hands on is checked as if it had come from that relay's client.

use std::net::IpAddr;

use crate::config::auth::Auth;
use crate::mail::{Client, Envelope, Headers, received};

const MOST_HOPS: usize = 16;

/// The envelope as the first of our relays saw it; None when the client is no relay. The client has no address when
/// the relay's Received field cannot be read.
pub fn original_envelope(settings: &Auth, envelope: &Envelope, headers: &Headers) -> Option<Envelope> {
    envelope.client.address.filter(|&client| settings.is_relay(client))?;
    // A field is believed only while those above it are about hops within our relays.
    let is_outside =
        |client: &Client| client.address.is_none_or(|address| !settings.is_relay(address) && !is_private(address));
    let hops = headers.all("Received").take(MOST_HOPS).filter(|value| received::names_a_client(value));
    let mut clients = hops.map(|value| received::client(value).unwrap_or_default());
    Some(Envelope { client: clients.find(is_outside).unwrap_or_default(), ..envelope.clone() })
}

/// No mail comes from the Internet with such an address (RFC 1918, 4193 and 6598).
fn is_private(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => {
            let is_shared = matches!(address.octets(), [100, 64..128, ..]);
            address.is_loopback() || address.is_private() || address.is_link_local() || is_shared
        }
        IpAddr::V6(address) => address.is_loopback() || address.is_unique_local() || address.is_unicast_link_local(),
    }
}
