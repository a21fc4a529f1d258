//! Other people's domains: their DNS records, and mail that dkimpy has signed for them.

use std::fs::File;
use std::process::Command;

use super::dns::{Data, DnsServer};
use super::{Mail, Scratch, output_of, project_file};

/// Where `Mail::new` comes from, and what every domain's SPF record allows.
pub const HOME: &str = "192.0.2.1";
pub const ELSEWHERE: &str = "203.0.113.9";

pub struct World {
    pub dns: DnsServer,
    scratch: Scratch,
    /// One RSA key of 2,048 bits serves all domains.
    key_record: String,
}

impl Default for World {
    fn default() -> World {
        let scratch = Scratch::default();
        output_of(Command::new("openssl").args(["genrsa", "-traditional", "-out", &scratch.path("key"), "2048"]));
        let public = output_of(Command::new("openssl").args(["rsa", "-pubout", "-in", &scratch.path("key")]));
        let public: String = public.lines().filter(|line| !line.starts_with('-')).collect();
        World { dns: DnsServer::start(), scratch, key_record: format!("v=DKIM1; p={public}") }
    }
}

impl World {
    /// Settings that turn the checks on and keep every lookup here. `auth` is the inside of that section.
    pub fn settings(&self, auth: &str) -> String {
        format!("dns: {{ servers: '{}' }}, auth: {{ {auth} }}\n", self.dns.address())
    }

    /// The same with a ledger that asks for flags anew each time. `ledger` is the inside of that section.
    pub fn ledger_settings(&self, auth: &str, ledger: &str) -> String {
        let usual = "cache_seconds: 0, report: { org_name: 'Example & Co', email: 'dmarc@example.test' }";
        format!("{} ledger: {{ {usual} }} + {{\n{ledger}\n}}\n", self.settings(auth))
    }

    /// Publishes a key, an SPF record that ends in `all` (such as `-all`), and DMARC tags unless they are empty.
    pub fn domain(&self, name: &str, all: &str, dmarc: &str) {
        self.dns.add(name, Data::Txt(&format!("v=spf1 ip4:{HOME} {all}")));
        self.publish_key(name, "");
        if !dmarc.is_empty() {
            self.dns.add(&format!("_dmarc.{name}"), Data::Txt(&format!("v=DMARC1; {dmarc}")));
        }
    }

    /// `tags` go before the key, each ending in a semicolon.
    pub fn publish_key(&self, domain: &str, tags: &str) {
        self.dns.add(
            &format!("s._domainkey.{domain}"),
            Data::Txt(&self.key_record.replacen("p=", &format!("{tags}p="), 1)),
        );
    }

    /// The mail under one more signature, with the selector `s`.
    pub fn sign(&self, mail: Mail, domain: &str) -> Mail {
        let unsigned = File::open(self.scratch.write("unsigned", mail.bytes())).unwrap();
        let mut command = Command::new("dkimsign");
        command.args(["--hcanon", "relaxed", "--bcanon", "relaxed", "s", domain, &self.scratch.path("key")]);
        let output = command.stdin(unsigned).output().expect("dkimpy is installed");
        assert!(output.stdout.starts_with(b"DKIM-Signature:"), "{}", String::from_utf8_lossy(&output.stderr));
        mail.content(&output.stdout)
    }

    /// The mail under one more ARC set. `seal` is the sealer's domain, perhaps `h=` and the fields to sign, and the
    /// results that it records, with spaces between them.
    pub fn seal(&self, mail: Mail, seal: &str) -> Mail {
        let (domain, results) = seal.split_once(' ').unwrap();
        let (names, results) = match results.strip_prefix("h=").and_then(|rest| rest.split_once(' ')) {
            Some((names, results)) => (Some(names), results),
            None => (None, results),
        };
        let mut command = Command::new("/usr/bin/python3");
        command
            .arg(project_file("tests/peers/arc_seal.py"))
            .args([domain, &self.scratch.path("key"), results])
            .args(names);
        let sealed = output_of(command.stdin(File::open(self.scratch.write("unsigned", mail.bytes())).unwrap()));
        mail.content(sealed.as_bytes())
    }

    /// The same as `sign` without starting a program, for tests that sign thousands. It signs every field.
    pub fn sign_quickly(&self, mail: Mail, domain: &str, selector: &str) -> Mail {
        let names: Vec<_> = mail.headers.iter().rev().map(|(name, _)| name.as_str()).collect();
        let names = names.join(":");
        self.sign_fields(mail, domain, selector, &names)
    }

    /// Signs just these fields, which are given as in the tag `h=`.
    pub fn sign_fields(&self, mut mail: Mail, domain: &str, selector: &str, names: &str) -> Mail {
        use openssl::{base64::encode_block, hash::MessageDigest, pkey::PKey, sha::sha256, sign::Signer};
        let body_hash = encode_block(&sha256(&mail.body));
        let tags = format!(" v=1; a=rsa-sha256; d={domain}; s={selector}; h={names}; bh={body_hash}; b=");
        let mut unused = mail.headers.clone();
        let take = |wanted: &str| {
            let lowest = unused.iter().rposition(|(name, _)| name.eq_ignore_ascii_case(wanted))?;
            Some(unused.remove(lowest))
        };
        let fields = names
            .split(':')
            .filter_map(take)
            .flat_map(|(name, value)| [name.as_bytes(), b":", &value, b"\r\n"].concat());
        let signed: Vec<u8> = fields.chain(format!("DKIM-Signature:{tags}").bytes()).collect();
        let key = PKey::private_key_from_pem(&std::fs::read(self.scratch.path("key")).unwrap()).unwrap();
        let value = Signer::new(MessageDigest::sha256(), &key).unwrap().sign_oneshot_to_vec(&signed).unwrap();
        mail.headers.insert(0, ("DKIM-Signature".into(), (tags + &encode_block(&value)).into()));
        mail
    }
}

/// Signed mail from author.test after Mailman's changes, each with a title that says which.
pub fn list_mail(dns: &DnsServer) -> Vec<(String, Vec<u8>)> {
    let lines = output_of(Command::new("/usr/bin/python3").arg(project_file("tests/peers/dkim_cases.py")).arg("lists"));
    let mut lines = lines.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
    for (name, key) in lines.next().unwrap().as_object().unwrap() {
        dns.add(name, Data::Txt(key.as_str().unwrap()));
    }
    let bytes = |latin1: &str| latin1.chars().map(|c| c as u8).collect();
    lines.map(|case| (case["title"].as_str().unwrap().into(), bytes(case["message"].as_str().unwrap()))).collect()
}

impl Mail {
    pub fn sent_from(self, client: &str) -> Mail {
        Mail { client: client.into(), ..self }
    }

    pub fn sent_by(self, login: &str) -> Mail {
        Mail { login: Some(login.into()), ..self }
    }
}
