//! Domain names in the one spelling that we compare and look up.

use std::borrow::Cow;

pub const LONGEST: usize = 253;
const LONGEST_LABEL: usize = 63;

/// Lower-case ASCII without the final dot, or None when DNS cannot express the name.
pub fn canonical(name: &str) -> Option<Cow<'_, str>> {
    // Punycode takes quadratic time, and no spelling of a valid name is this long.
    if name.len() > 4 * LONGEST {
        return None;
    }
    let mut name = match name {
        _ if !name.is_ascii() => Cow::Owned(idna::domain_to_ascii(name).ok()?),
        _ if name.bytes().any(|byte| byte.is_ascii_uppercase()) => Cow::Owned(name.to_ascii_lowercase()),
        _ => Cow::Borrowed(name),
    };
    if name.ends_with('.') {
        name.to_mut().pop();
    }
    let mut labels = name.as_bytes().split(|&byte| byte == b'.');
    let fits = name.len() <= LONGEST && labels.all(|label| (1..=LONGEST_LABEL).contains(&label.len()));
    fits.then_some(name)
}

/// What to compare a name by: its canonical form, or its lower case when it has none.
pub fn key(name: &str) -> String {
    canonical(name).map_or_else(|| name.to_lowercase(), Into::into)
}

/// The canonical form of a name made only of letters, digits, hyphens and underscores.
pub fn plain(name: &str) -> Option<String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b'.');
    canonical(name).filter(|name| name.bytes().all(is_plain)).map(Cow::into_owned)
}

/// Whether mail can reach the name from another host. That rules out `localhost` and address literals.
pub fn is_valid(name: &str) -> bool {
    let is_number = |label: &str| label.bytes().all(|byte| byte.is_ascii_digit());
    plain(name).is_some_and(|name| name.rsplit_once('.').is_some_and(|(_, top)| !is_number(top)))
}

/// A canonical name as people write it; None when that is no different.
pub fn in_unicode(name: &str) -> Option<String> {
    let (unicode, soundness) = name.contains("xn--").then(|| idna::domain_to_unicode(name))?;
    soundness.ok().map(|()| unicode)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn spellings_of_one_name() {
        for spelling in ["xn--bcher-kva.example", "Bücher.Example.", "BÜCHER。example", "bü\u{ad}cher.example"] {
            assert_eq!(plain(spelling).as_deref(), Some("xn--bcher-kva.example"), "{spelling}");
        }
        for name in ["", ".", "a..b", "a b.c", "[192.0.2.1]", &"a".repeat(64), &"a.".repeat(128)] {
            assert_eq!(plain(name), None, "{name}");
        }
    }

    #[test]
    fn a_canonical_name_is_its_own_canonical_form() {
        let mut rng = Rng::new(60);
        for _ in 0..2000 {
            if let Some(name) = canonical(&rng.text(&["a", "Z", ".", "。", "é", "-", "_", " ", "ß"], 8)) {
                assert_eq!(canonical(&name), Some(name.clone()));
            }
        }
    }
}
