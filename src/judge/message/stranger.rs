//! Saves one database query for each held message, which counts in a flood.
//!
//! Memory knows every settled sender, so it can tell a stranger, but not whether they are new, pending or in
//! `never_allow`. The statement that holds a message reads that anyway, and holds nothing if it finds a surprise.
//! So a stranger is presumed to be new, and is looked up only when the mail is not going to be held.

use super::decision::{Verdict, decide};
use super::{Facts, Purpose};
use crate::base::error::Result;
use crate::confirm::Response;
use crate::judge::Services;
use crate::mail::Address;

pub fn presume_or_look_up(services: &Services, sender: &Address, facts: &mut Facts, purpose: Purpose) -> Result<()> {
    facts.is_presumed_stranger = purpose == Purpose::Live
        && matches!(facts.response, Response::None)
        && services.shared.directory.is_stranger(&sender.identity());
    if facts.is_presumed_stranger { Ok(()) } else { look_up(services, sender, facts) }
}

/// For when all the other facts are in.
pub fn look_up_unless_held(services: &Services, sender: &Address, facts: &mut Facts) -> Result<()> {
    if facts.is_presumed_stranger && decide(facts, &services.settings).verdict != Verdict::Hold {
        look_up(services, sender, facts)?;
    }
    Ok(())
}

pub fn look_up(services: &Services, sender: &Address, facts: &mut Facts) -> Result<()> {
    facts.sender = services.shared.directory.standing(&sender.identity(), &services.shared.store)?;
    facts.is_presumed_stranger = false;
    Ok(())
}
