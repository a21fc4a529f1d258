//! Getting the outbox to the relay, and knowing our own mail when it comes back.

mod attempt;
mod courier;
pub mod signing;
pub mod stamp;

pub use courier::{Courier, Orders, SendingState};
pub use signing::Signer;
