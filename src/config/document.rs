//! A YAML document as a tree that keeps what a map type would lose: duplicate keys.

use std::collections::HashSet;
use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess};

use super::Fault;

#[derive(Clone, Debug, PartialEq)]
pub enum Node {
    Null,
    Bool(bool),
    Integer(i64),
    Float(f64),
    Text(String),
    List(Vec<Node>),
    Map(Vec<(String, Node)>),
}

impl Node {
    /// Parses YAML, applies its merge keys, and notes each duplicate key in `faults`.
    pub fn parse(text: &str, faults: &mut Vec<Fault>) -> Result<Self, Fault> {
        faults.extend(text.lines().zip(1..).filter_map(|(line, number)| false_space(line, number)));
        let mut root: Self = serde_yaml_ng::from_str(text).map_err(|error| syntax_fault(text, &error))?;
        root.settle_keys("", faults);
        Ok(root)
    }

    /// The value of a map's key. A key with no value counts as absent.
    pub fn get(&self, key: &str) -> Option<&Self> {
        let Self::Map(entries) = self else { return None };
        entries.iter().find(|(name, value)| name == key && *value != Self::Null).map(|(_, value)| value)
    }

    /// The node at a dotted path of keys.
    pub fn at_mut(&mut self, place: &str) -> Option<&mut Self> {
        place.split('.').try_fold(self, |node, key| match node {
            Self::Map(entries) => entries.iter_mut().find(|(name, _)| name == key).map(|(_, value)| value),
            _ => None,
        })
    }

    /// The values of all settings whose name ends in `_file`.
    pub fn file_names(&self) -> Vec<&str> {
        let Self::Map(entries) = self else { return Vec::new() };
        let names = entries.iter().flat_map(|(key, value)| match value {
            Self::Text(name) if key.ends_with("_file") => vec![name.as_str()],
            _ => value.file_names(),
        });
        names.collect()
    }

    fn settle_keys(&mut self, place: &str, faults: &mut Vec<Fault>) {
        match self {
            Self::List(items) => {
                for (index, item) in items.iter_mut().enumerate() {
                    item.settle_keys(&format!("{place}[{index}]"), faults);
                }
            }
            Self::Map(entries) => {
                let mut seen = HashSet::new();
                entries.retain_mut(|(key, value)| {
                    let place = child_place(place, key);
                    value.settle_keys(&place, faults);
                    let first = seen.insert(key.clone());
                    if !first {
                        faults.push(Fault::new(place, "is set twice"));
                    }
                    first
                });
                let merged: Vec<_> = entries.extract_if(.., |(key, _)| key == "<<").collect();
                for source in merged.into_iter().flat_map(|(_, value)| value.into_items()) {
                    match source {
                        Self::Map(more) => {
                            entries.extend(more.into_iter().filter(|(key, _)| seen.insert(key.clone())));
                        }
                        _ => faults.push(Fault::new(child_place(place, "<<"), "can merge only maps")),
                    }
                }
            }
            _ => {}
        }
    }

    fn into_items(self) -> Vec<Self> {
        match self {
            Self::List(items) => items,
            single => vec![single],
        }
    }
}

pub fn child_place(parent: &str, key: &str) -> String {
    if parent.is_empty() { key.to_owned() } else { format!("{parent}.{key}") }
}

/// Text from a web page may have no-break spaces, which look like YAML's separators but are not.
fn false_space(line: &str, number: usize) -> Option<Fault> {
    let (before, _) = line.split_once('\u{A0}')?;
    let is_separator = matches!(before.trim(), "" | "-")
        || before.strip_suffix(':').is_some_and(|key| !key.trim().contains([' ', '"', '\'', '#']));
    is_separator.then(|| Fault::new(format!("line {number}"), "has a no-break space; use a plain one"))
}

fn syntax_fault(text: &str, error: &serde_yaml_ng::Error) -> Fault {
    let Some(location) = error.location() else { return Fault::new("YAML", error.to_string()) };
    let line = text.lines().nth(location.line().saturating_sub(1)).unwrap_or_default();
    let has_tab = line.chars().take_while(|character| character.is_whitespace()).any(|space| space == '\t');
    let hint = if has_tab { "; indent with spaces, not tabs" } else { "" };
    Fault::new(format!("line {}", location.line()), format!("{error}{hint}"))
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(NodeVisitor)
    }
}

struct NodeVisitor;

impl<'de> de::Visitor<'de> for NodeVisitor {
    type Value = Node;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a YAML value without a tag")
    }

    fn visit_unit<E>(self) -> Result<Node, E> {
        Ok(Node::Null)
    }

    fn visit_none<E>(self) -> Result<Node, E> {
        Ok(Node::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Node, E> {
        Ok(Node::Bool(value))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Node, E> {
        Ok(Node::Integer(value))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Node, E> {
        Ok(i64::try_from(value).map_or_else(|_| Node::Text(value.to_string()), Node::Integer))
    }

    fn visit_u128<E>(self, value: u128) -> Result<Node, E> {
        Ok(Node::Text(value.to_string()))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Node, E> {
        Ok(Node::Float(value))
    }

    fn visit_str<E>(self, value: &str) -> Result<Node, E> {
        Ok(Node::Text(value.to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Node, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose()).collect::<Result<_, _>>().map(Node::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Node, A::Error> {
        std::iter::from_fn(|| entries.next_entry().transpose()).collect::<Result<_, _>>().map(Node::Map)
    }
}
