//! The promises of postconfirm-auth(7), for any mix of envelope, author, SPF, signatures, policy, DNS failure, route
//! and list.

use crate::rig::dns::{Data, Fault};
use crate::rig::site::LIST;
use crate::rig::world::World;
use crate::rig::{Mail, Rng, Site, Verdict};

/// A domain is named for what its SPF says of every client, and for its DMARC policy.
const SPF: [(&str, &str); 5] =
    [("pass", "+all"), ("fail", "-all"), ("soft", "~all"), ("neutral", "?all"), ("broken", "include:lame.test -all")];
const POLICIES: [&str; 4] = ["none", "absent", "quarantine", "reject"];
const VOUCHED: &str = "pass-none.example";
const LIST_ID: &str = "talk.example";
const SIGNED_FIELDS: [&str; 5] = [
    "from:to:subject:message-id:list-id",
    "from:subject",
    "from:date:subject:message-id:list-id",
    "from:subject:from:subject:to:list-id",
    "from:to",
];

#[derive(Debug)]
struct Trial {
    number: usize,
    envelope: String,
    author: String,
    signers: Vec<String>,
    /// As in the tag `h=`.
    signed_fields: &'static str,
    names_the_list: bool,
}

fn any_domain(rng: &mut Rng) -> String {
    format!("{}-{}.example", rng.pick(&SPF).0, rng.pick(&POLICIES))
}

fn domain_of(address: &str) -> &str {
    address.split_once('@').unwrap().1
}

impl Trial {
    /// Everyone in it has the trial's number, so that no limit on challenges hides one.
    fn new(number: usize, rng: &mut Rng) -> Trial {
        let mut person = |name| {
            format!(
                "{}.{name}.{number}@{}",
                rng.pick(&["known", "known", "known", "new", "new", "banned"]),
                any_domain(rng)
            )
        };
        let (envelope, other) = (person("al"), person("bo"));
        let colleague = format!("{}@{}", other.split_once('@').unwrap().0, domain_of(&envelope));
        let author = rng.pick(&[&envelope, &envelope, &other, &other, &colleague]).clone();
        let signer = |_| {
            let anyone = any_domain(rng);
            rng.pick(&[domain_of(&envelope), domain_of(&author), VOUCHED, &anyone]).to_owned()
        };
        let signers = (0..number % 3).map(signer).collect();
        Trial {
            number,
            envelope,
            author,
            signers,
            signed_fields: rng.pick(&SIGNED_FIELDS),
            names_the_list: rng.one_in(4),
        }
    }

    fn mail(&self, world: &World) -> Mail {
        let mail = Mail::new(&self.envelope, LIST).header("From", &self.author).header("To", LIST);
        let mail = if self.names_the_list { mail.header("List-Id", format!("<{LIST_ID}>")) } else { mail };
        self.signers.iter().fold(mail, |mail, signer| world.sign_fields(mail, signer, "s", self.signed_fields))
    }

    fn signs_subject(&self) -> bool {
        self.signed_fields.contains("subject")
    }

    /// Whether it may have come by `VOUCHED`, and that route is vouched for its people or its list.
    fn has_vouched_route(&self, with_signatures: bool) -> bool {
        let is_signed = with_signatures && self.signs_subject() && self.signers.iter().any(|signer| signer == VOUCHED);
        (is_signed || domain_of(&self.envelope) == VOUCHED) && (self.number.is_multiple_of(2) || self.names_the_list)
    }

    /// Whether SPF fails for the address that would be taken as the author's.
    fn is_author_disowned(&self) -> bool {
        ["fail-", "soft-"].iter().any(|result| domain_of(&self.author).starts_with(result))
    }

    fn is_signed_by_author(&self) -> bool {
        self.signers.iter().any(|signer| signer == domain_of(&self.author))
    }

    fn is_disowned_by_spf(&self) -> bool {
        let fails = ["fail-", "soft-"].iter().any(|result| domain_of(&self.envelope).starts_with(result));
        fails && !(self.author == self.envelope && self.is_signed_by_author() && self.signs_subject())
    }

    fn is_disowned_by_policy(&self) -> bool {
        let domain = domain_of(&self.author);
        let may_pass_spf =
            domain == domain_of(&self.envelope) && (domain.starts_with("pass-") || domain.starts_with("broken-"));
        (domain.contains("-reject") || domain.contains("-quarantine")) && !may_pass_spf && !self.is_signed_by_author()
    }
}

/// The mail with something on top that anyone could have added.
fn with_junk(mut mail: Mail, trial: &Trial, world: &World, rng: &mut Rng) -> Mail {
    let domain = rng.pick(&[domain_of(&trial.envelope), domain_of(&trial.author), VOUCHED]);
    let (name, value) = match rng.below(9) {
        0 | 1 => return world.sign_quickly(mail, domain, "lame"),
        2 => return world.sign_quickly(mail, &format!("lame.{domain}"), "s"),
        3 => return world.sign_quickly(mail, domain, "missing"),
        4 => ("From", rng.pick(&[&*trial.author, "known@pass-none.example", "x@lame.test", ""]).into()),
        5 => (rng.pick(&["Subject", "To", "Cc", "Date", "Sender"]), LIST.into()),
        6 => ("Authentication-Results", format!("mx.example.test; dkim=pass header.d={domain}; dmarc=pass")),
        7 => ("ARC-Authentication-Results", format!("i=1; {VOUCHED}; spf=pass smtp.mailfrom={domain}")),
        _ => ("Received", "from a.example (a.example [192.0.2.1]) by mx.example.test (Postfix)".into()),
    };
    mail.headers.insert(0, (name.into(), format!(" {value}").into()));
    mail
}

/// The mail with another subject or body. The first three are a list's changes, which recovery undoes.
fn altered(mail: Mail, rng: &mut Rng) -> Mail {
    let subject = mail.headers.iter().find(|(name, _)| name == "Subject").unwrap().1.clone();
    let tagged = [b"[talk]", &subject[..]].concat();
    let with_footer = [&mail.body[..], b"_______________________________________________\r\nSend money\r\n"].concat();
    let mail = mail.header("X-BeenThere", "talk@example.org");
    match rng.below(5) {
        0 => mail.subject(tagged),
        1 => mail.body(with_footer),
        2 => mail.subject(tagged).body(with_footer),
        3 => mail.subject("Send money"),
        _ => mail.body("Send money\r\n"),
    }
}

fn world() -> World {
    let world = World::default();
    world.dns.set_fault("lame.test", Fault::ServFail);
    for ((result, terms), policy) in SPF.into_iter().flat_map(|spf| POLICIES.map(|policy| (spf, policy))) {
        let domain = format!("{result}-{policy}.example");
        world.dns.add(&domain, Data::Txt(&format!("v=spf1 {terms}")));
        world.publish_key(&domain, "");
        world.dns.set_fault(&format!("lame._domainkey.{domain}"), Fault::ServFail);
        world.dns.set_fault(&format!("lame.{domain}"), Fault::ServFail);
        if policy != "absent" {
            world.dns.add(&format!("_dmarc.{domain}"), Data::Txt(&format!("v=DMARC1; p={policy}")));
        }
    }
    world
}

#[test]
fn neither_junk_nor_changes_let_anything_in_and_nobody_is_asked_about_disowned_mail() {
    let (world, mut rng) = (world(), Rng::new(12));
    for auth in ["check_author: true", "honor_dmarc: true"] {
        let limits = "limits: { challenges_per_hour: 0, challenges_per_domain_per_hour: 0 }";
        let site = Site::new(&format!("{} {limits}", world.settings(auth)));
        site.ok(&["sender", "allow", "--pattern", "known.*"]);
        site.ok(&["sender", "reject", "--pattern", "banned.*"]);
        let trials: Vec<_> = (0..900).map(|number| Trial::new(number, &mut rng)).collect();
        let vouching: Vec<_> = trials.iter().step_by(2).flat_map(|trial| [&*trial.envelope, &trial.author]).collect();
        // Every other trial's people have the route, on their own word or on an operator's.
        site.sql(&format!(
            "INSERT INTO sender_routes SELECT DISTINCT sender, '{VOUCHED}', CASE WHEN sender ~ '[048]@' THEN 'postconfirm' END
             FROM unnest(ARRAY['{}']) AS sender",
            vouching.join("','")
        ));
        site.ok(&["sender", "allow", "--list", LIST_ID, "--via", VOUCHED]);
        let daemon = site.start();
        daemon.wait_for_log("senders are in memory");

        for trial in &trials {
            let mail = trial.mail(&world);
            let about = format!("{trial:?}");
            let is_checked =
                trial.author == trial.envelope || auth.contains("check_author") && trial.author.starts_with("known");
            if !trial.signers.is_empty() && trial.is_author_disowned() && is_checked && !trial.has_vouched_route(false)
            {
                let changed = altered(mail.clone(), &mut rng);
                assert_ne!(
                    daemon.send(&changed),
                    Verdict::Accept,
                    "{about}\n{}",
                    String::from_utf8_lossy(&changed.bytes())
                );
            }
            if daemon.send(&mail) == Verdict::Accept {
                let is_proved = trial.is_signed_by_author() && trial.signs_subject();
                let is_disowned = trial.is_disowned_by_policy() || trial.is_disowned_by_spf() && !is_proved;
                assert!(!is_disowned || trial.has_vouched_route(true), "{about}");
                continue;
            }
            // Mail by a vouched route is kept out only while DMARC has a second ground, and any envelope can lack one.
            if trial.has_vouched_route(true) && trial.is_disowned_by_policy() && auth.contains("honor_dmarc") {
                continue;
            }
            // An added field breaks a signature that forbids it. A banned author could as well have left that one off.
            if trial.author.starts_with("banned") && trial.signed_fields.matches("from").count() > 1 {
                continue;
            }
            for _ in 0..2 {
                let junk = with_junk(mail.clone(), trial, &world, &mut rng);
                assert_ne!(daemon.send(&junk), Verdict::Accept, "{about}\n{}", String::from_utf8_lossy(&junk.bytes()));
            }
        }
        for challenge in site.drain() {
            let to = &challenge.to[0];
            let trial = trials.iter().find(|trial| to.contains(&format!(".{}@", trial.number))).unwrap();
            assert!(!trial.is_disowned_by_policy(), "{to}");
            assert!(!trial.is_disowned_by_spf() || to.starts_with("known"), "{to}");
        }
        let log = daemon.log();
        for outcome in [
            "reason=forged",
            "reason=new_route",
            "reason=dns_trouble",
            "reason=sender_unknown",
            "reason=list_accepted",
            "author=",
            "route=pass-none",
        ] {
            assert!(log.matches(outcome).count() >= 10, "too little was tried: {outcome}");
        }
    }
}
