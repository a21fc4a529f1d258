//! Runs the files in tests/cases, whose README gives the format.

use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::rig::dns::{Data, Fault};
use crate::rig::relay::Delivery;
use crate::rig::world::World;
use crate::rig::{Daemon, Mail, Site, Verdict, project_file};

#[test]
fn explain_and_the_milter_agree_with_every_case_file() {
    let wanted = std::env::var("CASE").unwrap_or_default();
    let files = project_file("tests/cases").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let files: Vec<_> = files.filter(|file| file.extension().is_some_and(|it| it == "case")).collect();
    let files: Vec<_> =
        files.into_iter().filter(|file| file.file_stem().unwrap().to_str().unwrap().contains(&wanted)).collect();
    assert!(!files.is_empty());
    let (left, failures) = (Mutex::new(files.iter()), Mutex::new(Vec::new()));
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                while let Some(file) = { left.lock().unwrap().next() } {
                    let failed = run_file(file);
                    failures.lock().unwrap().extend(failed);
                }
            });
        }
    });
    let failures = failures.into_inner().unwrap();
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
}

#[test]
fn each_promise_and_everyday_case_of_the_manual_is_a_named_case() {
    let read = |path| std::fs::read_to_string(project_file(path)).unwrap();
    let manual = read("man/postconfirm-auth.7");
    let section = |title: &str| manual.split("\n.Ss ").find(|section| section.starts_with(title)).unwrap();
    let promises = section("What is promised").split("\n.It\n").skip(1);
    let rows = section("Everyday cases").lines().filter_map(|line| line.strip_prefix(".It ")).skip(1);
    let claims: Vec<_> = promises.chain(rows).collect();
    let cases = read("tests/cases/everyday.case");
    let names: Vec<_> = cases.lines().filter_map(|line| line.strip_prefix("# Manual: ")).collect();
    assert_eq!(claims.len(), names.len());
    for (claim, name) in claims.iter().zip(names) {
        assert!(claim.starts_with(name), "no case is named for: {claim}");
    }
}

/// What differs from the file's expectations, each with its place.
fn run_file(file: &Path) -> Vec<String> {
    let (text, mut case, mut failures) = (std::fs::read_to_string(file).unwrap(), Case::new(), Vec::new());
    let lines: Vec<_> = text.lines().zip(1..).filter(|(line, _)| !line.starts_with('#')).collect();
    for lines in lines.split(|(line, _)| line.trim().is_empty()).filter(|lines| !lines.is_empty()) {
        let place = format!("{}:{}", file.display(), lines[0].1);
        let paragraph = Paragraph(lines.iter().map(|(line, _)| Paragraph::line(line, &place)).collect());
        failures.extend(case.run(&paragraph).into_iter().map(|failure| format!("{place}: {failure}")));
    }
    failures
}

struct Paragraph<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Paragraph<'a> {
    const KEYS: &'static str = "setting,run,sql,dns,owner,from,to,client,login,|,body,signed by,sealed by,+,verdict,delivered to,sent,\
                                still held,mail has,reply has,log has,output has";

    fn line(line: &'a str, place: &str) -> (&'a str, &'a str) {
        let parts = if line.starts_with(['|', '+']) { line.split_once(' ') } else { line.split_once(": ") };
        parts
            .filter(|(key, _)| Self::KEYS.split(',').any(|known| known == *key))
            .unwrap_or_else(|| panic!("{place}: {line}?"))
    }

    fn all(&self, key: &str) -> Vec<&'a str> {
        self.0.iter().filter(|(other, _)| *other == key).map(|(_, value)| *value).collect()
    }

    fn one(&self, key: &str) -> Option<&'a str> {
        self.all(key).pop()
    }
}

struct Case {
    /// Started anew after any set-up, so that no message meets the state from before it.
    daemon: Option<Daemon>,
    site: Site,
    world: World,
    settings: String,
    /// Or the last notice, if that came later.
    last_challenge: Delivery,
    last_digest: Delivery,
}

/// What a paragraph came to.
#[derive(Default)]
struct Seen {
    failures: Vec<String>,
    reply: String,
    log: String,
    output: String,
}

impl Seen {
    fn compare<T: PartialEq + std::fmt::Debug>(&mut self, what: &str, got: T, expected: T) {
        if got != expected {
            self.failures.push(format!("{what} {got:?}, not {expected:?}"));
        }
    }
}

impl Case {
    fn new() -> Case {
        let (site, world) = (Site::new(""), World::default());
        site.sql("UPDATE challenges SET challenge = 'wg@lists.example.org'");
        let settings = format!("dns: {{ servers: '{}' }}", world.dns.address());
        site.configure(&settings);
        Case {
            daemon: None,
            site,
            world,
            settings,
            last_challenge: Delivery::default(),
            last_digest: Delivery::default(),
        }
    }

    fn run(&mut self, paragraph: &Paragraph) -> Vec<String> {
        let mut seen = Seen::default();
        paragraph.0.iter().for_each(|&(key, value)| self.set_up(key, value, &mut seen));
        if self.daemon.is_none() {
            let loaded = if self.settings.contains("cache:") { "than cache.senders" } else { "senders are in memory" };
            let daemon = self.daemon.insert(self.site.start());
            daemon.wait_for_log(loaded);
            daemon.wait_for_log("held mail is judged");
        }
        if paragraph.one("from").is_some() {
            self.judge(paragraph, &mut seen);
        }
        if let Some((label, subject)) = paragraph.one("owner").and_then(|choice| choice.split_once(' ')) {
            let daemon = self.daemon.as_ref().unwrap();
            seen.compare("the action got", daemon.send(&self.last_digest.action(label, subject)), Verdict::Discard);
            seen.log = daemon.wait_for_log(" event=");
        }
        let sent = self.compare_sent(&paragraph.all("sent"), &mut seen);
        if let expected @ [_, ..] = &paragraph.all("still held")[..] {
            seen.compare("still held", self.still_held(), expected.join("; "));
        }
        let mail: String = sent.iter().map(|mail| mail.text() + &mail.decoded()).collect();
        for (key, text) in
            [("mail has", &mail), ("reply has", &seen.reply), ("log has", &seen.log), ("output has", &seen.output)]
        {
            let missing = paragraph.all(key).into_iter().filter(|wanted| !text.contains(wanted));
            seen.failures.extend(missing.map(|wanted| format!("no '{wanted}' in: {text}")));
        }
        for mail in sent {
            match () {
                _ if mail.is_challenge() || mail.is_notice() => self.last_challenge = mail,
                _ if mail.is_digest() => self.last_digest = mail,
                _ => {}
            }
        }
        // The next message must meet the rule that an owner has just made.
        self.daemon.take_if(|_| paragraph.one("owner").is_some());
        seen.failures
    }

    fn compare_sent(&self, expected: &[&str], seen: &mut Seen) -> Vec<Delivery> {
        // The daemon releases some mail a moment after its verdict. The bound only ends a failing case.
        let start = Instant::now();
        while self.site.relay.count() < expected.len() && start.elapsed() < Duration::from_secs(20) {
            std::thread::sleep(Duration::from_millis(10));
        }
        let sent = self.site.drain();
        let names_subjects = expected.iter().any(|line| line.starts_with("release of "));
        let describe = |mail: &Delivery| match mail.to.join(", ") {
            to if mail.is_challenge() => format!("challenge to {to}"),
            to if mail.is_notice() => format!("notice to {to}"),
            to if mail.is_digest() => format!("digest to {to}"),
            to if names_subjects => format!("release of {} to {to}", mail.field("Subject").unwrap()),
            to => format!("release to {to}"),
        };
        seen.compare("sent", sent.iter().map(describe).collect::<Vec<_>>().join("; "), expected.join("; "));
        sent
    }

    fn still_held(&self) -> String {
        let mut copies = Vec::new();
        for message in self.site.json(&["stash", "list"]).as_array().unwrap() {
            for copy in message["copies"].as_array().unwrap() {
                let subject = message["subject"].as_str().unwrap();
                let refused = if copy["refused"] == true { ", refused" } else { "" };
                copies.push(format!("{subject} for {}{refused}", copy["recipient"].as_str().unwrap()));
            }
        }
        if copies.is_empty() { "nothing".into() } else { copies.join("; ") }
    }

    fn set_up(&mut self, key: &str, value: &str, seen: &mut Seen) {
        match key {
            "setting" => {
                self.settings += &format!("\n}} + {{ {value}");
                self.site.configure(&self.settings);
            }
            "run" => seen.output += &self.site.ok(&value.split(' ').collect::<Vec<_>>()),
            "sql" => seen.output += &self.site.sql(value),
            "dns" => match value.splitn(3, ' ').collect::<Vec<_>>()[..] {
                [name, "TXT", text] => self.world.dns.add(name, Data::Txt(text)),
                [name, "A", address] => self.world.dns.add(name, Data::Address(address)),
                [name, "SERVFAIL"] => self.world.dns.set_fault(name, Fault::ServFail),
                [name, "KEY", "t=y"] => self.world.publish_key(name, "t=y; "),
                [name, "KEY"] => self.world.publish_key(name, ""),
                _ => panic!("dns: {value}?"),
            },
            _ => return,
        }
        self.daemon = None;
    }

    fn mail(&self, paragraph: &Paragraph) -> Mail {
        let (from, to) = (paragraph.one("from").unwrap().replace("<>", ""), paragraph.one("to").expect("a line 'to:'"));
        let mut mail = Mail { to: to.split(", ").map(String::from).collect(), ..Mail::new(&from, "").header("To", to) };
        (mail.client, mail.login) =
            (paragraph.one("client").unwrap_or(&mail.client).into(), paragraph.one("login").map(Into::into));
        let [subject, id] = ["Subject", "Message-ID"].map(|name| self.last_challenge.field(name).unwrap_or_default());
        let cut: String = format!("Re: {subject}").chars().take(78).collect();
        for &(key, value) in &paragraph.0 {
            let line = value.replace("$subject", &subject).replace("$id", &id).replace("$cut", &cut);
            match (key, line.split_once(": ")) {
                ("body", _) => mail = mail.body(line.replace("\\n", "\r\n") + "\r\n"),
                ("|", Some((name, value))) => mail = mail.header(name, value),
                ("+", Some((name, value))) => mail.headers.insert(0, (name.into(), format!(" {value}").into())),
                ("|" | "+", None) => panic!("{line}?"),
                ("signed by", _) => {
                    mail = match value.split_once(" h=") {
                        Some((domain, names)) => self.world.sign_fields(mail, domain, "s", names),
                        None => self.world.sign(mail, value),
                    }
                }
                ("sealed by", _) => mail = self.world.seal(mail, value),
                _ => {}
            }
        }
        mail
    }

    fn judge(&self, paragraph: &Paragraph, seen: &mut Seen) {
        let (mail, expected) = (self.mail(paragraph), paragraph.one("verdict").expect("a line 'verdict:'"));
        let file = self.site.scratch.write("message", mail.bytes());
        let mut explain = vec!["explain", "--message", &file, "--client", &mail.client, "--helo", &mail.helo];
        explain.extend(mail.login.iter().flat_map(|login| ["--login", login]));
        let addresses = [String::from_utf8_lossy(&mail.from).into()].into_iter().chain(mail.to.clone());
        let envelope: Vec<_> = addresses.map(|address| format!("<{address}>")).collect();
        explain.extend(envelope.iter().map(String::as_str));
        seen.output = self.site.ok(&explain);
        let told = |key| seen.output.lines().find_map(|line| line.strip_prefix(key)).unwrap_or_default();
        let (explained, is_split) =
            (format!("{} {}", told("verdict: "), told("reason: ")), !told("scope: ").is_empty());
        seen.compare("explain said", &*explained, expected);

        let daemon = self.daemon.as_ref().unwrap();
        let answer = daemon.answer(&mail);
        (seen.log, seen.reply) = (daemon.wait_for_log(" verdict="), answer.text);
        let (verdict, reason) = expected.split_once(' ').expect("a verdict and a reason");
        if !seen.log.contains(&format!(" verdict={verdict} reason={reason} ")) {
            seen.failures.push(format!("the milter logged {}", seen.log));
        }
        let reply_class = if let Verdict::Reply(code) = answer.verdict { code / 100 } else { 2 };
        seen.compare(
            "the reply's class was",
            reply_class,
            match verdict {
                "reject" => 5,
                "defer" => 4,
                _ => 2,
            },
        );
        let goes_on = |to: &&String| {
            answer.verdict == Verdict::Accept && !answer.edits.contains(&('-', format!("<{to}>\0").into()))
        };
        let delivered = mail.to.iter().filter(goes_on).cloned().collect::<Vec<_>>().join(", ");
        let by_default = if verdict == "accept" { mail.to.join(", ") } else { String::new() };
        seen.compare("delivered to", &*delivered, paragraph.one("delivered to").unwrap_or(&by_default));
        seen.compare("explain's scope was", is_split, verdict != "accept" && !delivered.is_empty());
    }
}
