//! Which of the rows and patterns about a sender decides their state.

use crate::base::error::Result;
use crate::base::pattern::PatternSet;
use crate::store::Db;
use crate::store::senders::{self, Entry, State, Table};

/// What the rules say of one sender.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Standing {
    pub state: State,
    /// Always false for a settled sender, since their state comes first.
    pub never_allow: bool,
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

    pub fn strongest<'a>(&'a self, identity: &'a str) -> Option<&'a Entry> {
        self.0.matching(identity).map(|(_, entry)| entry).max_by_key(|entry| entry.state)
    }

    /// `rows` are the exact rows of this identity.
    pub fn deciding<'a>(&'a self, identity: &'a str, rows: &'a [Entry]) -> Option<&'a Entry> {
        let unsettled = || rows.iter().filter(|row| row.state != State::Unknown).max_by_key(|row| row.state);
        settled_row(rows).or_else(|| self.strongest(identity)).or_else(unsettled)
    }

    pub fn standing(&self, identity: &str, rows: &[Entry]) -> Standing {
        let state = self.deciding(identity, rows).map_or(State::Unknown, |entry| entry.state);
        Standing { state, never_allow: !state.is_settled() && rows.iter().any(|row| row.table == Table::NeverAllow) }
    }
}

pub fn settled_row(rows: &[Entry]) -> Option<&Entry> {
    rows.iter().filter(|row| row.state.is_settled()).max_by_key(|row| (row.table, row.state))
}
