//! Taking over from the Python postconfirm: its configuration, its tables and its tokens.

use base64::Engine;
use openssl::{hash::MessageDigest, pkey::PKey, sign::Signer};

use crate::rig::Verdict::{Accept, Discard};
use crate::rig::postgres::SHARED;
use crate::rig::site::{KEY, LIST};
use crate::rig::{Daemon, Mail, Site};

/// A challenge's subject, made with another HMAC than the product's.
pub fn token(sender: &str, recipient: &str, reference: &str) -> String {
    let key = PKey::hmac(KEY.as_bytes()).unwrap();
    let text = format!("{sender}-{recipient}-{reference}");
    let hash = Signer::new(MessageDigest::sha224(), &key).unwrap().sign_oneshot_to_vec(text.as_bytes()).unwrap();
    format!("Confirm: {recipient}:{reference}:{}", base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(hash))
}

/// The tables as that program has them, written apart from our migrations.
pub fn python_database(schema: u32) -> Site {
    let site = Site::empty(&SHARED, "");
    for suffix in ["", "_static"] {
        site.sql(&format!(
            "CREATE TABLE senders{suffix} (sender varchar(255) PRIMARY KEY, action varchar(16), ref varchar(255),
                 source varchar(64), type char(1), created timestamptz DEFAULT now(), updated timestamptz DEFAULT now());
             CREATE TABLE stash{suffix} (id bigserial PRIMARY KEY, created timestamptz DEFAULT now(), sender varchar(255),
                 recipients text, message text);
             CREATE INDEX stash{suffix}_senders ON stash{suffix} (sender)"
        ));
    }
    site.sql(&format!(
        "CREATE TABLE challenges (challenge varchar(255) PRIMARY KEY, action_to_take varchar(16), source varchar(64), challenge_type char(1));
         CREATE TABLE config (name varchar(255) PRIMARY KEY, value varchar(255));
         INSERT INTO config VALUES ('schema', '{schema}');
         INSERT INTO challenges VALUES ('{LIST}', 'challenge', 'lists', 'E')"
    ));
    if schema >= 2 {
        site.sql("CREATE TABLE never_allow (email varchar(255) PRIMARY KEY, reason varchar(255), created timestamptz DEFAULT now())");
    }
    site.sql(&format!(
        r#"INSERT INTO senders (sender, action, ref, source, type) VALUES
               ('Al@Example.NET', 'confirm', '["first", " <CAB+x=y$1"]', 'postconfirm', 'E'),
               ('Known@Example.NET', 'accept', NULL, 'postconfirm', 'E');
           INSERT INTO senders_static (sender, action, ref, source, type) VALUES ('Bo@example.net', 'confirm', 'bare', 'cache', 'E');
           INSERT INTO stash (sender, recipients, message, created) VALUES
               ('Al@Example.NET', '["{LIST}", "b@example.test"]', E'Subject: Zwei\n\tfolded\nX:tight\n\nGrüße\r\n.\r\n', now()),
               ('Al@Example.NET', '["{LIST}"]', E'Subject:One\nTo:{LIST}\n\nfirst\r\n', now() - interval '1 hour');
           INSERT INTO stash_static (sender, recipients, message) VALUES ('Bo@example.net', '["{LIST}"]', E'Subject: Old\n\nold\n')"#
    ));
    site
}

#[test]
fn pending_senders_confirm_with_its_tokens() {
    for schema in 1..=3 {
        let site = python_database(schema);
        let rows = || {
            site.sql("TABLE senders; TABLE senders_static; TABLE challenges; SELECT id, created, sender, recipients, message FROM stash")
        };
        let before = rows();
        site.run(&[]).assert_fails(78, "run 'postconfirm migrate'");
        site.ok(&["migrate"]);
        assert_eq!(rows(), before);

        let daemon = site.start();
        daemon.expect(&Mail::new("known@example.net", LIST), Accept, "sender_accepted");
        let reply =
            Mail::new("al@example.net", LIST).subject(format!("Re: {}", token("Al@Example.NET", LIST, " <CAB+x=y$1")));
        daemon.expect(&reply, Discard, "confirmed");
        let [first, second] = &site.drain()[..] else { panic!("not two messages") };
        assert!(first.text().ends_with(&format!("\r\nSubject: One\r\nTo: {LIST}\r\n\r\nfirst\r\n")));
        assert!(second.text().ends_with("\r\nSubject: Zwei\r\n\tfolded\r\nX:tight\r\n\r\nGrüße\r\n.\r\n"));
        assert_eq!((second.from.as_str(), second.to.len()), ("Al@Example.NET", 2));
        daemon.expect(&reply, Discard, "response_repeated");

        daemon.expect(
            &Mail::new("alias@example.org", LIST).subject(token("Bo@example.net", LIST, "bare")),
            Discard,
            "confirmed",
        );
        assert!(site.drain()[0].text().ends_with("Subject: Old\r\n\r\nold\r\n"));
        assert_eq!(site.count("held_mail"), 0);
    }
}

#[test]
fn migrating_is_safe_to_repeat_and_to_race() {
    let site = Site::empty(&SHARED, "");
    assert!(site.ok(&["migrate", "-n"]).contains("from schema 0"));
    assert_eq!(site.count("pg_tables WHERE schemaname = 'public'"), 0);
    std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(|| assert_eq!(site.ok(&["migrate"]), "")))));
    assert!(site.ok(&["migrate", "-v"]).contains("is current"));
    site.sql("UPDATE config SET value = '999'");
    for command in [&[][..], &["migrate"], &["stash", "list"]] {
        site.run(command).assert_fails(78, "upgrade postconfirm");
    }
}

#[test]
fn its_configuration_loads_unchanged() {
    let site = Site::new("");
    site.scratch.write(
        "postconfirm.cfg",
        "milter_port: `$PORT|1999`\nsmtp_host: `$SMTP_HOST|127.0.0.1`\nsmtp_port:\t`$SMTP_PORT|1025`\n\
         smtp_username: `$SMTP_USER`\nsmtp_validate_certs: `$SMTP_VALIDATE|False`\nkey_file: `$KEY_FILE|/app/etc/key`\n\
         remail_sender: `$MAIL_FROM|`\nresend_confirmation: False\n\
         db: {\n  name: `$DB_NAME`,\n  user: `$DB_USER`,\n  password: `$DB_PASS`,\n  host: `$DB_HOST`,\n  port: `$DB_PORT`,\n}\n\
         log: {\n  level: `$LOG_LEVEL|DEBUG`\n  target: 'stderr'\n}\npurge: {\n  time_to_live: 24 * 60 * 60\n}\nchallenges: [ {} ]\n",
    );
    let mut command = site.command(&[]);
    command
        .env_clear()
        .env("KEY_FILE", site.scratch.path("key"))
        .env("DB_NAME", &site.database)
        .env("DB_HOST", "127.0.0.1");
    command.envs(
        [("PORT", site.milter_port), ("SMTP_PORT", site.relay.port), ("DB_PORT", site.database_port)]
            .map(|(name, port)| (name, port.to_string())),
    );
    let daemon = Daemon::start(command, &site.scratch);
    daemon.send(&Mail::new("al@example.net", LIST));
    daemon.expect(&site.relay.take().reply(), Discard, "confirmed");
    assert!(!daemon.log().contains("warning"));
}

#[test]
fn a_script_needs_rights_only_on_the_table_that_it_writes() {
    let site = Site::new("");
    SHARED.connect("postgres", "admin").batch_execute("CREATE ROLE script LOGIN").unwrap();
    site.sql("GRANT ALL ON senders, challenges TO script");
    let daemon = site.start();
    daemon.send(&Mail::new("al@example.net", LIST));
    let upsert = "INSERT INTO senders (sender, action) VALUES ('al@example.net', 'accept')
                  ON CONFLICT (sender) DO UPDATE SET action = excluded.action; TRUNCATE challenges";
    SHARED.connect(&site.database, "script").batch_execute(upsert).unwrap();
    assert_eq!(site.relay.take_where(|delivery| !delivery.is_challenge()).to, [LIST]);
}
