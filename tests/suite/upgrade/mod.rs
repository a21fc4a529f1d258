//! Upgrading from a released version.

mod locks;
mod recorded;
mod recorder;
mod running;
mod schema_file;

use crate::rig::Mail;
use crate::rig::site::LIST;
use crate::rig::world::World;

const OTHER: &str = "other@example.test";
const OWNER: &str = "chair@example.org";
const BASE_URL: &str = "https://example.test";

/// Each has a challenge pending in the recorded databases.
const PENDING: [&str; 7] = [
    "al@example.net",
    "prvs=0123abcdef=Bea@example.net",
    "gil+prvs=0123abcdef@example.net",
    "cy@bücher.example",
    "jo\u{308}rg@example.net",
    "SRS0=k3Fa=TQ=example.com=di@fwd.example",
    "SRS0=Zz9b=TR=example.com=di@fwd.example",
];

fn post(sender: &str) -> Mail {
    Mail::new(sender, LIST).body([b"caf\xe9 from ", sender.as_bytes(), b"\r\n"].concat())
}

fn world() -> World {
    let world = World::default();
    world.domain("home.example", "-all", "");
    ["isp.example", "work.example"].iter().for_each(|domain| world.publish_key(domain, ""));
    world
}

/// The sections that came with schema 15.
fn owners_and_links() -> String {
    format!(
        "spam_header: {{}}, review: {{ address: 'review@example.test' }}, web: {{ listen: '127.0.0.1:0', base_url: '{BASE_URL}' }}"
    )
}
