//! DMARC aggregate reports, read back by xmllint and parsedmarc.

use std::io::Write;
use std::process::Command;

use serde_json::Value;

use super::{BOB, age, site, wait_for_rows};
use crate::rig::dns::{Data, Fault};
use crate::rig::postfix::Postfix;
use crate::rig::site::LIST;
use crate::rig::world::ELSEWHERE;
use crate::rig::{Mail, Site, output_of, project_file};

/// The text of a gzipped report. Only CI insists on the schema, which lies beside the checkout.
pub fn valid_xml(file: &str) -> String {
    let schema = project_file("../shared/data/dmarc/dmarc-xml-0.2.xsd");
    if schema.exists() || std::env::var_os("CI").is_some() {
        output_of(Command::new("xmllint").args(["--noout", "--nonet", "--schema"]).arg(schema).arg(file));
    } else {
        // Written directly, because the harness hides what a passing test prints.
        let _ = writeln!(std::io::stderr(), "skipped: {} is missing", schema.display());
    }
    output_of(Command::new("gzip").args(["-dc", file]))
}

fn parsedmarc(file: &str) -> Value {
    let output = output_of(Command::new(project_file("target/python/bin/parsedmarc")).args(["--offline", file]));
    serde_json::from_str::<Value>(&output).unwrap()["aggregate_reports"][0].take()
}

/// Each record as address, count, disposition, DKIM, SPF, reason, From domain and signatures.
fn records(report: &Value) -> Vec<String> {
    let line = |record: &Value| {
        let policy = &record["policy_evaluated"];
        let signatures = record["auth_results"]["dkim"].as_array().unwrap().iter();
        let reasons = policy["policy_override_reasons"].as_array().unwrap().iter().map(|reason| &reason["type"]);
        let values = [
            &record["source"]["ip_address"],
            &record["count"],
            &policy["disposition"],
            &policy["dkim"],
            &policy["spf"],
        ];
        let values = values.into_iter().chain(reasons).chain([&record["identifiers"]["header_from"]]);
        let values = values.chain(signatures.flat_map(|signature| [&signature["domain"], &signature["result"]]));
        values.map(|value| value.to_string().replace('"', "")).collect::<Vec<_>>().join(" ")
    };
    let mut lines: Vec<_> = report["records"].as_array().unwrap().iter().map(line).collect();
    lines.sort();
    lines
}

fn files(site: &Site, directory: &str) -> Vec<String> {
    let entries = std::fs::read_dir(site.scratch.path(directory)).unwrap();
    entries.map(|entry| entry.unwrap().path().to_str().unwrap().to_owned()).collect()
}

/// Records a message that passes SPF for a domain that has this DMARC record.
fn simulate(site: &Site, domain: &str, tags: &str) {
    let described = format!("{domain}/author/org/spf:pass/dmarc:{tags}");
    site.ok(&["ledger", "simulate", "--set-stats", "i", "--set-stats-domain", &described]);
}

#[test]
fn mail_through_postfix_is_reported_with_the_right_counts() {
    let (world, site) = site("honor_dmarc: true", "");
    world.domain("news.example.com", "-all", "");
    let daemon = site.start();
    let postfix = Postfix::start(&daemon.endpoint, site.relay.port, &[]);
    site.configure(&format!("{} smtp_port: {}", world.ledger_settings("honor_dmarc: true", ""), postfix.port));
    daemon.reload();
    let signed = world.sign(world.sign(Mail::new("a@example.com", BOB), "example.com"), "example.net");
    for (mail, times, reply) in [
        (signed.clone(), 3, "250"),
        (signed.sent_from(ELSEWHERE), 1, "250"),
        (Mail::new("a@example.com", BOB).sent_from(ELSEWHERE), 2, "550"),
        (Mail::new("a@example.net", BOB).header("From", "a@example.com"), 1, "250"),
        (Mail::new("a@news.example.com", LIST), 2, "250"),
        (Mail::new("a@example.net", BOB), 1, "250"),
    ] {
        (0..times).for_each(|_| assert_eq!(&postfix.send(&mail)[..3], reply));
    }
    wait_for_rows(&site, "ledger_messages", 10);
    assert_eq!(site.ok(&["dmarc-report", "-v"]), "");
    age(&site, 1);

    let told = site.ok(&["dmarc-report", "-n", "--output", &site.scratch.path("out")]);
    assert!(told.ends_with(" example.com: 9 messages, for reports@example.com\n"), "{told}");
    let [file] = &files(&site, "out")[..] else { panic!("not one file") };
    valid_xml(file);
    assert_eq!(site.ok(&["dmarc-report"]), "");
    let mail = site.relay.take_where(|delivery| delivery.to == ["reports@example.com"]);
    let report = parsedmarc(&site.scratch.write("report.eml", &mail.content));
    assert_eq!(report, parsedmarc(file));
    assert_eq!(
        records(&report),
        [
            "192.0.2.1 1 quarantine fail fail local_policy example.com",
            "192.0.2.1 2 pass fail pass news.example.com",
            "192.0.2.1 3 pass pass pass example.com example.com pass example.net pass",
            "203.0.113.9 1 pass pass fail example.com example.com pass example.net pass",
            "203.0.113.9 2 reject fail fail example.com",
        ]
    );
    let metadata = &report["report_metadata"];
    assert_eq!([&metadata["org_name"], &report["policy_published"]["p"]], ["Example & Co", "reject"]);
    let subject = format!(
        "Report Domain: example.com Submitter: example.test Report-ID: {}@example.test",
        metadata["report_id"].as_str().unwrap()
    );
    assert_eq!((mail.from.as_str(), mail.field("Subject").unwrap()), ("dmarc@example.test", subject));
    assert!(mail.field("Content-Disposition").unwrap().contains(file.rsplit('/').next().unwrap()));
    assert_eq!((site.ok(&["dmarc-report", "-v"]).as_str(), site.count("ledger_messages")), ("", 10));
}

#[test]
fn every_owed_day_goes_once_however_the_runs_overlap() {
    let (_world, site) = site("", "");
    for _ in 0..4 {
        age(&site, 1);
        ["a.example", "b.example"]
            .into_iter()
            .for_each(|domain| simulate(&site, domain, &format!("p=none; rua=mailto:r@{domain}")));
    }
    let day = |back| site.sql(&format!("SELECT (now() AT TIME ZONE 'UTC')::date - {back}"));
    site.ok(&["dmarc-report", "--day", &day(1)]);
    assert_eq!(site.count("outbox WHERE kind = 'report'"), 2);
    let runs: Vec<_> = (0..4).map(|_| site.command(&["dmarc-report"]).spawn().unwrap()).collect();
    runs.into_iter().for_each(|mut run| assert!(run.wait().unwrap().success()));
    assert_eq!(site.count("outbox"), 6);
    // As after a crash between the two databases' commits.
    site.sql("UPDATE ledger_policies SET reported = false");
    site.ok(&["dmarc-report", "--day", &day(0)]);
    site.ok(&["dmarc-report"]);
    assert_eq!([site.count("outbox"), site.count("ledger_policies WHERE reported")], [8, 8]);
    site.run(&["dmarc-report", "--day", &day(-2)]).assert_fails(64, "has not begun");
    site.run(&["dmarc-report", "--day", "2026-02-30"]).assert_fails(64, "write YYYY-MM-DD");
}

#[test]
fn only_targets_that_agree_get_a_report_and_dns_trouble_leaves_it_owed() {
    let (world, site) = site("", "");
    world.dns.add("a.example._report._dmarc.yes.example", Data::Txt("v=DMARC1"));
    world.dns.set_fault("late.example", Fault::ServFail);
    site.sql("INSERT INTO ledger_report_exclusions VALUES ('Dead@a.example')");
    simulate(&site, "a.example", "p=none; rua=mailto:r@victim.example,mailto:r@yes.example!1k,mailto:dead@a.example");
    simulate(&site, "b.example", "p=none; rua=mailto:r@late.example");
    simulate(&site, "c.example", "p=none");
    age(&site, 1);
    assert!(site.run(&["dmarc-report", "-v"]).stdout.ends_with("b.example: no usable address\n"));
    assert_eq!(site.sql("SELECT recipients FROM outbox"), r#"["r@yes.example"]"#);
    world.dns.clear("late.example");
    world.dns.add("b.example._report._dmarc.late.example", Data::Txt("v=DMARC1; rua=mailto:new@late.example"));
    site.ok(&["dmarc-report"]);
    assert_eq!(site.sql("SELECT recipients FROM outbox ORDER BY id OFFSET 1"), r#"["new@late.example"]"#);
}

#[test]
fn a_target_in_doubt_gets_its_report_later_and_the_others_get_theirs_once() {
    let (world, site) = site("", "");
    world.dns.set_fault("vendor.example", Fault::ServFail);
    simulate(&site, "a.example", "p=none; rua=mailto:r@a.example,mailto:r@vendor.example");
    age(&site, 1);
    for _ in 0..2 {
        let run = site.run(&["dmarc-report"]);
        run.assert_fails(0, "a.example: DNS gave no answer about r@vendor.example; the report stays owed");
        assert_eq!(site.sql("SELECT recipients FROM outbox"), r#"["r@a.example"]"#);
    }
    world.dns.clear("vendor.example");
    world.dns.add("a.example._report._dmarc.vendor.example", Data::Txt("v=DMARC1"));
    for _ in 0..2 {
        site.ok(&["dmarc-report"]);
        assert_eq!(site.sql("SELECT recipients FROM outbox ORDER BY id OFFSET 1"), r#"["r@vendor.example"]"#);
    }
    assert_eq!(site.sql("SELECT domain FROM ledger_sent_reports"), "a.example");
}

#[test]
fn mail_let_through_on_a_temperror_has_a_reason() {
    let (world, site) = site("honor_dmarc: true", "");
    world.dns.add("_dmarc.a.example", Data::Txt("v=DMARC1; p=reject; rua=mailto:r@a.example"));
    world.dns.add("a.example", Data::Txt("v=spf1 include:broken.example -all"));
    world.dns.set_fault("broken.example", Fault::ServFail);
    site.set_sender("al@a.example", "accept");
    let daemon = site.start();
    daemon.send(&Mail::new("al@a.example", LIST));
    wait_for_rows(&site, "ledger_messages", 1);
    age(&site, 1);
    site.ok(&["dmarc-report", "--output", &site.scratch.path("out")]);
    let xml: String = valid_xml(&files(&site, "out")[0]).split_whitespace().collect();
    assert!(xml.contains("<reason><type>other</type>") && xml.contains("<result>temperror<"), "{xml}");
}

#[test]
fn the_older_form_is_an_option() {
    let (_world, site) =
        site("", "report: { email: 'dmarc@example.test', format: 'rfc7489', extra_contact_info: 'Al' }");
    simulate(&site, "a.example", "p=reject; rua=mailto:r@a.example");
    age(&site, 1);
    site.ok(&["dmarc-report", "--output", &site.scratch.path("out")]);
    let report = parsedmarc(&files(&site, "out")[0]);
    assert!(records(&report)[0].ends_with(" 1 none fail pass a.example"), "{report}");
    assert_eq!(
        [&report["policy_published"]["pct"], &report["report_metadata"]["org_extra_contact_info"]],
        ["100", "Al"]
    );
    site.ok(&["dmarc-report"]);
    assert_eq!(site.count("outbox"), 0);
}

#[test]
fn a_huge_report_comes_in_parts_and_one_that_fails_stops_no_other() {
    let hooks = "db_sql_dmarc_agg_domain: \"SELECT n, name, last, 0, 'r@' || name || ',z:;', 'p=none'
                     FROM (VALUES (0, 'bad.example', 0), (1, 'big.example', 0), (1, 'done.example', $(period_end)::bigint)) AS d (n, name, last)\"
                 db_sql_dmarc_agg_record: \"SELECT '192.0.2.1', 1 / $(domain_ref), 'none', 'pass', 'pass', 'none',
                     (SELECT string_agg(md5(n || '.' || m), '') FROM generate_series(1, 30) m) FROM generate_series(1, 3000) n\"";
    let (_world, site) = site("", &hooks.replace("\n                     ", " "));
    let day = site.sql("SELECT (now() AT TIME ZONE 'UTC')::date");
    let run = site.run(&["dmarc-report", "--day", &day, "--output", &site.scratch.path("out")]);
    run.assert_fails(65, "bad.example: db_sql_dmarc_agg_record: database: division by zero");
    let counts: Vec<_> = files(&site, "out").iter().map(|file| valid_xml(file).matches("<record>").count()).collect();
    assert_eq!((counts.len(), counts.iter().sum::<usize>()), (3, 3000));
    assert_eq!(site.sql("SELECT domain FROM ledger_sent_reports"), "big.example");
}

#[test]
fn the_cron_job_is_quiet_where_no_reports_are_set_up() {
    let site = Site::new("");
    assert_eq!(site.ok(&["dmarc-report"]), "");
    site.run(&["dmarc-report", "--output", "out"]).assert_fails(78, "no ledger.report section");
}
