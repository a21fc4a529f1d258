//! Values on their way into statements, and out of rows whose types we did not choose.

use std::error::Error;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use postgres::Row;
use postgres::types::private::BytesMut;
use postgres::types::{Format, FromSql, IsNull, ToSql, Type, to_sql_checked};
use serde_json::Value;

use super::Record;
use crate::base::clock;
use crate::base::error::Result;

/// Owned, because it crosses to the connection's thread.
pub type Argument = (Arc<dyn ToSql + Send + Sync>, Type);

macro_rules! args {
    ($($value:expr),* $(,)?) => { vec![$($crate::store::values::argument($value)),*] };
}
pub(super) use args;

pub trait Bind {
    type Owned: ToSql + Send + Sync + 'static;
    const TYPE: Type;

    fn owned(self) -> Self::Owned;
}

pub fn argument<T: Bind>(value: T) -> Argument {
    (Arc::new(value.owned()), T::TYPE)
}

pub fn borrow(arguments: &[Argument]) -> Vec<(&(dyn ToSql + Sync), Type)> {
    arguments.iter().map(|(value, kind)| (&**value as &(dyn ToSql + Sync), kind.clone())).collect()
}

macro_rules! bind {
    ($($given:ty => $kind:ident as $owned:ty, $convert:expr;)*) => {$(
        impl Bind for $given {
            type Owned = $owned;
            const TYPE: Type = Type::$kind;

            fn owned(self) -> $owned {
                let convert: fn($given) -> $owned = $convert;
                convert(self)
            }
        }
    )*};
}

bind! {
    bool => BOOL as bool, |value| value;
    i64 => INT8 as i64, |value| value;
    usize => INT8 as i64, |value| value.try_into().unwrap_or(i64::MAX);
    Duration => FLOAT8 as f64, |value| value.as_secs_f64();
    &str => TEXT as String, without_nul;
    &String => TEXT as String, |text| without_nul(text);
    &[u8] => BYTEA as Vec<u8>, <[u8]>::to_vec;
    Vec<i64> => INT8_ARRAY as Vec<i64>, |values| values;
    Vec<&str> => TEXT_ARRAY as Vec<String>, |texts| texts.into_iter().map(without_nul).collect();
    Vec<Option<&str>> => TEXT_ARRAY as Vec<Option<String>>, |texts| texts.iter().map(|text| text.map(without_nul)).collect();
    Vec<Option<&[u8]>> => BYTEA_ARRAY as Vec<Option<Vec<u8>>>, |all| all.iter().map(|bytes| bytes.map(<[u8]>::to_vec)).collect();
    Untyped => UNKNOWN as Untyped, |Untyped(text)| Untyped(text.as_deref().map(without_nul));
}

impl<T: Bind> Bind for Option<T> {
    type Owned = Option<T::Owned>;
    const TYPE: Type = T::TYPE;

    fn owned(self) -> Self::Owned {
        self.map(T::owned)
    }
}

/// NULL for no limit.
pub fn limit(most: usize) -> Option<usize> {
    Some(most).filter(|&most| most < usize::MAX)
}

/// PostgreSQL's text cannot hold NUL.
fn without_nul(text: &str) -> String {
    text.replace('\0', "")
}

/// Text whose type the server infers from where it stands, as it would a quoted literal's.
#[derive(Debug)]
pub struct Untyped(pub Option<String>);

impl ToSql for Untyped {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn Error + Sync + Send>> {
        self.0.to_sql(&Type::TEXT, out)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        Format::Text
    }

    to_sql_checked!();
}

/// A column of any common type.
pub struct Cell(pub Value);

impl Cell {
    pub fn text(self) -> Option<String> {
        match self.0 {
            Value::Null => None,
            Value::String(text) => Some(text),
            other => Some(other.to_string()),
        }
    }
}

impl FromSql<'_> for Cell {
    fn from_sql(kind: &Type, raw: &[u8]) -> Result<Cell, Box<dyn Error + Sync + Send>> {
        Ok(Cell(match *kind {
            Type::BOOL => bool::from_sql(kind, raw)?.into(),
            Type::INT2 => i16::from_sql(kind, raw)?.into(),
            Type::INT4 => i32::from_sql(kind, raw)?.into(),
            Type::INT8 => i64::from_sql(kind, raw)?.into(),
            Type::OID => u32::from_sql(kind, raw)?.into(),
            Type::FLOAT4 => f32::from_sql(kind, raw)?.into(),
            Type::FLOAT8 => f64::from_sql(kind, raw)?.into(),
            Type::NUMERIC => numeric(raw).ok_or("a malformed number")?,
            Type::INET => std::net::IpAddr::from_sql(kind, raw)?.to_string().into(),
            Type::JSON => serde_json::from_slice(raw)?,
            Type::UUID => format!("{:032x}", u128::from_be_bytes(raw.try_into()?)).into(),
            Type::TIMESTAMP | Type::TIMESTAMPTZ => {
                let since_1970 = SystemTime::from_sql(kind, raw)?.duration_since(UNIX_EPOCH).unwrap_or_default();
                clock::iso(since_1970.as_secs() as i64).into()
            }
            // Every kind of text, and enums, come as their characters.
            _ => {
                str::from_utf8(raw).map_err(|_| format!("cannot read a column of type {kind}; cast it to text"))?.into()
            }
        }))
    }

    fn from_sql_null(_: &Type) -> Result<Cell, Box<dyn Error + Sync + Send>> {
        Ok(Cell(Value::Null))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

/// The wire form is 16-bit words: count, weight of the first digit, sign, scale, then digits to base 10,000.
fn numeric(raw: &[u8]) -> Option<Value> {
    let words: Vec<i16> = raw.as_chunks().0.iter().copied().map(i16::from_be_bytes).collect();
    let ([_, weight, sign, _], digits) = words.split_first_chunk()?;
    let size: f64 =
        digits.iter().zip(0..).map(|(&digit, at)| f64::from(digit) * 1e4f64.powi(i32::from(*weight) - at)).sum();
    let number = if *sign == 0x4000 { -size } else { size };
    Some(if number.fract() == 0.0 { (number as i64).into() } else { number.into() })
}

pub fn record(row: &Row) -> Result<Record> {
    let entry =
        |(at, column): (usize, &postgres::Column)| Ok((column.name().to_owned(), row.try_get::<_, Cell>(at)?.0));
    row.columns().iter().enumerate().map(entry).collect::<Result<_>>().map(Value::Object)
}

/// The `recipients` and `ref` columns: a JSON list of strings, or one bare string.
pub fn string_list(column: &str) -> Vec<String> {
    let one = || vec![serde_json::from_str(column).unwrap_or_else(|_| column.to_owned())];
    serde_json::from_str(column).unwrap_or_else(|_| if column.is_empty() { Vec::new() } else { one() })
}

pub fn json_list<'a>(strings: impl IntoIterator<Item = &'a str>) -> String {
    Value::from_iter(strings).to_string()
}
