//! What domain flags, `action_header` and DNS whitelists make of an incoming message.

use std::net::IpAddr;

use super::Ledger;
use super::flags::{FlagLookups, Flags};
use crate::auth::dmarc::authors;
use crate::auth::dmarc::walk::Walk;
use crate::auth::{Results, Sanction, Status, dmarc, dnswl};
use crate::base::text;
use crate::config::auth::Auth;
use crate::config::ledger::{Action, Variable};
use crate::config::section::as_flag;
use crate::dns::Lookups;
use crate::mail::{Client, Envelope, Headers};

#[derive(Debug, Default)]
pub struct Reputation {
    pub sanction: Option<Sanction>,
    /// A domain at `whitelisted_pass` stands behind the message, and `skip_challenge` is set.
    pub skips_challenge: bool,
    /// Such a domain or a DNS whitelist cancelled a sanction, or a forwarder excused a failure of DMARC.
    pub is_rescued: bool,
    /// Who DNS whitelists say runs the client.
    pub listed_domains: Vec<String>,
}

fn organization(dns: Lookups, domain: &str) -> Option<String> {
    Walk::new(dns, domain).organization().ok().map(String::from)
}

impl Ledger {
    pub fn begin_lookups(&self, dns: Lookups, client: &Client, headers: &Headers) -> FlagLookups {
        let is_wanted = self.settings.flags_hook().is_some_and(|(_, sql)| sql.variables.contains(&Variable::OrgDomain));
        let author = is_wanted.then(|| authors::of(headers).into_iter().next()).flatten();
        FlagLookups::new(client, author.and_then(|author| organization(dns, &author)))
    }

    /// Whether mail for which SPF has passed in this domain's name is spared greylisting.
    pub fn skips_greylisting(&self, address: IpAddr, client_name: &str, domain: &str) -> bool {
        let name = Some(client_name.into()).filter(|_| !matches!(client_name, "" | "unknown"));
        let client = Client { name, address: Some(address), ..Client::default() };
        self.settings.skip_greylist
            && FlagLookups::new(&client, None).look_up(self, domain).whitelisted >= self.settings.whitelisted_pass
    }

    pub fn reputation(
        &self,
        mut lookups: FlagLookups,
        dns: Lookups,
        (envelope, headers): (&Envelope, &Headers),
        results: &Results,
        auth: &Auth,
        is_dmarc_excused: bool,
    ) -> Reputation {
        for domain in domains_of(dns, headers, results) {
            lookups.look_up(self, &domain);
        }
        let addend = |author: &dmarc::Outcome| {
            let is_authors = |domain: &str| author.author == domain || author.organization.as_deref() == Some(domain);
            // Anyone can name an aligned domain in a junk signature, so only one that passes may lower the sum.
            let counts = |(domain, flags): &(&str, Flags)| {
                let is_aligned = author.aligned.iter().any(|aligned| aligned == domain);
                is_authors(domain)
                    || is_aligned && (flags.add_dmarc > 0 || results.results_for(domain).any(|it| it == Status::Pass))
            };
            lookups.known().filter(counts).fold(0, |sum: i64, (_, flags)| sum.saturating_add(flags.add_dmarc))
        };
        let is_shot = lookups.known().any(|(_, flags)| flags.whitelisted < 0);
        let sanction = results
            .sanction(auth, is_dmarc_excused, addend)
            .max(self.action(headers))
            .max(is_shot.then_some(Sanction::ShootOnSight));

        let has_whitelisted = |wanted: Status| {
            let mut listed = lookups.known().filter(|(_, flags)| flags.whitelisted >= self.settings.whitelisted_pass);
            listed.any(|(domain, _)| results.results_for(domain).any(|result| result == wanted))
        };
        let ask = |zone: &String| envelope.client.address.map_or(Ok(None), |client| dnswl::look_up(dns, zone, client));
        let answers: Vec<_> = self.settings.dnswl.iter().map(ask).collect();
        let listings = || answers.iter().flatten().flatten();
        let is_whitelisted = has_whitelisted(Status::Pass);
        let has_rescuer =
            is_whitelisted || listings().any(|listing| listing.score >= self.settings.dnswl_worthiness_pass);
        let may_have_rescuer =
            lookups.is_incomplete || answers.iter().any(Result::is_err) || has_whitelisted(Status::TempError);
        Reputation {
            sanction: match sanction {
                _ if has_rescuer => None,
                Some(sanction) if sanction.is_final() && may_have_rescuer => Some(Sanction::Unsure),
                sanction => sanction,
            },
            skips_challenge: is_whitelisted && self.settings.skip_challenge,
            is_rescued: has_rescuer && sanction.is_some(),
            listed_domains: listings().filter_map(|listing| listing.domain.clone()).collect(),
        }
    }

    /// Filters also write their field to say that all is well, as in `X-Spam-Status: No, score=0.1`.
    fn action(&self, headers: &Headers) -> Option<Sanction> {
        let says_no =
            |value| as_flag(text::decode(value).split([',', ';', ' ']).next().unwrap_or_default()) == Ok(false);
        let is_marked = !headers.all(self.settings.action_header.as_ref()?).all(says_no);
        is_marked.then_some(if self.settings.action == Action::Drop {
            Sanction::MarkedDrop
        } else {
            Sanction::MarkedReject
        })
    }
}

/// The most telling first, since time may run out.
fn domains_of(dns: Lookups, headers: &Headers, results: &Results) -> Vec<String> {
    let authors = results.dmarc.iter().flat_map(|dmarc| [&dmarc.author].into_iter().chain(&dmarc.organization));
    let by_spf = results.spf.iter().chain(&results.helo_spf).map(|spf| &spf.domain);
    let signers = results.signatures.iter().map(|signature| &signature.domain);
    let in_field = |name| authors::domains_in(headers.first(name)?).into_iter().next();
    let named = authors.chain(by_spf).chain(signers).chain(&results.original_author).cloned();
    named
        .chain(results.original_author.as_ref().and_then(|author| organization(dns, author)))
        .chain(["Sender", "List-Post"].into_iter().filter_map(in_field))
        .collect()
}
