//! What the results show about who sent a message and who wrote it. postconfirm-auth(7) defines the words.

use super::check::sender_domain;
use super::dkim::{self, Recovered};
use super::dmarc::{self, Policy};
use super::{Results, Status, results};
use crate::base::named::named;
use crate::dns::name;
use crate::mail::{Address, Envelope, Headers, identity, list_id, mailboxes};

/// More addresses than this in From are not looked at.
const MOST_AUTHORS: usize = 8;

named! {
    #[derive(Default)]
    pub enum Class {
        Verified = "verified",
        Forged = "forged",
        #[default]
        Unverified = "unverified",
        DnsTrouble = "dns_trouble",
    }
}

named! {
    /// How far an address's own domain stands behind a message, from least to most.
    pub enum Backing {
        None = "none",
        /// A signature might have, but its key could not be looked up.
        InDoubt = "in_doubt",
        /// A signature is sound, but does not speak for it. This and the next are enough to refuse an author's mail,
        /// and not to pass it.
        Spoiled = "spoiled",
        /// A signature holds once a list's changes are undone, or the forwarder says that DMARC passed.
        Recovered = "recovered",
        /// A signature speaks for it, or SPF passes for an aligned domain.
        Signed = "signed",
        /// The same, for the message's one author.
        Proved = "proved",
    }
}

#[derive(Debug, Default)]
pub struct Evidence {
    /// Of the envelope sender.
    pub class: Class,
    /// SPF fails for the envelope sender, and nothing stands for it.
    pub is_disowned: bool,
    /// A From domain that asks for quarantine or reject does not stand behind the message.
    pub fails_dmarc: bool,
    /// The message is forged unless a signature passes whose key could not be looked up.
    pub awaits_key: bool,
    /// The domain that answers for the message.
    pub route: Option<String>,
    /// A lookup failed that might have given a route, or a DMARC policy that no route outweighs.
    pub is_route_in_doubt: bool,
    /// The entry of `auth.forwarders` that the message is shown to come from.
    pub forwarder: Option<String>,
    /// The results that a forwarder has sealed, when they count as ours.
    pub sealed: Option<Results>,
    /// Every address in From.
    pub authors: Vec<(Address, Backing)>,
    /// From is one well-formed field with one address. Only such an author can let the message pass.
    pub has_sole_author: bool,
    /// From has more addresses than were looked at.
    pub has_more_authors: bool,
}

impl Evidence {
    pub fn of(own: &Results, (envelope, headers): (&Envelope, &Headers), forwarders: &[String]) -> Evidence {
        let forwarder_of = |domain: &str| forwarders.iter().find(|forwarder| name::is_within(domain, forwarder));
        let chain = own.arc.as_ref().filter(|arc| forwarder_of(&arc.sealer).is_some());
        let sealed = chain
            .filter(|arc| arc.result == Status::Pass && arc.vouches)
            .map(|arc| results::recorded(envelope, headers, [&arc.recorded[..]].into_iter()));
        let sender = envelope.sender.identity();
        let witnesses = Witnesses { own, sealed: sealed.as_ref(), is_forwarded: identity::is_forwarding(&sender) };
        let from = FromFields::read(headers);
        let has_sole_author = from.has_one_address && own.dmarc.len() <= 1;
        let with_backing = |author: Address| {
            let backing = witnesses.of_author(&author, has_sole_author);
            (author, backing)
        };
        let authors: Vec<_> = from.addresses.into_iter().map(with_backing).collect();

        let domain = sender_domain(envelope);
        let is_author = matches!(&authors[..], [(author, _)] if identity::are_one_mailbox(&author.identity(), &sender));
        // Anyone in a domain can have it sign their mail, so a signature says nothing of another's envelope.
        let signed =
            if is_author || envelope.sender.is_null() { witnesses.by_signature(&domain) } else { Backing::None };
        let spf = witnesses.spf_result();
        let is_verified = spf == Status::Pass || signed == Backing::Signed;
        let is_unsupported = spf.is_failure() && signed != Backing::Signed;
        let is_disowned = is_unsupported && signed != Backing::InDoubt;

        let unexcused = || own.dmarc.iter().filter(|outcome| !witnesses.has_sealed_pass(&outcome.author));
        let fails_dmarc = unexcused().any(|outcome| outcome.demand() != Policy::None);
        let hangs_on_key = |outcome: &dmarc::Outcome| {
            outcome.is_undecided()
                && outcome.policy.is_some()
                && outcome.dkim == Status::TempError
                && outcome.spf != Status::TempError
        };
        let by_spf =
            own.spf.iter().chain(&own.helo_spf).filter(|spf| spf.result == Status::Pass).map(|spf| &spf.domain);
        let signers = own.signatures.iter().filter(|signature| speaks(signature)).map(|signature| &signature.domain);
        let forwarder = by_spf.chain(signers.clone()).find_map(|domain| forwarder_of(domain)).cloned();
        // A failure to look up a forwarder's keys must not condemn the mail that it has sealed or signed.
        let awaits_forwarder = chain.is_some_and(|arc| arc.result == Status::TempError)
            || own.signatures.iter().any(|one| is_pending(one) && forwarder_of(&one.domain).is_some());

        let is_forged = (is_disowned || fails_dmarc) && forwarder.is_none();
        let awaits_key = match is_forged {
            true => awaits_forwarder,
            false => forwarder.is_none() && (is_unsupported || unexcused().any(hangs_on_key)),
        };
        let is_dmarc_undecided = unexcused().any(dmarc::Outcome::is_undecided);
        let class = match () {
            _ if awaits_key => Class::DnsTrouble,
            _ if is_forged => Class::Forged,
            _ if is_dmarc_undecided => Class::DnsTrouble,
            _ if is_verified => Class::Verified,
            _ if spf == Status::TempError || signed == Backing::InDoubt => Class::DnsTrouble,
            _ => Class::Unverified,
        };
        let by_envelope = own.spf.iter().filter(|spf| spf.result == Status::Pass).map(|spf| &spf.domain);
        // Anyone can add a List-Id to signed mail, and so claim that list's rule.
        let signers = signers.filter(|domain| dkim::all_cover(headers, domain, list_id::FIELD));
        let route = by_envelope.chain(signers).next().cloned();
        let may_have_route =
            route.is_none() && (own.spf_result() == Status::TempError || own.signatures.iter().any(is_pending));
        let is_route_in_doubt = may_have_route || route.is_some() && is_dmarc_undecided;
        Evidence {
            class,
            is_disowned,
            fails_dmarc,
            awaits_key,
            route,
            is_route_in_doubt,
            forwarder,
            sealed,
            authors,
            has_sole_author,
            has_more_authors: from.has_more,
        }
    }

    /// Whether SPF or DMARC speaks against the message, even if a forwarder excuses that.
    pub fn may_be_forged(&self) -> bool {
        self.is_disowned || self.fails_dmarc
    }

    /// Whether a forwarder accounts for any failure of DMARC.
    pub fn excuses_dmarc(&self) -> bool {
        self.forwarder.is_some() || self.sealed.is_some() && !self.fails_dmarc
    }
}

/// Whether a signature speaks for its own domain.
fn speaks(signature: &dkim::Outcome) -> bool {
    results::unaltered_result(signature) == Status::Pass && signature.vouches
}

/// Whether it might, had its key been found.
fn is_pending(signature: &dkim::Outcome) -> bool {
    signature.result == Status::TempError && !signature.partial && signature.vouches
}

/// Our own results, and those that a forwarder has sealed.
struct Witnesses<'a> {
    own: &'a Results,
    sealed: Option<&'a Results>,
    /// The envelope sender is a forwarding address, so SPF passes whoever wrote the message.
    is_forwarded: bool,
}

impl Witnesses<'_> {
    fn all(&self) -> impl Iterator<Item = &Results> {
        [self.own].into_iter().chain(self.sealed)
    }

    /// For the envelope sender. Behind a forwarder our own failure means nothing, since the client is the forwarder.
    fn spf_result(&self) -> Status {
        match (self.own.spf_result(), self.sealed) {
            (Status::Pass, _) => Status::Pass,
            (_, Some(sealed)) => sealed.spf_result(),
            (own, None) => own,
        }
    }

    /// Whether `other` is the domain's parent or in its organization. None when DNS did not tell.
    fn answers_for(&self, other: &str, domain: &str) -> Option<bool> {
        if other.contains('.') && name::is_within(domain, other) {
            return Some(true);
        }
        match self.own.walks.share_organization(domain, other) {
            // A trusted milter's results come with no walks, and no lookup is made then.
            Err(_) if self.own.walks.0.is_empty() => Some(false),
            shared => shared.ok(),
        }
    }

    fn by_signature(&self, domain: &str) -> Backing {
        let backing = |signature: &dkim::Outcome| {
            let is_sound = matches!(signature.result, Status::Pass | Status::Policy);
            match self.answers_for(&signature.domain, domain) {
                _ if domain.is_empty() || signature.recovered == Some(Recovered::OtherAuthor) => Backing::None,
                Some(true) if speaks(signature) => Backing::Signed,
                Some(true) if is_sound && signature.recovered.is_some() && signature.vouches => Backing::Recovered,
                Some(true) if is_sound => Backing::Spoiled,
                Some(true) | None if is_pending(signature) || speaks(signature) => Backing::InDoubt,
                _ => Backing::None,
            }
        };
        self.all().flat_map(|results| &results.signatures).map(backing).max().unwrap_or(Backing::None)
    }

    fn has_aligned_spf(&self, domain: &str) -> bool {
        let for_envelope = self.all().flat_map(|results| &results.spf).filter(|_| !self.is_forwarded);
        let passed = for_envelope.chain(self.all().flat_map(|results| &results.earlier_spf));
        let is_aligned = |other: &str| {
            self.answers_for(other, domain) == Some(true)
                || name::is_within(other, domain) && self.has_recorded_pass(domain)
        };
        passed.filter(|spf| spf.result == Status::Pass).any(|spf| is_aligned(&spf.domain))
    }

    /// Whether a trusted milter or a forwarder, which knew the domain's organization, found that DMARC passed.
    fn has_recorded_pass(&self, domain: &str) -> bool {
        let mut outcomes = self.all().filter(|results| results.walks.0.is_empty()).flat_map(|results| &results.dmarc);
        outcomes.any(|outcome| outcome.author == domain && outcome.result == Status::Pass)
    }

    fn has_sealed_pass(&self, domain: &str) -> bool {
        self.sealed.is_some()
            && !domain.is_empty()
            && (self.has_recorded_pass(domain)
                || self.has_aligned_spf(domain)
                || self.by_signature(domain) == Backing::Signed)
    }

    fn of_author(&self, author: &Address, is_sole: bool) -> Backing {
        let domain = name::domain(author.domain()).unwrap_or_default();
        let backing = if self.has_aligned_spf(&domain) { Backing::Signed } else { self.by_signature(&domain) };
        match backing {
            Backing::Signed if is_sole => Backing::Proved,
            backing if self.has_sealed_pass(&domain) => backing.max(Backing::Recovered),
            backing => backing,
        }
    }
}

struct FromFields {
    addresses: Vec<Address>,
    /// There is one field, which is well formed and has one usable address.
    has_one_address: bool,
    has_more: bool,
}

impl FromFields {
    fn read(headers: &Headers) -> FromFields {
        let values = headers.all("From").take(MOST_AUTHORS + 1);
        let fields: Vec<_> = values.map(|value| mailboxes::read(value, MOST_AUTHORS + 1)).collect();
        let is_one_sound_field = matches!(&fields[..], [field] if !field.is_malformed);
        let field_count = fields.len();
        let mut addresses: Vec<_> = fields.into_iter().flat_map(|field| field.addresses).collect();
        let has_more = field_count.max(addresses.len()) > MOST_AUTHORS;
        addresses.truncate(MOST_AUTHORS);
        let has_one_address = is_one_sound_field && matches!(&addresses[..], [author] if author.is_usable());
        FromFields { addresses, has_one_address, has_more }
    }
}
