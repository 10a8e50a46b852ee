//! The masked values of one request, each with its placeholder.

use std::collections::{BTreeMap, HashMap, HashSet};

use aho_corasick::AhoCorasick;

use super::syntax;
use crate::budget::Lease;
use crate::refusal::Refusal;

/// What a value takes in memory besides its text.
const BYTES_PER_VALUE: usize = 256;
/// A value is kept as itself, as a key, and in the automaton that finds its other occurrences.
const BYTES_PER_BYTE: usize = 16;

/// How many distinct values there were, by label.
pub type Counts = BTreeMap<String, u32>;

pub struct Placeholders {
    /// Differs from client to client, so that none can test its guesses against another's placeholders.
    key: [u8; 32],
    pub(super) values: Vec<Value>,
    by_text: HashMap<String, usize>,
    pub(super) by_digest: HashMap<u32, usize>,
    /// Finds the values wherever they occur. Each of its patterns stands for the value of this index.
    pub(super) finder: Option<(AhoCorasick, Vec<usize>)>,
    /// Text of the client's own that looks like a placeholder.
    pub(super) lookalikes: HashSet<blake3::Hash>,
    /// Whether the model may know placeholders whose values this request does not have.
    pub(super) has_lost_values: bool,
    /// The labels of the values, and the others that the policy can give.
    pub(super) labels: HashSet<String>,
    lease: Lease,
}

pub(super) struct Value {
    pub text: String,
    pub label: String,
    pub placeholder: String,
    /// It stood between quotes with escapes, so it gets them back between quotes.
    pub was_escaped: bool,
    /// It was a number in JSON that has to stay valid, where its placeholder is a string.
    pub was_number: bool,
    /// It was a whole string in such JSON too, so a placeholder alone does not say which it was.
    pub was_string: bool,
    pub is_masked: bool,
    pub is_restored: bool,
}

impl Placeholders {
    pub fn new<'a>(key: [u8; 32], labels: impl Iterator<Item = &'a str>, lease: Lease) -> Self {
        Self {
            key,
            values: Vec::new(),
            by_text: HashMap::new(),
            by_digest: HashMap::new(),
            finder: None,
            lookalikes: HashSet::new(),
            has_lost_values: false,
            labels: labels.map(Some).chain([None]).map(syntax::label).collect(),
            lease,
        }
    }

    /// Whether the reply can have a placeholder to restore or to refuse.
    pub fn concern_the_reply(&self) -> bool {
        !self.values.is_empty() || self.has_lost_values
    }

    pub fn has_values(&self) -> bool {
        !self.values.is_empty()
    }

    /// Starts the counts afresh, for the next turn on a connection.
    pub fn begin_turn(&mut self) {
        for value in &mut self.values {
            (value.is_masked, value.is_restored) = (false, false);
        }
    }

    pub(super) fn charge(&mut self, bytes: usize) -> Result<(), Refusal> {
        self.lease.grow(bytes)
    }

    /// The value with this text, which is added if it is new.
    pub(super) fn value(
        &mut self,
        text: &str,
        label: Option<&str>,
        was_escaped: bool,
    ) -> Result<&mut Value, Refusal> {
        if let Some(&index) = self.by_text.get(text) {
            self.values[index].was_escaped |= was_escaped;
            return Ok(&mut self.values[index]);
        }
        self.charge(BYTES_PER_VALUE + text.len() * BYTES_PER_BYTE)?;
        let (index, label, digest) = (self.values.len(), syntax::label(label), self.free_digest(text));
        self.by_text.insert(text.to_owned(), index);
        self.by_digest.insert(digest, index);
        self.labels.insert(label.clone());
        self.values.push(Value {
            text: text.to_owned(),
            placeholder: syntax::write(&label, digest),
            label,
            was_escaped,
            was_number: false,
            was_string: false,
            is_masked: false,
            is_restored: false,
        });
        Ok(&mut self.values[index])
    }

    /// Among 10,000 values, two share their first 32 bits in one request of a hundred. The later one reads on.
    fn free_digest(&self, text: &str) -> u32 {
        let mut hash = blake3::Hasher::new_keyed(&self.key).update(text.as_bytes()).finalize_xof();
        loop {
            let mut bytes = [0; 4];
            hash.fill(&mut bytes);
            let digest = u32::from_be_bytes(bytes);
            if !self.by_digest.contains_key(&digest) {
                return digest;
            }
        }
    }
}

impl Value {
    /// Counts the value under its label, the first time that `is_counted` is set.
    pub(super) fn count_once(label: &str, is_counted: &mut bool, counts: &mut Counts) {
        if !std::mem::replace(is_counted, true) {
            *counts.entry(label.to_owned()).or_default() += 1;
        }
    }
}
