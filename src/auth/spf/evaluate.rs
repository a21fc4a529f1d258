//! The `check_host()` function (RFC 7208, sections 4 to 6).

use std::net::IpAddr;
use std::sync::Arc;

use super::Session;
use super::macros::{ALL_LETTERS, MacroString};
use super::record::{self, Mechanism, Policy, Prefixes};
use crate::auth::Status;
use crate::base::clock;
use crate::dns::{Ahead, Kind, Lookups, Record, Unavailable, name};

const MOST_DNS_TERMS: usize = 10;
const MOST_VOID_LOOKUPS: usize = 2;
const MOST_HOSTS: usize = 10;
/// Leaves room for the rest of an SMTP reply line.
const LONGEST_DETAIL: usize = 200;

/// The result, with the domain's explanation of a failure or ours of an error.
pub fn check_host(dns: Lookups, session: Session, local: &str, domain: &str) -> (Status, Option<String>) {
    let evaluate = |dns: Lookups, terms_ahead| {
        let mut evaluation = Evaluation {
            dns,
            session,
            local,
            sender_domain: domain,
            dns_terms: 0,
            void_lookups: 0,
            client_names: None,
            ahead: Ahead::default(),
            terms_ahead,
        };
        evaluation.check(domain, true)
    };
    // Where the cache is enough, nothing is asked about the terms after the one that matches.
    let verdict = if dns.has_time() {
        dns.without_waiting(|dns| evaluate(dns, 0)).unwrap_or_else(|| evaluate(dns, MOST_DNS_TERMS))
    } else {
        evaluate(dns, 0)
    };
    let (result, detail) = match verdict {
        Ok(verdict) => verdict,
        Err(Error::Temporary(name)) => (Status::TempError, Some(format!("DNS gave no answer for {name}"))),
        Err(Error::Permanent(problem)) => (Status::PermError, Some(problem)),
    };
    let printable = |c| if matches!(c, ' '..='~') { c } else { '?' };
    (result, detail.map(|detail| detail.chars().take(LONGEST_DETAIL).map(printable).collect()))
}

enum Error {
    Temporary(String),
    Permanent(String),
}

type Verdict = (Status, Option<String>);

struct Evaluation<'a> {
    dns: Lookups<'a>,
    session: Session<'a>,
    local: &'a str,
    sender_domain: &'a str,
    dns_terms: usize,
    void_lookups: usize,
    client_names: Option<ClientNames>,
    ahead: Ahead,
    /// How many more terms may be asked about before their turn.
    terms_ahead: usize,
}

struct ClientNames {
    /// The PTR targets that lead back to the client's address.
    validated: Vec<String>,
    is_void: bool,
}

impl Evaluation<'_> {
    fn check(&mut self, domain: &str, explain: bool) -> Result<Verdict, Error> {
        if !domain.contains('.') {
            return Ok((Status::None, None));
        }
        let texts = self.records(domain, Kind::Txt).map_err(no_answer(domain))?;
        let mut records = texts.iter().filter_map(Record::text).filter_map(record::terms);
        let Some(terms) = records.next() else { return Ok((Status::None, None)) };
        if records.next().is_some() {
            return Err(Error::Permanent(format!("{domain} has more than one SPF record")));
        }
        let policy = Policy::parse(terms).map_err(|term| {
            Error::Permanent(format!("the SPF record of {domain} has a bad term: {}", term.escape_ascii()))
        })?;
        self.ask_ahead(&policy, domain);
        for (result, mechanism) in &policy.directives {
            if self.matches(mechanism, domain)? {
                let source = policy.explanation.as_ref().filter(|_| explain && *result == Status::Fail);
                return Ok((*result, source.and_then(|source| self.explanation(source, domain))));
            }
        }
        policy.redirect.map_or(Ok((Status::Neutral, None)), |target| self.delegate(&target, domain, explain))
    }

    /// Sends the first query of each term that may be reached. Its answer counts only when the term's turn comes.
    fn ask_ahead(&mut self, policy: &Policy, domain: &str) {
        let client = self.session.client;
        for (_, mechanism) in &policy.directives {
            match mechanism {
                _ if self.terms_ahead == 0 => return,
                Mechanism::All => return,
                Mechanism::Network(network) if network.contains(client) => return,
                Mechanism::Network(_) | Mechanism::Ptr(_) => {}
                Mechanism::Include(target) => self.ask_about(Some(target), domain, Kind::Txt),
                Mechanism::Exists(target) => self.ask_about(Some(target), domain, Kind::A),
                Mechanism::A(target, _) => self.ask_about(target.as_ref(), domain, Kind::of_address(client)),
                Mechanism::Mx(target, _) => self.ask_about(target.as_ref(), domain, Kind::Mx),
            }
        }
        if let Some(target) = &policy.redirect {
            self.ask_about(Some(target), domain, Kind::Txt);
        }
    }

    fn ask_about(&mut self, target: Option<&MacroString>, domain: &str, kind: Kind) {
        // Expanding `%{p}` would wait for lookups of its own.
        if self.terms_ahead > 0 && !target.is_some_and(|target| target.uses('p')) {
            self.terms_ahead -= 1;
            let name = target.map_or_else(|| domain.into(), |target| self.expand_name(target, domain));
            self.ahead.ask(self.dns, &name, kind);
        }
    }

    fn records(&mut self, name: &str, kind: Kind) -> Result<Arc<[Record]>, Unavailable> {
        self.ahead.records(self.dns, name, kind)
    }

    /// Evaluates the target of an `include` or a `redirect`, which must have a record.
    fn delegate(&mut self, target: &MacroString, domain: &str, explain: bool) -> Result<Verdict, Error> {
        let target = self.dns_term(Some(target), domain)?;
        match self.check(&target, explain)? {
            (Status::None, _) => Err(Error::Permanent(format!("{domain} refers to '{target}', with no SPF record"))),
            verdict => Ok(verdict),
        }
    }

    fn matches(&mut self, mechanism: &Mechanism, domain: &str) -> Result<bool, Error> {
        let client = self.session.client;
        Ok(match mechanism {
            Mechanism::All => true,
            Mechanism::Network(network) => network.contains(client),
            Mechanism::Include(target) => self.delegate(target, domain, false)?.0 == Status::Pass,
            Mechanism::Exists(target) => {
                let target = self.dns_term(Some(target), domain)?;
                !self.counted(&target, Kind::A)?.is_empty()
            }
            Mechanism::A(target, prefixes) => {
                let target = self.dns_term(target.as_ref(), domain)?;
                is_near(client, *prefixes, &self.counted(&target, Kind::of_address(client))?)
            }
            Mechanism::Mx(target, prefixes) => {
                let target = self.dns_term(target.as_ref(), domain)?;
                self.is_exchanger(&target, *prefixes)?
            }
            Mechanism::Ptr(target) => {
                let target = self.dns_term(target.as_ref(), domain)?;
                if self.client_names().is_void {
                    self.count_void()?;
                }
                self.client_names().validated.iter().any(|host| name::is_within(host, &target))
            }
        })
    }

    fn is_exchanger(&mut self, domain: &str, prefixes: Prefixes) -> Result<bool, Error> {
        let client = self.session.client;
        let exchangers = self.counted(domain, Kind::Mx)?;
        if exchangers.len() > MOST_HOSTS {
            return Err(Error::Permanent(format!("{domain} has more than {MOST_HOSTS} MX records")));
        }
        let (hosts, kind) = (exchangers.iter().filter_map(Record::host), Kind::of_address(client));
        hosts.clone().for_each(|host| self.ahead.ask(self.dns, host, kind));
        for host in hosts {
            if is_near(client, prefixes, &self.records(host, kind).map_err(no_answer(host))?) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Counts a term that needs DNS, and gives the name that it is about.
    fn dns_term(&mut self, target: Option<&MacroString>, domain: &str) -> Result<String, Error> {
        self.dns_terms += 1;
        if self.dns_terms > MOST_DNS_TERMS {
            return Err(Error::Permanent(format!("more than {MOST_DNS_TERMS} SPF terms need DNS lookups")));
        }
        Ok(target.map_or_else(|| domain.into(), |target| self.expand_name(target, domain)))
    }

    fn counted(&mut self, name: &str, kind: Kind) -> Result<Arc<[Record]>, Error> {
        let records = self.records(name, kind).map_err(no_answer(name))?;
        if records.is_empty() {
            self.count_void()?;
        }
        Ok(records)
    }

    fn count_void(&mut self) -> Result<(), Error> {
        self.void_lookups += 1;
        if self.void_lookups > MOST_VOID_LOOKUPS {
            return Err(Error::Permanent(format!("more than {MOST_VOID_LOOKUPS} SPF lookups found nothing")));
        }
        Ok(())
    }

    fn client_names(&mut self) -> &ClientNames {
        self.client_names.get_or_insert_with(|| {
            // The client runs these zones, and would turn its `fail` into `temperror` by stalling them.
            let (dns, client) = (self.dns.with_half_the_time(), self.session.client);
            let pointers = dns.records(&name::pointer(client), Kind::Ptr);
            let is_void = pointers.as_ref().is_ok_and(|pointers| pointers.is_empty());
            let pointers = pointers.unwrap_or_default();
            let hosts = pointers.iter().filter_map(Record::host).take(MOST_HOSTS);
            let kind = Kind::of_address(client);
            hosts.clone().for_each(|host| self.ahead.ask(dns, host, kind));
            let leads_back = |host: &&str| {
                self.ahead.records(dns, host, kind).is_ok_and(|found| found.contains(&Record::Address(client)))
            };
            ClientNames { validated: hosts.filter(leads_back).map(String::from).collect(), is_void }
        })
    }

    fn explanation(&mut self, source: &MacroString, domain: &str) -> Option<String> {
        let texts = self.dns.records(&self.expand_name(source, domain), Kind::Txt).ok()?;
        let [Record::Text(text)] = &*texts else { return None };
        MacroString::parse(str::from_utf8(text).ok()?, ALL_LETTERS)?.expand(|letter| self.value_of(letter, domain))
    }

    /// Empty, which matches nothing, when a local part makes it other than ASCII (RFC 8616, section 4).
    fn expand_name(&mut self, target: &MacroString, domain: &str) -> String {
        let expanded = target.expand(|letter| self.value_of(letter, domain));
        let expanded = expanded.filter(|name| name.is_ascii()).unwrap_or_default();
        let mut rest = expanded.strip_suffix('.').unwrap_or(&expanded);
        while rest.len() > name::LONGEST {
            rest = rest.split_once('.').map_or("", |(_, parent)| parent);
        }
        rest.to_ascii_lowercase()
    }

    fn value_of(&mut self, letter: char, domain: &str) -> String {
        let Session { client, helo, receiver, .. } = self.session;
        match (letter, client) {
            ('s', _) => format!("{}@{}", self.local, self.sender_domain),
            ('l', _) => self.local.into(),
            ('o', _) => self.sender_domain.into(),
            ('d', _) => domain.into(),
            ('h', _) => helo.into(),
            ('i', IpAddr::V6(client)) => {
                format!("{:032X}", client.to_bits()).chars().flat_map(|nibble| ['.', nibble]).skip(1).collect()
            }
            ('i' | 'c', _) => client.to_string(),
            ('v', IpAddr::V4(_)) => "in-addr".into(),
            ('v', IpAddr::V6(_)) => "ip6".into(),
            ('t', _) => clock::now().to_string(),
            ('r', _) if !receiver.is_empty() => receiver.into(),
            ('p', _) => {
                let hosts = self.client_names().validated.iter();
                let closest = hosts.min_by_key(|host| (*host != domain, !name::is_within(host, domain)));
                closest.map_or("unknown", String::as_str).into()
            }
            _ => "unknown".into(),
        }
    }
}

fn no_answer(name: &str) -> impl Fn(Unavailable) -> Error {
    move |_| Error::Temporary(name.into())
}

fn is_near(client: IpAddr, prefixes: Prefixes, addresses: &[Record]) -> bool {
    let network = prefixes.around(client);
    addresses.iter().filter_map(Record::address).any(|address| network.contains(address))
}
