//! When two addresses are one sender. `sender_identity` and `untagged` in the SQL schema follow the same rules.

use std::borrow::Cow;

use super::domain;
use super::spelling::split;

/// Stand in for the hash and time stamp of an SRS address, which change from message to message.
const SRS_STAMP: &str = "hhhh=tt=";
const SRS_MARK: &str = "=hhhh=tt=";
/// Those of SRS, of Gmail and of Microsoft 365.
const FORWARDING_MARKS: [&str; 3] = [SRS_MARK, "+caf_=", "+srs="];

/// A folded address with its domain in punycode, and without the parts that change from message to message.
pub fn of(folded: &str) -> Cow<'_, str> {
    let (local, domain) = split(folded);
    if domain.is_empty() || domain.is_ascii() && !local.contains('=') {
        return Cow::Borrowed(folded);
    }
    let mut local = local.to_owned();
    while let Some(plainer) = plainer(&local) {
        local = plainer;
    }
    let ascii = domain::canonical(domain).filter(|_| !domain.is_ascii());
    Cow::Owned(format!("{local}@{}", ascii.as_deref().unwrap_or(domain)))
}

/// A local part with one changing part less. None when it has none left.
fn plainer(local: &str) -> Option<String> {
    let without_inner_batv = || {
        let (_, user) = local.split_once(SRS_MARK)?.1.split_once('=')?;
        Some([&local[..local.len() - user.len()], without_batv(user)?].concat())
    };
    (without_batv(local).map(String::from))
        .or_else(without_inner_batv)
        .or_else(|| with_plain_srs(local).filter(|plain| plain != local))
}

/// The identity without its `+tag`; None when it has none. A forwarding address never has: it stands for whoever wrote
/// to the forwarder, and must not borrow the standing of the forwarder's own mailbox.
pub fn untagged(identity: &str) -> Option<String> {
    let (name, rest) = identity.split_once('+')?;
    let domain = split(rest).1;
    (!name.is_empty() && !name.contains(['"', '@']) && !domain.is_empty() && !is_forwarding(identity))
        .then(|| format!("{name}@{domain}"))
}

/// Whether the identity is one under which a mailbox sends on other people's mail.
pub fn is_forwarding(identity: &str) -> bool {
    FORWARDING_MARKS.iter().any(|mark| identity.contains(mark))
}

/// The address that an SRS identity was made from. None for any other identity.
pub fn before_srs(identity: &str) -> Option<String> {
    let (domain, user) = split(identity).0.strip_prefix("srs0")?.strip_prefix(SRS_MARK)?.split_once('=')?;
    Some(format!("{user}@{domain}"))
}

/// The identity itself when it has no tag.
pub fn without_tag(identity: &str) -> Cow<'_, str> {
    untagged(identity).map_or(Cow::Borrowed(identity), Cow::Owned)
}

/// Whether two identities differ in their `+tag` at most.
pub fn are_one_mailbox(one: &str, other: &str) -> bool {
    one == other || without_tag(one) == without_tag(other)
}

fn without_batv(local: &str) -> Option<&str> {
    if let Some((user, _)) = local.rsplit_once("+prvs=").filter(|(user, tag)| !user.is_empty() && !tag.contains('=')) {
        return Some(user);
    }
    if let Some(rest) = local.strip_prefix("btv1==") {
        return rest.split_once('=')?.1.strip_prefix('=').filter(|user| !user.is_empty());
    }
    let rest = local.strip_prefix("prvs=").or(local.strip_prefix("msprvs1="))?;
    let is_tag = |word: &str| {
        let dated = word.len() >= 3 && word.bytes().take(3).all(|byte| byte.is_ascii_digit());
        let hexadecimal = word.len() == 10 && word.bytes().all(|byte| byte.is_ascii_hexdigit());
        hexadecimal || dated && word.bytes().all(|byte| byte.is_ascii_alphanumeric())
    };
    let ((first, after_first), (before_last, last)) = (rest.split_once('=')?, rest.rsplit_once('=')?);
    let tag_is_last = local.starts_with("prvs=") && is_tag(last) && !is_tag(first) && !before_last.is_empty();
    Some(if tag_is_last { before_last } else { after_first }).filter(|user| !user.is_empty())
}

/// None when the local part is not one of `SRS0=HASH=TIME=domain=user`, `SRS1=HASH=forwarder==HASH=TIME=domain=user`
/// and `mailbox+SRS=HASH=TIME=domain=user`.
fn with_plain_srs(local: &str) -> Option<String> {
    fn original(stamped: &str) -> Option<&str> {
        stamped.splitn(3, '=').nth(2).filter(|rest| rest.contains('='))
    }
    fn after<'a>(text: &'a str, mark: &str) -> Option<&'a str> {
        text.strip_prefix(mark)?.strip_prefix(['=', '+', '-'])
    }
    let first = || Some(format!("srs0={SRS_STAMP}{}", original(after(local, "srs0")?)?));
    let second = || {
        let (forwarder, rest) = after(local, "srs1")?.split_once('=')?.1.split_once('=')?;
        Some(format!("srs1=hhhh={forwarder}=={SRS_STAMP}{}", original(after(rest, "")?)?))
    };
    let microsoft = || {
        let (mailbox, rest) = local.split_once("+srs=")?;
        Some(format!("{mailbox}+srs={SRS_STAMP}{}", original(rest)?))
    };
    first().or_else(second).or_else(microsoft)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;
    use crate::mail::Address;

    #[test]
    fn an_identity_is_its_own_identity() {
        let mut rng = Rng::new(4);
        for _ in 0..5000 {
            let pieces =
                ["prvs=", "btv1==", "msprvs1=", "srs0=", "srs1=", "+srs=", "+", "=", "=", "0123abcdef", "Al", "Ü", "."];
            let address = format!("{}@{}", rng.text(&pieces, 9), rng.pick(&["X.org", "Bücher.org"]));
            let identity = Address::new(&address).identity().into_owned();
            assert_eq!(Address::new(&identity).identity(), identity, "{address}");
        }
    }

    #[test]
    fn only_a_persons_own_address_has_a_tag() {
        assert_eq!(untagged("al+a+b@x.org").as_deref(), Some("al@x.org"));
        for address in
            ["al@x.org", "+a@x.org", "al+a", "desk+SRS=Ab3dE=TQ=y.org=fay@x.org", "SRS0=a=b=y.org=di+a@x.org"]
        {
            assert_eq!(untagged(&Address::new(address).identity()), None, "{address}");
        }
        for forwarding in ["al+caf_=wg=y.org@x.org", "al+SRS=Ab3dE=TQ@x.org"] {
            assert_eq!(untagged(&Address::new(forwarding).identity()), None, "{forwarding}");
        }
    }
}
