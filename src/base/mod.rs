//! Small things that every layer uses and that know nothing of mail.

pub mod budget;
pub mod cidr;
pub mod clock;
pub mod error;
pub mod json;
pub mod key;
pub mod named;
pub mod net;
pub mod pattern;
pub mod random;
pub mod sync;
pub mod sys;
pub mod template;
#[cfg(test)]
pub mod testing;
pub mod text;
