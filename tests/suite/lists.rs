//! `update-static-lists` and `extract-confirmed-accounts`, and files as people save them.

use crate::rig::site::LIST;
use crate::rig::{Mail, Site, Verdict};

const STATIC_SENDERS: &str = "SELECT sender, action, source, type FROM senders_static ORDER BY sender COLLATE \"C\"";

/// The same text as various editors would save it.
fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let windows = text.replace('\n', "\r\n");
    let utf16 = |bytes: fn(u16) -> [u8; 2]| format!("\u{feff}{windows}").encode_utf16().flat_map(bytes).collect();
    vec![
        text.into(),
        text.trim_end().into(),
        format!("\u{feff}{windows}").into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        text.chars().map(|c| u8::try_from(c).unwrap()).collect(),
    ]
}

#[test]
fn a_list_reads_the_same_however_it_was_saved() {
    let site = Site::new("allowlists: 'allow'");
    for form in saved_forms("Al@Example.NET\n\n# a comment\n  René Roe <rené@example.net>  \n\tbo@example.net # why\n")
    {
        site.scratch.write("allow", form);
        site.sql("TRUNCATE senders_static");
        site.ok(&["update-static-lists"]);
        let expected = ["al", "bo", "rené"].map(|name| format!("{name}@example.net|accept|allow|E"));
        assert_eq!(site.sql(STATIC_SENDERS), expected.join("\n"));
    }
}

#[test]
fn so_do_the_configuration_and_the_template() {
    let site = Site::new("mail_template: 'template', admin_address: 'rené@example.test'");
    let settings = std::fs::read_to_string(site.scratch.path("postconfirm.cfg")).unwrap();
    site.scratch.write("template", "x");
    let daemon = site.start();
    let forms = saved_forms(&settings).into_iter().zip(saved_forms("Voilà,\n\nask {{admin_address}}\n"));
    let mut bodies = forms.enumerate().map(|(number, (settings, template))| {
        site.scratch.write("postconfirm.cfg", settings);
        site.scratch.write("template", template);
        assert!(daemon.reload().contains("reloaded"));
        daemon.send(&Mail::new(&format!("u{number}@example.net"), LIST));
        site.relay.take().text().split_once("\r\n\r\n").unwrap().1.to_owned()
    });
    let clean = bodies.next().unwrap();
    assert!(clean.contains("ren"));
    bodies.for_each(|body| assert_eq!(body, clean));
}

#[test]
fn later_lists_win_bad_entries_are_skipped_and_an_operators_rows_survive() {
    let site = Site::new(
        "whitelists: ['allow', 'absent'], rejectlists: 'reject', discardregex: 'discard'
         challengelists: 'lists', nochallengeregex: 'open'",
    );
    site.scratch.write("allow", "a@x.example\nb@x.example\nnonsense\n");
    site.scratch.write("reject", "b@x.example\n");
    site.scratch.write("discard", "(\n.*@Junk\\.example\n");
    site.scratch.write("lists", "one@example.test\n");
    site.scratch.write("open", ".*-owner@.*\n");
    assert_eq!(site.run(&["recipient", "challenge", "mine@example.test"]).code, 0);

    assert!(site.run(&["update-static-lists", "-n"]).stdout.contains("senders: 3 entries, 3 added"));
    assert_eq!(site.count("senders_static"), 0);
    let run = site.run(&["update-static-lists"]);
    for complaint in ["allow:3: ", "discard:1: ", "absent: No such file"] {
        assert!(run.code == 0 && run.stderr.contains(complaint), "{}", run.stderr);
    }
    let expected = ".*@Junk\\.example|discard|discard|P\na@x.example|accept|allow|E\nb@x.example|reject|reject|E";
    assert_eq!(site.sql(STATIC_SENDERS), expected);
    let recipients = "SELECT string_agg(challenge, ' ' ORDER BY challenge COLLATE \"C\") FROM challenges";
    assert_eq!(site.sql(recipients), ".*-owner@.* mine@example.test one@example.test");

    site.scratch.write("allow", "");
    site.scratch.write("lists", "");
    site.run(&["update-static-lists", "--skip-challenges"]);
    assert_eq!([site.count("senders_static"), site.count("challenges")], [2, 3]);
}

#[test]
fn cached_mail_is_imported_once_and_released_when_its_sender_is_allowed() {
    let site = Site::new("mail_cache_dir: 'cache', allowlists: 'allow'");
    site.scratch.write("allow", "");
    let file = format!("From Al@example.net Mon Jan  1 00:00:00 2024\nX-Original-To: {LIST}\nSubject: Old\n\nText\n");
    site.scratch.write("cache/ref1", file);
    site.ok(&["update-static-lists", "--skip-challenges"]);
    assert_eq!(site.json(&["sender", "show", "al@example.net"])["state"], "confirm");

    let daemon = site.start();
    site.scratch.write("allow", "al@example.net\n");
    site.ok(&["update-static-lists", "--skip-challenges"]);
    let released = site.relay.take();
    assert!(released.to == [LIST] && released.text().ends_with("Subject: Old\r\n\r\nText\r\n"));
    assert!(!released.text().contains("Mon Jan"));
    daemon.eventually(&Mail::new("al@example.net", LIST), Verdict::Accept);
    site.drain();
    site.ok(&["update-static-lists", "--skip-challenges"]);
    assert_eq!(site.count("held_mail"), 0);
}

#[test]
fn the_confirmed_are_extracted_so_that_they_can_replace_confirmlist() {
    let site = Site::new("confirmlist: 'confirmed', allowlists: 'allow'");
    site.scratch.write("confirmed", "old@example.net\n");
    site.scratch.write("allow", "listed@example.net\n");
    site.ok(&["update-static-lists", "--skip-challenges"]);
    site.ok(&["sender", "allow", "friend@example.net"]);
    let daemon = site.start();
    daemon.send(&Mail::new("new@example.net", LIST));
    daemon.send(&site.drain()[0].reply());
    daemon.send(&Mail::new("pending@example.net", LIST));
    assert_eq!(site.ok(&["extract-confirmed-accounts"]), "new@example.net\nold@example.net\n");
}

#[test]
fn rows_outlive_a_missing_file_or_key_but_not_an_emptied_file() {
    let site = Site::new("allowlists: 'allow', rejectlists: 'reject'");
    site.scratch.write("allow", "a@x.example\nb@x.example\n");
    let reject = site.scratch.write("reject", "b@x.example\nc@x.example\n");
    site.ok(&["update-static-lists"]);
    let before = site.sql(STATIC_SENDERS);
    assert_eq!(site.count("challenges"), 1);
    std::fs::remove_file(&reject).unwrap();
    site.run(&["update-static-lists"]).assert_fails(0, "reject: No such file");
    std::fs::create_dir(&reject).unwrap();
    site.run(&["update-static-lists"]).assert_fails(0, "its rows are kept");
    assert_eq!(site.sql(STATIC_SENDERS), before);

    site.scratch.write("allow", "# nobody\n");
    site.run(&["update-static-lists"]).assert_fails(0, "allow has become empty, so its 1 rows go");
    assert_eq!(site.count("senders_static"), 2);
    site.configure("allowlists: []");
    site.ok(&["update-static-lists"]);
    assert_eq!(site.count("senders_static"), 0);
}

#[test]
fn a_stray_byte_garbles_nothing_else() {
    let site = Site::new("allowlists: 'allow'");
    site.scratch.write("allow", ["\nrené@example.net # caf".as_bytes(), b"\xe9\n"].concat());
    site.run(&["update-static-lists"]).assert_fails(0, "allow:2: a stray byte");
    assert_eq!(site.sql(STATIC_SENDERS), "rené@example.net|accept|allow|E");
}

#[test]
fn an_address_with_a_wildcard_is_refused_with_its_pattern() {
    let site = Site::new("allowlists: 'allow'");
    let advice = r"--pattern '.*@example\.org'";
    for wildcard in ["*@example.org", ".*@example.org"] {
        for command in [["sender", "allow"], ["sender", "discard"], ["recipient", "challenge"]] {
            site.run(&[&command[..], &[wildcard]].concat()).assert_fails(65, advice);
        }
        site.run(&["email", "add", wildcard]).assert_fails(65, "allow its domain");
        site.scratch.write("allow", wildcard);
        site.run(&["update-static-lists"]).assert_fails(0, "allow:1: ");
    }
    assert_eq!(site.count("senders") + site.count("senders_static"), 0);
    site.ok(&["sender", "allow", "a*b@example.org"]);
    site.set_sender("*@example.org", "accept");
    site.run(&["check"]).assert_fails(0, advice);
    site.ok(&["sender", "forget", "*@example.org"]);
    site.passes_check();
}
