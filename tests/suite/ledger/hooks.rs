//! Every hook with every variable, as an operator's own SQL sees them.

use serde_json::{Value, json};

use super::{BOB, site, wait_for_rows};
use crate::rig::Verdict::{Accept, Reply};
use crate::rig::dns::Data;
use crate::rig::world::{ELSEWHERE, World};
use crate::rig::{Mail, Site};

const SUBJECT: &[u8] = b"'); DROP TABLE seen; -- \"q\" \\' $(ip) $1 \xff\xe9";
const SUBJECT_REPAIRED: &str = "'); DROP TABLE seen; -- \"q\" \\' $(ip) $1 ÿé";
const LOCAL_PART: &str = r#""o'\\\"$(ip)""#;

/// A site whose every hook but `left_out` notes all of its variables in the table `seen`.
fn spied_on(left_out: &str) -> (World, Site) {
    let (world, site) = site("", "");
    site.sql(
        "CREATE TABLE seen (id serial, hook text, variables jsonb);
         CREATE TABLE known (id integer GENERATED ALWAYS AS IDENTITY (START 100), name text UNIQUE);
         CREATE FUNCTION note(text, jsonb) RETURNS integer LANGUAGE sql
         AS 'INSERT INTO seen (hook, variables) VALUES ($1, $2) RETURNING id'",
    );
    let spy = |hook: &Value| {
        let name = &hook["key"].as_str().unwrap()["db_sql_".len()..];
        let variables = hook["variables"].as_array().unwrap().iter().map(|variable| variable.as_str().unwrap());
        let pairs: Vec<_> = variables.map(|variable| format!("'{variable}', '$({variable})'::text")).collect();
        let note = format!("FROM note('{name}', jsonb_build_object({}))", pairs.join(", "));
        let sql = match name {
            _ if name == left_out => "false".into(),
            "insert_message" => format!("SELECT 7 {note}"),
            "select_user" => format!("SELECT 8, 9 {note}"),
            "select_domain" | "select_target" => format!("SELECT (SELECT id FROM known WHERE name = $(domain)) {note}"),
            "insert_domain" => format!("INSERT INTO known (name) SELECT $(domain) {note} RETURNING id"),
            "insert_target" => format!("INSERT INTO known (name) SELECT $(domain) {note};"),
            "whitelisted" => format!("SELECT -1 {note}"),
            "dmarc_agg_domain" => format!("SELECT 5, 'example.com' {note}"),
            "dmarc_agg_record" => format!(
                "SELECT '192.0.2.1', 3, 'none', 'none', 'pass', 'other <a>', 'example.com', 'example.com', 'pass', NULL, NULL,
                        'example.com', 's', 'pass', 1, NULL, NULL, NULL, NULL {note}"
            ),
            _ => format!("SELECT 0 {note}"),
        };
        format!("db_sql_{name}: {}", json!(sql))
    };
    let spies: Vec<_> = site.json(&["ledger", "hooks"]).as_array().unwrap().iter().map(spy).collect();
    site.configure(&world.ledger_settings("", &format!("builtin: false, dnswl: 'wl.example', {}", spies.join("\n"))));
    site.passes_check();
    (world, site)
}

/// Each run of a hook, and the domain that it was for.
fn runs(site: &Site) -> Vec<String> {
    site.sql("SELECT concat_ws(' ', hook, variables->>'domain') FROM seen ORDER BY id")
        .lines()
        .map(String::from)
        .collect()
}

/// The last run that `runs` shows so. The time of arrival must be now, and is left out.
#[track_caller]
fn seen(site: &Site, run: &str) -> Value {
    let variables = site.sql(&format!(
        "SELECT variables - 'received_at' FROM seen WHERE concat_ws(' ', hook, variables->>'domain') = '{run}'
           AND (NOT variables ? 'queue_id' OR extract(epoch FROM now()) - (variables->>'received_at')::bigint BETWEEN 0 AND 600)
         ORDER BY id DESC LIMIT 1"
    ));
    serde_json::from_str(&variables).unwrap_or_else(|_| panic!("no {run} in {:?}", runs(site)))
}

fn merged(parts: &[&Value]) -> Value {
    parts.iter().flat_map(|part| part.as_object().unwrap().clone()).collect()
}

/// Hostile mail from a domain, and the variables that both directions have.
fn hostile(domain: &str, to: &str) -> (Mail, Value) {
    let from = format!("\"A 'b' \\\\ $(ip)\" <Info@{domain}>");
    let mut mail = Mail::new("", to).subject(SUBJECT).header("From", &from).header("Date", " Thu, 1 Jan\n 2026 ");
    mail = mail.header("Content-Type", "Text/Plain ; charset=x").header("Content-Transfer-Encoding", "8Bit");
    mail.from = [LOCAL_PART.as_bytes(), b"\xfc@", domain.as_bytes()].concat();
    let common = json!({
        "queue_id": "4Q1", "envelope_sender": format!("{LOCAL_PART}ü@{domain}"), "ip": "192.0.2.1",
        "iprev": "client.example.net", "from": from, "date": "Thu, 1 Jan 2026", "message_id": "<post@example.net>",
        "subject": SUBJECT_REPAIRED, "content_type": "Text/Plain", "content_encoding": "8Bit", "mailing_list": "1",
        "verdict_reason": "unprotected",
    });
    (mail.header("List-Help", "<x>"), common)
}

#[test]
fn incoming_mail_goes_through_its_hooks_in_order() {
    let (world, site) = spied_on("");
    world.domain("news.example.com", "-all", "");
    world.dns.add("1.2.0.192.wl.example", Data::Address("127.0.5.0"));
    world.dns.add("1.2.0.192.wl.example", Data::Txt("Listed.example"));
    site.sql("INSERT INTO known (name) VALUES ('example.com')");
    let (mail, common) = hostile("News.Example.COM", BOB);
    let broken = world.sign(mail.clone().subject("Other"), "news.example.com").headers.remove(0);
    let mut mail = world.sign(mail.header("Received", "by a").header("Sender", "s@sender.example"), "news.example.com");
    mail.headers.insert(1, broken);
    let mut daemon = site.start();
    daemon.expect(&mail.header("List-Post", "<mailto:l@list.example>"), Accept, "unprotected");
    daemon.stop();

    let looked_up = ["news.example.com", "example.com", "client.example.net", "sender.example", "list.example"];
    assert_eq!(runs(&site)[..5], looked_up.map(|domain| format!("domain_flags {domain}")));
    let client = json!({"ip": "192.0.2.1", "iprev": "client.example.net"});
    let flags = merged(&[&client, &json!({"domain": "list.example", "org_domain": "example.com"})]);
    assert_eq!(seen(&site, "domain_flags list.example"), flags);

    let turn = |hooks: &[&str], domain| hooks.iter().map(|hook| format!("{hook} {domain}")).collect::<Vec<_>>();
    let new = ["select_domain", "insert_domain", "insert_msg_ref"];
    let order = [
        vec!["insert_message".into()],
        turn(&[&new[..], &["insert_msg_ref"]].concat(), "news.example.com"),
        turn(&["select_domain", "update_domain", "insert_msg_ref"], "example.com"),
        turn(&new, "client.example.net"),
        turn(&new, "listed.example"),
    ];
    assert_eq!(runs(&site)[5..], order.concat());

    let message = json!({
        "message_status": "accept", "dmarc_dkim": "pass", "dmarc_spf": "pass", "dmarc_dispo": "none",
        "dmarc_reason": "none", "adsp_flags": null, "received_count": "1", "signatures_count": "2",
    });
    let message = merged(&[&common, &message]);
    assert_eq!(seen(&site, "insert_message"), message);
    let author = json!({
        "message_ref": "7", "domain": "news.example.com", "auth": "author,spf,dkim,aligned",
        "auth_type": "author,spf,dkim,aligned", "spf": "pass", "spf_result": "pass", "dkim_result": "1",
        "dmarc_rec": null, "dmarc_rua": null, "dmarc_ri": null, "prefix_len": "5",
    });
    for run in ["select_domain news.example.com", "insert_domain news.example.com"] {
        assert_eq!(seen(&site, run), merged(&[&message, &author]));
    }
    let signature = json!({
        "domain_ref": "101", "dkim": "fail", "dkim_result": "fail", "dkim_selector": "s", "dkim_order": "2",
        "dkim_trans": "0",
    });
    assert_eq!(seen(&site, "insert_msg_ref news.example.com"), merged(&[&message, &author, &signature]));
    let organization = json!({
        "message_ref": "7", "domain_ref": "100", "domain": "example.com", "auth": "org,dmarc,aligned",
        "auth_type": "org,dmarc,aligned", "spf": null, "spf_result": null, "dkim_result": "0",
        "dmarc_rec": "adkim=r; aspf=r; p=reject; sp=reject; np=reject; fo=0; t=n", "dmarc_rua": "reports@example.com",
        "dmarc_ri": "86400", "prefix_len": "0",
    });
    assert_eq!(seen(&site, "update_domain example.com"), merged(&[&message, &organization]));
    let helo = seen(&site, "insert_msg_ref client.example.net");
    assert_eq!(["auth", "spf", "dkim", "dkim_order"].map(|name| &helo[name]), ["spf_helo", "none", "none", "0"]);
    assert_eq!(seen(&site, "insert_domain listed.example")["auth"], "dnswl");

    let mut daemon = site.start();
    daemon.send(&Mail::new("a@nowhere.example", BOB).sent_from("::ffff:192.0.2.7"));
    daemon.stop();
    let missing = seen(&site, "insert_domain nowhere.example");
    let names = ["auth", "ip", "dmarc_spf", "mailing_list"];
    assert_eq!(names.map(|name| &missing[name]), ["author,spf,org,aligned,nx", "192.0.2.7", "none", "0"]);
    assert!(missing["date"].is_null());
}

#[test]
fn outgoing_mail_goes_through_its_hooks_in_order() {
    let (_world, site) = spied_on("");
    site.sql("INSERT INTO known (name) VALUES ('old.example')");
    let (mail, common) = hostile("example.test", "a@New.example b@old.example c@new.example");
    let daemon = site.start();
    daemon.expect(&mail.sent_by("O'Hara\\$(ip)"), Accept, "unprotected");
    let order = [
        "select_user example.test",
        "select_target new.example",
        "insert_target new.example",
        "select_target new.example",
        "insert_target_ref new.example",
        "select_target old.example",
        "update_target old.example",
        "insert_target_ref old.example",
        "check_user example.test",
    ];
    wait_for_rows(&site, "seen", order.len());
    assert_eq!(runs(&site), order);

    let outgoing = json!({"login": "o'hara\\$(ip)@example.test", "rcpt_count": "3", "complaint_flag": "2"});
    let user = json!({"local_part": "o'hara\\$(ip)", "domain": "example.test"});
    assert_eq!(seen(&site, order[0]), merged(&[&common, &outgoing, &user]));
    let target = merged(&[&common, &outgoing, &json!({"user_ref": "8", "message_ref": "9", "domain": "new.example"})]);
    assert_eq!([seen(&site, order[1]), seen(&site, order[2])], [target.clone(), target.clone()]);
    assert_eq!(seen(&site, order[4]), merged(&[&target, &json!({"domain_ref": "101"})]));
    assert_eq!(seen(&site, order[6]), merged(&[&target, &json!({"domain_ref": "100", "domain": "old.example"})]));
    assert_eq!(
        seen(&site, order[8]),
        merged(&[&common, &outgoing, &user, &json!({"user_ref": "8", "recipient_limit": "500"})])
    );

    daemon.send(&Mail::new("", "b@old.example").header("From", "\"info@x\" <al@example.test>").sent_from("127.0.0.1"));
    wait_for_rows(&site, "seen", order.len() + 4);
    let bounce = seen(&site, order[0]);
    assert_eq!(["local_part", "complaint_flag", "envelope_sender"].map(|name| &bounce[name]), ["postmaster", "1", ""]);
    assert!(bounce["login"].is_null());
}

/// The milter protocol cannot carry NUL in a field, but a file can.
#[test]
fn nul_is_stripped_for_own_and_built_in_hooks() {
    let (world, site) = spied_on("");
    let file = site.scratch.write("message", [b"From: a\0'@x\nSubject: \0", SUBJECT, b"\n\n"].concat());
    let simulate = ["ledger", "simulate", "--set-stats", "i", "--message", &file, "x.example"];
    site.ok(&simulate);
    let message = seen(&site, "insert_message");
    assert_eq!([&message["from"], &message["subject"]], ["a'@x", SUBJECT_REPAIRED]);
    site.configure(&world.ledger_settings("", ""));
    site.ok(&simulate);
    assert_eq!(site.sql("SELECT header_from, subject FROM ledger_messages"), format!("a'@x|{SUBJECT_REPAIRED}"));
}

#[test]
fn a_batch_keeps_hostile_values_apart() {
    let (_world, site) = site("", "");
    let (mut daemon, mut lock) = (site.start(), site.connect());
    lock.batch_execute("BEGIN; LOCK ledger_messages").unwrap();
    let (mail, common) = hostile("example.net", BOB);
    for _ in 0..10 {
        daemon.send(&mail);
        daemon.send(&mail.clone().sent_by("al"));
    }
    lock.batch_execute("COMMIT").unwrap();
    daemon.stop();
    let expected = ["envelope_sender", "from", "subject"].map(|name| common[name].as_str().unwrap()).join("|");
    let stored = "SELECT envelope_sender, header_from, subject, count(*) FROM ledger_messages GROUP BY 1, 2, 3";
    assert_eq!(site.sql(stored), expected + "|20");
    assert_eq!(site.sql("SELECT count(*), count(DISTINCT message_ref) FROM ledger_links"), "30|20");
    assert_ne!(site.sql("SELECT count(DISTINCT xmin::text) FROM ledger_messages"), "20");
}

#[test]
fn the_legacy_hook_is_asked_only_without_the_new_one() {
    let (world, site) = spied_on("domain_flags");
    let daemon = site.start();
    let mail = Mail::new("a@example.com", BOB).sent_from(ELSEWHERE);
    daemon.expect(&mail, Reply(550), "shoot_on_sight");
    let expected =
        json!({"domain": "example.com", "org_domain": "example.com", "ip": ELSEWHERE, "iprev": "client.example.net"});
    assert_eq!(seen(&site, "whitelisted example.com"), expected);
    site.configure(&world.ledger_settings("", "db_sql_whitelisted: 'SELECT -1'"));
    daemon.reload();
    daemon.expect(&mail, Reply(550), "shoot_on_sight");
}

#[test]
fn reports_go_through_their_hooks_and_take_a_missing_record_from_dns() {
    let (_world, site) = spied_on("");
    let day = site.sql("SELECT (now() AT TIME ZONE 'UTC')::date - 1");
    let start: i64 = site.sql(&format!("SELECT extract(epoch FROM date '{day}')::bigint")).parse().unwrap();
    site.ok(&["dmarc-report", "--day", &day, "--output", &site.scratch.path("out")]);
    assert_eq!(
        runs(&site),
        ["dmarc_agg_domain", "check_dmarc_rcpt", "dmarc_agg_record example.com", "set_dmarc_agg example.com"]
    );
    let [start, end] = [start, start + 86_400].map(|time| time.to_string());
    assert_eq!(seen(&site, "dmarc_agg_domain"), json!({"period": "86400", "period_end": end}));
    assert_eq!(seen(&site, "check_dmarc_rcpt"), json!({"dmarc_rcpt": "reports@example.com"}));
    for run in ["dmarc_agg_record example.com", "set_dmarc_agg example.com"] {
        assert_eq!(
            seen(&site, run),
            json!({"domain_ref": "5", "domain": "example.com", "period_start": start, "period_end": end})
        );
    }
    let xml =
        super::reports::valid_xml(&site.scratch.path(&format!("out/example.test!example.com!{start}!{end}.xml.gz")));
    for piece in ["<p>reject<", "<count>3<", "<dkim>fail<", "<comment>&lt;a&gt;<", "<human_result>"] {
        assert_eq!(xml.matches(piece).count(), 1, "{piece} in {xml}");
    }
    // This site's hooks never remember a report, and still it goes once.
    site.ok(&["dmarc-report", "--day", &day]);
    assert_eq!(site.count("outbox"), 0);
}

#[test]
fn check_names_the_hook_that_is_wrong() {
    let (world, site) = site("", "");
    for (ledger, code, complaint) in [
        (
            "db_sql_update_domain: 'UPDATE nowhere SET a = $(domain)'",
            70,
            "ledger.db_sql_update_domain: database: relation",
        ),
        ("db_sql_check_user: \"SELECT 'x$(domain)'\"", 78, "ledger.db_sql_check_user: a variable cannot stand inside"),
        ("db_sql_insert_message: 'SELECT $(domain)'", 78, "ledger.db_sql_insert_message: this hook has no $(domain)"),
        ("db_host: 'a', db: { name: 'b' }", 78, "ledger.db_host: cannot be used together with ledger.db"),
        ("db_backend: 'mysql'", 78, "expected one of pgsql, test"),
        ("retention: '1h'", 78, "ledger.retention: must be at least 2d"),
        ("db_opt_compress: 'Y'", 0, "ledger.db_opt_compress: means nothing to PostgreSQL"),
    ] {
        site.configure(&world.ledger_settings("", ledger));
        site.run(&["check"]).assert_fails(code, complaint);
    }
    site.configure("ledger: {}");
    site.run(&["check"]).assert_fails(78, "ledger: needs an auth section");
}
