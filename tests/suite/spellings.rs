//! The many spellings of an address, through real MTAs.

use crate::rig::postfix::Postfix;
use crate::rig::relay::Delivery;
use crate::rig::sendmail::Sendmail;
use crate::rig::smtp::Smtp;
use crate::rig::world::World;
use crate::rig::{Daemon, Mail, Rng, Site, wait_until};

const WG: &str = "wg@lists.example.org";
const BOB: &str = "bob@lists.example.org";
const VICTIMS: [&str; 5] = [
    "vic@victim.example(1)",
    "Vic <vic@victim.example>",
    "vic%victim.example",
    "victim.example!vic",
    "vic@victim.example.",
];

/// A host whose own delivery agent forwards each mailbox to the relay, as NAME@mailbox.test.
struct Host {
    daemon: Daemon,
    postfix: Postfix,
    site: Site,
    _world: World,
}

fn site_in(world: &World, settings: &str) -> (Site, String) {
    world.domain("good.example", "-all", "");
    world.dns.add("victim.example", crate::rig::dns::Data::Txt("v=spf1 -all"));
    let site = Site::new("");
    site.ok(&["recipient", "challenge", WG]);
    site.ok(&["recipient", "ignore", "--pattern", ".*-request@.*"]);
    site.ok(&["sender", "allow", "ann@good.example", "boss@victim.example"]);
    (site, format!("{} recipient_delimiter: '+', {settings}", world.settings("trusted_networks: []")))
}

impl Host {
    fn start() -> Host {
        let world = World::default();
        let (site, settings) = site_in(
            &world,
            "local_domains: ['lists.example.org', 'localhost', 'bücher.example'], limits: { held_per_sender: 0 }",
        );
        let main_cf = [
            "mydestination = lists.example.org, localhost, bücher.example, xn--bcher-kva.example",
            "myorigin = lists.example.org",
            "recipient_delimiter = +",
            "local_transport = local",
            "alias_maps = inline:{ wg=wg@mailbox.test, bob=bob@mailbox.test, wg-request=robot@mailbox.test }",
            "local_recipient_maps = $alias_maps",
        ];
        let postfix = Postfix::start(&format!("inet:127.0.0.1:{}", site.milter_port), site.relay.port, &main_cf);
        site.configure(&format!("{settings}, smtp_port: {}", postfix.port));
        Host { daemon: site.start(), postfix, site, _world: world }
    }

    /// All that has left the host, once nothing more will.
    fn deliveries(&self) -> Vec<Delivery> {
        let mut deliveries = self.site.drain();
        self.postfix.wait_until_idle();
        deliveries.extend(self.site.drain());
        deliveries
    }

    /// Sends a message, and returns the reason for its verdict and who got mail because of it.
    fn outcome(&self, mail: &Mail) -> (String, Vec<String>) {
        assert!(self.postfix.send(mail).starts_with("250"), "{:?}", mail.to);
        let recipients = self.deliveries().into_iter().flat_map(|delivery| delivery.to).collect();
        let log = self.daemon.log();
        let line = log.lines().rfind(|line| line.contains(" verdict=") && !line.contains("own_mail")).unwrap();
        (line.split(" reason=").nth(1).unwrap().split(' ').next().unwrap().into(), recipients)
    }
}

fn mail(from: &str, to: &[&str]) -> Mail {
    Mail {
        to: to.iter().map(|to| to.to_string()).collect(),
        ..Mail::new(from, "").header("From", "someone@else.example")
    }
}

#[test]
fn postfix_lets_no_spelling_round_a_rule() {
    let host = Host::start();
    for victim in VICTIMS {
        assert_eq!(host.outcome(&mail(victim, &[WG])), ("forged".into(), vec![]), "{victim}");
        assert!(host.daemon.wait_for_log("verdict=").contains("from=<vic@victim.example>"), "{victim}");
    }
    assert_eq!(host.outcome(&mail("(nobody)", &[WG])), ("automatic".into(), vec![]));
    assert_eq!(host.outcome(&mail("vic@[192.0.2.7]", &[WG])), ("invalid_domain".into(), vec![]));

    let bulk = |to| mail("news@good.example", &[to, BOB]).header("Precedence", "bulk");
    for list in ["wg(-request@)@lists.example.org", "@mx.example.org:wg@lists.example.org", "WG <wg@lists.example.org>"]
    {
        assert_eq!(host.outcome(&bulk(list)), ("automatic".into(), vec![]), "{list}");
    }
    for list in [
        WG,
        "wg",
        "wg+x@lists.example.org",
        "wg+x-request@lists.example.org",
        "wg@localhost",
        "wg@bücher.example",
        "wg@xn--bcher-kva.example",
    ] {
        assert_eq!(host.outcome(&bulk(list)), ("automatic".into(), vec!["bob@mailbox.test".into()]), "{list}");
    }
    assert_eq!(host.outcome(&mail("al@good.example", &["wg-request@localhost"])).1, ["robot@mailbox.test"]);

    let held = host.site.count("stash");
    host.postfix.submit(&mail("cron@else.example", &["wg", "bob"]).header("Precedence", "bulk"));
    assert_eq!(
        host.deliveries().into_iter().flat_map(|delivery| delivery.to).collect::<Vec<_>>(),
        ["bob@mailbox.test"]
    );
    assert_eq!(host.site.count("stash"), held + 1);
}

#[test]
fn postfix_takes_back_what_was_typed_and_the_resolved_sender_confirms() {
    let host = Host::start();
    assert!(host.postfix.send(&mail("Al <al(x)@good.example>", &["wg"])).starts_with("250"));
    let [challenge] = &host.deliveries()[..] else { panic!("not one challenge") };
    assert_eq!((&*challenge.to[0], &*challenge.field("From").unwrap()), ("al@good.example", WG));
    assert_eq!(host.site.sql("SELECT envelope_sender, recipients FROM stash"), r#"Al <al(x)@good.example>|["wg"]"#);
    assert_eq!(host.outcome(&challenge.reply()), ("confirmed".into(), vec!["wg@mailbox.test".into()]));
    assert_eq!(host.daemon.log().matches("reason=own_mail").count(), 2);
}

#[test]
fn postfix_knows_both_forms_of_an_international_domain() {
    let host = Host::start();
    host.site.configure("");
    host.site.ok(&["recipient", "challenge", "wg@xn--bcher-kva.example", "bob@bücher.example"]);
    host.site.ok(&["sender", "reject", "x@good.example"]);
    host.daemon.reload();
    for to in ["wg@bücher.example", "bob@xn--bcher-kva.example"] {
        wait_until("a refusal", || host.postfix.send(&mail("x@good.example", &[to])).starts_with("550 5.7.1"));
    }
}

fn any_spelling(rng: &mut Rng, name: &str, domain: &str) -> String {
    let mut any_case = |text: &str| if rng.one_in(4) { text.to_uppercase() } else { text.to_owned() };
    let (name, domain) = (any_case(name), any_case(domain));
    let name = rng
        .pick(&["{}", "{}", "{}", "\"{}\"", "\\{}", "{}(-request@)", "(ann@good.example){}", "{} "])
        .replace("{}", &name);
    let domain = rng.pick(&["{}", "{}", "{}", "{}.", "{}(1)", " {}", "(good.example){}"]).replace("{}", &domain);
    let joined = rng.pick(&[
        "{n}@{d}",
        "{n}@{d}",
        "{n}@{d}",
        "{n}%{d}",
        "{d}!{n}",
        "{n}%{d}@localhost",
        "\"{n}@{d}\"@localhost",
        "{n}@{d}@",
    ]);
    let wrapped = rng.pick(&[
        "{}",
        "{}",
        "{}",
        "{}",
        "<{}>",
        "Ann <{}>",
        "\"ann@good.example\" <{}>",
        "g:{};",
        "@good.example:{}",
        "@a.example,@b.example:{}",
    ]);
    wrapped.replace("{}", &joined.replace("{n}", &name).replace("{d}", &domain))
}

#[test]
fn whatever_the_spelling_only_accepted_senders_reach_the_list_and_no_victim_is_challenged() {
    let (host, mut rng, mut queued) = (Host::start(), Rng::new(11), Vec::new());
    for number in 0..600 {
        let (name, domain) = rng.pick(&[
            ("ann", "good.example"),
            ("al", "good.example"),
            ("vic", "victim.example"),
            ("boss", "victim.example"),
        ]);
        let (list, host_name) = (
            rng.pick(&["wg", "wg", "wg+x", "wg+-request"]),
            rng.pick(&["lists.example.org", "lists.example.org", "localhost", "[127.0.0.1]"]),
        );
        let (from, to) = (any_spelling(&mut rng, name, domain), any_spelling(&mut rng, list, host_name));
        let recipients = [&[&*to][..], &[&to, BOB], &[BOB, &to]][rng.below(3)].to_vec();
        let post = mail(&from, &recipients)
            .subject(format!("{name} {number}"))
            .header("X-Envelope", format!("{from} to {to}"));
        let post = if rng.one_in(2) { post.header("Precedence", "bulk") } else { post };
        if host.postfix.send(&post).starts_with("250") {
            queued.push(name);
        }
    }
    let deliveries = host.deliveries();
    let to = |mailbox: &str| {
        deliveries.iter().filter(|delivery| delivery.to.iter().any(|to| to == mailbox)).collect::<Vec<_>>()
    };
    for delivery in to("wg@mailbox.test") {
        assert!(delivery.field("Subject").unwrap().starts_with("ann "), "{}", delivery.text());
    }
    let challenges: Vec<_> = deliveries.iter().filter(|delivery| delivery.is_challenge()).collect();
    assert!(challenges.iter().all(|challenge| !challenge.to[0].to_lowercase().ends_with("@victim.example")));
    let counts = (
        queued.len(),
        to("wg@mailbox.test").len(),
        to("bob@mailbox.test").len(),
        host.site.count("stash WHERE reason = 'forged'"),
    );
    assert!(counts.0 > 300 && counts.1 > 50 && counts.2 > 50 && counts.3 > 100, "too little was tried: {counts:?}");

    // Every spelling that was held can be sent again, and goes where it would have gone at first.
    let held = host.site.count("stash WHERE sender = 'al@good.example' AND reason IN ('unconfirmed', 'automatic')");
    let challenge =
        challenges.iter().find(|challenge| challenge.to[0].eq_ignore_ascii_case("al@good.example")).unwrap();
    let (reason, recipients) = host.outcome(&challenge.reply());
    assert_eq!((&*reason, recipients.iter().filter(|to| *to == "wg@mailbox.test").count()), ("confirmed", held));
    assert!(held > 20 && recipients.iter().all(|to| to.ends_with("@mailbox.test")), "{recipients:?}");
}

#[test]
fn sendmail_lets_no_spelling_round_a_rule() {
    let world = World::default();
    let (site, settings) = site_in(&world, "local_domains: ['lists.example.org', 'localhost', 'mx.example.test']");
    site.configure(&settings);
    let (sendmail, daemon) = (Sendmail::start(site.milter_port, site.relay.port), site.start());
    let reason_for = |mail: &Mail| {
        assert!(Smtp::connect(sendmail.port).send(mail).starts_with("250"), "{:?}", mail.to);
        daemon.last_reason()
    };
    VICTIMS.iter().for_each(|victim| assert_eq!(reason_for(&mail(victim, &[WG])), "forged", "{victim}"));
    let bulk = |to| mail("news@else.example", &[to, "bob@example.test"]).header("Precedence", "bulk");
    for list in [
        "wg(-request@)@lists.example.org",
        "@mx.example.org:wg@lists.example.org",
        "w\\g@lists.example.org",
        "wg(x)@mx.example.test",
    ] {
        assert_eq!(reason_for(&bulk(list)), "automatic", "{list}");
    }
    for list in ["wg+x@lists.example.org", "wg@localhost", "wg", "wg%lists.example.org@mx.example.test"] {
        assert_eq!(reason_for(&bulk(list)), "automatic", "{list}");
        assert_eq!(site.relay.take().to, ["bob@example.test"]);
    }
    assert_eq!(reason_for(&mail("al(x)@else.example", &["wg"])), "sender_unknown");
    let [challenge] = &site.drain()[..] else { panic!("not one challenge") };
    assert_eq!((&*challenge.to[0], &*reason_for(&challenge.reply())), ("al@else.example", "confirmed"));
    assert_eq!(site.drain()[0].to, ["wg"]);
}
