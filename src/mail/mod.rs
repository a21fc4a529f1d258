//! Addresses, header fields and messages, as bytes.

mod address;
pub mod compose;
pub mod domain;
pub mod dsn;
mod envelope;
mod headers;
pub mod identity;
pub mod list_id;
pub mod mailboxes;
pub mod received;
pub mod spelling;
pub mod words;

pub use address::Address;
pub use envelope::{Client, Envelope};
pub use headers::{Field, Headers, split_message, with_crlf};
