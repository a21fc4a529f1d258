//! postconfirm decides who may send mail through a Unix mail host.
//!
//! Imports point down this table only.
//!
//! | Layer | Folders |
//! |---|---|
//! | Entry | `cli` (commands), `daemon` (sockets, threads, signals, reload), `http` (links, REST) |
//! | Judging | `judge/message`, `judge/held.rs` (held mail, again), `judge/request` (a policy request), and `judge/services.rs`, which wires the features |
//! | Features | `confirm` (challenge and response), `review` (owners' digests and actions), `lists` (list managers), `greylist`, `outbound` (quotas, sender authorisation), `auth` (SPF, DKIM, DMARC), `ledger` (SQL hooks, reputation, reports), `delivery` (sending the outbox) |
//! | Outside world | `milter` and `policy` (wire protocols), `store` (all SQL), `mailer` (SMTP), `dns` |
//! | Base | `logging`, `config`, `mail` (addresses, headers), `reason` (why a message gets its verdict), `base` (errors, text, patterns, system calls) |
//!
//! To follow a message, start at `judge` in `judge/message/mod.rs`. Held mail then goes through `hold_mail` in
//! `sql/schema.sql`, `confirm/held` with `judge/held.rs`, and `delivery/courier.rs`.
//!
//! Four words stand for what we know about a message, in the code, the log and the manual:
//!
//! | Word | Meaning |
//! |---|---|
//! | results | What SPF, DKIM and DMARC each say |
//! | evidence | What the results show about the sender: verified, forged, unverified or DNS trouble |
//! | reputation | What the ledger's flags and DNS whitelists say |
//! | facts | Those, and everything else that the decision rests on |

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
mod lists;
mod logging;
mod mail;
mod mailer;
mod milter;
mod outbound;
mod policy;
mod reason;
mod review;
mod store;

pub use cli::run;
