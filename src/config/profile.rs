//! The settings that can differ from one protected address to another.

use std::path::PathBuf;

use super::challenge::Treatment;
use super::section::{Section, as_choice};
use crate::base::error::Result;
use crate::base::named::named;
use crate::base::pattern::Pattern;

named! {
    /// How a sender answers a challenge.
    pub enum Way {
        Reply = "reply",
        Link = "link",
    }
}

#[derive(Clone)]
pub struct Profile {
    pub mail_template: Option<PathBuf>,
    pub route_template: Option<PathBuf>,
    pub page_template: Option<PathBuf>,
    pub admin_address: String,
    pub automatic_mail: Treatment,
    pub pass_replies: bool,
    pub confirm_by: Vec<Way>,
}

/// The site's own, and then those of `profiles`, each filled up from the site's.
pub struct Profiles {
    pub all: Vec<Profile>,
    /// With the place in `all` of each one's profile.
    patterns: Vec<(Pattern, usize)>,
}

impl Profiles {
    pub const SITE: usize = 0;

    /// `web` is the page template of the `web` section, if there is that section.
    pub(super) fn read(root: &Section, web: Option<&Option<PathBuf>>, longest_pattern: usize) -> Result<Profiles> {
        let built_in = Profile {
            mail_template: None,
            route_template: None,
            page_template: web.cloned().flatten(),
            admin_address: String::new(),
            automatic_mail: Treatment::Hold,
            pass_replies: false,
            confirm_by: [Way::Reply].into_iter().chain(web.map(|_| Way::Link)).collect(),
        };
        let mut profiles = Profiles { all: vec![built_in.with(root, web.is_some())?], patterns: Vec::new() };
        for section in root.sections("profiles")?.unwrap_or_default() {
            let pattern = |text: &str| {
                Pattern::new(text, longest_pattern).map_err(|cause| format!("'{text}' is not a valid pattern: {cause}"))
            };
            let patterns = section.list("recipients", pattern)?.filter(|patterns| !patterns.is_empty());
            let patterns =
                patterns.ok_or_else(|| section.error("recipients", "a profile needs at least one pattern"))?;
            profiles.patterns.extend(patterns.into_iter().map(|pattern| (pattern, profiles.all.len())));
            let profile = profiles.site().with(&section, web.is_some())?;
            profiles
                .all
                .push(Profile { page_template: section.path("page_template")?.or(profile.page_template), ..profile });
        }
        Ok(profiles)
    }

    pub fn site(&self) -> &Profile {
        &self.all[Profiles::SITE]
    }

    /// The place in `all` of the first profile that matches one of a mailbox's names.
    pub fn place_of(&self, names: impl FnOnce() -> Vec<String>) -> usize {
        if self.patterns.is_empty() {
            return Profiles::SITE;
        }
        let names = names();
        let found = self.patterns.iter().find(|(pattern, _)| names.iter().any(|name| pattern.matches(name)));
        found.map_or(Profiles::SITE, |&(_, place)| place)
    }
}

impl Profile {
    fn with(&self, section: &Section, has_web: bool) -> Result<Profile> {
        let confirm_by = section.list("confirm_by", as_choice)?.unwrap_or_else(|| self.confirm_by.clone());
        if !confirm_by.iter().any(|&way| way == Way::Reply || has_web) {
            return Err(section.error("confirm_by", "nobody could confirm: add 'reply', or 'link' and a web section"));
        }
        Ok(Profile {
            mail_template: section.path("mail_template")?.or_else(|| self.mail_template.clone()),
            route_template: section.path("route_template")?.or_else(|| self.route_template.clone()),
            page_template: self.page_template.clone(),
            admin_address: section.text_or("admin_address", &self.admin_address)?,
            automatic_mail: section.choice("automatic_mail")?.unwrap_or(self.automatic_mail),
            pass_replies: section.flag("pass_replies", self.pass_replies)?,
            confirm_by,
        })
    }
}
