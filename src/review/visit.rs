//! The link in a digest: all that an owner has waiting, and its buttons.

use std::time::Duration;

use super::{Action, Done, Obstacle, Order, Review, Shown, token};
use crate::base::error::Result;
use crate::base::text;
use crate::store::Db;
use crate::store::copies::Id;
use crate::store::digests::{self, Scope};
use crate::store::stash;

pub const ENTRIES_A_PAGE: usize = 25;
const LINK_LASTS: Duration = Duration::from_secs(7 * 86_400);
const READ_FOR_PREVIEW: usize = 64 << 10;
const LONGEST_PREVIEW: usize = 500;

pub struct Visit {
    pub owner: String,
    /// What came of the button that was pressed.
    pub result: Option<Result<Done, Obstacle>>,
    /// Each with the start of its text.
    pub entries: Vec<(Shown, String)>,
    pub skipped: usize,
    pub total: usize,
}

impl Review {
    /// A wrong token costs the database nothing. `wish` is an action and a message.
    pub fn visit(&self, token: &str, skip: usize, wish: Option<(Action, i64)>) -> Result<Result<Visit, Obstacle>> {
        let Some(digest) = token::digest_of_page(&self.key, token) else { return Ok(Err(Obstacle::Wrong)) };
        let (found, owners) = self
            .store
            .connect()
            .and_then(|mut db| Ok((digests::find(&mut db, digest)?, self.load_owners(&mut db)?)))?;
        let is_good = |(owner, age): &(String, _)| {
            *age < LINK_LASTS && (owners.includes(owner) || *owner == self.default_owner())
        };
        let Some((owner, _)) = found.filter(is_good) else { return Ok(Err(Obstacle::Expired)) };
        let act = |(action, message)| {
            self.carry_out(&Order { action, digest: digest.into(), message, is_from_page: true }, "web")
        };
        let result = wish.map(act).transpose()?;

        let db = &mut self.store.connect()?;
        let mailboxes =
            self.mailboxes_by_owner(db, &owners, |other| other == owner)?.remove(&owner).unwrap_or_default();
        let scope = Scope { includes_pending: true, ..self.scope(&owner, &mailboxes) };
        let total = digests::count(db, &scope)?;
        // The last entry of the last page may just have gone.
        let skipped = skip.min(total.saturating_sub(1) / ENTRIES_A_PAGE * ENTRIES_A_PAGE);
        let page = digests::page(db, &scope, skipped, ENTRIES_A_PAGE)?;
        let entries = page.iter().filter_map(|entry| Shown::of(entry, &mailboxes));
        let entries = entries.map(|shown| preview(db, shown.id).map(|preview| (shown, preview)));
        Ok(Ok(Visit { entries: entries.collect::<Result<_>>()?, owner, result, skipped, total }))
    }
}

fn preview(db: &mut Db, number: i64) -> Result<String> {
    let start = stash::read_start(db, Id { number, imported: false }, READ_FOR_PREVIEW)?.unwrap_or_default();
    Ok(first_words(&start))
}

pub fn first_words(message: &[u8]) -> String {
    let parsed = mail_parser::MessageParser::default().parse(message);
    text::one_line(&parsed.as_ref().and_then(|parsed| parsed.body_text(0)).unwrap_or_default(), LONGEST_PREVIEW)
}
