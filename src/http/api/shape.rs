//! The shape of a JSON value. One description checks the input and goes into the OpenAPI document.

use std::sync::LazyLock;

use regex::Regex;
use serde_json::{Map, Value, json};

/// The most items in a list that a client sends.
const LONGEST_LIST: usize = 10_000;
const LONGEST_NAME: usize = 255;

#[derive(Clone)]
pub enum Shape {
    Boolean,
    Integer(i64, i64),
    Number,
    /// Of at least and at most this many characters.
    Text(usize, usize),
    /// A name of a kind, in words and as a pattern.
    Spelled(&'static str, &'static LazyLock<Regex>),
    Choice(Vec<&'static str>),
    List(Box<Shape>),
    Pair(Box<[Shape; 2]>),
    Object(Fields),
    /// An object whose keys are data.
    Map(Box<Shape>),
    /// May be null, or absent.
    Optional(Box<Shape>),
}

pub type Fields = Vec<(&'static str, Shape)>;

pub const ID: Shape = Shape::Integer(0, i32::MAX as i64);
pub const INTEGER: Shape = Shape::Integer(i64::MIN, i64::MAX);
pub const NAME: Shape = Shape::Text(1, LONGEST_NAME);
pub const TEXT: Shape = Shape::Text(0, usize::MAX);

pub const LINE: Shape = Shape::Spelled("a name on one line", &LINE_PATTERN);
pub const DOMAIN: Shape = Shape::Spelled("a domain name in ASCII", &DOMAIN_PATTERN);
pub const LIST_ID: Shape = Shape::Spelled("a list's id", &LIST_ID_PATTERN);
pub const ADDRESS: Shape = Shape::Spelled("an address", &ADDRESS_PATTERN);

// These tell a client what the operations take. They are spelled so that every dialect reads them alike.
const CONTROL: &str = r"\x00-\x1f\x7f-\x9f";
const SPACE: &str = r" \xa0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000";
static LINE_PATTERN: LazyLock<Regex> = LazyLock::new(|| whole(&format!("[^{CONTROL}{SPACE}][^{CONTROL}]*")));
static DOMAIN_PATTERN: LazyLock<Regex> = LazyLock::new(|| whole(r"[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*\.?"));
static LIST_ID_PATTERN: LazyLock<Regex> = LazyLock::new(|| whole(r"[!#-'*-;=?-\[\]-~]{1,255}"));
static ADDRESS_PATTERN: LazyLock<Regex> = LazyLock::new(|| {
    let plain = format!(r#"[^{CONTROL}{SPACE}<>()\[\],;:\\"@]+"#);
    whole(&format!(r#"({plain}|"[^{CONTROL}]+")@{plain}"#))
});

fn whole(pattern: &str) -> Regex {
    Regex::new(&format!("^{pattern}$")).expect("the pattern is ours")
}

impl Shape {
    pub fn list(self) -> Shape {
        Shape::List(self.into())
    }

    pub fn optional(self) -> Shape {
        Shape::Optional(self.into())
    }

    pub fn is_required(&self) -> bool {
        !matches!(self, Shape::Optional(_))
    }

    /// What it is when it is there.
    pub fn present(&self) -> &Shape {
        if let Shape::Optional(inner) = self { inner } else { self }
    }

    /// A value as a path or a query spells it.
    pub fn read(&self, text: &str) -> Value {
        match self.present() {
            Shape::Integer(..) => text.parse::<i64>().map_or_else(|_| text.into(), Value::from),
            _ => text.into(),
        }
    }

    /// Makes `1.0` a whole number on the way. The complaint starts with `place`, followed down to the fault.
    pub fn check(&self, value: &mut Value, place: &str) -> Result<(), String> {
        let require = |holds: bool| if holds { Ok(()) } else { Err(format!("{place}: expected {}", self.in_words())) };
        match (self, &mut *value) {
            (Shape::Optional(_), Value::Null)
            | (Shape::Boolean, Value::Bool(_))
            | (Shape::Number, Value::Number(_)) => Ok(()),
            (Shape::Optional(inner), _) => inner.check(value, place),
            (Shape::Integer(least, most), Value::Number(number)) => {
                let whole = number.as_i64().or(number.as_f64().filter(|n| n.fract() == 0.0).map(|n| n as i64));
                *value = whole.into();
                require(whole.is_some_and(|whole| (*least..=*most).contains(&whole)))
            }
            // The database would drop a NUL, and so find another name.
            (Shape::Text(least, most), Value::String(text)) => {
                require((*least..=*most).contains(&text.chars().count()) && !text.contains('\0'))
            }
            (Shape::Spelled(_, pattern), Value::String(text)) => {
                require(text.chars().count() <= LONGEST_NAME && pattern.is_match(text))
            }
            (Shape::Choice(names), Value::String(text)) => require(names.contains(&text.as_str())),
            (Shape::List(shape), Value::Array(items)) if items.len() <= LONGEST_LIST => {
                items.iter_mut().enumerate().try_for_each(|(at, item)| shape.check(item, &format!("{place}[{at}]")))
            }
            (Shape::Pair(shapes), Value::Array(items)) if items.len() == 2 => {
                shapes.iter().zip(items).try_for_each(|(shape, item)| shape.check(item, place))
            }
            (Shape::Object(fields), Value::Object(_)) => {
                fields.iter().try_for_each(|(name, shape)| shape.check(&mut value[name], &format!("{place}.{name}")))
            }
            (Shape::Map(shape), Value::Object(map)) => map.values_mut().try_for_each(|item| shape.check(item, place)),
            _ => require(false),
        }
    }

    fn in_words(&self) -> String {
        match self {
            Shape::Boolean => "true or false".into(),
            Shape::Integer(least, most) => format!("a whole number from {least} to {most}"),
            Shape::Number => "a number".into(),
            Shape::Text(_, usize::MAX) => "text with no NUL".into(),
            Shape::Text(least, most) => format!("text of {least} to {most} characters, with no NUL"),
            Shape::Spelled(kind, _) => format!("{kind}, of at most {LONGEST_NAME} characters"),
            Shape::Choice(names) => format!("one of {}", names.join(", ")),
            Shape::List(_) => format!("a list of at most {LONGEST_LIST} items"),
            Shape::Pair(_) => "a list of two items".into(),
            Shape::Object(_) | Shape::Map(_) => "an object".into(),
            Shape::Optional(inner) => inner.in_words(),
        }
    }

    /// As JSON Schema. Lists are bounded on the way in only.
    pub fn schema(&self, is_input: bool) -> Value {
        let of = |shape: &Shape| shape.schema(is_input);
        match self {
            Shape::Boolean => json!({"type": "boolean"}),
            Shape::Integer(i64::MIN, i64::MAX) => json!({"type": "integer"}),
            Shape::Integer(least, most) => json!({"type": "integer", "minimum": least, "maximum": most}),
            Shape::Number => json!({"type": "number"}),
            Shape::Text(least, most) if is_input => {
                json!({"type": "string", "minLength": least, "maxLength": most, "pattern": r"^[^\x00]*$"})
            }
            Shape::Spelled(_, pattern) if is_input => {
                json!({"type": "string", "maxLength": LONGEST_NAME, "pattern": pattern.as_str()})
            }
            Shape::Text(..) | Shape::Spelled(..) => json!({"type": "string"}),
            Shape::Choice(names) => json!({"type": "string", "enum": names}),
            Shape::List(item) if is_input => json!({"type": "array", "items": of(item), "maxItems": LONGEST_LIST}),
            Shape::List(item) => json!({"type": "array", "items": of(item)}),
            Shape::Pair(pair) => {
                json!({"type": "array", "items": {"anyOf": [of(&pair[0]), of(&pair[1])]}, "minItems": 2, "maxItems": 2})
            }
            Shape::Object(fields) => {
                let required: Vec<_> =
                    fields.iter().filter(|field| field.1.is_required()).map(|field| field.0).collect();
                let properties: Map<_, _> = fields.iter().map(|(name, shape)| (name.to_string(), of(shape))).collect();
                json!({"type": "object", "properties": properties, "required": required})
            }
            Shape::Map(item) => json!({"type": "object", "additionalProperties": of(item)}),
            Shape::Optional(inner) => json!({"anyOf": [of(inner), {"type": "null"}]}),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn what_passes_can_be_read_and_a_complaint_names_the_place() {
        let shape = Shape::Object(vec![("name", NAME), ("ids", ID.list().optional())]);
        let (mut rng, mut passed) = (Rng::new(81), 0);
        for _ in 0..2000 {
            let name = rng.pick(&[r#""a""#, r#""é""#, r#""""#, r#""a\u0000""#, "null", "1"]);
            let items =
                rng.text(&["1,", "2.0,", "0,", "1,", "-1,", "0.5,", "1e99,", "2147483648,", r#""1","#, "[],"], 2);
            let mut value: Value = format!(r#"{{"name": {name}, "ids": [{items}7]}}"#).parse().unwrap();
            let name_is_good = [r#""a""#, r#""é""#].contains(&name);
            let bad_item = items.split_terminator(',').position(|item| !["0", "1", "2.0"].contains(&item));
            match (shape.check(&mut value, "body"), bad_item) {
                (Err(complaint), _) if !name_is_good => assert!(complaint.starts_with("body.name: "), "{complaint}"),
                (Err(complaint), Some(at)) => assert!(complaint.starts_with(&format!("body.ids[{at}]: "))),
                (Ok(()), None) if name_is_good => {
                    assert!(value["ids"].as_array().unwrap().iter().all(Value::is_i64));
                    passed += 1;
                }
                (verdict, _) => panic!("{name} {items}: {verdict:?}"),
            }
        }
        assert!(passed > 100);
    }
}
