//! A database that a released version filled opens whole, and what people were sent from it still works.
//!
//! `make record-release` recorded the files in tests/released from those versions.

use super::{OTHER, OWNER, PENDING, owners_and_links, post, world};
use crate::rig::Verdict::{Accept, Discard, Reply};
use crate::rig::http::Client;
use crate::rig::postgres::SHARED;
use crate::rig::relay::Delivery;
use crate::rig::site::LIST;
use crate::rig::world::ELSEWHERE;
use crate::rig::{Daemon, Mail, Site, project_file};

struct Recorded {
    site: Site,
    tokens: String,
}

impl Recorded {
    /// As if the database had been filled a moment ago, and then migrated.
    fn migrated(schema: u32, settings: &str) -> Recorded {
        Recorded::migrated_after(schema, settings, "")
    }

    /// The same, with some more rows written before the migration.
    fn migrated_after(schema: u32, settings: &str, sql: &str) -> Recorded {
        let read =
            |ending| std::fs::read_to_string(project_file(&format!("tests/released/schema{schema}.{ending}"))).unwrap();
        let site = Site::empty(&SHARED, settings);
        site.connect().batch_execute(&read("sql")).unwrap();
        site.connect().batch_execute(sql).unwrap();
        site.sql(
            "UPDATE stash SET created = now(); UPDATE senders SET created = now(), updated = now();
             UPDATE challenge_refs SET created = now(), sent = now() + (sent - sent);
             UPDATE outbox SET created = now(), next_attempt = now()",
        );
        if schema > 8 {
            site.sql("UPDATE digests SET created = now(), sent = now()");
        }
        let contents = |outbox_column: &str| {
            [
                "id, sender, envelope_sender, recipients, content, trace, reason, state, error FROM stash",
                &format!("id, {outbox_column} FROM outbox"),
                "* FROM challenges",
                "* FROM quota_user",
            ]
            .map(|rows| site.sql(&format!("SELECT {rows} ORDER BY 1")))
        };
        let before = contents("message");
        site.run(&["stash", "list"]).assert_fails(78, "run 'postconfirm migrate'");
        site.ok(&["migrate"]);
        assert_eq!(contents("content"), before);
        assert_eq!(site.json(&["stash", "list"]).as_array().unwrap().len(), site.count("stash"));
        Recorded { site, tokens: read("tokens") }
    }

    fn tokens(&self, name: &str) -> Vec<&str> {
        self.tokens.lines().filter_map(|line| line.strip_prefix(name)?.strip_prefix('\t')).collect()
    }

    /// Starts the daemon. Returns it, with the releases and the challenge that go out at once.
    fn start(&self) -> (Daemon, Vec<String>, Delivery) {
        let daemon = self.site.start();
        daemon.wait_for_log("held mail is judged");
        let (mut challenges, releases): (Vec<_>, Vec<_>) =
            self.site.drain().into_iter().partition(Delivery::is_challenge);
        assert_eq!(challenges.len(), 1);
        (daemon, described(&releases), challenges.remove(0))
    }

    fn copies(&self) -> String {
        self.site.sql(
            "SELECT subject, recipient, c.reason, c.state || CASE WHEN is_refused THEN ', refused' ELSE '' END
             FROM stash JOIN stash_copies c ON stash_id = id WHERE subject <> 'Hello' ORDER BY id, place",
        )
    }
}

fn described(deliveries: &[Delivery]) -> Vec<String> {
    let mut lines: Vec<_> =
        deliveries.iter().map(|mail| format!("{} to {}", mail.field("Subject").unwrap(), mail.to.join(" "))).collect();
    lines.sort();
    lines
}

#[test]
fn each_released_schema_keeps_its_rules_and_its_challenges_release_their_mail() {
    for schema in [8, 15] {
        let recorded = Recorded::migrated(schema, "");
        let site = &recorded.site;
        let merged = "SELECT action FROM senders WHERE sender LIKE 'eve@%' OR sender LIKE '%=di@%' ORDER BY sender";
        assert_eq!(site.sql(merged), "reject\nconfirm");
        assert!(site.json(&["find", "post@example.net"]).as_array().unwrap().len() > PENDING.len());
        assert_eq!(site.json(&["sender", "show", PENDING[0]])["challenges"][0]["fate"], "sent");

        let (daemon, _, unsent) = recorded.start();
        for (sender, verdict, reason) in [
            ("ann@example.net", Accept, "sender_accepted"),
            ("eve@bücher.example", Reply(550), "sender_rejected"),
            ("troll@xn--bcher-kva.example", Discard, "never_allow"),
            ("SRS0=bbbb=TR=example.com=fay@fwd.example", Accept, "sender_accepted"),
            ("bad@example.net", Reply(550), "sender_rejected"),
            ("x@spam.example", Discard, "sender_discarded"),
            ("troll@bücher.example", Discard, "never_allow"),
        ] {
            daemon.expect(&post(sender), verdict, reason);
        }
        daemon.expect(&unsent.reply(), Discard, "confirmed");
        for (sender, subject) in PENDING.iter().zip(recorded.tokens("challenge")) {
            assert_eq!(daemon.send(&Mail::new(sender, LIST).subject(format!("Re: {subject}"))), Discard);
        }
        let released = site.drain();
        assert_eq!(released.len(), PENDING.len() + 1);
        for sender in PENDING.iter().chain(&["unsent@example.net"]) {
            let is_theirs = |mail: &&Delivery| mail.from == *sender && mail.content.ends_with(&post(sender).bytes());
            assert_eq!(released.iter().filter(is_theirs).count(), 1, "{sender}");
            daemon.expect(&post(sender), Accept, "sender_accepted");
        }
    }
}

#[test]
fn rows_and_mail_of_addresses_whose_identity_has_changed_are_still_found() {
    let with_tag = |tag: &str| format!("srs0=hhhh=tt=example.com=prvs={tag}=gil@fwd.example");
    let forwarding = "ann+caf_=list=example.test@example.net";
    let rows = format!(
        "INSERT INTO senders (sender, action) VALUES ('{tagged}', 'reject'), ('{forwarding}', 'confirm');
         INSERT INTO stash (sender, recipients, content, subject)
         SELECT sender, '[\"{LIST}\"]', 'Subject: kept', 'kept' FROM unnest(ARRAY['{tagged}', '{forwarding}']) AS sender",
        tagged = with_tag("1234abcdef")
    );
    let recorded = Recorded::migrated_after(15, "", &rows);
    let site = &recorded.site;
    let by_index = format!(
        "SET enable_seqscan = off; SELECT action FROM senders WHERE sender_identity(sender) = sender_identity('{}')",
        with_tag("5678fedcba")
    );
    assert!(site.sql(&by_index).ends_with("reject"));
    let (_daemon, released, _) = recorded.start();
    assert!(!released.iter().any(|mail| mail.starts_with("kept")), "{released:?}");
    for sender in [&with_tag("5678fedcba"), forwarding] {
        site.ok(&["sender", "allow", sender]);
        assert_eq!(described(&site.drain()), [format!("kept to {LIST}")], "{sender}");
    }
}

#[test]
fn from_schema_8_the_upgrade_releases_what_the_changelog_says() {
    let recorded = Recorded::migrated(8, "review: {}");
    let (_daemon, released, _) = recorded.start();
    assert_eq!(released, ["accepted@robots.example to list@example.test", "partly to busy@example.test"]);
    let still_there = [
        "news@example.net|list@example.test|automatic|held",
        "forged|list@example.test|forged|held",
        "unverified|list@example.test|unverified|held",
        "failed@example.net|list@example.test|automatic|failed",
        "partly|list@example.test|unconfirmed|failed",
    ];
    assert_eq!(recorded.copies(), still_there.join("\n"));
    recorded.site.ok(&["digest"]);
    assert_eq!(recorded.site.drain()[0].field("Subject").unwrap(), "Held mail: 5 messages are waiting for you");
    recorded.site.ok(&["sender", "allow", "unverified@nowhere.example", "forged@home.example"]);
    assert_eq!(described(&recorded.site.drain()), ["unverified to list@example.test"]);
}

#[test]
fn from_schema_15_the_upgrade_releases_what_the_changelog_says_and_links_and_routes_work() {
    let world = world();
    let recorded = Recorded::migrated(15, &(world.settings("") + &owners_and_links()));
    let site = &recorded.site;
    let (daemon, released, _) = recorded.start();
    let by_the_upgrade = [
        "accepted@robots.example to list@example.test",
        "partly to busy@example.test",
        "spam of chosen@home.example to list@example.test",
    ];
    assert_eq!(released, by_the_upgrade);
    let still_there = [
        "news@example.net|list@example.test|automatic|held",
        "forged|list@example.test|forged|held",
        "unverified|list@example.test|unverified|held",
        "rejected|list@example.test|rejected|held, refused",
        "mixed|other@example.test|mixed|held",
        "new_route|other@example.test|new_route|held",
        "by a provider|list@example.test|unconfirmed|held",
        "by a provider|bob@example.test|unconfirmed|held",
        "spam of confirmed@home.example|list@example.test|spam|held",
        "failed@example.net|list@example.test|automatic|failed",
        "partly|list@example.test|unconfirmed|failed",
    ];
    assert_eq!(recorded.copies(), still_there.join("\n"));
    assert_eq!(site.json(&["stash", "list", "--sender", "partly@example.net"])[0]["error"], "550 no such list");

    let web = Client { endpoint: daemon.endpoints("web").remove(0), token: None };
    web.send(&format!("GET {}", recorded.tokens("page")[0]), "").expect(200, "news@example.net");
    web.send(&format!("POST {}", recorded.tokens("link")[0]), "").expect(200, "Your mail is on its way");
    let release = Mail::new(OWNER, "review@example.test").subject(recorded.tokens("release")[0]);
    daemon.expect(&release, Discard, "owner_action");
    let members = || Mail::new("member@home.example", OTHER);
    daemon.expect(&members().subject(format!("Re: {}", recorded.tokens("route")[0])), Discard, "confirmed");
    let on_request = [
        "by a provider to list@example.test bob@example.test",
        "new_route to other@example.test",
        "news@example.net to list@example.test",
    ];
    assert_eq!(described(&site.drain()), on_request);
    daemon.expect(&world.sign_quickly(members(), "work.example", "s").sent_from(ELSEWHERE), Accept, "sender_accepted");
}

#[test]
fn the_statements_by_which_an_older_daemon_holds_and_sends_are_refused() {
    let site = Site::new("");
    for statement in [
        "SELECT hold_messages('[]', '{}', '{}')",
        "SELECT 'hold_message'::regproc",
        "SELECT queue_releases('{}', '{}')",
        "SELECT * FROM claim_mail(NULL, '{release}', '{}', 1)",
        "SELECT message FROM outbox",
    ] {
        let error = site.connect().batch_execute(statement).unwrap_err();
        assert!(error.as_db_error().unwrap().message().ends_with("does not exist"), "{statement}");
    }
}
