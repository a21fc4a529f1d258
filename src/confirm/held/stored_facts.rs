//! What we learned about a message when it arrived, as it is kept in `stash.stored_facts`.
//!
//! Later releases must read this format, so a key is never renamed. A key that is false or empty is left out.

use std::borrow::Cow;

use serde_json::Value;

use crate::auth::Backing;
use crate::base::json::Object;
use crate::base::named::{Named, named};
use crate::store::list_rules;

named! {
    /// How many authors From names.
    #[derive(Default)]
    pub enum FromField {
        #[default]
        OneAuthor = "one",
        SeveralAuthors = "several",
        /// More than `auth.check_author` looks at, so any of them may be forged.
        TooManyToCheck = "too_many",
    }
}

named! {
    pub enum Mark {
        /// These four are the fields of `Evidence` that have like names.
        Disowned = "disowned",
        FailsDmarc = "fails_dmarc",
        AwaitsKey = "awaits_key",
        RouteInDoubt = "route_in_doubt",
        InPassNetworks = "in_pass_networks",
        Spam = "spam",
        Automatic = "automatic",
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StoredFacts {
    /// The envelope sender's identity.
    pub sender: String,
    pub authors: Vec<StoredAuthor>,
    /// The identity in From, if that has just one. It is the envelope sender's or one of `authors`.
    pub sole_author: Option<String>,
    pub from_field: FromField,
    pub route: Option<String>,
    pub forwarder: Option<String>,
    /// The id in List-Id.
    pub list: Option<String>,
    pub marks: Vec<Mark>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredAuthor {
    pub identity: String,
    pub backing: Backing,
    pub is_disowned: bool,
}

impl StoredFacts {
    /// The identities of everyone whom the message is from, and the key of its list.
    pub fn people(&self) -> impl Iterator<Item = Cow<'_, str>> {
        let identities = [&self.sender].into_iter().chain(self.authors.iter().map(|author| &author.identity));
        identities.map(Cow::from).chain(self.list.as_deref().map(list_rules::key).map(Cow::from))
    }

    pub fn may_be_forged(&self) -> bool {
        self.has(Mark::Disowned) || self.has(Mark::FailsDmarc)
    }

    pub fn has(&self, mark: Mark) -> bool {
        self.marks.contains(&mark)
    }

    pub fn to_json(&self) -> String {
        let author = |author: &StoredAuthor| {
            let mut object = Object::with_room(128);
            object
                .text("identity", &*author.identity)
                .text("backing", author.backing.name())
                .flag("disowned", author.is_disowned);
            object
        };
        let mut object = Object::with_room(256);
        object
            .text("sender", &*self.sender)
            .objects("authors", self.authors.iter().map(author))
            .text("sole_author", self.sole_author.as_deref())
            .text("from", (self.from_field != FromField::OneAuthor).then(|| self.from_field.name()))
            .text("route", self.route.as_deref())
            .text("forwarder", self.forwarder.as_deref())
            .text("list", self.list.as_deref())
            .texts("marks", self.marks.iter().map(|mark| mark.name()));
        object.finish()
    }

    /// None unless all of it can be read, since a mark that is missed could release a forgery.
    pub fn from_json(json: &str) -> Option<StoredFacts> {
        let fields: Value = serde_json::from_str(json).ok()?;
        let text = |key: &str| fields[key].as_str().map(String::from);
        let list =
            |key: &str| if fields[key].is_null() { Some(&[][..]) } else { fields[key].as_array().map(Vec::as_slice) };
        let author = |author: &Value| {
            Some(StoredAuthor {
                identity: author["identity"].as_str()?.into(),
                backing: Backing::from_name(author["backing"].as_str()?)?,
                is_disowned: !author["disowned"].is_null(),
            })
        };
        Some(StoredFacts {
            sender: text("sender")?,
            authors: list("authors")?.iter().map(author).collect::<Option<_>>()?,
            sole_author: text("sole_author"),
            from_field: text("from").map_or(Some(FromField::OneAuthor), |name| FromField::from_name(&name))?,
            route: text("route"),
            forwarder: text("forwarder"),
            list: text("list"),
            marks: list("marks")?.iter().map(|mark| Mark::from_name(mark.as_str()?)).collect::<Option<_>>()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn facts_come_back_as_they_were_stored_and_damage_is_no_panic() {
        let mut rng = Rng::new(21);
        let text = |rng: &mut Rng| rng.text(&["a", "@", "\"", "\\", "é", "\n", "\"marks\":[]"], 6);
        let mut unreadable = 0;
        for _ in 0..2000 {
            let author = |rng: &mut Rng| StoredAuthor {
                identity: text(rng),
                backing: rng.pick(Backing::ALL),
                is_disowned: rng.one_in(2),
            };
            let facts = StoredFacts {
                sender: text(&mut rng),
                authors: (0..rng.below(3)).map(|_| author(&mut rng)).collect(),
                sole_author: rng.one_in(2).then(|| text(&mut rng)),
                from_field: rng.pick(FromField::ALL),
                route: rng.one_in(2).then(|| text(&mut rng)),
                forwarder: rng.one_in(2).then(|| text(&mut rng)),
                list: rng.one_in(2).then(|| text(&mut rng)),
                marks: Mark::ALL.iter().copied().filter(|_| rng.one_in(3)).collect(),
            };
            let json = facts.to_json();
            assert_eq!(StoredFacts::from_json(&json), Some(facts));
            unreadable +=
                usize::from(StoredFacts::from_json(&String::from_utf8_lossy(&rng.damage(json.as_bytes()))).is_none());
        }
        assert!(unreadable > 1000);
    }

    #[test]
    fn an_unknown_mark_makes_the_facts_unreadable() {
        assert!(StoredFacts::from_json(r#"{"sender":"a@x","marks":["spam"]}"#).unwrap().has(Mark::Spam));
        assert_eq!(StoredFacts::from_json(r#"{"sender":"a@x","marks":["of_a_later_release"]}"#), None);
    }
}
