//! Turns a document into typed settings, and goes on past each fault so that all are reported.
//!
//! It takes a scalar for what the setting needs (`"403"` for a number, `7` for a name), and an empty value
//! for an absent one. Its errors don't quote values of the wrong type, which may be misplaced secrets.

use std::collections::BTreeSet;
use std::str::FromStr;

use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, IntoDeserializer, Visitor};

use super::Fault;
use super::document::{Node, child_place};

/// The places that were left out for a fault, or that a misspelt key was meant for.
#[derive(Debug, Default)]
pub struct Gaps(BTreeSet<String>);

/// Reads `root`, leaving out each node that has a fault.
pub fn read<T: DeserializeOwned + Default>(root: &Node, faults: &mut Vec<Fault>, gaps: &mut Gaps) -> T {
    let mut dropped = BTreeSet::new();
    loop {
        let error = match T::deserialize(Reader { node: root, place: String::new(), dropped: &dropped }) {
            Ok(settings) => return settings,
            Err(error) => error,
        };
        let place = error.place.unwrap_or_default();
        let already_reported = error.missing.is_some_and(|key| gaps.covers(&child_place(&place, key)));
        if !already_reported {
            faults.push(Fault::new(if place.is_empty() { "top level" } else { &place }, error.problem));
        }
        gaps.0.extend(error.meant);
        gaps.add(&place);
        if place.is_empty() || !dropped.insert(place) {
            return T::default();
        }
    }
}

impl Gaps {
    pub fn add(&mut self, place: &str) {
        self.0.insert(place.to_owned());
    }

    /// Whether `place` is in a gap, so that a complaint about it would only echo an earlier one.
    pub fn covers(&self, place: &str) -> bool {
        self.0.iter().any(|gap| is_within(place, gap))
    }

    /// Whether something at or under `place` was left out.
    pub fn lie_in(&self, place: &str) -> bool {
        self.0.iter().any(|gap| is_within(gap, place))
    }

    /// The index that each item that was read of the list at `place` has in the file.
    pub fn indexes<'a>(&'a self, place: &'a str) -> impl Iterator<Item = usize> + 'a {
        (0..).filter(move |index| !self.0.contains(&format!("{place}[{index}]")))
    }
}

fn is_within(inner: &str, outer: &str) -> bool {
    let rest = inner.strip_prefix(outer);
    outer.is_empty() || rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
}

/// Ends a complaint about `word` with the choice that was probably meant, or else with all of them.
pub fn advice(word: &str, choices: &[&str]) -> String {
    match nearest(word, choices) {
        Some(choice) => format!("did you mean `{choice}`?"),
        None => format!("expected one of {}", choices.join(", ")),
    }
}

fn nearest<'a>(word: &str, choices: &[&'a str]) -> Option<&'a str> {
    let word = word.to_lowercase();
    let edits = |choice: &&str| strsim::damerau_levenshtein(&word, choice);
    choices.iter().copied().min_by_key(edits).filter(|choice| edits(choice) <= choice.len().div_ceil(3))
}

#[derive(Debug, Default, thiserror::Error)]
#[error("{problem}")]
struct Error {
    problem: String,
    place: Option<String>,
    missing: Option<&'static str>,
    meant: Option<String>,
}

impl de::Error for Error {
    fn custom<T: std::fmt::Display>(problem: T) -> Self {
        Self { problem: problem.to_string(), ..Self::default() }
    }

    fn missing_field(key: &'static str) -> Self {
        Self { missing: Some(key), ..Self::custom(format!("needs `{key}`")) }
    }

    fn unknown_variant(word: &str, choices: &'static [&'static str]) -> Self {
        Self::custom(format!("unknown value `{word}`; {}", advice(word, choices)))
    }

    fn invalid_type(_: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        Self::custom(format!("expected {expected}"))
    }

    fn invalid_value(found: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        // The duration and size types describe themselves too tersely to help.
        match expected.to_string().as_str() {
            "a duration" => Self::custom(format!("expected a duration such as 5s or 250ms, not {found}")),
            "parsable string" => Self::custom(format!("expected a size such as 32MiB, not {found}")),
            _ => Self::custom(format!("{found} is out of range")),
        }
    }
}

#[derive(Clone)]
struct Reader<'a> {
    node: &'a Node,
    place: String,
    dropped: &'a BTreeSet<String>,
}

impl<'a> Reader<'a> {
    fn read<'de, S: DeserializeSeed<'de>>(&self, seed: S) -> Result<S::Value, Error> {
        self.placed(seed.deserialize(self.clone()))
    }

    /// Gives an error this node's place, unless a node inside has claimed it.
    fn placed<T>(&self, result: Result<T, Error>) -> Result<T, Error> {
        result.map_err(|error| Error { place: error.place.or_else(|| Some(self.place.clone())), ..error })
    }

    fn expected<T>(&self, what: &str) -> Result<T, Error> {
        self.placed(Err(de::Error::custom(format!("expected {what}"))))
    }

    fn child(&self, node: &'a Node, place: String) -> Option<Self> {
        (!self.dropped.contains(&place)).then_some(Self { node, place, dropped: self.dropped })
    }

    fn entries(&self) -> Result<Vec<(&'a str, Self)>, Error> {
        let entry = |(key, node): &'a (String, Node)| {
            Some((key.as_str(), self.child(node, child_place(&self.place, key))?))
        };
        match self.node {
            Node::Map(entries) => Ok(entries.iter().filter_map(entry).collect()),
            Node::Null => Ok(Vec::new()),
            _ => self.expected("a map of `key: value` pairs"),
        }
    }

    fn number<T: FromStr>(&self, what: &str) -> Result<T, Error> {
        let number = match self.node {
            Node::Integer(number) => number.to_string().parse().ok(),
            Node::Float(number) if number.is_finite() => number.to_string().parse().ok(),
            Node::Text(text) => text.trim().parse().ok(),
            _ => None,
        };
        number.map_or_else(|| self.expected(what), Ok)
    }

    fn text(&self) -> Result<String, Error> {
        match self.node {
            Node::Text(text) => Ok(text.clone()),
            Node::Integer(number) => Ok(number.to_string()),
            Node::Bool(value) => Ok(value.to_string()),
            // 1.10 would come back as 1.1, and `a: b` in a list is a map.
            Node::Float(_) | Node::Map(_) => self.expected("text; put the value in quotes"),
            Node::Null | Node::List(_) => self.expected("text"),
        }
    }
}

macro_rules! whole_numbers {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            visitor.visit_i64(self.number("a whole number")?)
        }
    )*};
}

impl<'de> Deserializer<'de> for Reader<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.node {
            Node::Null => visitor.visit_unit(),
            Node::Bool(value) => visitor.visit_bool(*value),
            Node::Integer(number) => visitor.visit_i64(*number),
            Node::Float(number) => visitor.visit_f64(*number),
            Node::Text(text) => visitor.visit_str(text),
            Node::List(_) => self.deserialize_seq(visitor),
            Node::Map(_) => self.deserialize_map(visitor),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.text().unwrap_or_default().trim().to_lowercase().as_str() {
            "true" | "yes" | "on" => visitor.visit_bool(true),
            "false" | "no" | "off" => visitor.visit_bool(false),
            _ => self.expected("true or false"),
        }
    }

    whole_numbers! {
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64
    }

    fn deserialize_f32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_f64(visitor)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_f64(self.number("a number")?)
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_string(visitor)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_string(self.text()?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if *self.node == Node::Null { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let Node::List(items) = self.node else { return self.expected("a list, such as [a, b]") };
        let item = |(index, node)| self.child(node, format!("{}[{index}]", self.place));
        visitor.visit_seq(Children { rest: items.iter().enumerate().filter_map(item), value: None })
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_map(Children { rest: self.entries()?.into_iter(), value: None })
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let entries = self.entries()?;
        if let Some((key, unknown)) = entries.iter().find(|(key, _)| !keys.contains(key)) {
            let meant = nearest(key, keys).map(|key| child_place(&self.place, key));
            let error: Error = de::Error::custom(format!("unknown key; {}", advice(key, keys)));
            return unknown.placed(Err(Error { meant, ..error }));
        }
        let present = entries.into_iter().filter(|(_, value)| *value.node != Node::Null);
        visitor.visit_map(Children { rest: present, value: None })
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        choices: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        match self.node {
            Node::Text(word) => visitor.visit_enum(word.as_str().into_deserializer()),
            // Helm reads YAML 1.1, and so writes an unquoted `off` back as `false`.
            Node::Bool(false) if choices.contains(&"off") => visitor.visit_enum("off".into_deserializer()),
            _ => self.expected(&format!("one of {}", choices.join(", "))),
        }
    }

    serde::forward_to_deserialize_any! {
        char bytes byte_buf unit unit_struct tuple tuple_struct identifier ignored_any
    }
}

/// The items of a list, or the entries of a map with the value whose key was just read.
struct Children<'a, I> {
    rest: I,
    value: Option<Reader<'a>>,
}

impl<'de, 'a, I: Iterator<Item = Reader<'a>>> de::SeqAccess<'de> for Children<'a, I> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        self.rest.next().map(|item| item.read(seed)).transpose()
    }
}

impl<'de, 'a, I: Iterator<Item = (&'a str, Reader<'a>)>> de::MapAccess<'de> for Children<'a, I> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        let Some((key, value)) = self.rest.next() else { return Ok(None) };
        self.value.insert(value).placed(seed.deserialize(key.into_deserializer())).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        self.value.take().ok_or_else(|| <Error as de::Error>::custom("a value has no key"))?.read(seed)
    }
}
