//! What `postconfirm check` has tested so far. Each family of commands adds its own items.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde_json::json;

use crate::base::error::{Error, Kind, Result};
use crate::store::Record;

#[derive(Default)]
pub struct Checklist {
    pub records: Vec<Record>,
    pub first_failure: Option<Kind>,
}

impl Checklist {
    pub fn test<T>(&mut self, subject: &str, result: Result<T>, advice: &str) -> Option<T> {
        self.records.push(match &result {
            Ok(_) => json!({"check": subject, "result": "ok"}),
            Err(error) => json!({"check": subject, "result": "failed", "problem": error.to_string(), "advice": advice}),
        });
        self.first_failure = self.first_failure.or(result.as_ref().err().map(|error: &Error| error.kind));
        result.ok()
    }

    /// `harm` ends the sentence that says so.
    pub fn warn_if_exposed(&mut self, subject: &str, secret: &Path, harm: &str) {
        if secret.metadata().is_ok_and(|file| file.permissions().mode() & 0o027 != 0) {
            let problem = format!("other users can read or change {}{harm}", secret.display());
            self.warn(subject, &problem, "run chmod 640 on it");
        }
    }

    pub fn warn(&mut self, subject: &str, problem: &str, advice: &str) {
        self.records.push(json!({"check": subject, "result": "warning", "problem": problem, "advice": advice}));
    }
}
