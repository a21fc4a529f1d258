//! Mustache templates, with the line numbers and the plain-text output that the crate lacks.

use std::collections::HashMap;
use std::path::Path;

use mustache::{Data, ParserError};

use super::error::{Context, Kind, Result};
use super::text;

/// The crate always escapes HTML. For plain text these characters pass through it disguised as
/// noncharacters, which no real text holds.
const DISGUISES: [(char, char); 5] =
    [('<', '\u{fdd0}'), ('>', '\u{fdd1}'), ('&', '\u{fdd2}'), ('"', '\u{fdd3}'), ('\'', '\u{fdd4}')];

pub struct Template {
    compiled: mustache::Template,
    /// SHA-256 of the text, in hexadecimal. It shows which wording someone answered.
    pub hash: String,
}

impl Template {
    /// The site's file, or the built-in text when there is none.
    pub fn load(path: Option<&Path>, built_in: &str) -> Result<Template> {
        let Some(path) = path else { return Template::compile(built_in, Path::new("(built in)")) };
        let source = text::read_file(path).context(Kind::Config, format_args!("template {}", path.display()))?;
        if source.trim().is_empty() {
            return Err(Kind::Config.error(format_args!("{}:1: the template is empty", path.display())));
        }
        Template::compile(&source, path)
    }

    fn compile(source: &str, path: &Path) -> Result<Template> {
        let read = std::cell::Cell::new(0);
        let characters = source.char_indices().inspect(|&(at, _)| read.set(at)).map(|(_, c)| c);
        let context = mustache::Context::new(path.parent().unwrap_or(path).to_path_buf());
        let compiled = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| context.compile(characters)));
        let last_tag = source[..read.get()].rfind("{{").unwrap_or(0);
        let (at, cause) = match compiled {
            Ok(Ok(compiled)) => {
                let hash = openssl::sha::sha256(source.as_bytes()).iter().map(|byte| format!("{byte:02x}")).collect();
                return Ok(Template { compiled, hash });
            }
            Ok(Err(mustache::Error::Parser(ParserError::UnclosedSection(name)))) => {
                let opening = ['#', '^'].iter().filter_map(|sign| source.rfind(&format!("{sign}{name}"))).max();
                (opening.unwrap_or(last_tag), format!("the section '{name}' is never closed"))
            }
            Ok(Err(mustache::Error::Parser(error))) => (last_tag, error.to_string()),
            Ok(Err(error)) => (last_tag, error.to_string()),
            Err(_) => (last_tag, "a tag is malformed".to_owned()),
        };
        let line = source[..at].matches('\n').count() + 1;
        Err(Kind::Config.error(format_args!("{}:{line}: {cause}", path.display())))
    }

    /// Renders with HTML escaping.
    pub fn html(&self, data: &Data) -> Result<String> {
        // The crate panics when a tag stands for a list or a mapping.
        let rendered =
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| self.compiled.render_data_to_string(data)));
        let rendered = rendered.map_err(|_| Kind::Config.error("template: a tag names something that is not text"))?;
        rendered.context(Kind::Config, "template")
    }

    /// Renders with no escaping. An empty value is false in a section.
    pub fn plain_text(&self, values: &[(&str, &str)]) -> Result<String> {
        let disguise = |c| DISGUISES.iter().find(|pair| pair.0 == c).map_or(c, |pair| pair.1);
        let reveal = |c| DISGUISES.iter().find(|pair| pair.1 == c).map_or(c, |pair| pair.0);
        let present = values.iter().filter(|(_, value)| !value.is_empty());
        let data: HashMap<_, _> = present
            .map(|(name, value)| (name.to_string(), Data::String(value.chars().map(disguise).collect())))
            .collect();
        Ok(self.html(&Data::Map(data))?.chars().map(reveal).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_text_is_not_escaped() {
        let template = Template::compile("&amp; {{a}} {{{a}}} {{^b}}none{{/b}}", Path::new("t")).unwrap();
        assert_eq!(template.plain_text(&[("a", "<O'&\">"), ("b", "")]).unwrap(), "&amp; <O'&\"> <O'&\"> none");
    }

    #[test]
    fn errors_name_the_line() {
        for (source, expected) in [
            ("a\n{{#b}}\n{{c}}\n", "t:2: the section 'b' is never closed"),
            ("a\n\n{{b\n", "t:3: found an unclosed tag"),
            ("{{a}}\n{{/b}}\n{{c}}", "t:2: found a closing tag for an unopened section \"b\""),
        ] {
            assert_eq!(Template::compile(source, Path::new("t")).err().unwrap().to_string(), expected);
        }
    }
}
