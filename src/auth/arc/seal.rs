//! The `ARC-Seal` field, and what it signs (RFC 8617, sections 4.1.3 and 5.1.1).

use openssl::sha::Sha256;

use super::sets::Set;
use crate::auth::Status;
use crate::auth::dkim::body::Canonical;
use crate::auth::dkim::signature::{Signer, number, require, without_b};
use crate::auth::dkim::tags::Tags;
use crate::auth::dkim::{Problem, header};

const MALFORMED: Problem = Problem(Status::PermError, "a seal is malformed");

pub struct Seal {
    pub signer: Signer,
    pub digest: [u8; 32],
    pub value: Vec<u8>,
}

/// One for each set. Each seal signs all earlier sets, so one running hash keeps the work linear.
pub fn read(sets: &[Set]) -> Result<Vec<Seal>, Problem> {
    let (mut seals, mut earlier) = (Vec::new(), Sha256::new());
    for set in sets {
        let tags = Tags::parse(set.seal.value).ok_or(MALFORMED)?;
        let says = |status: &str| tags.get("cv").is_some_and(|cv| cv.eq_ignore_ascii_case(status));
        require(!says("fail"), "a sealer found the chain broken")?;
        require(says(if seals.is_empty() { "none" } else { "pass" }), "cv= does not suit the seal's place")?;
        require(tags.get("h").is_none(), "a seal has h=")?;
        number(&tags, "t")?;
        let (signer, value) = (Signer::parse(&tags)?, tags.base64("b").filter(|b| !b.is_empty()).ok_or(MALFORMED)?);

        for field in [set.results, set.signature] {
            hash(&mut earlier, field.name, field.value, b"\r\n");
        }
        let mut own = earlier.clone();
        hash(&mut own, set.seal.name, &without_b(set.seal.value), b"");
        hash(&mut earlier, set.seal.name, set.seal.value, b"\r\n");
        seals.push(Seal { signer, digest: own.finish(), value });
    }
    Ok(seals)
}

fn hash(hasher: &mut Sha256, name: &[u8], value: &[u8], ending: &[u8]) {
    let mut text = Vec::new();
    header::append(&mut text, Canonical::Relaxed, name, value);
    hasher.update(&text);
    hasher.update(ending);
}
