//! What users would have been charged. A dry run stores nothing, so it counts here, by the rules of `charge_quotas`.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::base::sync::Mutex;
use crate::config::outbound::Quota;
use crate::store::quota::{Charge, Cost, Outcome, Receipt};

const MOST_USERS: usize = 50_000;

struct Paid {
    when: Instant,
    instance: String,
    /// Empty for a whole message.
    recipient: String,
    units: i64,
}

#[derive(Default)]
pub struct DryRunCharges(Mutex<HashMap<String, Vec<Paid>>>);

impl DryRunCharges {
    /// `stored` is what the database has the user down for.
    pub fn charge(&self, user: &str, charge: &Charge, stored: i64, settings: &Quota) -> Receipt {
        let mut users = self.0.lock();
        if users.len() >= MOST_USERS {
            users.clear();
        }
        let paid = users.entry(user.to_lowercase()).or_default();
        paid.retain(|paid| paid.when.elapsed() < settings.window);
        let is_own = |paid: &&Paid| !paid.instance.is_empty() && paid.instance == charge.instance;
        let within = |window: Duration| -> i64 {
            paid.iter().filter(|paid| paid.when.elapsed() < window).map(|paid| paid.units).sum()
        };
        let (own, used): (i64, _) =
            (paid.iter().filter(is_own).map(|paid| paid.units).sum(), stored + within(settings.window));
        let (recipient, due) = match &charge.cost {
            Cost::Recipient(recipient) => {
                (recipient.as_str(), (!paid.iter().filter(is_own).any(|paid| paid.recipient == *recipient)).into())
            }
            Cost::Message(total) => ("", total - own),
        };
        let is_burst = settings.burst.as_ref().is_some_and(|burst| {
            let recent = within(burst.window);
            recent + due > burst.limit && (recent > own || !recipient.is_empty())
        });
        let most = charge.limit + settings.margin.of(charge.limit);
        let outcome = match used + due {
            _ if due <= 0 => Outcome::AlreadyCharged,
            _ if is_burst => Outcome::OverBurst,
            _ if own == 0 && within(settings.min_delta) > 0 => Outcome::TooSoon,
            total if total > most || own == 0 && used >= charge.limit => Outcome::OverQuota,
            total => {
                let (instance, recipient) = (charge.instance.clone(), recipient.into());
                paid.push(Paid { when: Instant::now(), instance, recipient, units: due });
                let outcome = if total > charge.limit { Outcome::WithinMargin } else { Outcome::WithinQuota };
                return Receipt { outcome, used: total };
            }
        };
        Receipt { outcome, used }
    }
}
