//! DKIM signatures on the mail that we write, judged by dkimpy and OpenDKIM.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use crate::rig::dns::{Data, DnsServer, Fault};
use crate::rig::opendkim::Opendkim;
use crate::rig::postfix::Postfix;
use crate::rig::relay::Delivery;
use crate::rig::site::LIST;
use crate::rig::{Mail, Site, Verdict, output_of, user_id};

/// What `signing-key` printed.
struct Printed {
    name: String,
    record: String,
    entry: String,
}

impl Printed {
    fn by(site: &Site, arguments: &[&str]) -> Printed {
        let output = site.ok(&[&["signing-key"], arguments].concat());
        let records: Vec<_> = output.lines().filter(|line| !line.starts_with(';')).collect();
        let [line] = records[..] else { panic!("{output}") };
        let (name, strings) = line.split_once(". IN TXT ").unwrap();
        let strings: Vec<_> = strings.split('"').skip(1).step_by(2).collect();
        assert!(strings.iter().all(|string| string.len() <= 255));
        let entry = output.split_once("signing_keys: [").unwrap().1.trim_end().trim_end_matches(']');
        Printed { name: name.into(), record: strings.concat(), entry: entry.into() }
    }

    fn publish(&self, dns: &DnsServer) {
        dns.add(&self.name, Data::Txt(&self.record));
    }
}

fn configure(site: &Site, dns: &DnsServer, keys: &[&Printed], more: &str) {
    let entries: Vec<_> = keys.iter().map(|key| key.entry.as_str()).collect();
    site.configure(&format!("dns: {{ servers: '{}' }}, signing_keys: [{}]\n{more}", dns.address(), entries.join(", ")));
}

/// The algorithm and domain of each signature that dkimpy passes, from the top.
fn passed_by_dkimpy(site: &Site, keys: &[&Printed], mail: &Delivery) -> String {
    const PROGRAM: &str = "
import dkim, sys
mail, records = dkim.DKIM(open(sys.argv[1], 'rb').read()), dict(zip(sys.argv[2::2], sys.argv[3::2]))
for index in range(sum(name == b'DKIM-Signature' for name, _ in mail.headers)):
    if mail.verify(index, dnsfunc=lambda name, **_: records[name.decode().rstrip('.')].encode()):
        print(mail.signature_fields[b'a'].decode(), mail.domain.decode())";
    let mut python = Command::new("/usr/bin/python3");
    python.args(["-c", PROGRAM, &site.scratch.write("message", &mail.content)]);
    output_of(python.args(keys.iter().flat_map(|key| [&key.name, &key.record])))
}

#[test]
fn a_challenge_verifies_after_postfix_by_either_way_back() {
    let (site, dns) = (Site::new(""), DnsServer::start());
    // OpenDKIM's resolver denies every name under .test without asking our server.
    let list = "list@example.org";
    site.ok(&["recipient", "challenge", list]);
    let ed25519 = Printed::by(&site, &["example.org", "--type", "ed25519"]);
    let rsa = Printed::by(&site, &["example.org"]);
    let keys = [&ed25519, &rsa];
    keys.iter().for_each(|key| key.publish(&dns));
    let opendkim = Opendkim::start(&dns, "Mode v");
    // As Postfix is shipped, it rewrites the address fields of mail from this host.
    let main_cf = ["local_header_rewrite_clients = permit_inet_interfaces", "relay_domains = example.org"];
    let postfix = Postfix::start(&format!("inet:127.0.0.1:{}", site.milter_port), site.relay.port, &main_cf);
    let daemon = site.start();

    for (way, port) in [postfix.port, postfix.no_milter_port].into_iter().enumerate() {
        configure(&site, &dns, &keys, &format!("smtp_port: {port}"));
        daemon.reload();
        for (sender, to) in [
            ("Al#@Example.NET", list),
            (r#""bo b#x"@example.net"#, list),
            (r#""cy#x"@example.net"#, r#""list"@example.org"#),
            ("di#@example.net.", "list@example.org."),
            (r#""ed..#x"@example.net"#, list),
        ] {
            let sender = sender.replace('#', &way.to_string());
            let post = Mail::new(&sender, to).subject("Caf\u{e9}  au lait");
            assert!(postfix.send(&post).starts_with("250"));
            let challenge = site.relay.take();
            assert_eq!(challenge.field("X-Postconfirm-Stamp").is_none(), port == postfix.port);
            assert_eq!(challenge.field("From").unwrap(), list, "aligned with d=, even strictly");
            let passed = passed_by_dkimpy(&site, &keys, &challenge);
            assert_eq!(passed, "rsa-sha256 example.org\ned25519-sha256 example.org\n", "{}", challenge.text());
            let results = opendkim.results(&challenge.as_mail());
            assert_eq!(results.matches("dkim=pass").count(), 2, "{results}");
        }
    }
}

#[test]
fn a_report_is_signed_and_released_mail_is_not() {
    let (site, dns) = (Site::new(""), DnsServer::start());
    // The form that opendkim-genkey writes.
    let file = site.scratch.path("mail.private");
    output_of(Command::new("openssl").args(["genrsa", "-traditional", "-out", &file, "1024"]));
    let key = Printed::by(&site, &["example.test", "--existing", "--selector", "mail", "--key-file", &file]);
    configure(&site, &dns, &[&key], "");
    let daemon = site.start();
    assert_eq!(daemon.send(&Mail::new("al@example.test", LIST)), Verdict::Discard);
    let challenge = site.relay.take();
    assert_eq!(passed_by_dkimpy(&site, &[&key], &challenge), "rsa-sha256 example.test\n");
    daemon.send(&challenge.reply());
    let released = site.relay.take();
    assert_eq!((released.field("From").unwrap().as_str(), released.field("DKIM-Signature")), ("al@example.test", None));

    crate::rig::keep_clear_of_midnight();
    configure(&site, &dns, &[&key], "auth: {}, ledger: { report: { email: 'dmarc@reports.example.test' } }");
    let described = "example.com/author/org/spf:pass/dmarc:p=none; rua=mailto:reports@example.com";
    site.ok(&["ledger", "simulate", "--set-stats", "i", "--set-stats-domain", described]);
    site.ok(&["dmarc-report", "--day", &site.sql("SELECT (now() AT TIME ZONE 'UTC')::date")]);
    assert_eq!(passed_by_dkimpy(&site, &[&key], &site.relay.take()), "rsa-sha256 example.test\n");
}

#[test]
fn a_new_key_is_private_and_overwrites_nothing() {
    let site = Site::new("");
    let file = site.scratch.path("it's.pem");
    let mut arguments = vec!["Bücher.test", "--type", "ed25519", "--key-file", &file];
    if user_id() == 0 {
        arguments.extend(["--user", "nobody"]);
    }
    let key = Printed::by(&site, &arguments);
    assert_eq!(key.name, "postconfirm-ed25519._domainkey.xn--bcher-kva.test");
    let made = fs::metadata(&file).unwrap();
    assert!(made.mode() & 0o777 == 0o400 && made.uid() != 0);
    site.run(&[&["signing-key"], &arguments[..]].concat()).assert_fails(65, "--existing");
    assert_eq!(Printed::by(&site, &[&arguments[..], &["--existing"]].concat()).record, key.record);
    site.configure(&format!("signing_keys: [{}]", key.entry));
    site.start();

    site.run(&["signing-key", "list@example.test"]).assert_fails(64, "expected a domain");
    site.run(&["signing-key", "a.test", "--user", "no one"]).assert_fails(64, "no user");
    site.run(&["signing-key", "a.test", "--existing"]).assert_fails(78, "a.test.postconfirm.pem");
}

#[test]
fn check_compares_dns_with_each_key() {
    let (site, dns) = (Site::new(""), DnsServer::start());
    let [key, other] = ["example.test", "other.test"].map(|domain| Printed::by(&site, &[domain, "--type", "ed25519"]));
    configure(&site, &dns, &[&key], "");
    let testing = format!("{}; t=y", key.record);
    for (records, code, complaint) in [
        (&[][..], 78, "there is no record"),
        (&[other.record.as_str()], 78, "another key"),
        (&["v=DKIM1; p="], 78, "revoked"),
        (&[&key.record, &other.record], 78, "several records"),
        (&[&testing], 0, "t=y"),
    ] {
        records.iter().for_each(|record| dns.add(&key.name, Data::Txt(record)));
        site.run(&["check"]).assert_fails(code, complaint);
        dns.clear(&key.name);
    }
    key.publish(&dns);
    assert_eq!(site.ok(&["check"]), "");
    dns.set_fault(&key.name, Fault::ServFail);
    site.run(&["check"]).assert_fails(69, "no answer");
}

#[test]
fn check_names_the_protected_domains_that_have_no_key() {
    let (site, dns) = (Site::new(""), DnsServer::start());
    site.run(&["check"]).assert_fails(0, "postconfirm signing-key example.test");
    site.sql("DELETE FROM challenges");
    assert_eq!(site.ok(&["check"]), "");
    site.ok(&["recipient", "challenge", "--pattern", "wg-.*"]);
    site.run(&["check"]).assert_fails(0, "challenges are unsigned");

    let key = Printed::by(&site, &["example.test", "--type", "ed25519"]);
    key.publish(&dns);
    configure(&site, &dns, &[&key], "");
    site.ok(&["recipient", "challenge", "wg@lists.example.test"]);
    site.ok(&["recipient", "ignore", "wg@open.test"]);
    site.ok(&["recipient", "challenge", "--pattern", r".*@other\.test"]);
    let run = site.run(&["check"]);
    run.assert_fails(0, "challenges from other.test are unsigned");
    assert_eq!(run.stderr.lines().count(), 1);
}

#[test]
fn a_bad_key_stops_start_up_or_leaves_the_old_settings() {
    let (site, dns) = (Site::new(""), DnsServer::start());
    let file = site.scratch.path("dkim.pem");
    let key = Printed::by(&site, &["example.test", "--type", "ed25519", "--key-file", &file]);
    configure(&site, &dns, &[&key], "");
    let (daemon, pem) = (site.start(), fs::read_to_string(&file).unwrap());
    fs::remove_file(&file).unwrap();
    fs::write(&file, &pem[..pem.find("-----END").unwrap()]).unwrap();

    assert!(daemon.reload().contains("keeping the old"));
    daemon.send(&Mail::new("al@example.net", LIST));
    assert_eq!(passed_by_dkimpy(&site, &[&key], &site.relay.take()), "ed25519-sha256 example.test\n");
    let secret = pem.lines().nth(1).unwrap();
    for run in [site.run(&[]), site.run(&["check"])] {
        run.assert_fails(78, "dkim.pem: the key is damaged");
        assert!(!run.stderr.contains(secret) && !daemon.log().contains(secret));
    }
}
