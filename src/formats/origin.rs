//! Where a segment came from, and how a mask is written back there.

use std::convert::Infallible;
use std::ops::Range;

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE};

use super::encoded::decode_base64;
use super::token_ids;
use crate::json::{self, Edit, Leaf, LeafEditor, LeafKind, Leniency, NewLeaf};

#[derive(Clone, Debug)]
pub struct Origin {
    pub(super) span: Range<usize>,
    pub(super) form: Form,
    pub seal: Seal,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Form {
    /// A string, which may hold JSON.
    Text(Leniency),
    /// A string that is one piece of a longer text.
    Fragment,
    /// Any JSON value.
    Data,
    /// A string that is base64 after its first `prefix` bytes.
    Base64 {
        prefix: usize,
    },
    TokenIds,
    /// The start of a streamed tool call, which has no text of its own.
    Opening,
}

/// What keeps a text from being changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seal {
    None,
    /// The provider signed it, and rejects it when it comes back altered.
    Signed,
    /// A mask would not hide it: the words are also in audio, say.
    Fixed,
}

impl Origin {
    /// For text that is not in a JSON document.
    pub fn outside_document() -> Self {
        Self { span: 0..0, form: Form::Opening, seal: Seal::Fixed }
    }

    /// Where the value lies in its document.
    pub(crate) fn span(&self) -> Range<usize> {
        self.span.clone()
    }

    pub fn opens_call(&self) -> bool {
        self.form == Form::Opening
    }

    /// Whether a program parses the value's JSON, as with a call's arguments.
    pub(crate) fn is_data(&self) -> bool {
        matches!(self.form, Form::Data | Form::Text(Leniency::Truncated))
    }

    /// The edit of `document` that applies `mask`, or `None` if it can't be applied exactly.
    pub fn mask(&self, document: &str, mask: &[Range<usize>]) -> Option<Edit> {
        if self.seal == Seal::Fixed || self.form == Form::Opening {
            return None;
        }
        let source = document.get(self.span())?;
        if self.form == Form::TokenIds {
            return Some(Edit { span: self.span(), json: token_ids::mask(source, mask)? });
        }
        let mut has_leaves = false;
        let Ok(edit) = self.rewrite::<Infallible>(document, &mut |leaf| {
            has_leaves = true;
            Ok(leaf.overwritten(mask))
        });
        let is_text = has_leaves || self.form == Form::Data || matches!(self.form, Form::Text(_));
        edit.or_else(|| is_text.then(|| Edit { span: self.span(), json: source.to_owned() }))
    }

    /// The edit of `document` that changes the value's leaves, if `edit` changes any. Token ids have none.
    pub(crate) fn rewrite<E>(&self, document: &str, edit: &mut LeafEditor<'_, E>) -> Result<Option<Edit>, E> {
        let source = document.get(self.span()).unwrap_or_default();
        let string = source.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).map(json::unquote);
        let json = match (self.form, string) {
            (Form::Text(leniency), Some(text)) => {
                json::rewrite(&text, leniency, edit)?.map(|text| json::quote(&text))
            }
            (Form::Fragment, Some(text)) => {
                edit(Leaf::whole(&text, LeafKind::Plain))?.map(|new| json::quote(&new.into_text()))
            }
            (Form::Base64 { prefix }, Some(string)) => rewrite_base64(&string, prefix, edit)?,
            (Form::Data, _) if source.starts_with(['{', '[']) => {
                json::rewrite(source, Leniency::Strict, edit)?
            }
            (Form::Data, _) => edit(Leaf::whole(source, LeafKind::Word))?.map(NewLeaf::into_json),
            _ => None,
        };
        Ok(json.map(|json| Edit { span: self.span(), json }))
    }

    /// The edit that gives a fragment another text.
    pub fn replace(&self, text: &str) -> Edit {
        Edit { span: self.span.clone(), json: json::quote(text) }
    }
}

fn rewrite_base64<E>(string: &str, prefix: usize, edit: &mut LeafEditor<'_, E>) -> Result<Option<String>, E> {
    let Some((prefix, encoded)) = string.split_at_checked(prefix) else { return Ok(None) };
    let Some(bytes) = decode_base64(encoded) else { return Ok(None) };
    let engine = if encoded.contains(['-', '_']) { BASE64_URL_SAFE } else { BASE64_STANDARD };
    let rewritten = json::rewrite(&crate::framing::charset::decode(&bytes), Leniency::Strict, edit)?;
    Ok(rewritten.map(|text| json::quote(&(prefix.to_owned() + &engine.encode(text)))))
}
