//! A message as the recording hooks see it.

use std::collections::BTreeSet;

use super::hooks::Values;
use crate::auth::Status;
use crate::auth::dmarc::{self, Record, authors};
use crate::base::named::{Named, named};
use crate::base::{clock, text};
use crate::config::ledger::Variable::*;
use crate::dns::name;
use crate::mail::{Envelope, Field, Headers, spelling};

/// As long as a header line may be.
const LONGEST_VALUE: usize = 998;
const ROLE_NAMES: [&str; 11] = [
    "postmaster",
    "abuse",
    "info",
    "sales",
    "list",
    "support",
    "noc",
    "marketing",
    "security",
    "hostmaster",
    "webmaster",
];

named! {
    pub enum Direction {
        Incoming = "incoming",
        Outgoing = "outgoing",
    }
}

named! {
    /// What a domain has to do with an incoming message.
    pub enum Role {
        Author = "author",
        SpfHelo = "spf_helo",
        Spf = "spf",
        Dkim = "dkim",
        Organization = "org",
        Dmarc = "dmarc",
        Aligned = "aligned",
        Dnswl = "dnswl",
        Missing = "nx",
    }
}

pub struct Entry {
    pub direction: Direction,
    pub values: Values,
    pub domains: Vec<DomainEntry>,
}

pub struct DomainEntry {
    pub values: Values,
    /// For each run of the hook that links the domain to the message.
    pub links: Vec<Values>,
}

impl Entry {
    pub fn incoming(message: Values, relations: Relations) -> Entry {
        let organization = relations.0.iter().find(|relation| relation.roles.contains(&Role::Organization));
        let organization = organization.map(|relation| relation.domain.as_str());
        let domains = relations.0.iter().map(|relation| relation.entry(organization)).collect();
        Entry { direction: Direction::Incoming, values: message, domains }
    }

    /// `user` has a domain.
    pub fn outgoing<'a>(message: Values, user: &str, recipient_domains: impl Iterator<Item = &'a str>) -> Entry {
        let (local_part, domain) = user.rsplit_once('@').unwrap_or((user, ""));
        let targets: BTreeSet<_> = recipient_domains.filter_map(name::domain).collect();
        let target =
            |name| DomainEntry { values: Values::default().with(Domain, name), links: vec![Values::default()] };
        Entry {
            direction: Direction::Outgoing,
            values: message.with(LocalPart, local_part).with(Domain, domain),
            domains: targets.into_iter().map(target).collect(),
        }
    }

    /// The user who logged in to send it.
    pub fn login(&self) -> Option<&str> {
        self.values.get(Login)
    }

    pub fn bytes(&self) -> usize {
        let of_domain = |domain: &DomainEntry| {
            size_of::<DomainEntry>() + domain.values.bytes() + domain.links.iter().map(Values::bytes).sum::<usize>()
        };
        size_of::<Entry>() + self.values.bytes() + self.domains.iter().map(of_domain).sum::<usize>()
    }
}

/// The variables that come from the envelope and the header.
pub fn message_values(envelope: &Envelope, headers: &Headers) -> Values {
    let cut = |text: &str| text[..text.floor_char_boundary(LONGEST_VALUE)].to_owned();
    let field = |name| headers.first(name).map(|value| cut(&text::decode(value)).replace(['\r', '\n'], ""));
    let content_type = field("Content-Type");
    let is_list_mark = |field: Field| {
        field.name.get(..5).is_some_and(|start| start.eq_ignore_ascii_case(b"List-"))
            || field.is("Mailing-List")
            || field.is("Precedence") && field.value.trim_ascii().eq_ignore_ascii_case(b"list")
    };
    Values::default()
        .with_optional(QueueId, Some(&envelope.queue_id).filter(|id| !id.is_empty()))
        .with(ReceivedAt, clock::now())
        .with(EnvelopeSender, cut(envelope.sender.as_str()))
        .with_optional(Ip, envelope.client.address)
        .with_optional(Iprev, envelope.client.name.as_deref().map(str::to_lowercase))
        .with_optional(From, field("From"))
        .with_optional(Date, field("Date"))
        .with_optional(MessageId, field("Message-ID"))
        .with_optional(Subject, field("Subject"))
        .with_optional(ContentType, content_type.as_deref().and_then(|value| value.split(';').next()).map(str::trim))
        .with_optional(ContentEncoding, field("Content-Transfer-Encoding"))
        .with(MailingList, u8::from(headers.iter().any(is_list_mark)))
}

/// 1 for a bounce and 2 for mail from a role address: neither shows that a user wants the recipient's mail.
pub fn complaint_flag(envelope: &Envelope, headers: &Headers) -> u8 {
    let from = headers.first("From").and_then(|value| authors::without_quotes_and_comments(&text::decode(value)));
    let from = from.unwrap_or_default().to_lowercase();
    let local_part = spelling::split(&from).0.rsplit(['<', ' ', '\t']).next().unwrap_or_default();
    u8::from(envelope.sender.is_null()) | u8::from(ROLE_NAMES.contains(&local_part)) << 1
}

/// The domains of an incoming message, in the order of their first mention.
#[derive(Default)]
pub struct Relations(Vec<Relation>);

#[derive(Default)]
pub struct Relation {
    domain: String,
    pub roles: BTreeSet<Role>,
    pub spf: Option<Status>,
    pub signatures: Vec<Signature>,
    pub record: Option<Record>,
}

pub struct Signature {
    pub selector: String,
    pub result: Status,
    pub order: usize,
    pub is_recovered: bool,
}

impl Relations {
    pub fn of(&mut self, domain: &str) -> &mut Relation {
        let place = self.0.iter().position(|relation| relation.domain == domain).unwrap_or_else(|| {
            self.0.push(Relation { domain: domain.into(), ..Relation::default() });
            self.0.len() - 1
        });
        &mut self.0[place]
    }

    /// None when there is no name, as for a HELO that gives an address.
    pub fn add(&mut self, domain: &str, role: Role) -> Option<&mut Relation> {
        let relation = (!domain.is_empty()).then(|| self.of(domain))?;
        relation.roles.insert(role);
        Some(relation)
    }

    /// `dmarc_dkim` and `dmarc_spf` as the roles alone imply them.
    pub fn dmarc_results(&self) -> (Status, Status) {
        if self.0.iter().all(|relation| relation.record.is_none()) {
            return (Status::None, Status::None);
        }
        let is_aligned = |role: &Role| matches!(role, Role::Author | Role::Organization | Role::Aligned);
        let aligned = || self.0.iter().filter(|relation| relation.roles.iter().any(is_aligned));
        let signatures = aligned().flat_map(|relation| &relation.signatures);
        let spf = aligned().filter(|relation| relation.roles.contains(&Role::Spf)).filter_map(|relation| relation.spf);
        let passed = |result| if result == Status::Pass { result } else { Status::Fail };
        let dkim = dmarc::best(signatures.map(|signature| passed(signature.result)));
        (dkim, passed(dmarc::best(spf)))
    }
}

impl Relation {
    fn entry(&self, organization: Option<&str>) -> DomainEntry {
        let roles: Vec<_> = self.roles.iter().map(|role| role.name()).collect();
        let within = organization.filter(|organization| name::is_within(&self.domain, organization));
        let targets = self.record.as_ref().map(|record| record.rua.join(",")).filter(|targets| !targets.is_empty());
        let values = Values::default()
            .with(Domain, &self.domain)
            .with(Auth, roles.join(","))
            .with_optional(Spf, self.spf)
            .with(DkimResult, u8::from(self.signatures.iter().any(|signature| signature.result == Status::Pass)))
            .with_optional(DmarcRec, self.record.as_ref())
            .with_optional(DmarcRua, targets)
            .with_optional(DmarcRi, self.record.as_ref().map(|_| clock::DAY))
            .with_optional(PrefixLen, within.map(|organization| self.domain.len() - organization.len()));
        let unsigned = Signature { selector: String::new(), result: Status::None, order: 0, is_recovered: false };
        let link = |signature: &Signature| {
            Values::default()
                .with(Dkim, signature.result)
                .with(DkimResult, signature.result)
                .with_optional(DkimSelector, Some(&signature.selector).filter(|selector| !selector.is_empty()))
                .with(DkimOrder, signature.order)
                .with(DkimTrans, u8::from(signature.is_recovered))
        };
        let links = self.signatures.iter().chain(self.signatures.is_empty().then_some(&unsigned)).map(link).collect();
        DomainEntry { values, links }
    }
}
