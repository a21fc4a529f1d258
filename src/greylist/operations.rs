//! Finding greylist entries by what an operator knows of them.

use std::net::IpAddr;

use super::key;
use crate::base::cidr::Cidr;
use crate::config::greylist::Greylist;
use crate::mail::{Address, domain, spelling};
use crate::store::greylist::Filter;

/// Folds each part as a request's would be. A client is an address, a network or a domain that passed SPF;
/// an address stands for its own count of passes and for its network's triplets.
pub fn filter(client: Option<&str>, sender: Option<&str>, recipient: Option<&str>, settings: &Greylist) -> Filter {
    let clients = client.map(|client| match (client.trim().parse::<IpAddr>(), client.parse::<Cidr>()) {
        (Ok(address), _) => vec![key::network(address.to_canonical(), settings), address.to_canonical().to_string()],
        (_, Ok(network)) => vec![network.to_string()],
        _ => vec![client.trim().to_lowercase()],
    });
    let sender = sender.map(|sender| key::sender(&Address::new(sender), settings));
    let recipient = recipient.map(|recipient| Address::new(recipient).folded().to_owned());
    let keys = match (clients.as_deref(), &sender, &recipient) {
        // Where SPF passed, the sender's domain stands in for the network.
        (Some([source, ..]), Some(sender), Some(recipient)) => {
            let domain = domain::canonical(spelling::split(sender).1).unwrap_or_default();
            [source, &*domain].map(|source| key::of(&[source, sender, recipient])).into()
        }
        (Some([_, address]), None, None) => vec![key::of(&[address])],
        _ => Vec::new(),
    };
    Filter { clients, sender, recipient, keys }
}
