//! The settings of the policy checks `sender_auth` and `quota`.

use std::time::Duration;

use super::policy_values::action;
use super::section::Section;
use crate::base::error::Result;

pub struct Replies {
    pub acceptance: String,
    pub rejection: String,
}

pub struct SenderAuth {
    pub null_sender_ok: bool,
    pub replies: Replies,
}

pub struct Quota {
    pub margin: Margin,
    pub counting_recipients: bool,
    pub count_refused: bool,
    pub min_delta: Duration,
    pub window: Duration,
    /// The name of the quota for those who have none.
    pub default: Option<String>,
    pub burst: Option<Burst>,
    pub replies: Replies,
}

/// A second limit, the same for all users, in a shorter window.
pub struct Burst {
    pub limit: i64,
    pub window: Duration,
    pub reply: String,
}

/// How far a message that began under the limit may go over it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Margin {
    Units(u32),
    /// Of the limit. A whole number, so that 0.29 of 100 is not floored to 28.
    Millionths(u32),
}

impl SenderAuth {
    pub(super) fn read(section: &Section) -> Result<SenderAuth> {
        Ok(SenderAuth {
            null_sender_ok: section.flag("null_sender_ok", false)?,
            replies: Replies::read(section, "REJECT Rejected - not allowed to send mail from this domain")?,
        })
    }
}

impl Replies {
    fn read(section: &Section, rejection: &str) -> Result<Replies> {
        Ok(Replies {
            acceptance: action(section, "acceptance_message", "DUNNO")?,
            rejection: action(section, "rejection_message", rejection)?,
        })
    }
}

impl Quota {
    pub(super) fn read(quota: &Section) -> Result<Quota> {
        let window = quota.optional_duration("window", 86_400)?;
        let window = window.ok_or_else(|| quota.error("window", "must be more than 0"))?;
        let burst = Burst {
            limit: quota.number("burst_limit", 0u32)?.into(),
            window: quota.duration("burst_window", 600)?,
            reply: action(quota, "burst_message", "DEFER Too much mail in a short time; try again later")?,
        };
        if burst.limit > 0 && (burst.window.is_zero() || burst.window >= window) {
            return Err(quota.error("burst_window", "must be more than 0, and shorter than window"));
        }
        Ok(Quota {
            default: quota.text("default")?,
            burst: (burst.limit > 0).then_some(burst),
            margin: quota.parsed("margin", Margin::parse)?.unwrap_or(Margin::Millionths(100_000)),
            counting_recipients: quota.flag("counting_recipients", true)?,
            count_refused: quota.flag("count_refused", false)?,
            min_delta: quota.duration("min_delta", 0)?,
            window,
            replies: Replies::read(quota, "REJECT Rejected - outbound quota fulfilled")?,
        })
    }
}

impl Margin {
    /// As in CHAPPS, the decimal point decides: `1` is one unit, `1.0` the whole limit, and `10.0` a tenth of it.
    fn parse(text: &str) -> Result<Margin, String> {
        match (text.trim().parse::<u32>(), text.trim().parse::<f64>()) {
            (Ok(units), _) => Ok(Margin::Units(units)),
            (_, Ok(share @ 0.0..=1.0)) => Ok(Margin::Millionths((share * 1e6).round() as u32)),
            (_, Ok(percent @ 1.0..100.0)) => Ok(Margin::Millionths((percent * 1e4).round() as u32)),
            _ => Err(format!(
                "expected a whole number, a fraction up to 1.0 or a percentage below 100.0, found '{text}'"
            )),
        }
    }

    pub fn of(self, limit: i64) -> i64 {
        match self {
            Margin::Units(units) => units.into(),
            Margin::Millionths(share) => limit * i64::from(share) / 1_000_000,
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::config::parse;

    #[test]
    fn the_decimal_point_gives_a_margin_its_meaning() {
        for (margin, of_100) in
            [("1", 1), ("1.0", 100), ("10.0", 10), ("0.1", 10), ("0.29", 29), ("'2.5'", 2), ("0", 0)]
        {
            assert_eq!(parse(&format!("quota: {{margin: {margin}}}")).unwrap().policy.quota.margin.of(100), of_100);
        }
    }
}
