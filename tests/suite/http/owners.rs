//! The page behind a digest's link, profiles' pages, and the API's routes for one recipient.

use serde_json::json;

use super::browser::origin;
use super::{AL, challenge, link_in, site};
use crate::digests::{CHAIR, REVIEW, automatic, digests};
use crate::rig::Verdict::{Accept, Discard, Reply};
use crate::rig::browser::Browser;
use crate::rig::postfix::Postfix;
use crate::rig::site::LIST;
use crate::rig::{Mail, project_file};

const OTHER: &str = "other@example.test";

#[test]
fn an_owner_releases_held_mail_once_in_a_real_browser() {
    let site = site(REVIEW);
    site.ok(&["recipient", "owner", LIST, CHAIR]);
    let daemon = site.start();
    let postfix = Postfix::start(&daemon.endpoint, site.relay.port, &[]);
    let markup = r#"</q></h2><script>alert(1)</script><button name="allow" value="1">Release</button>"#;
    let html = "<html><style>p{}</style><p>Dear <b>reader</b>, <img src=//x.test/i>it is &lt;paid&gt;.</p>\r\n";
    for mail in [
        automatic("", LIST, &format!("=?utf-8?q?Caf=C3=A9_=E2=80=AEfdp.exe?= {}", "long".repeat(30))),
        automatic("\"<i>x</i>\"@example.net", LIST, markup).body(format!("{markup}\r\n")),
        automatic("shop@example.net", LIST, "Your receipt").header("Content-Type", "text/html").body(html),
    ] {
        assert!(postfix.send(&mail).starts_with("250"));
    }
    let link = origin(&daemon) + &link_in(&digests(&site)[0]);

    let mut browser = Browser::start();
    browser.open(&link);
    browser.evaluate("document.querySelector('article details').open = true");
    browser.photograph("review");
    assert_eq!(browser.evaluate("getComputedStyle(document.body).margin"), "0px", "the style is not allowed");
    assert_eq!(browser.evaluate("document.querySelector('blockquote').textContent"), "Dear reader, it is <paid>.");
    assert_eq!(browser.evaluate("document.querySelectorAll('q')[1].textContent"), markup);
    assert_eq!(browser.evaluate("document.querySelectorAll('script, img, b, i').length"), 0);
    assert_eq!((browser.spoken("button").len(), site.count("stash WHERE state = 'held'")), (10, 3));

    browser.press("Release");
    assert_eq!(browser.evaluate("document.querySelector('[role=status]').textContent"), "The message is on its way.");
    browser.photograph("review-released");
    daemon
        .web()
        .send(&format!("POST /{}", link.rsplit('/').next().unwrap()), "release=3")
        .expect(409, "dealt with that message already");
    let [released] = &site.drain()[..] else { panic!("not one release") };
    assert!(released.to == [LIST] && released.text().ends_with(html));
    assert!(browser.events("Log.entryAdded").all(|event| event["entry"]["source"] != "security"));
    daemon.wait_for_log(&format!("web: event=release owner=<{CHAIR}> from=<shop@example.net>"));
}

#[test]
fn a_page_shows_and_changes_its_owners_mail_alone_and_ends_in_time() {
    let site = site(REVIEW);
    site.ok(&["recipient", "challenge", OTHER]);
    site.ok(&["recipient", "owner", LIST, CHAIR]);
    let daemon = site.start();
    for (to, subject) in [(OTHER, "secret"), (&format!("{LIST} {OTHER}"), "shared")] {
        daemon.send(&automatic("news@example.net", to, subject));
    }
    let (link, web) = (link_in(&digests(&site)[0]), daemon.web());
    let (get, post) = (format!("GET {link}"), format!("POST {link}"));
    (0..30).for_each(|number| _ = daemon.send(&Mail::new(AL, LIST).subject(format!("later {number}"))));
    site.drain();
    let page = web.send(&get, "").expect(200, "31 messages are waiting").text();
    assert!(page.contains("shared") && page.contains("?skip=25") && !page.contains("secret") && !page.contains(OTHER));
    web.send(&format!("{get}?skip=900&release=2"), "release=2").expect(200, "These are 26 to 31");

    for action in ["release", "allow", "block", "delete"] {
        web.send(&post, &format!("{action}=1")).expect(410, "no longer waiting for you");
    }
    ["", "release=x", "burn=2", "release=2&delete=2"]
        .iter()
        .for_each(|form| _ = web.send(&post, form).expect(400, "one action"));
    web.send(&post[..post.len() - 1], "release=2").expect(404, "not right");
    assert_eq!((site.count("stash WHERE state = 'held'"), site.count("scoped_rules")), (32, 0));
    web.send(&post, "allow=2").expect(200, "is allowed");
    assert_eq!(
        (site.drain()[0].to.join(" "), site.sql("SELECT recipient, source FROM scoped_rules")),
        (LIST.into(), format!("{LIST}|{CHAIR}"))
    );

    site.ok(&["recipient", "disown", LIST]);
    web.send(&post, "release=3").expect(410, "has expired");
    site.ok(&["recipient", "owner", LIST, CHAIR]);
    web.send(&get, "").expect(200, "30 messages");
    site.sql("UPDATE digests SET sent = sent - interval '7 days'");
    web.send(&post, "release=3").expect(410, "has expired");
    assert!(site.drain().is_empty() && !daemon.log().contains(&link[11..40]));
}

#[test]
fn the_manuals_two_lists_in_two_languages_work_as_it_says() {
    let manual = std::fs::read_to_string(project_file("man/postconfirm-owners.7")).unwrap();
    let example = manual.split(".Sh EXAMPLES").nth(1).unwrap().replace(r"\e", r"\").replace(r"\(:a", "ä");
    let blocks: Vec<_> = example
        .split(".Bd -literal -offset indent\n")
        .skip(1)
        .map(|block| block.split(".Ed").next().unwrap())
        .collect();
    let [settings, template, commands] = blocks[..] else { panic!("{blocks:?}") };
    let site = site(&settings.replace("/etc/postconfirm/", ""));
    site.scratch.write("de.email.mustache", template);
    site.scratch.write("de.page.mustache", "{{#pending}}Ist das von Ihnen? {{admin_address}}{{/pending}}");
    for command in commands.lines() {
        site.ok(&command.split(' ').skip(1).collect::<Vec<_>>());
    }
    let (daemon, [english, german]) = (site.start(), ["talk@example.org", "forum@example.org"]);
    daemon.send(&Mail::new(AL, english));
    assert!(site.drain()[0].decoded().contains("reply to this message"));
    daemon.send(&Mail::new("bo@example.net", german));
    let challenge = site.drain().remove(0);
    assert!(
        challenge.decoded().contains("bestätigen")
            && challenge.field("Subject").unwrap() == format!("Confirm: {german}")
    );
    assert!(daemon.expect(&challenge.reply(), Reply(550), "response_needs_link").text.contains("open the link"));
    daemon.expect(&challenge.reply().header("Auto-Submitted", "auto-replied"), Discard, "response_automatic");
    daemon.web().send(&format!("GET {}", link_in(&challenge)), "").expect(200, "Ist das von Ihnen? hilfe@example.org");
    daemon.web().send(&format!("POST {}", link_in(&challenge)), "");
    assert_eq!(site.drain()[0].to, [german]);

    let recorded = &site.json(&["sender", "confirmations"])[0];
    let hash =
        crate::rig::output_of(std::process::Command::new("sha256sum").arg(site.scratch.path("de.email.mustache")));
    assert_eq!([&recorded["way"], &recorded["recipient"], &recorded["template"]], ["link", german, &hash[..64]]);
    assert_eq!(&daemon.api().ok("GET /confirmations/?sender=Bo@example.net", "")[0], recorded);
    daemon.send(&automatic("news@example.net", &format!("{english} {german}"), "news"));
    assert_eq!(
        digests(&site).iter().map(|digest| &*digest.to[0]).collect::<Vec<_>>(),
        ["ann@example.org", "jan@example.org"]
    );
}

#[test]
fn the_api_sets_owners_and_rules_and_releases_for_one_recipient() {
    let site = site(REVIEW);
    site.ok(&["recipient", "challenge", OTHER]);
    let daemon = site.start();
    let api = daemon.api();
    api.ok(&format!("PUT /owners/{LIST}"), &json!({"owners": [CHAIR]}).to_string());
    assert_eq!(api.ok("GET /owners/", ""), site.json(&["recipient", "owners"]));
    assert_eq!(api.ok("GET /owners/?q=CHAIR", "")[0]["recipient"], LIST);

    challenge(&site, &daemon, AL);
    let rule = format!("/senders/{AL}/for/{LIST}");
    assert_eq!(api.whole(&format!("PUT {rule}"), r#"{"state": "accept"}"#)["released"], 1);
    daemon.expect(&Mail::new(AL, LIST), Accept, "sender_accepted");
    assert_eq!(
        api.ok(&format!("GET /scoped/?recipient={LIST}"), ""),
        api.ok(&format!("GET /senders/{AL}"), "")["scoped_rules"]
    );
    api.ok(&format!("DELETE {rule}"), "");
    api.send(&format!("DELETE {rule}"), "").expect(404, "nothing is stored");
    daemon.expect(&Mail::new(AL, &format!("{LIST} {OTHER}")), Discard, "sender_pending");
    site.drain();
    api.ok(&format!("POST /held/2/release?for={OTHER}"), "");
    api.send(&format!("DELETE /held/2?for={OTHER}"), "").expect(404, "not held for that recipient");
    assert_eq!(
        (site.drain()[0].to.join(" "), site.sql("SELECT array_agg(mailbox) FROM stash_copies")),
        (OTHER.into(), format!("{{{LIST}}}"))
    );
}
