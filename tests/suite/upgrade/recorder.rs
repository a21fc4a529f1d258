//! Has a released binary fill a database, and writes that into tests/released.

use std::process::Command;

use super::{BASE_URL, OTHER, OWNER, PENDING, owners_and_links, post, world};
use crate::rig::Verdict::{Accept, Discard};
use crate::rig::postgres::{SHARED, program_path};
use crate::rig::relay::{Delivery, Fault, Stage};
use crate::rig::site::LIST;
use crate::rig::world::{ELSEWHERE, World};
use crate::rig::{Mail, Site, output_of, project_file, wait_until};

/// What people had been sent, as lines of a name, a tab and the text.
#[derive(Default)]
struct Tokens(String);

impl Tokens {
    fn add(&mut self, name: &str, text: &str) {
        self.0 += &format!("{name}\t{text}\n");
    }

    fn add_link(&mut self, name: &str, mail: &Delivery) {
        self.add(name, mail.decoded().lines().find_map(|line| line.strip_prefix(BASE_URL)).unwrap());
    }
}

fn run_all(site: &Site, commands: &[&str]) {
    commands.iter().for_each(|command| drop(site.ok(&command.split(' ').collect::<Vec<_>>())));
}

fn robots_post(sender: &str) -> Mail {
    post(sender).subject(sender).header("Precedence", "bulk")
}

#[test]
#[ignore = "writes tests/released; run by 'make record-release'"]
fn record_the_released_database() {
    let site = Site::of_binary(&std::env::var("RELEASED_BINARY").unwrap(), &SHARED, "");
    let schema = site.sql("SELECT value FROM config");
    let world = world();
    let mut tokens = Tokens::default();
    hold_what_every_release_can(&site, &world, &mut tokens);
    if schema != "8" {
        hold_for_owners_and_routes(&site, &world, &mut tokens);
    }
    leave_mail_in_the_outbox(&site);

    let server = format!("host=127.0.0.1 port={} user=postconfirm dbname={}", site.database_port, site.database);
    let dump = output_of(Command::new(program_path("pg_dump")).args(["--inserts", "--no-owner", &server]));
    let is_sql = |line: &&str| !line.is_empty() && !line.starts_with("--") && !line.starts_with('\\');
    let dump: String = dump.split('\n').filter(is_sql).flat_map(|line| [line, "\n"]).collect();
    std::fs::write(project_file(&format!("tests/released/schema{schema}.sql")), dump).unwrap();
    std::fs::write(project_file(&format!("tests/released/schema{schema}.tokens")), tokens.0).unwrap();
}

fn hold_what_every_release_can(site: &Site, world: &World, tokens: &mut Tokens) {
    run_all(
        site,
        &[
            "recipient ignore --pattern .*-request@.*",
            "sender allow ann@example.net eve@bücher.example SRS0=aaaa=TQ=example.com=fay@fwd.example",
            "sender reject bad@example.net eve@xn--bcher-kva.example",
            "sender discard --pattern .*@spam\\.example",
            "sender never-allow troll@bücher.example",
            "quota set small 10",
            "user add --quota small al",
            "user allow --create al example.org",
        ],
    );
    let daemon = site.start();
    for sender in PENDING {
        assert_eq!(daemon.send(&post(sender)), Discard);
        site.drain().iter().for_each(|challenge| tokens.add("challenge", &challenge.field("Subject").unwrap()));
    }
    daemon.expect(&robots_post("news@example.net"), Discard, "automatic");
    daemon.expect(&robots_post("accepted@robots.example"), Discard, "automatic");

    site.configure(&world.settings("unverified: 'hold'"));
    daemon.reload();
    daemon.expect(&post("forged@home.example").subject("forged").sent_from(ELSEWHERE), Discard, "forged");
    daemon.expect(&post("unverified@nowhere.example").subject("unverified"), Discard, "unverified");
    run_all(site, &["sender allow --pattern .*@robots\\.example forged@home\\.example"]);
}

fn hold_for_owners_and_routes(site: &Site, world: &World, tokens: &mut Tokens) {
    site.configure(&(world.settings("") + &owners_and_links()));
    run_all(
        site,
        &[
            &format!("recipient challenge {OTHER}"),
            &format!("recipient owner {LIST} {OWNER}"),
            "sender allow --via work.example member@home.example",
            &format!("sender reject --for {LIST} member@home.example"),
        ],
    );
    let daemon = site.start();
    let to = |recipients: &str, subject| Mail::new("member@home.example", recipients).subject(subject);
    daemon.expect(&to(&format!("{LIST} {OTHER}"), "rejected"), Accept, "sender_rejected");
    run_all(site, &[&format!("sender discard --for {LIST} member@home.example")]);
    drop(daemon);
    let daemon = site.start();
    daemon.expect(&to(&format!("{LIST} @relay.example:{OTHER}"), "mixed"), Discard, "mixed_rules");
    let by_a_new_route = world.sign_quickly(to(OTHER, "new_route"), "isp.example", "s").sent_from(ELSEWHERE);
    daemon.expect(&by_a_new_route, Discard, "new_route");
    tokens.add("route", &site.drain()[0].field("Subject").unwrap());

    let by_a_provider = Mail::new("ticket@esp.example", &format!("{LIST} bob@example.test"));
    let by_a_provider = by_a_provider.header("From", "author@home.example").header("To", LIST).subject("by a provider");
    daemon.expect(&world.sign_quickly(by_a_provider, "home.example", "s"), Discard, "sender_unknown");
    tokens.add_link("link", &site.drain()[0]);

    for (sender, source) in [("confirmed@home.example", "postconfirm"), ("chosen@home.example", "script")] {
        daemon.expect(&post(sender).subject(format!("spam of {sender}")).header("X-Spam-Flag", "YES"), Discard, "spam");
        site.sql(&format!("INSERT INTO senders (sender, action, source) VALUES ('{sender}', 'accept', '{source}')"));
    }
    site.ok(&["digest"]);
    let digest = site.drain().into_iter().find(|digest| digest.to == [OWNER]).unwrap();
    tokens.add_link("page", &digest);
    let release = digest.action("Release", "news").headers.into_iter().find(|(name, _)| name == "Subject").unwrap();
    tokens.add("release", String::from_utf8_lossy(&release.1).trim());
}

/// One release has failed. Another is delivered, refused and deferred, for one recipient each. A challenge is unsent.
fn leave_mail_in_the_outbox(site: &Site) {
    site.configure("");
    let mut daemon = site.start();
    site.relay.script(|stage, mail| match mail.to.last().map(String::as_str).filter(|_| stage == Stage::Rcpt) {
        Some(LIST) => Some(Fault::Reply("550 no such list")),
        Some("busy@example.test") => Some(Fault::Reply("450 busy")),
        _ => None,
    });
    daemon.expect(&robots_post("failed@example.net"), Discard, "automatic");
    site.ok(&["stash", "release", "--sender", "failed@example.net"]);
    wait_until("the failure", || site.count("stash WHERE state = 'failed'") == 1);
    let to_three =
        Mail::new("partly@example.net", &format!("{LIST} done@example.test busy@example.test")).subject("partly");
    daemon.expect(&to_three, Discard, "sender_unknown");
    site.drain();
    site.ok(&["sender", "allow", "partly@example.net"]);
    wait_until("the attempt", || site.count("outbox WHERE attempts > 0") == 1);
    site.relay.go_down();
    daemon.expect(&post("unsent@example.net"), Discard, "sender_unknown");
    daemon.stop();
}
