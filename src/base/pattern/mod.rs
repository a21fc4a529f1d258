//! Address patterns: written for Python's `re`, matched against the whole address, ignoring case.
//!
//! A site may have many thousands. Each is filed under a few bytes that every match must contain,
//! and compiled only when an address first holds those, so neither time nor memory follows the count.

mod python;

use std::collections::HashMap;
use std::sync::OnceLock;

use regex_automata::nfa::thompson::{self, WhichCaptures, pikevm::PikeVM};
use regex_automata::{Anchored, Input};
use regex_syntax::hir::{Hir, HirKind, Look};

use super::text;

const MOST_BACKTRACKING: usize = 100_000;
const LARGEST_COMPILED: usize = 8 << 20;

pub struct Pattern {
    /// As the operator wrote it.
    pub text: String,
    /// Lower-case ASCII that every match contains.
    required: Vec<Box<str>>,
    matcher: OnceLock<Option<Matcher>>,
}

enum Matcher {
    Linear(PikeVM),
    Backtracking(Box<fancy_regex::Regex>),
}

impl Pattern {
    /// `longest` bounds the text in bytes.
    pub fn new(text: &str, longest: usize) -> Result<Pattern, String> {
        if text.len() > longest {
            return Err(format!("it is longer than {longest} bytes (limits.pattern_size)"));
        }
        let translated = python::translate(text);
        let mut pattern = Pattern { text: text.into(), required: Vec::new(), matcher: OnceLock::new() };
        match regex_syntax::parse(&translated.source) {
            Ok(tree) if !translated.possessive => {
                collect_required(&tree, &mut pattern.required);
                // Only counted repetition can make a short pattern too large to compile.
                if text.contains('{') {
                    linear(&translated.source)?;
                }
            }
            _ => pattern.matcher = OnceLock::from(Some(backtracking(&translated.source)?)),
        }
        Ok(pattern)
    }

    /// `address` must be in lower case.
    pub fn matches(&self, address: &str) -> bool {
        if !self.required.iter().all(|literal| address.contains(&**literal)) {
            return false;
        }
        let skip = |cause: &dyn std::fmt::Display| {
            log::warn!("pattern '{}' is skipped: {cause}", text::one_line(&self.text, 200));
        };
        match self.matcher.get_or_init(|| linear(&python::translate(&self.text).source).inspect_err(|e| skip(e)).ok()) {
            Some(Matcher::Linear(vm)) => {
                vm.is_match(&mut vm.create_cache(), Input::new(address).anchored(Anchored::Yes))
            }
            Some(Matcher::Backtracking(regex)) => regex.is_match(address).inspect_err(|e| skip(e)).unwrap_or(false),
            None => false,
        }
    }
}

fn linear(source: &str) -> Result<Matcher, String> {
    let tree = regex_syntax::ParserBuilder::new().case_insensitive(true).build().parse(source);
    let whole = Hir::concat(vec![Hir::look(Look::Start), tree.map_err(|e| e.to_string())?, Hir::look(Look::End)]);
    let config = thompson::Config::new().which_captures(WhichCaptures::Implicit).nfa_size_limit(Some(LARGEST_COMPILED));
    let automaton = thompson::Compiler::new().configure(config).build_from_hir(&whole).and_then(PikeVM::new_from_nfa);
    automaton.map(Matcher::Linear).map_err(|e| e.to_string())
}

fn backtracking(source: &str) -> Result<Matcher, String> {
    // Parsed alone first, or a stray bracket could pair with the ones that we add.
    fancy_regex::Expr::parse_tree(source).map_err(|e| e.to_string())?;
    fancy(&format!(r"(?i)\A(?:{source})\z")).map(Matcher::Backtracking)
}

fn fancy(source: &str) -> Result<Box<fancy_regex::Regex>, String> {
    let mut builder = fancy_regex::RegexBuilder::new(source);
    let built = builder.backtrack_limit(MOST_BACKTRACKING).delegate_size_limit(LARGEST_COMPILED).build();
    built.map(Box::new).map_err(|e| e.to_string())
}

fn collect_required(tree: &Hir, required: &mut Vec<Box<str>>) {
    match tree.kind() {
        HirKind::Literal(literal) => {
            let runs = literal.0.split(|byte| !byte.is_ascii()).filter(|run| !run.is_empty());
            required.extend(runs.map(|run| String::from_utf8_lossy(run).to_ascii_lowercase().into()));
        }
        HirKind::Concat(parts) => parts.iter().for_each(|part| collect_required(part, required)),
        HirKind::Capture(group) => collect_required(&group.sub, required),
        HirKind::Repetition(repeated) if repeated.min > 0 => collect_required(&repeated.sub, required),
        _ => {}
    }
}

/// A pattern that may match anywhere in a text, ignoring case.
#[derive(Clone)]
pub enum Search {
    Linear(regex::Regex),
    Backtracking(Box<fancy_regex::Regex>),
}

impl Search {
    pub fn new(text: &str) -> Result<Search, String> {
        let translated = python::translate(text);
        let source = format!("(?i){}", translated.source);
        match regex::Regex::new(&source) {
            Ok(regex) if !translated.possessive => Ok(Search::Linear(regex)),
            _ => fancy(&source).map(Search::Backtracking).map_err(|cause| format!("invalid pattern: {cause}")),
        }
    }

    pub fn is_in(&self, text: &str) -> bool {
        match self {
            Search::Linear(regex) => regex.is_match(text),
            Search::Backtracking(regex) => regex.is_match(text).unwrap_or(false),
        }
    }
}

/// Patterns, each with what it stands for.
pub struct PatternSet<T> {
    entries: Vec<(Pattern, T)>,
    /// Entries by the rarest run of bytes that they require.
    filed: HashMap<Run, Vec<usize>>,
    unfiled: Vec<usize>,
}

type Run = [u8; 6];

fn runs(text: &str) -> impl Iterator<Item = Run> {
    text.as_bytes().array_windows().copied()
}

impl<T> Default for PatternSet<T> {
    fn default() -> Self {
        PatternSet { entries: Vec::new(), filed: HashMap::new(), unfiled: Vec::new() }
    }
}

impl<T> PatternSet<T> {
    /// Logs and skips invalid patterns. `origin` says where they are from.
    pub fn new(patterns: impl IntoIterator<Item = (String, T)>, longest: usize, origin: &str) -> Self {
        let mut set = PatternSet::default();
        for (text, value) in patterns {
            match Pattern::new(&text, longest) {
                Ok(pattern) => set.entries.push((pattern, value)),
                Err(cause) => {
                    log::warn!("{origin}: invalid pattern '{}' is skipped: {cause}", text::one_line(&text, 200))
                }
            }
        }
        let mut frequency = HashMap::<Run, usize>::new();
        for run in set.entries.iter().flat_map(|(pattern, _)| &pattern.required).flat_map(|literal| runs(literal)) {
            *frequency.entry(run).or_default() += 1;
        }
        for (index, (pattern, _)) in set.entries.iter().enumerate() {
            match pattern.required.iter().flat_map(|literal| runs(literal)).min_by_key(|run| frequency[run]) {
                Some(rarest) => set.filed.entry(rarest).or_default().push(index),
                None => set.unfiled.push(index),
            }
        }
        set
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.entries.iter().map(|(_, value)| value)
    }

    /// The entries that match `address`, which must be in lower case, in the order they were given.
    pub fn matching<'a>(&'a self, address: &str) -> impl Iterator<Item = &'a (Pattern, T)> {
        let mut candidates = self.unfiled.clone();
        if !self.filed.is_empty() {
            candidates.extend(runs(address).filter_map(|run| self.filed.get(&run)).flatten());
            candidates.sort_unstable();
            candidates.dedup();
        }
        candidates.into_iter().map(|index| &self.entries[index]).filter(move |(pattern, _)| pattern.matches(address))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn reads_pythons_dialect() {
        for (pattern, matching, other) in [
            (r".*@Example\.org", "a@example.org", "a@example.org.evil"),
            (r"a|b@x", "b@x", "ab@x"),
            (r"(?!admin@).*@x", "al@x", "admin@x"),
            (r".*(?<!-owner)@x", "a@x", "a-owner@x"),
            (r"(\w+)\.\1@X", "a.a@x", "a.b@x"),
            (r"(?P<n>.)(?P=n)@x\Z", "aa@x", "ab@x"),
            (r"a{,2}@x", "@x", "aaa@x"),
            (r"a{b}\<\@x", "a{b}<@x", "a@x"),
            (r"[[a&&~~]+@x", "[&~@x", "b@x"),
            (r"[+--a-c-e]+@x", ",-e@x", "d@x"),
            (r"[\w.-]+@x", "a.-@x", "+@x"),
            (r"(?a)(?#note)a@x", "a@x", "b@x"),
            ("(?x) a [ ] @x # note", "a @x", "a@x"),
            (r"a++a@x|b", "b", "aa@x"),
            (r"JÖRG@x", "jörg@x", "jorg@x"),
        ] {
            let compiled = Pattern::new(pattern, 255).unwrap();
            assert!(compiled.matches(matching) && !compiled.matches(other), "{pattern}");
        }
    }

    #[test]
    fn refuses_what_is_invalid_or_huge() {
        for pattern in ["(", "a)(b", "[a", "*@x", "a\\", r"((\w{99}){99}){99}", &"a".repeat(256)] {
            assert!(Pattern::new(pattern, 255).is_err(), "{pattern}");
        }
    }

    #[test]
    fn backtracking_is_bounded() {
        assert!(!Pattern::new(r"(a*)*\1(?!a)b@x", 255).unwrap().matches(&"a".repeat(200)));
    }

    #[test]
    fn a_set_agrees_with_trying_every_pattern() {
        let mut rng = Rng::new(2);
        let pieces = ["List-", "example", "@", ".*", "(org|net)", "(?:example)?", "[a-z]+", "|", "(list-)+"];
        let texts: Vec<String> = (0..150).map(|_| rng.text(&pieces, 4)).collect();
        let plain: Vec<_> = texts.iter().map(|text| regex::Regex::new(&format!("(?i)^(?:{text})$")).unwrap()).collect();
        let set = PatternSet::new(texts.into_iter().zip(0..), 255, "test");
        for _ in 0..200 {
            let address = rng.text(&["list-", "example", "@", "org", "x"], 5);
            let expected: Vec<usize> = (0..plain.len()).filter(|&index| plain[index].is_match(&address)).collect();
            assert_eq!(set.matching(&address).map(|entry| entry.1).collect::<Vec<_>>(), expected, "{address}");
        }
    }
}
