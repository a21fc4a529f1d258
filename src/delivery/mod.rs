//! Getting the outbox to the relay, and knowing our own mail when it comes back.

mod courier;
mod settling;
pub mod signing;
pub mod stamp;

pub use courier::{Courier, Depot, Orders};
pub use signing::Signer;
