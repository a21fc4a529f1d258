//! Who really sent a message: SPF, DKIM and DMARC, and the evidence that they add up to.
//!
//! The milter calls [`Authenticator::begin`] at the end of the header, feeds the body to the [`Check`], and gets
//! [`Results`] from [`Authenticator::finish`]. The policy service needs only [`spf::Session`].

pub mod arc;
mod check;
pub mod dkim;
pub mod dmarc;
pub mod dnswl;
mod evidence;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
mod quoting;
mod recovery;
pub mod relays;
pub mod results;
mod sanction;
pub mod spf;
mod status;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;

pub use check::{Authenticator, Check};
pub use evidence::{Backing, Class, Evidence};
pub use results::Results;
pub use sanction::Sanction;
pub use status::Status;
