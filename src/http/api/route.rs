//! A route: what it takes, what it gives and what it does. `Call` is one use of it, with its input checked.

use serde_json::{Value, json};

use super::Api;
use super::shape::{ADDRESS, DOMAIN, Fields, ID, LIST_ID, NAME, Shape};
use crate::base::error::{Kind, Result};
use crate::base::named::Named;
use crate::config::Settings;
use crate::http::request::Request;
use crate::http::{Host, Response};
use crate::store::{Db, Page};

const USUAL_PAGE: i64 = 1000;
const LARGEST_PAGE: i64 = 100_000;

type Handler<T> = Box<dyn Fn(&Call) -> Result<T> + Send + Sync>;

pub enum Answer {
    /// `response` and the keys beside it, which go into CHAPPS's envelope.
    Enveloped(Fields, Handler<Value>),
    /// With its media type.
    Plain(&'static str, Handler<Response>),
}

pub struct Route {
    pub method: &'static str,
    /// With `{name}` for each parameter.
    pub path: String,
    pub summary: String,
    /// Of each parameter in the path, unless it is an id or a list, or follows `for` or `via`.
    pub key: Shape,
    /// Of the query.
    pub parameters: Fields,
    pub body: Option<Shape>,
    /// Of success.
    pub status: u16,
    pub needs_token: bool,
    pub answer: Answer,
}

/// A route that has no answer yet.
pub struct Draft(&'static str, String, String);

pub fn route(method: &'static str, path: impl ToString, summary: impl ToString) -> Draft {
    Draft(method, path.to_string(), summary.to_string())
}

impl Draft {
    fn with(self, answer: Answer) -> Route {
        let Draft(method, path, summary) = self;
        Route {
            method,
            path,
            summary,
            key: NAME,
            parameters: Vec::new(),
            body: None,
            status: 200,
            needs_token: true,
            answer,
        }
    }

    pub fn gives(self, shape: Shape, handler: impl Fn(&Call) -> Result<Value> + Send + Sync + 'static) -> Route {
        self.gives_all(vec![("response", shape)], move |call| Ok(json!({"response": handler(call)?})))
    }

    pub fn gives_all(self, fields: Fields, handler: impl Fn(&Call) -> Result<Value> + Send + Sync + 'static) -> Route {
        self.with(Answer::Enveloped(fields, Box::new(handler)))
    }

    /// For a route whose whole answer is a fixed word.
    pub fn says(self, word: &'static str, handler: impl Fn(&Call) -> Result<()> + Send + Sync + 'static) -> Route {
        self.gives(Shape::Choice(vec![word]), move |call| handler(call).map(|()| word.into()))
    }

    pub fn sends(self, media_type: &'static str, handler: fn(&Call) -> Result<Response>) -> Route {
        self.with(Answer::Plain(media_type, Box::new(handler)))
    }
}

fn parameter_name(part: &str) -> Option<&str> {
    part.strip_prefix('{')?.strip_suffix('}')
}

impl Route {
    pub fn takes(self, body: Shape) -> Route {
        Route { body: Some(body), ..self }
    }

    pub fn keyed_by(self, key: Shape) -> Route {
        Route { key, ..self }
    }

    pub fn query(mut self, name: &'static str, shape: Shape) -> Route {
        self.parameters.push((name, shape.optional()));
        self
    }

    pub fn paged(self) -> Route {
        self.query("skip", ID).query("limit", Shape::Integer(0, LARGEST_PAGE))
    }

    fn parts(&self) -> impl Iterator<Item = &str> {
        self.path.trim_matches('/').split('/')
    }

    pub fn path_parameters(&self) -> impl Iterator<Item = (&str, Shape)> {
        self.parts().filter_map(parameter_name).map(|name| match name {
            "recipient" if self.path.contains("/for/") => (name, ADDRESS),
            "domain" if self.path.contains("/via/") => (name, DOMAIN),
            "list" => (name, LIST_ID),
            _ if name.ends_with("id") => (name, ID),
            _ => (name, self.key.clone()),
        })
    }

    /// How many parts match to the letter; None when this is another path.
    pub fn closeness(&self, path: &[String]) -> Option<usize> {
        let fits = |(own, given): (&str, &String)| own == given || parameter_name(own).is_some();
        (self.parts().count() == path.len() && self.parts().zip(path).all(fits))
            .then(|| path.len() - self.path_parameters().count())
    }

    /// The request's parameters and body, in the shapes that this route takes.
    pub fn input(&self, request: &Request) -> Result<(Value, Value), String> {
        let mut parameters = json!({});
        let in_path = self.parts().zip(&request.path).filter(|(own, _)| parameter_name(own).is_some());
        for ((name, shape), (_, text)) in self.path_parameters().zip(in_path) {
            parameters[name] = shape.read(text);
            shape.check(&mut parameters[name], &format!("path.{name}"))?;
        }
        for (name, shape) in &self.parameters {
            let mut given = request.query.iter().filter(|pair| pair.0 == *name);
            parameters[name] = given.next().map(|pair| shape.read(&pair.1)).into();
            shape.check(&mut parameters[name], &format!("query.{name}"))?;
            if given.next().is_some() {
                return Err(format!("query.{name}: given twice"));
            }
        }
        let Some(shape) = &self.body else { return Ok((parameters, Value::Null)) };
        let mut body = parse(&request.body)?;
        shape.check(&mut body, "body").map(|()| (parameters, body))
    }
}

/// serde_json gives up at a depth of 128, well within a thread's stack.
fn parse(body: &[u8]) -> Result<Value, String> {
    let text = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body).trim_ascii();
    if text.is_empty() {
        return Ok(Value::Null);
    }
    let explain = |error: serde_json::Error| error.to_string().replace("recursion limit exceeded", "nested too deep");
    serde_json::from_slice(text).map_err(|error| format!("body: not valid JSON: {}", explain(error)))
}

pub struct Call<'a> {
    pub api: &'a Api,
    pub host: &'a Host<'a>,
    pub parameters: Value,
    pub body: Value,
}

impl Call<'_> {
    pub fn settings(&self) -> &Settings {
        &self.api.settings
    }

    pub fn id(&self, name: &str) -> i64 {
        self.parameters[name].as_i64().unwrap_or_default()
    }

    pub fn text(&self, name: &str) -> &str {
        self.given(name).unwrap_or_default()
    }

    pub fn given(&self, name: &str) -> Option<&str> {
        self.parameters[name].as_str()
    }

    pub fn page(&self) -> Page {
        Page { skip: self.id("skip"), limit: self.parameters["limit"].as_i64().or(Some(USUAL_PAGE)) }
    }

    pub fn db(&self) -> Result<Db> {
        self.host.readiness.clone().and_then(|()| self.api.store.connect())
    }

    /// One transaction, which a dry run rolls back. It governs this daemon's mail before the client hears of it.
    pub fn change<T>(&self, work: impl FnOnce(&mut Db) -> Result<T>) -> Result<T> {
        let result = self.db()?.attempt(self.settings().dry_run, work)?;
        (self.host.after_change)();
        Ok(result)
    }
}

/// The ids in a list, or a single one. Null and 0 are none.
pub fn ids(value: &Value) -> Vec<i64> {
    match value {
        Value::Array(items) => items.iter().filter_map(Value::as_i64).collect(),
        single => single.as_i64().filter(|&id| id != 0).into_iter().collect(),
    }
}

pub fn choice<T: Named>(value: &Value) -> Option<T> {
    T::from_name(value.as_str()?)
}

pub fn not_found<T>(cause: impl std::fmt::Display) -> Result<T> {
    Err(Kind::NotFound.error(cause))
}
