//! Which recipients are protected, what state a sender is in, and what becomes of their mail.

use crate::rig::Verdict::{Accept, Discard, Reply};
use crate::rig::postgres::SHARED;
use crate::rig::relay::Stage;
use crate::rig::site::LIST;
use crate::rig::{Mail, Site, milter, wait_for};

const OTHER: &str = "bob@example.test";

fn post(sender: &str) -> Mail {
    Mail::new(sender, LIST)
}

#[test]
fn mail_to_nobody_protected_passes_whatever_its_subject() {
    let site = Site::new("");
    let daemon = site.start();
    site.set_sender("al@example.net", "confirm");
    let subject = format!("Confirm: {LIST}:ref:{}", "A".repeat(38));
    let answer = daemon.expect(&Mail::new("al@example.net", OTHER).subject(subject), Accept, "unprotected");
    assert_eq!((answer.round_trips, answer.body_bytes_sent), (1, 0));
}

#[test]
fn settled_senders_get_their_verdict_without_the_body() {
    let site = Site::new("");
    for action in ["accept", "reject", "discard"] {
        site.set_sender(&format!("{action}@example.net"), action);
    }
    let daemon = site.start();
    for (action, verdict, reason) in [
        ("accept", Accept, "sender_accepted"),
        ("reject", Reply(550), "sender_rejected"),
        ("discard", Discard, "sender_discarded"),
    ] {
        let answer =
            daemon.expect(&post(&format!("{action}@example.net")).header("Precedence", "bulk"), verdict, reason);
        assert_eq!((answer.round_trips, answer.body_bytes_sent), (1, 0));
    }
    daemon.expect(&post("accept@example.net").subject("Confirm: meeting: 10:30"), Accept, "sender_accepted");
    assert_eq!((site.count("stash"), site.count("outbox")), (0, 0));
}

#[test]
fn never_allow_is_neither_held_nor_challenged() {
    let site = Site::new("");
    site.sql("INSERT INTO never_allow (email) VALUES ('Spam@Example.net')");
    site.start().expect(&post("spam@example.NET"), Discard, "never_allow");
    assert_eq!((site.count("stash"), site.count("senders"), site.drain().len()), (0, 0, 0));
}

#[test]
fn unknown_and_expired_senders_are_held_and_challenged_once() {
    let site = Site::new("");
    let daemon = site.start();
    site.set_sender("old@example.net", "expired");
    for (sender, reason) in [("new@example.net", "sender_unknown"), ("old@example.net", "sender_expired")] {
        daemon.expect(&post(sender), Discard, reason);
        daemon.expect(&post(sender), Discard, "sender_pending");
        assert_eq!((site.state_of(sender).as_str(), site.count("stash")), ("confirm", 2));
        let [challenge] = &site.drain()[..] else { panic!("not one challenge") };
        assert_eq!(challenge.to, [sender]);
        daemon.expect(&challenge.reply(), Discard, "confirmed");
        assert_eq!(site.drain().len(), 2);
    }
}

#[test]
fn resend_confirmation_challenges_again_and_every_token_works() {
    let site = Site::new("resend_confirmation: true");
    let daemon = site.start();
    daemon.expect(&post("al@example.net"), Discard, "sender_unknown");
    daemon.expect(&post("al@example.net"), Discard, "sender_pending");
    let [first, second] = &site.drain()[..] else { panic!("not two challenges") };
    daemon.expect(&first.reply(), Discard, "confirmed");
    daemon.expect(&second.reply(), Discard, "response_repeated");
}

#[test]
fn simultaneous_first_posts_draw_one_challenge() {
    let site = Site::new("");
    let (daemons, barrier) = ([site.start(), site.start_another()], std::sync::Barrier::new(16));
    std::thread::scope(|scope| {
        for daemon in daemons.iter().cycle().take(16) {
            scope.spawn(|| {
                let mut connection = milter::Connection::open(&daemon.endpoint, 6).unwrap();
                connection.send_header(&post("al@example.net")).unwrap();
                barrier.wait();
                assert_eq!(connection.end(0).unwrap().verdict, Discard);
            });
        }
    });
    assert_eq!((site.count("stash"), site.drain().len()), (16, 1));
}

#[test]
fn automatic_mail_is_held_and_never_challenged() {
    let site = Site::new("remail_sender: 'confirm@example.test'");
    let daemon = site.start();
    let person = || post("al@example.net");
    let automatic = [
        post(""),
        post("Confirm@example.test"),
        post(LIST),
        post("No-Reply@example.net"),
        post("MAILER-DAEMON@example.net"),
        person().header("PRECEDENCE", "Bulk"),
        person().header("auto-submitted", "Auto-Generated"),
        person().header("list-id", "<a.example.net>"),
    ];
    automatic.iter().for_each(|mail| drop(daemon.expect(mail, Discard, "automatic")));
    assert_eq!((site.count("stash WHERE reason = 'automatic'"), site.count("senders"), site.drain().len()), (8, 0, 0));

    daemon.expect(&person().header("Auto-Submitted", "no"), Discard, "sender_unknown");
    daemon.expect(&site.relay.take().reply(), Discard, "confirmed");
    assert_eq!((site.drain().len(), site.count("stash")), (4, 5), "the three from the person go too");
}

#[test]
fn automatic_mail_follows_its_setting() {
    let site = Site::new("");
    let daemon = site.start();
    for (setting, verdict) in [("discard", Discard), ("reject", Reply(550)), ("accept", Accept)] {
        site.configure(&format!("automatic_mail: '{setting}'"));
        daemon.reload();
        daemon.expect(&post(""), verdict, "automatic");
    }
    assert_eq!(site.count("stash"), 0);
}

#[test]
fn mixed_recipients_are_held_together_or_apart() {
    let site = Site::new("");
    let daemon = site.start();
    let both = format!("{OTHER} List@Example.test");
    let taken_off = [('-', b"<List@Example.test>\0".to_vec())];
    daemon.expect(&Mail::new("al@example.net", &both), Discard, "sender_unknown");
    assert_eq!(daemon.expect(&Mail::new("", &both), Accept, "automatic").edits, taken_off);
    site.configure("hold_scope: 'recipient'");
    daemon.reload();
    assert_eq!(daemon.expect(&Mail::new("al@example.net", &both), Accept, "sender_pending").edits, taken_off);
    let alone = r#"["List@Example.test"]"#;
    assert_eq!(
        site.sql("SELECT recipients FROM stash ORDER BY id"),
        format!("[\"{OTHER}\",\"List@Example.test\"]\n{alone}\n{alone}")
    );
}

#[test]
fn our_own_mail_passes_only_while_it_is_being_sent() {
    let site = Site::new("remail_sender: 'confirm@example.test'");
    let (sender, other) = (site.start(), site.start_another());
    let (report, reports) = std::sync::mpsc::channel();
    let endpoint = other.endpoint.clone();
    site.relay.script(move |stage, delivery| {
        if stage == Stage::Dot {
            let redirected = Mail { to: vec![LIST.into(), OTHER.into()], ..delivery.as_mail() };
            report.send([delivery.as_mail(), redirected].map(|mail| milter::send(&endpoint, &mail).unwrap())).unwrap();
        }
        None
    });
    sender.expect(&post("confirm@example.test"), Discard, "automatic");
    site.ok(&["stash", "release", "--all"]);
    let [genuine, redirected] = wait_for("the release", || reports.try_recv().ok());
    assert_eq!((genuine.verdict, genuine.edits), (Accept, vec![('m', b"\0\0\0\x01X-Postconfirm-Stamp\0\0".to_vec())]));
    assert_eq!(redirected.edits[0].0, '-', "the stamp is bound to its envelope");
    other.expect(&site.drain()[0].as_mail(), Discard, "automatic");
}

#[test]
fn spellings_of_an_address_are_one_person() {
    let site = Site::new("");
    site.sql("INSERT INTO challenges VALUES ('Chairs@Example.Test', 'challenge', 'test', 'E')");
    let daemon = site.start();
    daemon.expect(&Mail::new("prvs=0123abcdef=Al@Example.net", "LIST@EXAMPLE.TEST"), Discard, "sender_unknown");
    daemon.expect(&Mail::new("al@example.net", "chairs@example.test"), Discard, "sender_pending");
    let challenge = site.relay.take();
    assert_eq!(challenge.to, ["prvs=0123abcdef=Al@Example.net"]);
    daemon.expect(
        &Mail { from: b"prvs=0124fedcba=AL@example.net".to_vec(), ..challenge.reply() },
        Discard,
        "confirmed",
    );
    let senders: Vec<_> = site.drain().into_iter().map(|delivery| delivery.from).collect();
    assert_eq!(senders, ["prvs=0123abcdef=Al@Example.net", "al@example.net"]);
}

#[test]
fn rows_are_found_however_another_program_spelled_them() {
    let site = Site::new("cache: { senders: 1 }");
    let spellings = [
        ("A@Example.NET", "a@example.net"),
        ("prvs=0123abcdef=B@example.net", "b@example.net"),
        ("prvs=c=0123abcdef@example.net", "C@example.net"),
        ("btv1==12ab==d@example.net", "d@example.net"),
        ("msprvs1=19xY=e@example.net", "e@example.net"),
        ("prvs=0123abcdef=1234567890@example.net", "1234567890@example.net"),
        ("JÖRG.ŁUKASZ.ЯΩ@example.net", "jörg.łukasz.яω@example.net"),
    ];
    spellings.iter().for_each(|(stored, _)| site.set_sender(stored, "accept"));
    let daemon = site.start();
    spellings.iter().for_each(|(_, sender)| drop(daemon.expect(&post(sender), Accept, "sender_accepted")));
}

#[test]
fn sender_rules_rank_alike_in_memory_and_in_the_database() {
    for settings in ["", "cache: { senders: 1 }"] {
        let site = Site::new(settings);
        site.sql(
            r"INSERT INTO senders (sender, action, type) VALUES
                  ('own@x.net', 'accept', 'E'), ('pending@good.net', 'confirm', 'E'), ('Twice@x.net', 'accept', 'E'),
                  ('twice@x.net', 'reject', 'E'), ('.*@good\.net', 'accept', 'P'), ('(', 'accept', 'P');
              INSERT INTO senders_static (sender, action, type) VALUES
                  ('own@x.net', 'discard', 'E'), ('bad1@good.net', 'accept', 'E'), ('bad.*', 'reject', 'P'),
                  ('(?!bad2)bad\d@GOOD.net', 'discard', 'P'), ('waiting@x.net', 'confirm', 'E')",
        );
        let daemon = site.start();
        daemon.wait_for_log(if settings.is_empty() { "senders are in memory" } else { "more senders than" });
        daemon.wait_for_log("invalid pattern '(' is skipped");
        for (sender, verdict, reason) in [
            ("own@x.net", Accept, "sender_accepted"),
            ("twice@x.net", Reply(550), "sender_rejected"),
            ("pending@good.net", Accept, "sender_accepted"),
            ("bad1@good.net", Accept, "sender_accepted"),
            ("bad2@good.net", Reply(550), "sender_rejected"),
            ("bad3@good.net", Discard, "sender_discarded"),
            ("waiting@x.net", Discard, "sender_pending"),
            ("a@good.net.evil", Discard, "sender_unknown"),
        ] {
            daemon.expect(&post(sender), verdict, reason);
        }
    }
}

#[test]
fn recipient_rules_put_exact_before_patterns_and_ignore_before_challenge() {
    let site = Site::new("");
    site.set_sender("al@example.net", "reject");
    site.sql(
        r"INSERT INTO challenges VALUES ('.*@lists\.test', 'challenge', '', 'P'), ('.*-owner@.*', 'ignore', '', 'P'),
              ('a-owner@lists.test', 'challenge', '', 'E'), ('open@lists.test', 'ignore', '', 'E')",
    );
    let daemon = site.start();
    for (recipient, protected) in [
        ("A@Lists.test", true),
        ("b-owner@lists.test", false),
        ("a-owner@lists.test", true),
        ("open@lists.test", false),
    ] {
        assert_eq!(
            daemon.send(&Mail::new("al@example.net", recipient)),
            if protected { Reply(550) } else { Accept },
            "{recipient}"
        );
    }
}

#[test]
fn query_handlers_ask_the_sites_own_database() {
    let lists = Site::empty(&SHARED, "");
    lists.sql(
        r"CREATE TYPE action AS ENUM ('challenge', 'ignore');
          CREATE TABLE lists (name text, host varchar, action action);
          INSERT INTO lists VALUES ('o''dd', 'lists.test', 'challenge'), ('list', 'example.test', 'ignore')",
    );
    let handler = format!(
        r#"{{ type: 'query', name: 'mailman', cache_seconds: 0, db: {{ host: '127.0.0.1', port: {}, name: '{}' }}
              action_query: "SELECT action FROM lists WHERE name = %(local_part)s AND host = %(domain)s AND host LIKE '%%.test'"
              pattern_query: "SELECT 'wg-.*', 'challenge' FROM lists" }}"#,
        lists.database_port, lists.database
    );
    let site = Site::new(&format!("challenges: [{handler}]"));
    site.set_sender("al@example.net", "reject");
    site.sql("INSERT INTO challenges VALUES ('own@example.test', 'challenge', '', 'E')");
    let daemon = site.start();
    let verdicts = || {
        ["O'dd@lists.test", "wg-a@x.test", "own@example.test", LIST]
            .map(|to| daemon.send(&Mail::new("al@example.net", to)))
    };
    assert_eq!(verdicts(), [Reply(550), Reply(550), Accept, Accept]);
    site.configure(&format!("challenges: [{{ }}, {handler}]"));
    daemon.reload();
    assert_eq!(verdicts(), [Reply(550), Reply(550), Reply(550), Accept]);

    lists.sql("DROP TABLE lists");
    daemon.expect(&Mail::new("al@example.net", OTHER), Reply(451), "trouble");
    site.run(&["check"]).assert_fails(70, "handler mailman");
}

#[test]
fn mail_that_cannot_be_stored_is_deferred() {
    let site = Site::new("");
    let daemon = site.start();
    site.sql("ALTER TABLE outbox ADD CONSTRAINT disk_is_full CHECK (false)");
    daemon.expect(&post("al@example.net"), Reply(451), "trouble");
    assert_eq!((site.count("stash"), site.count("senders")), (0, 0));
}

#[test]
fn an_address_that_could_not_be_sent_again_is_refused_rather_than_held() {
    let site = Site::new("");
    let daemon = site.start();
    for sender in [b"j\xf6rg@example.net".to_vec(), b"a\r\nRSET@example.net".to_vec(), vec![b'a'; 300]] {
        daemon.expect(&Mail { from: sender.clone(), ..post("") }, Reply(553), "bad_address");
        daemon.expect(&Mail { from: sender, ..Mail::new("", OTHER) }, Accept, "unprotected");
    }
}
