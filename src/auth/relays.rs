//! Mail that a backup MX or a filter of ours hands on is checked as if it had come from that relay's client.

use crate::config::auth::Auth;
use crate::mail::{Client, Envelope, Headers, received};

const MOST_HOPS: usize = 8;

/// The envelope as the first of our relays saw it; None when the client is no relay. The client has no address when
/// the relay's Received field cannot be read.
pub fn original_envelope(settings: &Auth, envelope: &Envelope, headers: &Headers) -> Option<Envelope> {
    envelope.client.address.filter(|&client| settings.is_relay(client))?;
    // A field is believed only while the one above it names a relay, or a filter on that relay's own host.
    let is_outside =
        |client: &Client| client.address.is_none_or(|address| !settings.is_relay(address) && !address.is_loopback());
    let mut clients = headers.all("Received").take(MOST_HOPS).map(|value| received::client(value).unwrap_or_default());
    Some(Envelope { client: clients.find(is_outside).unwrap_or_default(), ..envelope.clone() })
}
