//! JSON with positions, so that a mask can be spliced into the original bytes.
//!
//! serde_json decides what is valid, except inside long strings. It can't say where a value lies, which is what this module adds.

mod document;
mod fragments;
mod lexer;
mod rewrite;
mod specials;
mod text;

use std::ops::Range;

pub use document::{Document, Value, same_key};
pub use fragments::FragmentMasker;
pub use rewrite::mask;
pub(crate) use rewrite::{Leaf, LeafEditor, LeafKind, NewLeaf, rewrite};
pub use text::{Leniency, View, complete, is_valid, quote, unquote, view};
pub(crate) use text::{with_finite_numbers, with_unicode_escapes_decoded};

/// A replacement for some bytes of a document.
#[derive(Debug)]
pub struct Edit {
    pub span: Range<usize>,
    pub json: String,
}

impl Edit {
    pub fn null(span: Range<usize>) -> Self {
        Self { span, json: "null".to_owned() }
    }
}

/// Applies the edits. One that lies inside another is dropped with the value that held it.
pub fn splice(source: &str, mut edits: Vec<Edit>) -> String {
    edits.sort_by_key(|edit| (edit.span.start, std::cmp::Reverse(edit.span.end)));
    let mut spliced = String::with_capacity(source.len());
    let mut copied = 0;
    for edit in edits {
        if let Some(untouched) = source.get(copied..edit.span.start) {
            spliced.push_str(untouched);
            spliced.push_str(&edit.json);
            copied = edit.span.end;
        }
    }
    spliced.push_str(source.get(copied..).unwrap_or_default());
    spliced
}
