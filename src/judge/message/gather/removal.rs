//! Taking some recipients off a message, so that the others get it. An MTA that fails to says nothing, and the
//! message would then reach the protected recipient after all.

use super::arrival::Arrival;
use super::facts::{Removal, Role};
use crate::mail::{Address, spelling};
use crate::milter::Edit;

/// Mail from the `sendmail` command has no angle brackets. Postfix shows us its recipients with their domain added,
/// but removes one only under the name that was typed. So the bare name is removed as well.
fn bare_name(recipient: &Address) -> Option<&str> {
    (!recipient.raw().starts_with(b"<")).then(|| spelling::split(recipient.as_str()).0)
}

pub fn what_is_sure(arrival: &Arrival, roles: &[Role]) -> Removal {
    match () {
        _ if is_sure_of_any(arrival) => Removal::OfAny,
        _ if is_sure_of_protected(arrival, roles) => Removal::OfProtected,
        _ => Removal::Unsure,
    }
}

fn is_sure_of_protected(arrival: &Arrival, roles: &[Role]) -> bool {
    let recipients = || arrival.envelope.recipients.iter().zip(roles);
    let ours = || recipients().filter(|(_, role)| **role != Role::Unprotected).map(|(recipient, _)| recipient);
    let others = || recipients().filter(|(_, role)| **role == Role::Unprotected).map(|(recipient, _)| recipient);
    let is_anothers = |name: &str| others().any(|other| spelling::split(other.as_str()).0 == name);
    arrival.can_remove_recipients
        && ours().all(|recipient| recipient.is_removable() && !bare_name(recipient).is_some_and(is_anothers))
}

fn is_sure_of_any(arrival: &Arrival) -> bool {
    let recipients = &arrival.envelope.recipients;
    let bearers = |name: &str| recipients.iter().filter(|other| spelling::split(other.as_str()).0 == name).count();
    arrival.can_remove_recipients
        && recipients.iter().all(|to| to.is_removable() && bare_name(to).is_none_or(|name| bearers(name) == 1))
}

pub fn edits(recipient: &Address) -> impl Iterator<Item = Edit> {
    let names = [recipient.raw()].into_iter().chain(bare_name(recipient).map(str::as_bytes));
    names.map(|name| Edit::RemoveRecipient(name.to_vec()))
}
