//! The results of SPF, DKIM and DMARC, and the `Authentication-Results` field that carries them (RFC 8601).

mod describe;
mod read;
mod summary;
mod syntax;
#[cfg(test)]
mod tests;
mod write;

pub use describe::describe;
pub use read::{claims, is_plainly_from, recorded, trusted};
pub use summary::{Results, unaltered_result};
pub use write::value;

pub const FIELD: &str = "Authentication-Results";

/// The reason given with a signature that passes only with a list's changes undone.
const TRANSFORMED: &str = "transformed";
