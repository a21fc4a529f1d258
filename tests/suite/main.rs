//! Tests of the built binary, against real PostgreSQL and Postfix. One program, so that they share a server.

#[path = "../rig/mod.rs"]
pub mod rig;
#[path = "../torture/mod.rs"]
mod torture;

mod cases;
mod challenges;
mod commands;
mod connections;
mod decisions;
mod digests;
mod evidence;
mod floods;
mod hand_back;
mod health;
mod held;
mod help_desk;
mod http;
mod identities;
mod ledger;
mod limits;
mod list_managers;
mod lists;
mod lookups;
mod model;
mod mtas;
mod notices;
mod operation;
mod outages;
mod owners;
mod policy;
mod ports;
mod profiles;
mod promises;
mod python_site;
mod recipes;
mod releases;
mod responses;
mod signing;
mod sizes;
mod spellings;
mod start_up;
mod upgrade;
