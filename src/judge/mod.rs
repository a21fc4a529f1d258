//! Where the features meet: they give the facts about a message or a policy request, and the verdict is made here.

pub mod held;
pub mod message;
pub mod request;
mod services;

pub use services::{Services, Shared, held_mail_for_command};
