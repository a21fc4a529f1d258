//! The token file and the template, at start-up and at a reload.

use super::{AL, TOKEN, challenge, configuration, site, write_token};
use crate::rig::http::Client;
use crate::rig::site::LIST;
use crate::rig::{Mail, Site};

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn both_are_off_by_default_and_a_challenge_then_offers_no_link() {
    let site = Site::new("");
    let daemon = site.start();
    daemon.send(&Mail::new(AL, LIST));
    assert!(!site.drain()[0].text().contains("link"));
    assert!(daemon.endpoints("web").is_empty() && daemon.endpoints("api").is_empty());
}

#[test]
fn nothing_starts_without_a_token_or_with_a_bad_template() {
    let site = site("");
    for (content, complaint) in
        [("\n# none yet\n", "holds no token"), ("#\ntoken = hunter2\n", "token:2: a token is one word")]
    {
        write_token(&site, content);
        for command in [&[][..], &["check"]] {
            let run = site.run(command);
            run.assert_fails(78, complaint);
            assert!(!run.stderr.contains("hunter2") && !run.stderr.contains("listening"));
        }
    }
    write_token(&site, TOKEN);
    site.passes_check();
    site.scratch.write("page", "<p>\n{{#pending}}");
    for (settings, complaint) in [
        ("api: { token_file: '' }", "api.token_file: must be set"),
        ("api: { token_file: 'absent' }", "absent: No such file"),
        ("web: { base_url: '' }", "web.base_url: must be set"),
        ("web: { template: 'page' }", "page:2: the section 'pending' is never closed"),
    ] {
        site.configure(&configuration(settings));
        [&[][..], &["check"]].iter().for_each(|command| site.run(command).assert_fails(78, complaint));
    }
}

#[test]
fn a_reload_changes_the_tokens_or_keeps_them() {
    const NEW: &str = "ABCDEFGHIJKLMNOPQRS+/=";
    let site = site("");
    let daemon = site.start();
    let admitted = || {
        [TOKEN, NEW].map(|token| Client { token: Some(token.into()), ..daemon.api() }.send("GET /metrics", "").status)
    };
    for (content, statuses) in [
        (utf16(&format!("# Two for now\r\n\r\n{TOKEN} # old\r\n  {NEW}\t\r\n")), [200, 200]),
        ([b"# Cl\xe9\r", NEW.as_bytes()].concat(), [401, 200]),
        (Vec::new(), [401, 200]),
    ] {
        write_token(&site, &content);
        assert_eq!(daemon.reload().contains("keeping the old"), content.is_empty());
        assert_eq!(admitted(), statuses);
    }
}

#[test]
fn a_site_can_replace_the_page() {
    let site = site("");
    site.configure(&configuration(&format!(
        "web: {{ template: 'page', listen: 'unix:{}' }}",
        site.scratch.path("web")
    )));
    site.scratch.write("page", utf16("<STYLE>p {}\r\n</STYLE>{{#pending}}Grüße {{sender_address}}{{#messages}}: {{recipient_address}}{{/messages}}{{/pending}}"));
    let daemon = site.start();
    let link = challenge(&site, &daemon, "\"<i>\"@example.net");
    let page = daemon
        .web()
        .send(&format!("GET {link}"), "")
        .expect(200, &format!("Grüße &quot;&lt;i&gt;&quot;@example.net: {LIST}"));
    // From: printf 'p {}\n' | openssl sha256 -binary | base64
    assert!(
        page.field("Content-Security-Policy")
            .unwrap()
            .contains("style-src 'sha256-yd0+FBDTWbSvEzemyJXogyH8NkRQDX+UAos6QeP2Fac=';")
    );
}
