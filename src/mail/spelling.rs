//! The many ways to spell one address in MAIL FROM or RCPT TO: comments, routes, groups, `%` and `!`.
//!
//! The MTA's own reading comes first. This one is for when it gives none, or gives only a local name.

/// How many `%` and `!` hops of one address are followed.
const MOST_HOPS: usize = 8;

/// Local part and domain. A quoted local part may hold `@`, so the last one counts.
pub fn split(address: &str) -> (&str, &str) {
    address.rsplit_once('@').filter(|(_, domain)| !domain.contains('"')).unwrap_or((address, ""))
}

/// Whether the text has none of the syntax that MTAs take apart: it is one word, with one `@` at most.
pub fn is_one_word(text: &str) -> bool {
    let is_syntax = |c: char| c.is_whitespace() || c.is_control() || "<>()[],;:\\\"".contains(c);
    !text.contains(is_syntax) && text.bytes().filter(|&byte| byte == b'@').count() <= 1
}

/// Whether the text is `name@some.domain`, which every MTA reads as just that.
pub fn is_plain(text: &str) -> bool {
    let Some((local, domain)) = text.split_once('@') else { return false };
    let is_complete = !local.is_empty() && domain.contains('.') && !domain.ends_with('.');
    is_complete && is_one_word(text) && !local.contains(['%', '!'])
}

/// The text without one pair of angle brackets around it.
pub fn without_brackets(text: &str) -> &str {
    text.strip_prefix('<').and_then(|open| open.strip_suffix('>')).map_or(text, str::trim)
}

/// The text without the angle brackets and the source route around it.
pub fn unwrapped(text: &str) -> &str {
    let mut inner = text;
    while without_brackets(inner).len() < inner.len() {
        inner = without_brackets(inner);
    }
    let is_route = |route: &str| route.split(',').all(|hop| hop.trim().starts_with('@') && is_one_word(hop.trim()));
    inner.split_once(':').filter(|(route, _)| is_route(route)).map_or(inner, |(_, mailbox)| mailbox)
}

/// The address without quotes that its local part does not need. Postfix takes those out of the header of local
/// mail, which would break our signature.
pub fn without_needless_quotes(address: &str) -> String {
    let Some((local, domain)) = address.rsplit_once('@') else { return address.into() };
    let bare = local.replace(['"', '\\'], "");
    let is_atom = |part: &str| !part.is_empty() && is_one_word(part) && !part.contains('@');
    let is_needless = !local.contains("\\\\") && !local.contains("\\\"") && bare.split('.').all(is_atom);
    if is_needless { format!("{bare}@{domain}") } else { address.into() }
}

/// The text without what stands in parentheses outside quotes.
pub fn without_comments(value: &str) -> String {
    let (mut depth, mut is_quoted, mut is_escaped) = (0_usize, false, false);
    let mut kept = value.to_owned();
    kept.retain(|c| {
        let was_outside = depth == 0;
        match c {
            _ if is_escaped => is_escaped = false,
            '\\' => is_escaped = true,
            '"' if depth == 0 => is_quoted = !is_quoted,
            '(' if !is_quoted => depth += 1,
            ')' if depth > 0 => depth -= 1,
            _ => {}
        }
        was_outside && depth == 0
    });
    kept
}

/// Every address that an MTA might take the text for: the mailbox that it names, then each hop that the local part
/// routes to. Quotes are dropped, since MTAs route on what is inside them.
pub fn readings(text: &str) -> Vec<String> {
    let text = without_comments(text);
    let in_brackets = text.rsplit_once('<').map_or(&*text, |(_, rest)| rest.split('>').next().unwrap_or(rest));
    let mailbox = in_brackets.rsplit(':').next().unwrap_or_default();
    let mailbox = mailbox.replace(|c: char| c.is_whitespace() || "\"\\;,".contains(c), "");
    let next_hop = |address: &String| {
        let local = address.rsplit_once('@').map_or(&**address, |(local, _)| local);
        let by_percent = || local.rsplit_once('%').map(|(name, host)| format!("{name}@{host}"));
        let by_bang = || local.split_once('!').map(|(host, name)| format!("{name}@{host}"));
        local.contains('@').then(|| local.to_owned()).or_else(by_bang).or_else(by_percent)
    };
    std::iter::successors(Some(mailbox), next_hop).take(1 + MOST_HOPS).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn wrappings_hide_no_address() {
        let mut rng = Rng::new(21);
        for _ in 0..2000 {
            let name = rng.pick(&["wg", "\"wg\"", "w\\g", "wg(a(b)@c)", "(<x>) wg "]);
            let mut text = rng.pick(&["N@x.org", "N%x.org", "x.org!N", "N%x.org@mx", "x.org!N@mx"]).replace('N', name);
            for _ in 0..rng.below(3) {
                text = rng.pick(&["<A>", "Jo <A>", "g:A;", "<@a,@b:A>", "A(x)"]).replace('A', &text);
            }
            assert!(readings(&text).contains(&"wg@x.org".into()), "{text}");
            assert!(!is_plain(&text) || text == "wg@x.org", "{text}");
        }
    }

    #[test]
    fn only_a_real_route_is_taken_off() {
        assert_eq!(unwrapped("<< @a.org, @b.org:wg@x.org>>"), "wg@x.org");
        assert_eq!(unwrapped("<@a(:eve@y.org):wg@x.org>"), "@a(:eve@y.org):wg@x.org");
    }
}
