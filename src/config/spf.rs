//! What the policy check `spf` does about each result.

use super::greylist::OnTrouble;
use super::policy_values::{Domains, as_text_of_action};
use super::section::Section;
use crate::base::error::Result;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Prepend,
    Greylist,
    /// An action that lets the request go on to the next check.
    Pass(&'static str),
    /// A reply in which `{reason}` stands for the explanation.
    Refuse(String),
}

pub struct Spf {
    pub domains: Domains,
    pub on_trouble: OnTrouble,
    pub pass: Action,
    pub fail: Action,
    pub softfail: Action,
    pub none: Action,
    pub neutral: Action,
    pub temperror: Action,
    pub permerror: Action,
}

impl Spf {
    pub(super) fn read(spf: &Section, on_trouble: OnTrouble) -> Result<Spf> {
        let actions = spf.section("actions")?;
        let action = |key, default| actions.parsed(key, Action::parse).map(|action| action.unwrap_or(default));
        let refuse = |reply: &str| Action::Refuse(reply.into());
        Ok(Spf {
            domains: spf.choice("domains")?.unwrap_or(Domains::All),
            on_trouble: spf.choice("on_trouble")?.unwrap_or(on_trouble),
            pass: action("pass", Action::Prepend)?,
            fail: action("fail", refuse("550 5.7.1 SPF check failed: {reason}"))?,
            softfail: action("softfail", Action::Greylist)?,
            none: action("none", Action::Greylist)?,
            neutral: action("neutral", Action::Greylist)?,
            temperror: action("temperror", refuse("451 4.4.3 SPF record(s) temporarily unavailable: {reason}"))?,
            permerror: action("permerror", refuse("550 5.5.2 SPF record(s) are malformed: {reason}"))?,
        })
    }

    pub fn may_greylist(&self) -> bool {
        [&self.pass, &self.fail, &self.softfail, &self.none, &self.neutral, &self.temperror, &self.permerror]
            .contains(&&Action::Greylist)
    }
}

impl Action {
    fn parse(text: &str) -> Result<Action, String> {
        let text = as_text_of_action(text)?;
        let (word, rest) = text.split_once(' ').unwrap_or((&text, ""));
        let is_code = word.len() == 3 && matches!(word.parse::<u16>(), Ok(400..600));
        Ok(match (word.to_ascii_lowercase().as_str(), rest) {
            ("prepend", "") => Action::Prepend,
            ("greylist", "") => Action::Greylist,
            ("dunno", "") => Action::Pass("DUNNO"),
            ("ok" | "okay", "") => Action::Pass("OK"),
            ("reject" | "defer" | "defer_if_permit", _) => Action::Refuse(format!(
                "{} {}",
                word.to_ascii_uppercase(),
                if rest.is_empty() { "{reason}" } else { rest }
            )),
            _ if is_code => Action::Refuse(text.clone()),
            _ => {
                let words = "prepend, greylist, dunno, ok, reject, defer or defer_if_permit";
                return Err(format!("expected a reply like '550 5.7.1 {{reason}}', or {words}; found '{text}'"));
            }
        })
    }
}
