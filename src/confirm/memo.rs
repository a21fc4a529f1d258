//! A table that is keyed by sender, kept whole in memory.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use crate::base::error::Result;
use crate::base::sync::RwLock;
use crate::mail::Address;
use crate::store::changes::Change;

/// Like the settled senders, an identity is kept as a secret 64-bit hash.
pub struct Memo<T> {
    secret: RandomState,
    rows: RwLock<HashMap<u64, Box<[T]>>>,
}

/// Takes a row's sender, as it is spelled there, and its value.
pub type Note<'a, T> = &'a mut dyn FnMut(&str, T);

impl<T> Default for Memo<T> {
    fn default() -> Self {
        Memo { secret: RandomState::new(), rows: RwLock::default() }
    }
}

impl<T> Memo<T> {
    /// The first of the identity's values for which `pick` gives something.
    pub fn find<R>(&self, identity: &str, pick: impl FnMut(&T) -> Option<R>) -> Option<R> {
        let rows = self.rows.read();
        if rows.is_empty() { None } else { rows.get(&self.secret.hash_one(identity))?.iter().find_map(pick) }
    }

    pub fn all(&self, identity: &str) -> Vec<T>
    where
        T: Clone,
    {
        let rows = self.rows.read();
        if rows.is_empty() { None } else { rows.get(&self.secret.hash_one(identity)) }
            .map_or(Vec::new(), |all| all.to_vec())
    }

    /// Reads anew what has changed. `load` notes the rows of the identities that it is given, or else all rows.
    pub fn follow(
        &self,
        change: Option<&Change>,
        load: impl FnOnce(Option<Vec<&str>>, Note<T>) -> Result<()>,
    ) -> Result<()> {
        let Some(identities) = change.map(Change::identities) else { return Ok(()) };
        let mut loaded = HashMap::<u64, Box<[T]>>::new();
        load(identities.as_ref().map(|some| some.iter().map(String::as_str).collect()), &mut |sender, value| {
            let values = loaded.entry(self.secret.hash_one(&*Address::new(sender).identity())).or_default();
            *values = std::mem::take(values).into_iter().chain([value]).collect();
        })?;
        let mut rows = self.rows.write();
        match identities {
            None => *rows = loaded,
            Some(identities) => {
                identities.iter().for_each(|identity| drop(rows.remove(&self.secret.hash_one(identity.as_str()))));
                rows.extend(loaded);
            }
        }
        Ok(())
    }
}
