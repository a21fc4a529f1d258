//! What we ask of the MTA: no answers until the end of the header, and only the macros that we read.

use std::io;

use super::Transport;
use super::packet::{self, Packets, Payload, malformed};

pub const ADD_FIELD: u32 = 0x1;
pub const REMOVE_RECIPIENT: u32 = 0x8;
pub const CHANGE_FIELD: u32 = 0x10;
pub const QUARANTINE: u32 = 0x20;
const CHOOSE_MACROS: u32 = 0x100;

const OMIT_UNKNOWN: u32 = 0x100;
pub const SKIP: u32 = 0x400;
pub const LEADING_SPACE: u32 = 0x10_0000;
const UNANSWERED_END_OF_HEADER: u32 = 0x4_0000;
/// Commands that need no answer, each with the bit that says so.
const UNANSWERED: [(u8, u32); 7] = [
    (b'L', 0x80),
    (b'C', 0x1000),
    (b'H', 0x2000),
    (b'M', 0x4000),
    (b'R', 0x8000),
    (b'T', 0x10000),
    (b'N', UNANSWERED_END_OF_HEADER),
];

/// By stage. Postfix knows the queue id at DATA, and would repeat the macros of stages 5 and 6 before
/// every field and chunk. It takes an empty list for no request, so those stages name a macro that is never set.
const MACROS: [(u32, &str); 7] = [
    (0, "j"),
    (1, "{none}"),
    (2, "i {auth_authen} {mail_addr}"),
    (3, "{rcpt_addr}"),
    (4, "i"),
    (5, "{none}"),
    (6, "{none}"),
];

#[derive(Clone, Copy)]
pub struct Agreement {
    version: u32,
    actions: u32,
    protocol: u32,
}

impl Agreement {
    /// An answer with edits must wait for the end of the message. Where most have some, the MTA need not stop for one at
    /// the end of the header: the first chunk of the body does as well.
    pub fn from_offer(mut offer: Payload, mostly_edits: bool) -> io::Result<Agreement> {
        let (version, actions, protocol) = (offer.number()?.min(6), offer.number()?, offer.number()?);
        if version < 2 {
            return Err(malformed(format!("protocol version {version} is too old")));
        }
        let edits = ADD_FIELD | REMOVE_RECIPIENT | CHANGE_FIELD | QUARANTINE;
        let unanswered: u32 = UNANSWERED.iter().map(|(_, bit)| bit).sum();
        let unanswered = if mostly_edits { unanswered } else { unanswered & !UNANSWERED_END_OF_HEADER };
        Ok(Agreement {
            version,
            actions: actions & if version == 6 { edits | CHOOSE_MACROS } else { edits },
            protocol: protocol & (OMIT_UNKNOWN | SKIP | LEADING_SPACE | unanswered),
        })
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let mut payload = [self.version, self.actions, self.protocol].map(u32::to_be_bytes).concat();
        for (stage, names) in MACROS.iter().filter(|_| self.allows(CHOOSE_MACROS)) {
            payload.extend(stage.to_be_bytes().iter().chain(names.as_bytes()).chain(&[0]));
        }
        packet::put(out, b'O', &[&payload]);
    }

    pub fn allows(&self, action: u32) -> bool {
        self.actions & action != 0
    }

    pub fn uses(&self, option: u32) -> bool {
        self.protocol & option != 0
    }

    pub fn expects_answer_to(&self, command: u8) -> bool {
        !UNANSWERED.iter().any(|&(unanswered, bit)| unanswered == command && self.uses(bit))
    }
}

/// A command of our own, and its answer, which holds the filter's trouble or nothing.
pub const HEALTH: u8 = b'?';

/// Plays the MTA for as long as it takes to ask the filter for its trouble.
pub fn probe(transport: impl Transport) -> io::Result<Option<String>> {
    let mut packets = Packets::new(transport);
    let mut out = Vec::new();
    packet::put(&mut out, b'O', &[&[6u32, 0x1ff, 0x1f_ffff].map(u32::to_be_bytes).concat()]);
    packet::put(&mut out, HEALTH, &[]);
    packet::put(&mut out, b'Q', &[]);
    packets.send(&out)?;
    if !matches!(packets.next()?, Some((b'O', _))) {
        return Err(malformed("what answers is not a milter"));
    }
    match packets.next()? {
        Some((HEALTH, trouble)) => Ok((!trouble.is_empty()).then(|| String::from_utf8_lossy(trouble).into())),
        _ => Err(malformed("what answers is another milter, or an older postconfirm")),
    }
}
