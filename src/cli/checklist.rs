//! What `postconfirm check` has tested so far. Each family of commands adds its own items.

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

    pub fn warn(&mut self, subject: &str, problem: &str, advice: &str) {
        self.records.push(json!({"check": subject, "result": "warning", "problem": problem, "advice": advice}));
    }
}
