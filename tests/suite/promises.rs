//! The promises of postconfirm-auth(7), for any mix of envelope, author, SPF, signatures, policy, DNS failure and route.

use crate::rig::dns::{Data, Fault};
use crate::rig::site::LIST;
use crate::rig::world::World;
use crate::rig::{Mail, Rng, Site, Verdict};

/// A domain is named for what its SPF says of every client, and for its DMARC policy.
const SPF: [(&str, &str); 5] =
    [("pass", "+all"), ("fail", "-all"), ("soft", "~all"), ("neutral", "?all"), ("broken", "include:lame.test -all")];
const POLICIES: [&str; 4] = ["none", "absent", "quarantine", "reject"];
const VOUCHED: &str = "pass-none.example";

struct Trial {
    number: usize,
    envelope: String,
    author: String,
    signers: Vec<String>,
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
        Trial { number, envelope, author, signers }
    }

    fn mail(&self, world: &World) -> Mail {
        let mail = Mail::new(&self.envelope, LIST).header("From", &self.author).header("To", LIST);
        self.signers.iter().fold(mail, |mail, signer| world.sign_quickly(mail, signer, "s"))
    }

    fn is_signed_by_author(&self) -> bool {
        self.signers.iter().any(|signer| signer == domain_of(&self.author))
    }

    fn is_disowned_by_spf(&self) -> bool {
        let fails = ["fail-", "soft-"].iter().any(|result| domain_of(&self.envelope).starts_with(result));
        fails && !(self.author == self.envelope && self.is_signed_by_author())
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
fn junk_lets_nothing_in_and_nobody_is_asked_about_disowned_mail() {
    let (world, mut rng) = (world(), Rng::new(12));
    for auth in ["check_author: true", "honor_dmarc: true"] {
        let limits = "limits: { challenges_per_hour: 0, challenges_per_domain_per_hour: 0 }";
        let site = Site::new(&format!("{} {limits}", world.settings(auth)));
        site.ok(&["sender", "allow", "--pattern", "known.*"]);
        site.ok(&["sender", "reject", "--pattern", "banned.*"]);
        let trials: Vec<_> = (0..700).map(|number| Trial::new(number, &mut rng)).collect();
        let vouching: Vec<_> = trials.iter().step_by(2).flat_map(|trial| [&*trial.envelope, &trial.author]).collect();
        site.sql(&format!(
            "INSERT INTO sender_routes SELECT DISTINCT unnest(ARRAY['{}']), '{VOUCHED}'",
            vouching.join("','")
        ));
        let daemon = site.start();
        daemon.wait_for_log("senders are in memory");

        for trial in &trials {
            let (mail, about) =
                (trial.mail(&world), format!("{} from {} signed by {:?}", trial.envelope, trial.author, trial.signers));
            if daemon.send(&mail) == Verdict::Accept {
                let has_ground = trial.is_signed_by_author() || trial.signers.iter().any(|signer| signer == VOUCHED);
                assert!(!trial.is_disowned_by_policy() && (has_ground || !trial.is_disowned_by_spf()), "{about}");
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
            "author=",
            "route=pass-none",
        ] {
            assert!(log.matches(outcome).count() >= 10, "too little was tried: {outcome}");
        }
    }
}
