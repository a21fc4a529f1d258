//! The manual's examples, as a reader would paste them.

use super::Site;

/// The text of each literal block of a page.
pub fn examples(page: &str) -> Vec<String> {
    let source = std::fs::read_to_string(super::project_file(&format!("man/{page}"))).unwrap();
    let block = |rest: &str| Some(rest.split_once('\n')?.1.split_once(".Ed\n")?.0.replace("\\e", "\\"));
    source.split(".Bd -literal").skip(1).filter_map(block).collect()
}

/// The first that holds these words.
#[track_caller]
pub fn example(page: &str, words: &str) -> String {
    examples(page).into_iter().find(|example| example.contains(words)).expect("the page has such an example")
}

impl Site {
    /// Lines for bash that make `postconfirm` this site's. Postfix is started after the examples, not reloaded.
    pub fn shell(&self) -> String {
        let (binary, file) = (&self.binary, self.scratch.path("postconfirm.cfg"));
        format!("postconfirm() {{ {binary} -c {file} \"$@\"; }}\npostfix() {{ :; }}\n")
    }
}
