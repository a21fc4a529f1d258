//! The SMTP client that a `Received` field names (RFC 5321, section 4.4).
//!
//! The client's HELO, ident and reverse name stand beside its address, and some MTAs copy them unchecked. So all the
//! text before `by` must fit one known layout, with no room left over in which the true address could be.

use std::net::IpAddr;

use super::{Client, domain};

const LONGEST_HELO: usize = 255;
const EXIM_KEYS: [&str; 3] = ["helo=", "ident=", "port="];

/// False for a field that an MTA writes about a step within its own host. Such a field has no `from` clause.
pub fn names_a_client(value: &[u8]) -> bool {
    let value = value.trim_ascii_start();
    let first_word = value.split(u8::is_ascii_whitespace).next().unwrap_or_default();
    !first_word.eq_ignore_ascii_case(b"by") && !first_word.starts_with(b"(")
}

/// None when in doubt. The name is given only if the MTA is one that verifies it.
pub fn client(value: &[u8]) -> Option<Client> {
    let value = String::from_utf8_lossy(value);
    let words: Vec<_> = value.split_ascii_whitespace().collect();
    let [from, first, rest @ ..] = &words[..] else { return None };
    let is_by = |word: &&str| word.eq_ignore_ascii_case("by");
    let by = rest.iter().position(is_by)?;
    let (rest, receiver) = (&rest[..by], &rest[by + 1..]);
    // With a second `by`, the first may be the client's. But a quoted envelope address may hold one, and an unreadable
    // field spares a forger the SPF check, so that and an odd HELO must not be enough.
    let is_unquoted = |word: &&&str| !word.contains('"');
    let mut unquoted = receiver.iter().take_while(is_unquoted).chain(receiver.iter().rev().take_while(is_unquoted));
    if !from.eq_ignore_ascii_case("from") || first.contains(['(', ')']) || unquoted.any(is_by) {
        return None;
    }
    let rest = rest.join(" ");
    let comments = comments(rest.trim_end_matches(';'))?;
    let writer = Writer::of(receiver);
    let (client, remarks) = match comments[..] {
        [] if writer == Writer::Exim => (exim(first, first, "", writer)?, &[][..]),
        [] => return None,
        [comment, ref remarks @ ..] => match comment.split_once(' ').unwrap_or((comment, "")) {
            ("HELO" | "EHLO", helo) => (qmail(first, helo, remarks.first()?)?, &remarks[1..]),
            _ if is_exim_detail(comment) && remarks.is_empty() => (exim(first, first, comment, writer)?, remarks),
            _ if is_exim_detail(comment) => return None,
            (peer, details) if peer.starts_with('[') && (writer == Writer::Exim || is_exim_detail(details)) => {
                (exim(first, peer, details, writer)?, remarks)
            }
            _ => (standard(first, comment, writer)?, remarks),
        },
    };
    // Refusing the field for a control character would spare whoever put one in their HELO the SPF check.
    let helo = client.helo.replace(char::is_control, "?");
    (!remarks.iter().any(|remark| holds_address(remark))).then_some(Client { helo, ..client })
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Writer {
    PostfixOrSendmail,
    Exim,
    Other,
}

impl Writer {
    /// From the words after `by`, short of the envelope addresses, which are the client's text.
    fn of(receiver: &[&str]) -> Writer {
        let mut own = receiver.iter().take_while(|word| !word.contains(['<', '"']));
        match receiver {
            [_, software, ..] if software.starts_with("(Postfix") || software.starts_with("(8.") => {
                Writer::PostfixOrSendmail
            }
            _ if own.any(|word| word.starts_with("(Exim")) => Writer::Exim,
            _ => Writer::Other,
        }
    }
}

/// `HELO (ident@name [address])`, where ident and name may be absent. Exchange and qmail leave out the brackets.
fn standard(helo: &str, comment: &str, writer: Writer) -> Option<Client> {
    let unverified = comment.strip_suffix(" (may be forged)");
    let host = without_ident(unverified.unwrap_or(comment))?;
    let (name, peer) = host.split_once(' ').unwrap_or(("", host));
    if !name.is_empty() && !is_word(name) {
        return None;
    }
    let is_verified = writer == Writer::PostfixOrSendmail && unverified.is_none();
    Some(Client { name: host_name(name).filter(|_| is_verified), address: Some(address(peer)?), helo: helo.into() })
}

/// `name ([address] helo=HELO ident=ident)`, or `[address] (port=25 helo=HELO)` when there is no verified name.
fn exim(first: &str, peer: &str, details: &str, writer: Writer) -> Option<Client> {
    // Sendmail and qmail put an ident in this place, and it can be made to look like a detail but for its `@`.
    let is_sound = |detail: &str| is_exim_detail(detail) && is_word(detail) && !detail.contains('@');
    if !peer.starts_with('[') || !details.split_ascii_whitespace().all(is_sound) {
        return None;
    }
    // Exim leaves out a HELO that only repeats the name or the address.
    let helo = details.split(' ').find_map(|detail| detail.strip_prefix("helo=")).unwrap_or(first);
    let name = host_name(first).filter(|_| writer == Writer::Exim);
    Some(Client { name, address: Some(address(peer)?), helo: helo.into() })
}

/// `name (HELO HELO) (ident@address)`. By default qmail does not verify the name.
fn qmail(name: &str, helo: &str, comment: &str) -> Option<Client> {
    let address = address(without_ident(comment)?)?;
    (is_word(helo) && !holds_address(name)).then(|| Client { name: None, address: Some(address), helo: helo.into() })
}

fn is_exim_detail(text: &str) -> bool {
    EXIM_KEYS.iter().any(|key| text.starts_with(key))
}

fn is_word(text: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !matches!(byte, b'(' | b')');
    (1..=LONGEST_HELO).contains(&text.len()) && text.bytes().all(is_plain)
}

fn without_ident(text: &str) -> Option<&str> {
    text.rsplit_once('@').map_or(Some(text), |(ident, host)| is_word(ident).then_some(host))
}

fn host_name(text: &str) -> Option<String> {
    domain::plain(text).filter(|name| name != "unknown" && !holds_address(text))
}

/// Bare, or in brackets that a port may follow.
fn address(text: &str) -> Option<IpAddr> {
    let is_port = |rest: &str| rest.strip_prefix(':').is_some_and(|port| port.parse::<u16>().is_ok());
    let text = match text.strip_prefix('[') {
        Some(literal) => literal.split_once(']').filter(|(_, rest)| rest.is_empty() || is_port(rest))?.0,
        None => text,
    };
    let text = text.split_at_checked(5).filter(|(tag, _)| tag.eq_ignore_ascii_case("IPv6:")).map_or(text, |cut| cut.1);
    text.parse().ok().map(|address: IpAddr| address.to_canonical())
}

fn holds_address(text: &str) -> bool {
    let mut pieces = text.split(|c: char| !c.is_ascii_alphanumeric() && !matches!(c, '.' | ':'));
    text.contains('[') || pieces.any(|piece| address(piece).is_some())
}

/// What each outermost pair of parentheses holds. None if they do not pair up, or if there is text between them.
fn comments(text: &str) -> Option<Vec<&str>> {
    let (mut comments, mut depth, mut start) = (Vec::new(), 0_usize, 0);
    for (place, byte) in text.bytes().enumerate() {
        match (byte, depth) {
            (b'(', 0) => (depth, start) = (1, place + 1),
            (b' ', 0) => {}
            (_, 0) => return None,
            (b'(', _) => depth += 1,
            (b')', 1) => {
                depth = 0;
                comments.push(text[start..place].trim_ascii());
            }
            (b')', _) => depth -= 1,
            _ => {}
        }
    }
    (depth == 0).then_some(comments)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    const POSTFIX: &str = "\r\n\tby mx.test (Postfix) with ESMTPS id 4F\r\n\tfor <l@mx.test>; Mon, 1 Jan 2024";
    const SENDMAIL: &str = "\r\n\tby mx.test (8.17.1/8.17.1) with ESMTP id 4F; Mon, 1 Jan 2024";
    const EXIM: &str = "\r\n\tby mx.test with esmtps (TLS1.3) tls X\r\n\t(Exim 4.96)\r\n\t(envelope-from <a@b>)";
    const OPENSMTPD: &str = "\r\n\tby mx.test (OpenSMTPD) with ESMTP id 4f; Mon, 1 Jan 2024";
    const QMAIL: &str = "\r\n  by mx.test with SMTP; 1 Jan 2024";
    const EXCHANGE: &str = " by\r\n mx.test (10.0.0.1) with Microsoft SMTP Server id 15.2; Mon, 1 Jan 2024";
    const AMAVIS: &str = "\r\n by localhost (mx.test [127.0.0.1]) (amavisd-new, port 10024) with ESMTP";

    fn read(from: &str, by: &str) -> Option<String> {
        let client = client(format!(" from {from}{by}").as_bytes())?;
        Some(format!("{} {} {}", client.address.unwrap(), client.helo, client.name.as_deref().unwrap_or("-")))
    }

    #[test]
    fn the_usual_layouts_are_read() {
        for (from, by, expected) in [
            ("h (A.test [192.0.2.7])", POSTFIX, "192.0.2.7 h a.test"),
            ("[192.0.2.1] (unknown [IPv6:2001:db8::7])", POSTFIX, "2001:db8::7 [192.0.2.1] -"),
            ("h (a.test [::1])\r\n\t(using TLSv1.3 (256/256 bits))\r\n\t(No client cert)", POSTFIX, "::1 h a.test"),
            ("h (IDENT:al@a.test [192.0.2.7]) (authenticated bits=0)", SENDMAIL, "192.0.2.7 h a.test"),
            ("h (a.test [192.0.2.7] (may be forged))", SENDMAIL, "192.0.2.7 h -"),
            ("[192.0.2.1] (al@[IPv6:::ffff:192.0.2.7])", SENDMAIL, "192.0.2.7 [192.0.2.1] -"),
            ("h.test ([192.0.2.7])", " by mx.test (x) for <\"a (Exim b\"@mx.test>", "192.0.2.7 h.test -"),
            ("by (a.test [192.0.2.7])", " by mx.test (Postfix) for <\"l+ by x\"@mx.test>", "192.0.2.7 by a.test"),
            ("hé (unknown [192.0.2.7])", POSTFIX, "192.0.2.7 hé -"),
            ("a.test ([192.0.2.7])", EXIM, "192.0.2.7 a.test a.test"),
            ("a.test ([2001:db8::7]:4025 helo=h ident=al)", EXIM, "2001:db8::7 h a.test"),
            ("[192.0.2.7] (port=4025 helo=[192.0.2.1])", EXIM, "192.0.2.7 [192.0.2.1] -"),
            ("[192.0.2.7]", EXIM, "192.0.2.7 [192.0.2.7] -"),
            ("h (a.test [192.0.2.7])", OPENSMTPD, "192.0.2.7 h -"),
            ("h (<unknown> [2001:db8::7])", OPENSMTPD, "2001:db8::7 h -"),
            ("a.test (HELO 192.0.2.1) (al@192.0.2.7)", QMAIL, "192.0.2.7 192.0.2.1 -"),
            ("unknown (HELO [192.0.2.1]) ([192.0.2.7])", QMAIL, "192.0.2.7 [192.0.2.1] -"),
            ("a.test (192.0.2.7)", QMAIL, "192.0.2.7 a.test -"),
            ("h.test\r\n (2001:db8::7)", EXCHANGE, "2001:db8::7 h.test -"),
            ("h.test ([192.0.2.7])", AMAVIS, "192.0.2.7 h.test -"),
        ] {
            assert_eq!(read(from, by).as_deref(), Some(expected), "{from}");
        }
    }

    #[test]
    fn a_doubtful_field_names_nobody() {
        for (from, by) in [
            ("[192.0.2.1]", POSTFIX),
            ("al", EXIM),
            ("h (a.test [192.0.2.7])", ""),
            ("h (a.test [192.0.2.1]) (b.test [192.0.2.7])", SENDMAIL),
            ("h (a.test [192.0.2.1]) by x (b.test [192.0.2.7])", SENDMAIL),
            ("[192.0.2.1] (helo=x@[192.0.2.7])", SENDMAIL),
            ("[192.0.2.7] (ident=x@192.0.2.1)", EXIM),
            ("[192.0.2.7] (helo=x [192.0.2.1])", EXIM),
            ("h (192.0.2.1) (192.0.2.7)", EXCHANGE),
        ] {
            assert_eq!(read(from, by), None, "{from}");
        }
    }

    #[test]
    fn a_client_cannot_choose_its_address() {
        let layouts = [
            ("$ ($ [#])", POSTFIX),
            ("$ ($@$ [#] (may be forged))", SENDMAIL),
            ("$ ($@[#])", SENDMAIL),
            ("$ ([#])", AMAVIS),
            ("[#] (helo=$ ident=$)", EXIM),
            ("[#] (ident=$)", EXIM),
            ("a.test ([#] helo=$)", EXIM),
            ("$ (HELO $) ($@#)", QMAIL),
            ("$ (#)", EXCHANGE),
        ];
        let pieces =
            "h|h|192.0.2.1|[192.0.2.1]| (192.0.2.1)| (h [192.0.2.1])| |(|)| (|) | by |helo=|HELO |@|;|\\|(Exim ";
        let pieces: Vec<_> = pieces.split('|').collect();
        let (mut rng, mut named) = (Rng::new(5321), 0);
        for _ in 0..60_000 {
            let (layout, by) = rng.pick(&layouts);
            let real = rng.pick(&["192.0.2.7", "2001:db8::7"]);
            let layout = layout.replace('#', real);
            let fill = |part: &str| part.replace('$', &rng.text(&pieces, 4));
            let from: String = layout.split_inclusive('$').map(fill).collect();
            if let Some(client) = read(&from, by) {
                assert_eq!(client.split(' ').next(), Some(real), "{from}");
                named += 1;
            }
        }
        assert!(named > 1000, "{named}");
    }
}
