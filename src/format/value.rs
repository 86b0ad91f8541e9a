//! The values of a file's header: JSON, with tags for what JSON lacks, and with arrays set aside as sections.

use std::collections::BTreeMap;

use ndarray::{ArrayD, Axis, IxDyn, arr0};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::error::ensure;
use crate::{Error, Result};

/// Values nest no deeper, which bounds the stack.
const DEEPEST: usize = 64;

/// An option or a label of the Python package, or a field of the schema. The serde form is for the bindings.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Value {
    #[default]
    None,
    Bool(bool),
    /// Its digits, since a seed may have any size.
    Int(String),
    Float(f64),
    Text(String),
    List(Vec<Value>),
    Tuple(Vec<Value>),
    Dict(Vec<(Value, Value)>),
    /// C-ordered, with its type in NumPy's notation.
    Array {
        dtype: String,
        shape: Vec<usize>,
        #[serde(with = "serde_bytes")]
        bytes: Vec<u8>,
    },
    Record {
        name: String,
        fields: Fields,
    },
}

pub(crate) type Fields = BTreeMap<String, Value>;

/// The sections of a file. Each is used up by its first reader, so a small file cannot unfold into a large model.
pub(super) struct Sections(pub Vec<Option<Vec<u8>>>);

impl Sections {
    pub fn take(&mut self, index: usize) -> Result<Vec<u8>> {
        let section = self.0.get_mut(index).and_then(Option::take);
        section.ok_or_else(|| Error::Invalid(format!("section {index} is absent or used twice")))
    }
}

pub(super) fn parse<'a, T: Deserialize<'a>>(json: &'a str) -> Result<T> {
    serde_json::from_str(json).map_err(|why| Error::Invalid(why.to_string()))
}

pub(super) fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

impl Value {
    /// The JSON text. Arrays are appended to `sections`, and named by their place there.
    pub(super) fn write(&self, sections: &mut Vec<Vec<u8>>) -> String {
        let list = |items: Vec<String>| format!("[{}]", items.join(", "));
        match self {
            Self::None => "null".into(),
            Self::Bool(value) => value.to_string(),
            Self::Int(digits) => digits.clone(),
            Self::Float(value) if value.is_finite() => format!("{value:?}"),
            Self::Float(value) => format!(r#"{{"float": "{}"}}"#, value.to_string().to_lowercase()),
            Self::Text(text) => quoted(text),
            Self::List(items) => list(items.iter().map(|item| item.write(sections)).collect()),
            Self::Tuple(items) => {
                format!(r#"{{"tuple": {}}}"#, list(items.iter().map(|item| item.write(sections)).collect()))
            }
            Self::Dict(pairs) => {
                let pair = |(key, item): &(Self, Self)| list(vec![key.write(sections), item.write(sections)]);
                format!(r#"{{"dict": {}}}"#, list(pairs.iter().map(pair).collect()))
            }
            Self::Array { dtype, shape, bytes } => {
                sections.push(bytes.clone());
                let (dtype, section) = (quoted(dtype), sections.len() - 1);
                format!(r#"{{"array": {dtype}, "shape": {shape:?}, "section": {section}}}"#)
            }
            Self::Record { name, fields } => {
                format!(r#"{{"record": {}, "fields": {}}}"#, quoted(name), write_fields(fields, sections))
            }
        }
    }

    pub(super) fn read(json: &RawValue, sections: &mut Sections, depth: usize) -> Result<Self> {
        #[derive(Deserialize)]
        struct Tagged<'a> {
            float: Option<String>,
            #[serde(borrow)]
            tuple: Option<Vec<&'a RawValue>>,
            dict: Option<Vec<(&'a RawValue, &'a RawValue)>>,
            array: Option<String>,
            shape: Option<Vec<usize>>,
            section: Option<usize>,
            record: Option<String>,
            fields: Option<&'a RawValue>,
        }

        ensure!(depth < DEEPEST, "its values nest too deeply");
        let text = json.get();
        let mut inner = |item: &RawValue| Self::read(item, sections, depth + 1);
        Ok(match text.as_bytes().first() {
            Some(b'n') => Self::None,
            Some(b't' | b'f') => Self::Bool(parse(text)?),
            // As bytes, since Python's text may hold what UTF-8 cannot.
            Some(b'"') => Self::Text(String::from_utf8_lossy(&parse::<serde_bytes::ByteBuf>(text)?).into()),
            Some(b'[') => Self::List(parse::<Vec<_>>(text)?.into_iter().map(inner).collect::<Result<_>>()?),
            Some(b'{') => match parse(text)? {
                Tagged { float: Some(word), .. } => {
                    Self::Float(word.parse().map_err(|_| Error::Invalid(format!("{word:.20} is no float")))?)
                }
                Tagged { tuple: Some(items), .. } => {
                    Self::Tuple(items.into_iter().map(inner).collect::<Result<_>>()?)
                }
                Tagged { dict: Some(pairs), .. } => {
                    let pair = |(key, item)| Ok((inner(key)?, inner(item)?));
                    Self::Dict(pairs.into_iter().map(pair).collect::<Result<_>>()?)
                }
                Tagged { array: Some(dtype), shape: Some(shape), section: Some(section), .. } => {
                    let bytes = sections.take(section)?;
                    check_array(&dtype, &shape, bytes.len())?;
                    Self::Array { dtype, shape, bytes }
                }
                Tagged { record: Some(name), fields: Some(fields), .. } => {
                    Self::Record { name, fields: read_fields(fields, sections, depth + 1)? }
                }
                _ => return Err(Error::Invalid(format!("{text:.60} stands for no value"))),
            },
            _ if text.contains(['.', 'e', 'E']) => Self::Float(parse(text)?),
            _ => Self::Int(text.into()),
        })
    }

    pub(super) fn floats(shape: Vec<usize>, values: impl Iterator<Item = f64>) -> Self {
        Self::Array { dtype: "<f8".into(), shape, bytes: values.flat_map(f64::to_le_bytes).collect() }
    }

    pub(super) fn items(&self) -> Option<&[Self]> {
        if let Self::List(items) | Self::Tuple(items) = self { Some(items) } else { None }
    }

    /// A number, nested lists of numbers, or a numeric array.
    pub(super) fn numbers(&self) -> Option<ArrayD<f64>> {
        match self {
            Self::Bool(value) => Some(arr0(f64::from(*value)).into_dyn()),
            Self::Int(digits) => Some(arr0(digits.parse().ok()?).into_dyn()),
            Self::Float(value) => Some(arr0(*value).into_dyn()),
            Self::List(items) | Self::Tuple(items) if items.is_empty() => Some(ArrayD::zeros(IxDyn(&[0]))),
            Self::List(items) | Self::Tuple(items) => {
                let rows = items.iter().map(Self::numbers).collect::<Option<Vec<_>>>()?;
                ndarray::stack(Axis(0), &rows.iter().map(|row| row.view()).collect::<Vec<_>>()).ok()
            }
            Self::Array { dtype, shape, bytes } => {
                let (kind, size) = element(dtype)?;
                let values = bytes.chunks(size).map(|bytes| number(kind, bytes)).collect::<Option<_>>()?;
                ArrayD::from_shape_vec(IxDyn(shape), values).ok()
            }
            _ => None,
        }
    }
}

pub(super) fn write_fields(fields: &Fields, sections: &mut Vec<Vec<u8>>) -> String {
    let entry = |(name, value): (&String, &Value)| format!("{}: {}", quoted(name), value.write(sections));
    format!("{{{}}}", fields.iter().map(entry).collect::<Vec<_>>().join(", "))
}

pub(super) fn read_fields(json: &RawValue, sections: &mut Sections, depth: usize) -> Result<Fields> {
    let entries: BTreeMap<String, &RawValue> = parse(json.get())?;
    entries.into_iter().map(|(name, value)| Ok((name, Value::read(value, sections, depth)?))).collect()
}

/// The kind and the size in bytes of an element: a number, fixed-width text or a date, but never an object.
fn element(dtype: &str) -> Option<(char, usize)> {
    let (kind, rest) = dtype.strip_prefix(['<', '|'])?.split_at_checked(1)?;
    let (size, unit) = rest.split_once('[').map_or((rest, None), |(size, unit)| (size, Some(unit)));
    match (kind.chars().next()?, size.parse::<u32>().ok()? as usize, unit) {
        (kind @ ('b' | 'i' | 'u' | 'f'), size @ (1 | 2 | 4 | 8), None) => Some((kind, size)),
        (kind @ ('S' | 'U'), size @ 1..1_000_000, None) => {
            Some((kind, size * if kind == 'U' { 4 } else { 1 }))
        }
        (kind @ ('M' | 'm'), 8, Some(unit)) if unit.len() <= 3 && unit.ends_with(']') => Some((kind, 8)),
        _ => None,
    }
}

fn check_array(dtype: &str, shape: &[usize], bytes: usize) -> Result<()> {
    let size =
        element(dtype).and_then(|(_, size)| shape.iter().try_fold(size, |all, &side| all.checked_mul(side)));
    // An empty array takes no room, so nothing else bounds its other sides.
    let plausible = shape.len() <= DEEPEST && shape.iter().all(|&side| side <= bytes.max(1 << 24));
    ensure!(size == Some(bytes) && plausible, "{bytes} bytes are no array of {dtype:.20} with its shape");
    Ok(())
}

/// One little-endian element.
fn number(kind: char, bytes: &[u8]) -> Option<f64> {
    let bits = bytes.iter().rev().fold(0u64, |bits, &byte| bits << 8 | u64::from(byte));
    let unused = 64usize.checked_sub(8 * bytes.len())?;
    match (kind, bytes.len()) {
        ('b' | 'u', _) => Some(bits as f64),
        ('i', _) => Some(((bits << unused) as i64 >> unused) as f64),
        ('f', 8) => Some(f64::from_bits(bits)),
        ('f', 4) => Some(f32::from_bits(bits as u32).into()),
        ('f', 2) => {
            // Half precision: a sign, five bits of exponent and ten of fraction.
            let (exponent, fraction) = ((bits >> 10 & 31) as i32, (bits & 1023) as f64 / 1024.0);
            let size = match exponent {
                0 => fraction * 2f64.powi(-14),
                31 if fraction == 0.0 => f64::INFINITY,
                31 => f64::NAN,
                _ => (1.0 + fraction) * 2f64.powi(exponent - 15),
            };
            Some(if bits >> 15 == 1 { -size } else { size })
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_value_comes_back() {
        let floats = [1.0, -0.1, 1e300, 5e-324, f64::NEG_INFINITY].map(Value::Float).to_vec();
        let pairs = vec![(Value::Text("é\"\n".into()), Value::Int("1180591620717411303424".into()))];
        let items = vec![Value::None, Value::Bool(true), Value::List(floats), Value::Dict(pairs)];
        let array = Value::floats(vec![1, 2], [1.5, 2.5].into_iter());
        let fields = [("a".into(), Value::Tuple(items)), ("b".into(), array)].into();
        let (value, mut sections) = (Value::Record { name: "Any".into(), fields }, Vec::new());
        let text = value.write(&mut sections);
        let mut sections = Sections(sections.into_iter().map(Some).collect());
        assert_eq!(Value::read(parse(&text).unwrap(), &mut sections, 0), Ok(value));
    }

    #[test]
    fn numbers_of_every_width_are_read() {
        assert_eq!(number('i', &(-3i16).to_le_bytes()), Some(-3.0));
        assert_eq!(number('u', &[255]), Some(255.0));
        assert_eq!(number('f', &0.25f32.to_le_bytes()), Some(0.25));
        assert_eq!(number('f', &0xc100u16.to_le_bytes()), Some(-2.5));
        assert_eq!(
            (element("|O"), element("<U3"), element("<M8[ns]")),
            (None, Some(('U', 12)), Some(('M', 8)))
        );
    }
}
