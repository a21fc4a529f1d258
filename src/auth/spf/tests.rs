use std::time::{Duration, Instant};

use yaml_rust2::{Yaml, YamlLoader};

use super::*;
use crate::auth::testing::public_data;
use crate::base::named::Named;
use crate::base::testing::Rng;
use crate::dns::rig::{Data, DnsServer, Fault};
use crate::dns::testing::Zone;
use crate::dns::{Answer, Failure, Kind, Record, Resolver, StubResolver};

/// The `zonedata` of one scenario of the public suite.
struct Scenario<'a>(&'a Yaml);

fn strings(yaml: &Yaml) -> Vec<&str> {
    yaml.as_vec().map_or_else(|| yaml.as_str().into_iter().collect(), |list| list.iter().flat_map(strings).collect())
}

impl Scenario<'_> {
    fn follow(&self, name: &str, kind: Kind, aliases_left: usize) -> Answer {
        let name = name::canonical(name).ok_or(Failure::NoSuchName)?;
        let mut zone = self.0.as_hash().unwrap().iter();
        let found = zone.find(|(owner, _)| owner.as_str().unwrap().eq_ignore_ascii_case(&name));
        let entries = found.ok_or(Failure::NoSuchName)?.1.as_vec().unwrap();
        let all = |key: &str| entries.iter().map(|entry| &entry[key]).filter(|v| !v.is_badvalue()).collect::<Vec<_>>();
        if let Some(alias) = all("CNAME").first() {
            return self.follow(alias.as_str().unwrap(), kind, aliases_left.checked_sub(1).ok_or(Failure::Temporary)?);
        }
        // The suite's SPF entries stand for TXT records wherever it gives no TXT entry, not even `NONE`.
        let key = format!("{kind:?}").to_uppercase();
        let values = if kind == Kind::Txt && all(&key).is_empty() { all("SPF") } else { all(&key) };
        let record = |value: String| match kind {
            Kind::A | Kind::Aaaa => Record::Address(value.parse().unwrap()),
            Kind::Mx | Kind::Ptr => Record::Host(value.trim_end_matches('.').to_lowercase()),
            Kind::Txt => Record::Text(value.chars().map(|c| c as u8).collect()),
        };
        let values = values.into_iter().map(|value| strings(value).concat());
        let records: Vec<_> = values.filter(|value| value != "NONE").map(record).collect();
        let times_out = records.is_empty() && entries.iter().any(|entry| entry.as_str() == Some("TIMEOUT"));
        if times_out { Err(Failure::Temporary) } else { Ok(records.into()) }
    }
}

impl Resolver for Scenario<'_> {
    fn lookup(&self, name: &str, kind: Kind, _: Instant) -> Answer {
        self.follow(name, kind, 5)
    }
}

#[test]
fn passes_the_public_suite() {
    let Some(folder) = public_data("spf") else { return };
    let suite = std::fs::read_to_string(folder.join("rfc7208-tests.yml")).unwrap();
    let (mut cases, mut wrong) = (0, Vec::new());
    for scenario in YamlLoader::load_from_str(&suite).unwrap() {
        let dns = Lookups { resolver: &Scenario(&scenario["zonedata"]), deadline: Instant::now() };
        for (title, case) in scenario["tests"].as_hash().unwrap() {
            let text = |key: &str| case[key].as_str().unwrap();
            let (client, sender) = (text("host").parse().unwrap(), &Address::new(text("mailfrom")));
            let outcome = Session { client, helo: text("helo"), sender, receiver: "" }.check_sender(dns);
            let with_time = Lookups { deadline: Instant::now() + Duration::from_secs(60), ..dns };
            assert_eq!(Session { client, helo: text("helo"), sender, receiver: "" }.check_sender(with_time), outcome);
            let explanation = outcome.detail.as_deref().unwrap_or("DEFAULT");
            if !strings(&case["result"]).contains(&outcome.result.name())
                || case["explanation"].as_str().is_some_and(|expected| expected != explanation)
            {
                wrong.push(format!("{title:?}: {outcome:?}"));
            }
            cases += 1;
        }
    }
    assert_eq!((cases, wrong), (203, Vec::new()));
}

fn session<'a>(helo: &'a str, sender: &'a Address) -> Session<'a> {
    Session { client: "192.0.2.1".parse().unwrap(), helo, sender, receiver: "mx.test" }
}

#[test]
fn only_a_failing_helo_is_final() {
    let zone = Zone::with_texts(&[("no.test", "v=spf1 -all"), ("soft.test", "v=spf1 ~all"), ("ok.test", "v=spf1 all")])
        .broken_at("broken.test");
    for (helo, sender, result, identity) in [
        ("no.test", "a@ok.test", Status::Fail, Identity::Helo),
        ("soft.test", "a@ok.test", Status::Pass, Identity::MailFrom),
        ("broken.test", "a@no.test", Status::Fail, Identity::MailFrom),
        ("ok.test", "a@none.test", Status::None, Identity::MailFrom),
        ("soft.test", "<>", Status::SoftFail, Identity::Helo),
        ("ok.test", "<a@No.Test.>", Status::Fail, Identity::MailFrom),
    ] {
        let outcome = session(helo, &Address::new(sender)).check(zone.lookups());
        assert_eq!((outcome.result, outcome.identity), (result, identity), "{helo} {sender}");
    }
}

#[test]
fn writes_received_spf() {
    let (zone, sender) = (Zone::with_texts(&[("ok.test", "v=spf1 ip4:192.0.2.0/24")]), Address::new("<a@ok.test>"));
    let session = session("[192.0.2.1]", &sender);
    assert_eq!(
        session.check(zone.lookups()).received_spf(session),
        "pass (ok.test allows 192.0.2.1 to send its mail) client-ip=192.0.2.1; envelope-from=\"a@ok.test\"; \
         helo=\"[192.0.2.1]\"; identity=mailfrom; receiver=mx.test"
    );
}

#[test]
fn hostile_text_stays_inside_received_spf() {
    let zone = Zone::with_texts(&[("no.test", "v=spf1 -all exp=why.test"), ("why.test", "%{l}) %{h}")]);
    let mut rng = Rng::new(63);
    for _ in 0..300 {
        let mut hostile = || rng.text(&["\r\n", "\"", "\\", ";", ")", "(", "é", "\0", &"a".repeat(90)], 12);
        let (helo, sender) = (hostile(), Address::new(hostile() + "@no.test"));
        let line = session(&helo, &sender).check(zone.lookups()).received_spf(session(&helo, &sender));
        assert!(line.len() < 990 && line.bytes().all(|byte| matches!(byte, b' '..=b'~')), "{line}");
        assert!(line.matches(';').count() == 4 && line.matches(')').count() <= 1, "{line}");
    }
}

/// The result for a domain with these terms, and how many queries the server has had by then.
fn ask(server: &DnsServer, terms: &str, seconds: u64) -> (Status, usize) {
    server.add("a.test", Data::Txt(&format!("v=spf1 {terms}")));
    let resolver = StubResolver::new(vec![server.address()]);
    let dns = || Lookups { resolver: &resolver, deadline: Instant::now() + Duration::from_secs(seconds) };
    let result = session("", &Address::new("al@a.test")).check(dns()).result;
    // The server reads in order, so this reply shows that it has counted all earlier queries.
    dns().exists("last.test").unwrap();
    (result, server.queries() - 1)
}

#[test]
fn slow_terms_and_exchangers_are_waited_for_together() {
    let server = DnsServer::start();
    server.set_ttl(0);
    server.set_fault("slow.test", Fault::Delay(Duration::from_millis(500)));
    let mut terms = String::from("mx");
    for number in 0..9 {
        let host = format!("{number}.slow.test");
        server.add("a.test", Data::Mx(&format!("mx.{host}")));
        server.add(&host, Data::Address("192.0.2.9"));
        terms += &format!(" a:{host}");
    }
    assert_eq!(ask(&server, &(terms + " -all"), 4).0, Status::Fail);
}

#[test]
fn asking_ahead_is_bounded_and_changes_no_result() {
    let many = |name: &str| (0..30).map(|number| format!(" a:{number}.{name}")).collect::<String>();
    for (terms, expected) in [
        (format!("a{}", many("silent.test")), (Status::Pass, 11)),
        (format!("-a{}", many("void.test")), (Status::Fail, 11)),
        (many("void.test"), (Status::PermError, 11)),
        ("a:broken.test a".into(), (Status::TempError, 3)),
        ("a:void.test ip4:192.0.2.1 a redirect=b.test".into(), (Status::Pass, 2)),
    ] {
        let server = DnsServer::start();
        server.add("a.test", Data::Address("192.0.2.1"));
        server.set_fault("silent.test", Fault::Silence);
        server.set_fault("broken.test", Fault::ServFail);
        assert_eq!(ask(&server, &terms, 20), expected, "{terms}");
    }
}

#[test]
fn only_for_the_null_sender_does_the_helo_name_get_much_time() {
    struct Impatient;
    impl Resolver for Impatient {
        fn lookup(&self, _: &str, _: Kind, deadline: Instant) -> Answer {
            let is_long = deadline > Instant::now() + Duration::from_secs(3);
            Err(if is_long { Failure::NoSuchName } else { Failure::Temporary })
        }
    }
    let dns = Lookups { resolver: &Impatient, deadline: Instant::now() + Duration::from_secs(600) };
    let results = ["al@a.test", "<>"].map(|sender| session("b.test", &Address::new(sender)).check_helo(dns).result);
    assert_eq!(results, [Status::TempError, Status::None]);
}
