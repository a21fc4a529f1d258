//! postconfirm decides who may send mail through a Unix mail host.
//!
//! Imports point down this table only.
//!
//! | Layer | Folders |
//! |---|---|
//! | Entry | `cli` (commands), `daemon` (listeners, threads, signals, wiring), `http` (links, REST) |
//! | Features | `confirm` (challenge and response), `greylist`, `outbound` (quotas, sender authorisation), `auth` (SPF, DKIM, DMARC), `ledger` (SQL hooks, reputation, reports), `delivery` (sending the outbox) |
//! | Outside world | `milter` and `policy` (wire protocols), `store` (all SQL), `mailer` (SMTP), `dns` |
//! | Base | `logging`, `config`, `mail` (addresses, headers), `base` (errors, text, patterns, system calls) |
//!
//! To follow a message, read `milter/session.rs`, `daemon/filter/mod.rs`, `confirm/mod.rs`,
//! `confirm/decision.rs`, `hold_message` in `sql/`, and `delivery/courier.rs`.

mod auth;
mod base;
mod cli;
mod config;
mod confirm;
mod daemon;
mod delivery;
mod dns;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzz;
mod greylist;
mod http;
mod judge;
mod ledger;
mod logging;
mod mail;
mod mailer;
mod milter;
mod outbound;
mod policy;
mod store;

pub use cli::run;
