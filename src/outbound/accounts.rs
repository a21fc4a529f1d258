//! Users and domains in memory. Each is read when first asked for, and forgotten when any of them changes.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::operations::{LONGEST_NAME, checked, named, no_default};
use crate::base::error::Result;
use crate::base::sync::RwLock;
use crate::mail::{Address, domain};
use crate::store::Store;
use crate::store::accounts::{self, DomainFlags, Table};

const MOST_REMEMBERED: usize = 50_000;

pub struct Account {
    pub id: i64,
    pub limit: Option<i64>,
    /// Both are folded, and in punycode.
    pub domains: HashSet<String>,
    pub emails: HashSet<String>,
}

#[derive(Default)]
pub struct Accounts {
    users: Answers<Option<Arc<Account>>>,
    domains: Answers<DomainFlags>,
    any_domain: Answers<DomainFlags>,
    limits: Answers<Option<i64>>,
}

impl Accounts {
    pub fn user(&self, name: &str, store: &Store) -> Result<Option<Arc<Account>>> {
        let account = |user: accounts::User| Account {
            id: user.id,
            limit: user.limit,
            domains: user.domains.iter().map(|domain| domain::key(domain)).collect(),
            emails: user.emails.iter().map(|email| Address::new(email).in_punycode().into()).collect(),
        };
        self.users.get(name, || Ok(accounts::user(&mut store.connect()?, name)?.map(account).map(Arc::new)))
    }

    pub fn domain(&self, name: &str, store: &Store) -> Result<DomainFlags> {
        self.domains.get(name, || {
            let ascii = domain::key(name);
            let unicode = domain::in_unicode(&ascii).unwrap_or(name.into());
            accounts::domain_flags(&mut store.connect()?, Some(vec![&ascii, &unicode]))
        })
    }

    /// The flags that at least one domain has.
    pub fn any_domain(&self, store: &Store) -> Result<DomainFlags> {
        self.any_domain.get("", || accounts::domain_flags(&mut store.connect()?, None))
    }

    /// A missing quota is remembered too, so that a wrong setting does not send each request to the database.
    pub fn default_limit(&self, quota: &str, store: &Store) -> Result<i64> {
        self.limits.get(quota, || accounts::limit(&mut store.connect()?, quota))?.ok_or_else(|| no_default(quota))
    }

    /// Gives a login the row that its charges refer to. None for a name that no row can have.
    pub fn enrol(&self, name: &str, store: &Store) -> Result<Option<Arc<Account>>> {
        if checked(Table::Users, &named(name)).is_ok_and(|fields| fields.name.as_deref() == Some(name)) {
            accounts::ensure_user(&mut store.connect()?, name)?;
            self.users.forget();
        }
        self.user(name, store)
    }

    pub fn forget(&self) {
        self.users.forget();
        self.domains.forget();
        self.any_domain.forget();
        self.limits.forget();
    }
}

/// With a count of the times they were forgotten, so that a look-up cannot store what a change has overtaken.
#[derive(Default)]
struct Answers<T>(RwLock<(HashMap<String, T>, u64)>);

impl<T: Clone + Default> Answers<T> {
    fn get(&self, name: &str, look_up: impl FnOnce() -> Result<T>) -> Result<T> {
        // The database would drop a NUL, and so find another name.
        if name.chars().count() > LONGEST_NAME || name.contains('\0') {
            return Ok(T::default());
        }
        let epoch = match &*self.0.read() {
            (known, _) if known.contains_key(name) => return Ok(known[name].clone()),
            (_, epoch) => *epoch,
        };
        let answer = look_up()?;
        let (known, epoch_now) = &mut *self.0.write();
        if known.len() >= MOST_REMEMBERED {
            known.clear();
        }
        if *epoch_now == epoch {
            known.insert(name.into(), answer.clone());
        }
        Ok(answer)
    }

    fn forget(&self) {
        let (known, epoch) = &mut *self.0.write();
        (*known, *epoch) = (HashMap::new(), *epoch + 1);
    }
}
