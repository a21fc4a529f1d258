//! The parsers of outside input, for `make fuzz`. Each entry point panics only when it finds a bug.

use std::io::{self, Read, Write};
use std::path::Path;

use crate::base::pattern::{Pattern, PatternSet};
use crate::base::text;
use crate::config::section::Notes;
use crate::config::{Settings, cfg};
use crate::confirm::token;
use crate::lists::mailman;
use crate::mail::{Address, list_id, spelling, split_message, words};
use crate::milter::{self, Answer, Body, Bounds, Filter, Message, Transport};
use crate::outbound::chapps::delimited;
use crate::{auth, dns, http, policy, review};

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    /// Good input to start from.
    pub sample: &'static [u8],
}

const fn target(name: &'static str, run: fn(&[u8]), sample: &'static [u8]) -> Target {
    Target { name, run, sample }
}

pub const TARGETS: &[Target] = &[
    target(
        "milter",
        milter_packets,
        b"\0\0\0\x0dO\0\0\0\x06\0\0\x01\xff\0\x1f\xff\xff\0\0\0\x0bCh\x006\0\0::1\0\0\0\0\x06DMi\0Q\0\0\0\0\x07M<a@b>\0\
          \0\0\0\x07R<c@d>\0\0\0\0\x06LX\0 y\0\0\0\0\x01N\0\0\0\x02Bb\0\0\0\x01E\0\0\0\x01Q",
    ),
    target("cfg", configuration, b"a = [1, 0x1_0, -2.5e3] + [\"\\u00e9\" '''x''']\nsmtp_port: ${a[1]} * 2 # c\ndb: {user: `$U|u`}"),
    target(
        "subject",
        subject,
        b"Re: =?koi8-r?B?0NLJ18XU?= Confirm: l@x.org:r=?utf-8?q?=65f?=:Yl7rsNd7HVRwMR_Ee7kiz8T9\r\n AfBvWVXF_ZxFEg",
    ),
    target("address", address, b"Al <@relay:\"prvs=0123abcdef=A\\l\"@Example.ORG.>"),
    target("list_id", list, b"\"Talk <a>\" (c) <Talk.Groups.example> (d)"),
    target("pattern", pattern, b"(?P<n>[a-c]+)(?!x)\\.(?P=n)\\w{,2}@x\\.org\\Z\nab.ab@x.org"),
    target("spf", auth::fuzz::spf, b"a/24 mx:%{d2r-} ip6:::1/64 ~include:x.org exists:%{i} exp=e.%{l} -all\nv=spf1 ptr\nal\nhelo"),
    target(
        "dkim_signature",
        auth::fuzz::dkim_signature,
        b"v=1; a=ed25519-sha256; c=relaxed/simple; d=example.org; i=@example.org; s=s; l=2; x=9; h=from:to; bh=AA==; b=AA==",
    ),
    target("dkim_key", auth::fuzz::dkim_key, b"v=DKIM1; k=ed25519; t=s; p=11qYAYKxCrfVS/7TyWQHOg7hcvPapiMlrwIaaPcHURo="),
    target("dmarc", auth::fuzz::dmarc_record, b"v=DMARC1; p=reject; sp=none; adkim=s; t=y; rua=mailto:a@example.org!1m"),
    target("results", auth::fuzz::authentication_results, b"id (c); spf=pass smtp.mailfrom=a@b; dkim=fail header.d=\"b\""),
    target(
        "recovery",
        auth::fuzz::recovery,
        b"From: l@example.org\r\nList-Id: <l>\r\nReply-To: a@example.org\r\nSubject: [l] s\r\n\
          Content-Type: multipart/mixed; boundary=b\r\n\r\n--b\r\n\r\nt\r\n--b\r\n\r\n____\r\nfoot\r\n--b--\r\n",
    ),
    target(
        "dns",
        dns::fuzz::answer,
        b"\0\x01\x81\x80\0\x01\0\x01\0\0\0\0\x07example\x03org\0\0\x10\0\x01\xc0\x0c\0\x10\0\x01\0\0\0\x09\0\x02\x01t",
    ),
    target("http", http_request, b"PUT /a%40b/?q=%25+&x HTTP/1.1\r\nAuthorization: Bearer t\r\nContent-Length: 2\r\n\r\n[]"),
    target("policy", policy_requests, b"request=smtpd_access_policy\nsender=j\xf6rg@x.org\r\nsize=0\n\nrequest=smtpd_access_policy\nsender=a@b\n\n"),
    target("smtp_reply", |mut input| drop(crate::mailer::wire::read_reply(&mut input)), b"250-a\r\n250-caf\xe9\r\n250 DSN\r\n"),
    target("from", |input| drop(crate::mail::mailboxes::read(input, 9)), b"g: \"A \\\" l\" (c) <@r:a.b@x.org>, =?utf-8?q?c=40d?=;"),
    target(
        "action",
        |input| drop(review::token::find(&crate::base::key::Key::new(b"k"), &words::decode(input))),
        b"Fwd: Release:Yl7rsNd7HVRwMR_Ee7kiz8T9 AfBvWVXF_ZxFEg17.abcdefghijkl",
    ),
    target(
        "held_body",
        |input| drop((review::first_words(input), crate::confirm::answers::ids_referred_to(&split_message(input).0, input))),
        b"Content-Type: multipart/mixed; boundary=b\r\n\r\n--b\r\nContent-Type: text/html; charset=koi8-r\r\n\r\n\
          <p>&eacute;\r\nMessage-ID:\r\n <a@b>\r\n--b--\r\n",
    ),
    target(
        "mailman",
        |input| drop(mailman::Answer::parse(input).map(|it| (it.complaint(), mailman::entries_of(&it.body, 0, ["email"]).is_some()))),
        b"HTTP/1.0 200 OK\r\nServer: s\r\n\r\n{\"start\": 0, \"total_size\": 1, \"entries\": [{\"email\": \"a@b\"}]}",
    ),
    target(
        "stored_facts",
        |input| drop(crate::confirm::held::stored_facts::StoredFacts::from_json(&String::from_utf8_lossy(input))),
        br#"{"sender":"a@b","authors":[{"identity":"c@d","backing":"proved","disowned":true}],"from":"several","marks":["spam"]}"#,
    ),
    target("text_file", text_file, b"\xef\xbb\xbfren\xc3\xa9 caf\xe9\r\n\x1a"),
    target("table", table, b"id\tname\n1\t\"a\"\"b\"\n2\t\"j doe\"@x\\\\y\n"),
    target("private_key", auth::fuzz::private_key, b"-----BEGIN PRIVATE KEY-----\nMC4CAQAwBQYDK2VwBCIEIA==\n-----END PRIVATE KEY-----\n"),
    target("resolv_conf", dns::fuzz::resolv_conf, b"nameserver fe80::1%2 # c\n"),
    target(
        "arc",
        auth::fuzz::arc,
        b"ARC-Seal: i=1; cv=none; a=ed25519-sha256; d=example.org; s=s; t=1; b=AA==\r\n\
          ARC-Message-Signature: i=1; a=ed25519-sha256; c=relaxed/relaxed; d=example.org; s=s; h=from; b=AA==;\r\n \
          bh=47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=\r\n\
          ARC-Authentication-Results: i=1; example.org; spf=pass\r\nFrom: a@example.org\r\n\r\n",
    ),
    target("received", auth::fuzz::received, b" from h (u@a.org [IPv6:::1] (may be forged))\r\n\t(using TLS) by b.org (8.1/8.1)"),
];

struct Replay<'a>(&'a [u8]);

impl Read for Replay<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Write for Replay<'_> {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        Ok(buffer.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Transport for Replay<'_> {}

struct HoldAll;

impl Filter for HoldAll {
    fn mostly_edits(&self) -> bool {
        true
    }

    fn judge(&self, message: Message, body: &mut dyn Body) -> Answer {
        assert!(message.envelope.recipients.len() <= 3);
        subject(message.headers.subject().as_bytes());
        split_message(message.headers.as_bytes());
        let _ = body.stream(&mut |chunk| !chunk.is_empty());
        Answer::Discard
    }
}

fn milter_packets(input: &[u8]) {
    let _ = milter::serve(Replay(input), &HoldAll, Bounds { recipients: 3, header_bytes: 500, buffered_bytes: 2000 });
}

fn configuration(input: &[u8]) {
    // An include would read whatever file the fuzzer names.
    if let Ok(document) = cfg::read(&text::decode(input).replace('@', ""), Path::new("f")) {
        let _ = Settings::check(&document, &Notes::default());
    }
}

fn text_file(input: &[u8]) {
    let mut lines = text::Lines::new(input).into_iter().flatten().flatten();
    assert!(lines.all(|line| !line.contains(['\r', '\n'])));
}

fn table(input: &[u8]) {
    let rows = delimited::read(&text::decode(input), &["id", "name"], 2);
    assert!(rows.iter().flatten().all(|(_, cells)| cells.len() == 2));
}

fn http_request(input: &[u8]) {
    match http::request::read(input, io::sink(), 50) {
        Ok(request) => assert!(request.is_none_or(|request| request.body.len() <= 50 && !request.path.is_empty())),
        Err(refusal) => assert!((400..500).contains(&refusal.status)),
    }
}

struct Echo;

impl policy::Handler for Echo {
    fn answer(&mut self, request: &policy::Request) -> Option<String> {
        Some(policy::fill(request.get("sender"), &[("@", request.get("size"))]))
    }

    fn carry_on(&mut self) -> bool {
        true
    }
}

fn policy_requests(input: &[u8]) {
    let mut output = Vec::new();
    let _ = policy::serve(input, &mut output, &mut Echo, 200);
    for reply in String::from_utf8(output).expect("replies are text").split_terminator("\n\n") {
        assert!(reply.starts_with("action=") && !reply.contains(char::is_control));
    }
}

fn subject(value: &[u8]) {
    let decoded = words::decode(value);
    assert!(token::find(&decoded).iter().all(|token| token.hash.len() == 38));
    token::has_start_of(&decoded, "Confirm: l@x.org:ref:Yl7rsNd7HVRwMR_Ee7kiz8T9AfBvWVXF_ZxFEg");
    let encoded = words::encode(&text::one_line(&decoded, 200));
    assert!(encoded.is_ascii() && !encoded.replace("\r\n ", "").contains(['\r', '\n']));
}

fn list(value: &[u8]) {
    if let Some(id) = list_id::read(&String::from_utf8_lossy(value)) {
        assert_eq!(list_id::read(&id).as_ref(), Some(&id));
    }
}

fn address(raw: &[u8]) {
    let address = Address::new(raw);
    assert!(!address.is_usable() || !address.identity().contains(char::is_control));
    assert!(address.folded().ends_with(address.domain()));
    let resolved = address.clone().recipient_resolved_as(Some(spelling::split(address.as_str()).0), "mx");
    assert!(resolved.spellings().len() < 20 && (!resolved.is_usable() || !resolved.typed().contains(char::is_control)));
    let _ = (Address::unquoted(&text::decode(raw)).in_punycode(), address.as_wildcard());
    if let Ok(written) = Address::written(&text::decode(raw)) {
        assert!(written.is_usable() && !written.domain().is_empty());
    }
}

/// A pattern, and on the next line an address. A set's shortcuts must never change the answer.
fn pattern(input: &[u8]) {
    let input = text::decode(input);
    let (source, address) = input.split_once('\n').unwrap_or((&input, "a@x.org"));
    let (Ok(alone), address) = (Pattern::new(source, 100), Address::new(address)) else { return };
    let set = PatternSet::new([(source.to_owned(), ())], 100, "fuzz");
    assert_eq!(set.matching(address.folded()).count() == 1, alone.matches(address.folded()));
}

#[cfg(test)]
mod tests {
    use crate::base::testing::Rng;

    #[test]
    fn no_parser_panics_on_damaged_samples() {
        let mut rng = Rng::new(11);
        for target in super::TARGETS {
            (target.run)(target.sample);
            (0..300).for_each(|_| (target.run)(&rng.damage(target.sample)));
        }
    }
}
