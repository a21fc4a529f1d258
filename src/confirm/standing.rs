//! Which of the rows and patterns about a sender decides their state.

use crate::base::error::Result;
use crate::base::pattern::PatternSet;
use crate::mail::{Address, domain, identity, spelling};
use crate::store::Db;
use crate::store::senders::{self, CONFIRMATION, Entry, State, Table};

/// What the rules say of one sender.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Standing {
    pub state: State,
    /// Always false for a settled sender, since their state comes first.
    pub never_allow: bool,
    /// The state is a pattern's, so the address need not be anyone's.
    pub is_by_pattern: bool,
}

/// Who has said that a sender's mail comes by some route, from least to most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Vouching {
    #[default]
    Nobody,
    Sender,
    OperatorOrOwner,
}

impl Vouching {
    pub fn by_source(source: &str) -> Vouching {
        if source == CONFIRMATION { Vouching::Sender } else { Vouching::OperatorOrOwner }
    }
}

/// What a valid response to a challenge does, whether it comes by mail or by link.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Confirms,
    Repeated,
    Rejected,
    Blocked,
    Expired,
}

impl Standing {
    pub fn is_refused(self) -> bool {
        self.never_allow || matches!(self.state, State::Reject | State::Discard)
    }

    /// `self` is the standing of the sender who was challenged.
    pub fn effect_of_response(self) -> Effect {
        match self.state {
            State::Accept => Effect::Repeated,
            State::Reject => Effect::Rejected,
            State::Discard => Effect::Blocked,
            _ if self.never_allow => Effect::Blocked,
            State::Confirm => Effect::Confirms,
            State::Expired | State::Unknown => Effect::Expired,
        }
    }
}

#[derive(Default)]
pub struct SenderPatterns(PatternSet<Entry>);

impl SenderPatterns {
    pub fn load(db: &mut Db, longest: usize) -> Result<SenderPatterns> {
        let entries = senders::patterns(db)?.into_iter().map(|entry| (entry.sender.clone(), entry));
        Ok(SenderPatterns(PatternSet::new(entries, longest, "senders")))
    }

    /// The patterns that match, with an international domain in either form.
    fn matching<'a>(&'a self, identity: &str) -> Vec<&'a Entry> {
        let (local, ascii) = spelling::split(identity);
        let in_unicode = domain::in_unicode(ascii).map(|domain| format!("{local}@{domain}"));
        let forms = [identity].into_iter().chain(in_unicode.as_deref());
        forms.flat_map(|form| self.0.matching(form)).map(|(_, entry)| entry).collect()
    }

    /// The rule that settles a sender. `exact` gives the settled row of an identity, and `barred` says whether this
    /// one is in `never_allow`.
    ///
    /// An address with a tag falls back on the address without it. A pattern that matches both is no rule of the
    /// tagged address's own, or `.*@example.org` would undo the exception that a row makes for one person there.
    pub fn settling<'a, T>(
        &'a self,
        identity: &str,
        exact: impl Fn(&str) -> Option<T>,
        barred: impl FnOnce() -> bool,
        of_pattern: impl Fn(&'a Entry) -> T,
    ) -> Option<T> {
        let strongest =
            |patterns: Vec<&'a Entry>| patterns.into_iter().max_by_key(|entry| entry.state).map(&of_pattern);
        exact(identity).or_else(|| {
            let mut own = self.matching(identity);
            let Some(untagged) = identity::untagged(identity).filter(|_| !barred()) else { return strongest(own) };
            let inherited = self.matching(&untagged);
            own.retain(|pattern| !inherited.iter().any(|other| std::ptr::eq(*pattern, *other)));
            strongest(own).or_else(|| exact(&untagged)).or_else(|| strongest(inherited))
        })
    }

    /// `rows` are the exact rows of this identity, with and without its tag.
    pub fn deciding<'a>(&'a self, identity: &str, rows: &'a [Entry]) -> Option<&'a Entry> {
        let untagged = identity::untagged(identity);
        let is_inherited =
            |row: &Entry| untagged.as_ref().is_some_and(|other| Address::new(&row.sender).identity() == *other);
        let rows_of = |whose: &str| {
            let wants_inherited = whose != identity;
            rows.iter().filter(move |row| is_inherited(row) == wants_inherited)
        };
        let exact =
            |whose: &str| rows_of(whose).filter(|row| row.state.is_settled()).max_by_key(|row| (row.table, row.state));
        let barred = || rows_of(identity).any(|row| row.table == Table::NeverAllow);
        let unsettled = || rows_of(identity).filter(|row| row.state != State::Unknown).max_by_key(|row| row.state);
        self.settling(identity, exact, barred, |pattern| pattern).or_else(unsettled)
    }

    pub fn look_up(&self, db: &mut Db, identity: &str) -> Result<Standing> {
        Ok(self.standing(identity, &senders::rows(db, identity)?))
    }

    pub fn standing(&self, identity: &str, rows: &[Entry]) -> Standing {
        let deciding = self.deciding(identity, rows);
        let state = deciding.map_or(State::Unknown, |entry| entry.state);
        Standing {
            state,
            never_allow: !state.is_settled() && rows.iter().any(|row| row.table == Table::NeverAllow),
            is_by_pattern: deciding.is_some_and(|entry| !rows.iter().any(|row| std::ptr::eq(row, entry))),
        }
    }
}
