//! Writing a JSON object straight into text. Building a `serde_json::Value` first took a sixth of the time that the
//! daemon spends on holding a message.

use std::io::Write;

use serde_json::Value;

/// A field whose value is None is left out. So is any NUL in a text, since PostgreSQL takes none.
pub struct Object(Vec<u8>);

impl Object {
    /// `room` is about how many bytes it will take.
    pub fn with_room(room: usize) -> Object {
        let mut bytes = Vec::with_capacity(room);
        bytes.push(b'{');
        Object(bytes)
    }

    pub fn text<'a>(&mut self, key: &str, value: impl Into<Option<&'a str>>) -> &mut Object {
        self.field(key, value.into(), write_text)
    }

    /// For a boolean or a number.
    pub fn value(&mut self, key: &str, value: Option<impl Into<Value>>) -> &mut Object {
        self.field(key, value, |out, value| _ = serde_json::to_writer(out, &value.into()))
    }

    /// A flag that is false is left out too.
    pub fn flag(&mut self, key: &str, is_set: bool) -> &mut Object {
        self.value(key, is_set.then_some(true))
    }

    /// An empty list is left out too.
    pub fn texts(&mut self, key: &str, values: impl Iterator<Item = impl AsRef<str>>) -> &mut Object {
        self.list(key, values, |out, value| write_text(out, value.as_ref()))
    }

    pub fn objects(&mut self, key: &str, values: impl Iterator<Item = Object>) -> &mut Object {
        self.list(key, values, |out, object| out.extend_from_slice(object.finish().as_bytes()))
    }

    pub fn finish(mut self) -> String {
        self.0.push(b'}');
        String::from_utf8(self.0).unwrap_or_default()
    }

    pub fn into_value(self) -> Value {
        serde_json::from_str(&self.finish()).unwrap_or_default()
    }

    fn list<T>(&mut self, key: &str, values: impl Iterator<Item = T>, write: impl Fn(&mut Vec<u8>, T)) -> &mut Object {
        let mut values = values.peekable();
        self.field(key, values.peek().is_some().then_some(values), |out, values| {
            for (place, value) in values.enumerate() {
                out.push(if place == 0 { b'[' } else { b',' });
                write(out, value);
            }
            out.push(b']');
        })
    }

    fn field<T>(&mut self, key: &str, value: Option<T>, write: impl FnOnce(&mut Vec<u8>, T)) -> &mut Object {
        if let Some(value) = value {
            let separator = if self.0.len() > 1 { "," } else { "" };
            _ = write!(self.0, "{separator}\"{key}\":");
            write(&mut self.0, value);
        }
        self
    }
}

fn write_text(out: &mut Vec<u8>, text: &str) {
    _ = if text.contains('\0') {
        serde_json::to_writer(out, &text.replace('\0', ""))
    } else {
        serde_json::to_writer(out, text)
    };
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn any_text_stays_text() {
        let mut rng = Rng::new(21);
        for _ in 0..2000 {
            let text = rng.text(&["a", "\"", "\\", "\0", "\r\n", "é", "}", ",\"b\":1", "\\u0000"], 6);
            let mut inner = Object::with_room(0);
            inner.text("text", &*text);
            let mut object = Object::with_room(0);
            object.text("none", None).flag("no", false).flag("yes", true).value("number", Some(7));
            object.texts("empty", [""; 0].iter()).texts("list", [&text, &text].iter());
            object.objects("objects", [inner, Object::with_room(0)].into_iter());
            let text = text.replace('\0', "");
            let expected = json!({"yes": true, "number": 7, "list": [text, text], "objects": [{"text": text}, {}]});
            assert_eq!(object.into_value(), expected);
        }
    }
}
