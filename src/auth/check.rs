//! SPF, DKIM and DMARC for one message, from its header to its results.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Instant;

use super::arc::{self, Chain};
use super::dkim::key::{self, Key, Keys};
use super::dkim::{self, Problem, Verification};
use super::dmarc::authors::{self, MOST_AUTHORS};
use super::dmarc::walk::{Walk, Walks, are_related};
use super::dmarc::{self, Existence, Identifiers};
use super::recovery::ListMail;
use super::results::{Results, unaltered_result};
use super::spf::{self, Session};
use crate::config::auth::Auth;
use crate::dns::{Job, Lookups, Resolver, name};
use crate::mail::{Address, Client, Envelope, Headers};

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub most_signatures: usize,
    /// Whether to undo a mailing list's changes when they broke a signature.
    pub recover: bool,
}

impl From<&Auth> for Options {
    fn from(settings: &Auth) -> Options {
        Options { most_signatures: settings.most_signatures, recover: settings.recover_signatures }
    }
}

/// Shared by all connections.
pub struct Authenticator {
    resolver: Arc<dyn Resolver>,
    keys: Keys,
    options: Options,
}

/// One message, between its header and the end of its body.
pub struct Check {
    client: Client,
    receiver: String,
    sender: Address,
    /// The HELO name for the null sender. Empty when that is no domain.
    sender_domain: String,
    authors: Vec<String>,
    /// Empty when there is no signature or ARC chain to verify.
    headers: Headers,
    signature_count: usize,
    verification: Verification,
    chain: Option<Chain>,
    list_mail: Option<ListMail>,
    original_author: Option<String>,
}

/// All that DNS had to say.
struct Answers {
    spf: Option<spf::Outcome>,
    helo_spf: Option<spf::Outcome>,
    keys: Vec<Result<Arc<Key>, Problem>>,
    arc: Option<arc::Outcome>,
    authors: Vec<(Walk, Existence)>,
    other_walks: Vec<Walk>,
}

impl Authenticator {
    pub fn new(resolver: Arc<dyn Resolver>, options: Options) -> Authenticator {
        Authenticator { resolver, keys: Keys::default(), options }
    }

    /// Makes no lookup. Signatures related to the author or the sender come first, then those of the domains that
    /// `rank` puts highest.
    pub fn begin(&self, envelope: &Envelope, headers: &Headers, mut rank: impl FnMut(&str) -> i64) -> Check {
        let (authors, sender_domain) = (authors::of(headers), sender_domain(envelope));
        let verification = Verification::begin(headers, self.options.most_signatures, |signer| {
            let is_authors = authors.iter().any(|author| are_related(author, signer));
            (is_authors, are_related(&sender_domain, signer), rank(signer))
        });
        let list_mail = ListMail::recognize(headers, &authors);
        let is_recoverable = |mail: &ListMail| verification.signatures.iter().any(|one| mail.may_recover(&one.domain));
        let chain = Chain::begin(headers);
        Check {
            client: envelope.client.clone(),
            receiver: envelope.mta.clone(),
            sender: envelope.sender.clone(),
            sender_domain,
            authors,
            headers: if verification.signatures.is_empty() && chain.is_none() {
                Headers::default()
            } else {
                headers.clone()
            },
            signature_count: dkim::count(headers),
            original_author: list_mail.as_ref().and_then(ListMail::likely_original_author),
            list_mail: list_mail.filter(|mail| self.options.recover && is_recoverable(mail)),
            verification,
            chain,
        }
    }

    /// Without `whole_body`, no signature is recovered.
    pub fn finish(&self, check: Check, whole_body: Option<&[u8]>, deadline: Instant) -> Results {
        let answers = check.ask(Lookups { resolver: &*self.resolver, deadline }, &self.keys);
        check.conclude(answers, whole_body)
    }
}

impl Check {
    pub fn needs_body(&self) -> bool {
        !self.verification.signatures.is_empty() || self.chain.as_ref().is_some_and(Chain::needs_body)
    }

    /// Whether `finish` could use the body once more, in one piece.
    pub fn wants_whole_body(&self) -> bool {
        self.list_mail.is_some()
    }

    pub fn feed(&mut self, chunk: &[u8]) {
        self.verification.feed(chunk);
        self.chain.iter_mut().for_each(|chain| chain.feed(chunk));
    }

    fn ask(&self, dns: Lookups, keys: &Keys) -> Answers {
        let authors = self.authors.iter().take(MOST_AUTHORS);
        let mut answers = Answers {
            spf: None,
            helo_spf: None,
            arc: None,
            keys: vec![Err(key::UNAVAILABLE); self.verification.signatures.len()],
            authors: authors.map(|author| (Walk::pending(author), Existence::PENDING)).collect(),
            other_walks: self.domains_to_align().iter().map(|domain| Walk::pending(domain)).collect(),
        };
        let mut jobs: Vec<Job> = Vec::new();
        if let Some(session) = Session::of(&self.client, &self.sender, &self.receiver) {
            let (spf, helo_spf) = (&mut answers.spf, &mut answers.helo_spf);
            jobs.push(Box::new(move |dns| *spf = Some(session.check_sender(dns))));
            if !self.sender.is_null() {
                // No verdict rests on it, so a HELO name with dead servers does not get to hold up the mail for long.
                jobs.push(Box::new(move |dns| *helo_spf = Some(session.check_helo(dns.with_half_the_time()))));
            }
        }
        for (key, signature) in answers.keys.iter_mut().zip(&self.verification.signatures) {
            jobs.push(Box::new(move |dns| *key = keys.fetch(dns, signature)));
        }
        if let Some(chain) = &self.chain {
            let arc = &mut answers.arc;
            jobs.push(Box::new(move |dns| *arc = Some(chain.finish(&self.headers, dns, keys))));
        }
        for (walk, existence) in &mut answers.authors {
            jobs.push(Box::new(move |dns| {
                *walk = Walk::new(dns, &walk.start);
                *existence = Existence::look_up(dns, walk);
            }));
        }
        for walk in &mut answers.other_walks {
            jobs.push(Box::new(move |dns| *walk = Walk::new(dns, &walk.start)));
        }
        dns.side_by_side(jobs);
        if self.sender.is_null() {
            answers.helo_spf = answers.spf.clone();
        }
        answers
    }

    /// The domains, other than the authors', whose organization can make a difference.
    fn domains_to_align(&self) -> Vec<String> {
        let signers = self.verification.signatures.iter().map(|signature| &signature.domain);
        let is_kin = |one: &str, other: &str| one != other && are_related(one, other);
        let helo = name::domain(&self.client.helo);
        let all = signers.clone().chain([&self.sender_domain]).chain(&helo);
        let mut domains: Vec<_> = all.filter(|one| self.authors.iter().any(|author| is_kin(one, author))).collect();
        for signer in signers.filter(|signer| is_kin(signer, &self.sender_domain)) {
            domains.extend([signer, &self.sender_domain]);
        }
        domains.sort();
        domains.dedup();
        domains.into_iter().filter(|domain| !self.authors.contains(domain)).cloned().collect()
    }

    fn conclude(self, answers: Answers, whole_body: Option<&[u8]>) -> Results {
        let Answers { spf, helo_spf, keys, arc, authors, other_walks } = answers;
        let mut signatures = self.verification.finish(&self.headers, &keys);
        let restored_author = self.list_mail.as_ref().zip(whole_body).and_then(|(mail, body)| {
            mail.recover(&self.headers, body, &self.verification.signatures, &keys, &mut signatures)
        });

        let walks = Walks(authors.iter().map(|(walk, _)| walk.clone()).chain(other_walks).collect());
        let identifiers = Identifiers { spf: spf.as_ref(), helo: helo_spf.as_ref(), signatures: &signatures };
        let evaluate = |(walk, existence): &(_, _)| dmarc::Outcome::evaluate(walk, *existence, &walks, identifiers);
        let mut dmarc: Vec<_> = authors.iter().map(evaluate).collect();
        dmarc.extend(self.authors.is_empty().then(dmarc::Outcome::without_author));
        dmarc.extend((self.authors.len() > MOST_AUTHORS).then(dmarc::Outcome::with_too_many_authors));
        dmarc.sort_by_key(|outcome| Reverse(outcome.gravity()));

        let sender_dkim = dmarc::best(signatures.iter().map(|signature| {
            let aligned = walks.share_organization(&self.sender_domain, &signature.domain);
            dmarc::if_aligned(aligned, unaltered_result(signature))
        }));
        let (signature_count, original_author) = (self.signature_count, restored_author.or(self.original_author));
        Results {
            spf,
            earlier_spf: None,
            helo_spf,
            signatures,
            signature_count,
            sender_dkim,
            dmarc,
            original_author,
            arc,
            walks,
        }
    }
}

pub fn sender_domain(envelope: &Envelope) -> String {
    let Envelope { sender, client, .. } = envelope;
    name::domain(if sender.is_null() { &client.helo } else { sender.domain() }).unwrap_or_default()
}
