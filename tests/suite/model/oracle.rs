//! What the manual says becomes of a held copy. It shares no code with the product.

use std::collections::BTreeSet;

pub const ROUTE: &str = "isp.example";
/// The domain of the provider's envelopes.
pub const PROVIDER: &str = "esp.example";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Exception {
    ReleaseAlwaysDelivers,
    SuspectMailNeedsADeliberateRule,
    UnprotectingReleasesNothing,
    UnprotectedCopiesFollow,
    OldMailGoesByItsReason,
}

pub const EXCEPTIONS: [Exception; 5] = [
    Exception::ReleaseAlwaysDelivers,
    Exception::SuspectMailNeedsADeliberateRule,
    Exception::UnprotectingReleasesNothing,
    Exception::UnprotectedCopiesFollow,
    Exception::OldMailGoesByItsReason,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// From a host that the sender's domain allows.
    Direct,
    /// Under a provider's bounce address, with a proved author.
    Provider,
    /// The same, but nothing proves the author.
    Unsigned,
    /// Disowned, and signed by `ROUTE`.
    Routed,
    /// Disowned, and signed by a listed forwarder.
    Forwarded,
    /// Disowned, and signed by nobody.
    Forged,
}

impl Origin {
    fn route(self) -> &'static str {
        match self {
            Origin::Direct => "home.example",
            Origin::Provider | Origin::Unsigned => PROVIDER,
            Origin::Routed => ROUTE,
            Origin::Forwarded => "fwd.example",
            Origin::Forged => "no route",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Held,
    Refused,
    Delivered,
    Failed,
    Deleted,
    Purged,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Copy {
    pub recipient: String,
    pub was_protected: bool,
    pub reason: String,
    pub state: State,
}

impl Copy {
    pub fn is_held(&self) -> bool {
        matches!(self.state, State::Held | State::Refused)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    pub id: String,
    pub subject: String,
    /// The envelope sender, and any other author.
    pub people: Vec<String>,
    pub list: Option<String>,
    pub origin: Origin,
    pub is_spam: bool,
    /// It has lost its stored facts, as if an older release had held it.
    pub is_old: bool,
    pub copies: Vec<Copy>,
}

/// A row of any of the tables of rules.
#[derive(Clone, Debug)]
pub struct Rule {
    pub table: String,
    /// For a pattern, the one address that it matches. For a list, its id.
    pub sender: String,
    pub is_pattern: bool,
    pub action: String,
    pub source: String,
    pub recipient: String,
    pub route: String,
}

impl Rule {
    fn is_membership(&self) -> bool {
        self.source.starts_with("(lists:")
    }

    fn is_deliberate_for(&self, address: &str) -> bool {
        self.sender == address && !self.is_pattern && !self.is_membership() && self.source != "postconfirm"
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Answer {
    Stays,
    Passes,
    Refused,
}

fn strongest<'a>(rules: impl Iterator<Item = &'a Rule>) -> Option<Answer> {
    rules.map(|rule| if rule.action == "accept" { Answer::Passes } else { Answer::Refused }).max()
}

fn untagged(address: &str) -> String {
    address.replace("+tag", "")
}

pub struct Oracle<'a> {
    pub rules: &'a [Rule],
    pub unprotected_now: &'a BTreeSet<String>,
    /// The exception that this oracle does not know of, to show that the test can tell.
    pub without: Option<Exception>,
}

impl Oracle<'_> {
    fn knows(&self, exception: Exception) -> bool {
        self.without != Some(exception)
    }

    fn rows<'a>(&'a self, table: &'a str, address: &'a str, is_pattern: bool) -> impl Iterator<Item = &'a Rule> {
        self.rules
            .iter()
            .filter(move |rule| rule.table == table && rule.sender == address && rule.is_pattern == is_pattern)
    }

    fn site_wide(&self, address: &str) -> Answer {
        let plain = untagged(address);
        let exact = |address| {
            strongest(self.rows("senders", address, false)).or(strongest(self.rows("senders_static", address, false)))
        };
        let is_barred = |address| self.rows("never_allow", address, false).next().is_some();
        let inherited = || exact(&plain).or(strongest(self.rows("senders", &plain, true)));
        let settled = exact(address).or_else(|| inherited().filter(|_| plain == address || !is_barred(address)));
        settled.unwrap_or(if is_barred(address) || is_barred(&plain) { Answer::Refused } else { Answer::Stays })
    }

    /// The rules of one recipient that are about this address and route, with the closest first.
    fn scoped(&self, address: &str, recipient: Option<&str>, route: &str) -> [Vec<Rule>; 3] {
        let applies =
            |rule: &&Rule| Some(&*rule.recipient) == recipient && (rule.route.is_empty() || rule.route == route);
        let plain = untagged(address);
        [(address, false), (&plain, false), (&plain, true)]
            .map(|(form, is_pattern)| self.rows("scoped_rules", form, is_pattern).filter(applies).cloned().collect())
    }

    /// What the rules say of one person's mail. `recipient` is None for one who has no rules of their own.
    fn of_person(&self, address: &str, recipient: Option<&str>, origin: Origin, is_suspect: bool) -> Answer {
        let is_unproved = origin == Origin::Unsigned && !address.ends_with(PROVIDER);
        let site_wide = self.site_wide(address);
        let ranks = self.scoped(address, recipient, origin.route());
        let scoped = || ranks.iter().flatten();
        let own_rule = ranks.iter().find_map(|rank| strongest(rank.iter().filter(|rule| !rule.is_membership())));
        let answer = if site_wide == Answer::Refused {
            site_wide
        } else {
            own_rule.or(strongest(scoped())).unwrap_or(site_wide)
        };
        if answer != Answer::Passes {
            // Anyone can write a refused person's name into From.
            return if is_unproved { Answer::Stays } else { answer };
        }
        let plain = untagged(address);
        let site_routes = self.rows("sender_routes", address, false).chain(self.rows("sender_routes", &plain, false));
        let routes: Vec<_> = site_routes.chain(scoped()).filter(|rule| rule.route == origin.route()).collect();
        let counts = |rule: &&Rule| !is_suspect || rule.is_deliberate_for(address);
        let site_rows = self.rows("senders", address, false).chain(self.rows("senders_static", address, false));
        let site_rows = site_rows.filter(|rule| rule.action == "accept").chain(routes.iter().copied());
        let is_chosen = site_rows.filter(|_| site_wide == Answer::Passes).chain(scoped()).any(|rule| counts(&rule));
        let has_way_in = match origin {
            Origin::Forged => false,
            Origin::Routed => routes.iter().any(counts),
            Origin::Unsigned => !is_unproved || routes.iter().any(counts),
            Origin::Direct | Origin::Provider | Origin::Forwarded => true,
        };
        if has_way_in && (is_chosen || !is_suspect) { Answer::Passes } else { Answer::Stays }
    }

    fn of_people(&self, message: &Message, recipient: Option<&str>, origin: Origin, is_suspect: bool) -> Answer {
        let by_people = message.people.iter().map(|person| self.of_person(person, recipient, origin, is_suspect));
        let applies = |rule: &&Rule| {
            rule.route == origin.route() && (rule.recipient.is_empty() || Some(&*rule.recipient) == recipient)
        };
        let by_list =
            message.list.as_ref().and_then(|id| strongest(self.rows("list_rules", id, false).filter(applies)));
        by_people.chain(by_list).max().unwrap()
    }

    /// For a message that is arriving, and a protected recipient.
    pub fn on_arrival(&self, message: &Message, recipient: &str) -> Answer {
        self.of_people(message, Some(recipient), message.origin, false)
    }

    fn of_copy(&self, message: &Message, copy: &Copy) -> Answer {
        if self.unprotected_now.contains(&copy.recipient) && !self.knows(Exception::UnprotectingReleasesNothing) {
            return Answer::Passes;
        }
        let (origin, is_suspect) = match &*copy.reason {
            _ if !message.is_old || !self.knows(Exception::OldMailGoesByItsReason) => {
                (message.origin, message.is_spam || message.origin == Origin::Forwarded)
            }
            "unconfirmed" | "automatic" | "unverified" => (Origin::Direct, false),
            "spam" => (Origin::Direct, true),
            "new_route" => (message.origin, false),
            "forged" => (message.origin, true),
            _ => (Origin::Forged, true),
        };
        let is_suspect = is_suspect && self.knows(Exception::SuspectMailNeedsADeliberateRule);
        self.of_people(message, Some(&*copy.recipient).filter(|_| copy.was_protected), origin, is_suspect)
    }

    /// The message as it should be under these rules. `ordered` are the recipients for whom someone has said Release.
    pub fn judge(&self, message: &Message, ordered: &[String], is_refused_by_relay: impl Fn(&str) -> bool) -> Message {
        let goes = |copy: &Copy| {
            let is_ordered = ordered.contains(&copy.recipient) && self.knows(Exception::ReleaseAlwaysDelivers);
            copy.is_held() && (is_ordered || self.of_copy(message, copy) == Answer::Passes)
        };
        let others_follow = message.copies.iter().any(goes) && self.knows(Exception::UnprotectedCopiesFollow);
        let mut after = message.clone();
        for copy in after.copies.iter_mut().filter(|copy| copy.is_held()) {
            copy.state = match goes(copy) || others_follow && !copy.was_protected {
                true if is_refused_by_relay(&copy.recipient) => State::Failed,
                true => State::Delivered,
                false if self.of_copy(message, copy) == Answer::Refused => State::Refused,
                false => State::Held,
            };
        }
        after
    }
}
