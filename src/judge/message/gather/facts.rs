//! What we know about a message: all that the decision may rest on.

use crate::auth::{Backing, Class, Evidence, Results, Sanction, results};
use crate::base::error::Error;
use crate::base::json::Object;
use crate::config::challenge::Treatment;
use crate::config::profile::Profile;
pub use crate::confirm::held::stored_facts::FromField;
use crate::confirm::{ListClaim, ListRule, Response, Scoped, Standing, Vouching};
use crate::ledger::Reputation;
use crate::mail::{Address, Envelope};
use crate::milter::Excess;
use crate::review::{Obstacle, Order};
use crate::store::senders::State;

#[derive(Debug, Default)]
pub struct Facts {
    pub conclusive: Option<Conclusive>,
    /// One for each recipient in the envelope.
    pub roles: Vec<Role>,
    pub removal: Removal,
    /// One for each recipient, or none when no stranger sent the message.
    pub terms: Vec<Terms>,
    /// Whether every address could be stored, and given to the relay again.
    pub addresses_usable: bool,
    /// Left empty for mail that is no concern of the challenge process.
    pub sender: Person,
    pub authors: Vec<Author>,
    /// The one address of the one From field. It can be the envelope sender's.
    pub sole_author: Option<Who>,
    pub from_field: FromField,
    pub list: Option<List>,
    /// `Backlog::changes` from before the rules were read.
    pub rule_changes: u64,
    /// The database has been asked about everyone, whatever memory said.
    pub is_looked_up: bool,
    /// Whether a challenge could reach the domain of the person whom it would be for.
    pub has_valid_domain: bool,
    pub is_logged_in: bool,
    pub is_in_pass_networks: bool,
    /// One of the `list_managers` sent it, from this host or a trusted one.
    pub is_list_mail: bool,
    pub is_marked_as_spam: bool,
    pub response: Response,
    /// For mail to the review address with a token: what an owner asks for, or why that cannot be done.
    pub order: Option<Result<Order, Obstacle>>,
    /// What shows that no person sent it.
    pub automatic: Option<&'static str>,
    /// None for mail that is not checked.
    pub checks: Option<Checks>,
    /// Which `Authentication-Results` fields only claim to be ours, counted from 1.
    pub false_results: Vec<u32>,
}

/// A fact that decides by itself. No others are gathered then.
#[derive(Debug)]
pub enum Conclusive {
    OverLimit(Excess),
    OwnMail,
    UserBlocked,
    Trouble(Error),
}

/// What a recipient is to the challenge process.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    /// With the protected address that it stands for.
    Protected(String),
    /// Takes replies to challenges, or owners' actions. For other mail it is unprotected.
    Ours,
    Unprotected,
}

impl Role {
    pub fn protected(&self) -> Option<&str> {
        if let Role::Protected(address) = self { Some(address) } else { None }
    }
}

/// Which recipients the MTA is sure to take off the message, if we ask it to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Removal {
    #[default]
    Unsure,
    /// All who are not unprotected, taken off together.
    OfProtected,
    OfAny,
}

/// What one recipient's profile makes of a stranger's message.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub automatic_mail: Treatment,
    /// Under `pass_replies`: it answers mail that this recipient sent.
    pub is_answered: bool,
}

impl Terms {
    pub fn of(profile: &Profile) -> Terms {
        Terms { automatic_mail: profile.automatic_mail, is_answered: false }
    }
}

/// One of the people whom a message is from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Who {
    /// The envelope sender.
    Sender,
    /// With their place in `Facts::authors`.
    Author(usize),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Person {
    pub address: Address,
    pub standing: Standing,
    /// Who has vouched, for the whole site, for the route that the message came by.
    pub vouching: Vouching,
    /// What each recipient's own rules say of them. Empty when there are none anywhere.
    pub scoped: Vec<Option<Scoped>>,
    /// They are not settled in memory, and have not been looked up.
    pub is_presumed_stranger: bool,
}

impl Person {
    pub fn is_accepted(&self) -> bool {
        self.standing.state == State::Accept
    }

    /// Whether some rule decides about them for the recipient at this place.
    pub fn is_refused_or_known_at(&self, place: usize) -> bool {
        self.standing.is_refused() || self.is_accepted() || self.scoped.get(place).is_some_and(Option::is_some)
    }

    pub fn is_accepted_at(&self, place: usize) -> bool {
        let rule = self.scoped.get(place).copied().flatten().filter(|_| !self.standing.is_refused());
        rule.map_or(self.is_accepted(), |rule| rule.state == State::Accept)
    }

    pub fn is_accepted_by_any(&self) -> bool {
        self.is_accepted() || self.scoped.iter().flatten().any(|rule| rule.state == State::Accept)
    }
}

/// An address in From that is not the envelope sender.
#[derive(Debug)]
pub struct Author {
    pub person: Person,
    pub backing: Backing,
    /// Under `auth.check_author`: their domain's SPF fails, and no signature stands for them. It matters only for an
    /// author who is accepted, so for others it is looked up only if the message is to be held.
    pub is_disowned: bool,
}

/// The mailing list that a message names in List-Id.
#[derive(Debug)]
pub struct List {
    pub id: String,
    /// Its rule at each recipient. Empty when it has none anywhere.
    pub rules: Vec<Option<ListRule>>,
}

/// What SPF, DKIM, DMARC and the ledger say.
#[derive(Debug, Default)]
pub struct Checks {
    pub results: Results,
    pub evidence: Evidence,
    pub reputation: Reputation,
    /// For mail from one of `auth.relays`: the envelope as that relay saw it.
    pub relayed: Option<Envelope>,
    /// The value of our `Authentication-Results`. None when another milter's stands for it.
    pub field: Option<String>,
}

impl Checks {
    /// A record for each check. `envelope` is the one that arrived.
    pub fn describe(&self, envelope: &Envelope) -> Vec<Object> {
        results::describe(&self.results, self.relayed.as_ref().unwrap_or(envelope).client.address)
    }

    pub fn is_quarantined(&self) -> bool {
        self.reputation.sanction == Some(Sanction::DmarcQuarantine)
    }
}

impl Facts {
    pub fn person(&self, who: Who) -> &Person {
        match who {
            Who::Sender => &self.sender,
            Who::Author(place) => &self.authors[place].person,
        }
    }

    /// The envelope sender, and then the authors.
    pub fn people(&self) -> impl Iterator<Item = &Person> {
        [&self.sender].into_iter().chain(self.authors.iter().map(|author| &author.person))
    }

    pub fn each_author(&self) -> impl Iterator<Item = (Who, &Author)> {
        self.authors.iter().enumerate().map(|(place, author)| (Who::Author(place), author))
    }

    pub fn proved_author(&self) -> Option<Who> {
        self.each_author().find(|(_, author)| author.backing == Backing::Proved).map(|(who, _)| who)
    }

    /// Whom a stranger's mail is held under. A proved author comes first, since a bounce address has no reader.
    pub fn author_or_sender(&self) -> Who {
        self.proved_author().unwrap_or(Who::Sender)
    }

    /// What the list's rules are matched against.
    pub fn list_claim<'a>(&'a self, id: &'a str) -> ListClaim<'a> {
        let unproved_domain = Some(self.sender.address.domain()).filter(|_| !self.may_be_forged());
        ListClaim { id, route: self.route(), unproved_domain }
    }

    pub fn has_presumed_stranger(&self) -> bool {
        self.people().any(|person| person.is_presumed_stranger)
    }

    pub fn any_protected(&self) -> bool {
        self.roles.iter().any(|role| role.protected().is_some())
    }

    pub fn evidence(&self) -> Option<&Evidence> {
        self.checks.as_ref().map(|checks| &checks.evidence)
    }

    pub fn may_be_forged(&self) -> bool {
        self.evidence().is_some_and(Evidence::may_be_forged)
    }

    pub fn class(&self) -> Option<Class> {
        self.evidence().map(|evidence| evidence.class)
    }

    pub fn route(&self) -> Option<&str> {
        self.evidence()?.route.as_deref()
    }

    pub fn sanction(&self) -> Option<Sanction> {
        self.checks.as_ref()?.reputation.sanction
    }

    pub fn is_quarantined(&self) -> bool {
        self.checks.as_ref().is_some_and(Checks::is_quarantined)
    }

    /// The value of our `Authentication-Results`, if the message is to get one.
    pub fn results_field(&self) -> Option<&str> {
        self.checks.as_ref()?.field.as_deref()
    }
}
