//! What makes two attempts the same.

use std::net::IpAddr;

use sha2::{Digest, Sha256};

use crate::base::cidr::Cidr;
use crate::config::greylist::Greylist;
use crate::mail::{Address, spelling};
use crate::store::greylist::Key;

pub fn of(parts: &[&str]) -> Key {
    let hash = parts.iter().fold(Sha256::new(), |hash, part| hash.chain_update(part).chain_update("\n")).finalize();
    Key::from_be_bytes(std::array::from_fn(|at| hash[at]))
}

pub fn network(client: IpAddr, settings: &Greylist) -> String {
    Cidr::new(client, if client.is_ipv4() { settings.ipv4_prefix } else { settings.ipv6_prefix }).to_string()
}

/// Without what changes from message to message: a BATV tag, an extension, and numbers that stand alone.
pub fn sender(sender: &Address, settings: &Greylist) -> String {
    let (local, domain) = spelling::split(sender.folded());
    if !settings.fold_senders || domain.is_empty() {
        return sender.folded().into();
    }
    let untagged = without_tag(local);
    let mut folded = String::with_capacity(sender.folded().len());
    let is_word = |c: char| c.is_ascii_alphanumeric() || c == '_';
    for piece in untagged.split('+').next().unwrap_or_default().split_inclusive(|c| !is_word(c)) {
        let word = piece.trim_end_matches(|c| !is_word(c));
        let is_number = !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_digit());
        folded.extend([if is_number { "#" } else { word }, &piece[word.len()..]]);
    }
    folded + "@" + domain
}

/// The tag belongs before the user, but some servers put it after.
fn without_tag(local: &str) -> &str {
    let is_tag = |word: &str| word.len() >= 10 && word.bytes().take(10).all(|byte| byte.is_ascii_alphanumeric());
    match local.strip_prefix("prvs=").and_then(|rest| rest.split_once('=')) {
        Some((_, second)) if second.contains('=') => local,
        Some((first, second)) if is_tag(second) && !is_tag(first) => first,
        Some((_, second)) => second,
        None => local,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn senders_lose_what_changes_between_messages() {
        let settings = crate::config::parse("").unwrap().policy.greylist;
        for (given, folded) in [
            ("PRVS=0123abcdef=Al@X.example", "al@x.example"),
            ("prvs=al=0123abcdef@x", "al@x"),
            ("bounce-123-4x.é5+ext@1.x", "bounce-#-4x.é#@1.x"),
            ("user123_4@x", "user123_4@x"),
            ("", ""),
        ] {
            assert_eq!(sender(&Address::new(given), &settings), folded);
        }
    }
}
