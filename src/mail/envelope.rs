//! What the MTA knows about a message besides its content.

use std::net::IpAddr;

use super::Address;
use super::dsn::Dsn;

/// The SMTP client.
#[derive(Clone, Debug, Default)]
pub struct Client {
    /// Its forward-confirmed name, when it has one.
    pub name: Option<String>,
    /// None for a local socket.
    pub address: Option<IpAddr>,
    pub helo: String,
}

#[derive(Clone, Debug, Default)]
pub struct Envelope {
    pub client: Client,
    /// The MTA's own host name; may be empty.
    pub mta: String,
    /// Empty until the MTA tells it.
    pub queue_id: String,
    /// The SASL login.
    pub login: Option<String>,
    pub sender: Address,
    /// Whether the client asked for SMTPUTF8.
    pub smtputf8: bool,
    pub recipients: Vec<Address>,
    pub dsn: Dsn,
}
