//! Where a segment came from, and how a mask is written back there.

use std::ops::Range;

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE};

use super::encoded::decode_base64;
use super::token_ids;
use crate::json::{self, Edit, Leniency};
use crate::segment::overwrite;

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

    /// The edit of `document` that applies `mask`, or `None` if it can't be applied exactly.
    pub fn mask(&self, document: &str, mask: &[Range<usize>]) -> Option<Edit> {
        if self.seal == Seal::Fixed {
            return None;
        }
        let source = document.get(self.span())?;
        let string = || Some(json::unquote(source.strip_prefix('"')?.strip_suffix('"')?));
        let json = match self.form {
            Form::Text(leniency) => json::quote(&json::mask(&string()?, leniency, mask)),
            Form::Fragment => json::quote(&overwrite(&string()?, mask)),
            Form::Data if source.starts_with(['{', '[']) => json::mask(source, Leniency::Strict, mask),
            Form::Data => json::quote(&overwrite(source, mask)),
            Form::TokenIds => token_ids::mask(source, mask)?,
            Form::Opening => return None,
            Form::Base64 { prefix } => {
                let string = string()?;
                let (prefix, encoded) = string.split_at_checked(prefix)?;
                let bytes = decode_base64(encoded)?;
                let text = crate::framing::charset::decode(&bytes);
                let engine = if encoded.contains(['-', '_']) { BASE64_URL_SAFE } else { BASE64_STANDARD };
                json::quote(&(prefix.to_owned() + &engine.encode(json::mask(&text, Leniency::Strict, mask))))
            }
        };
        Some(Edit { span: self.span.clone(), json })
    }

    /// The edit that gives a fragment another text.
    pub fn replace(&self, text: &str) -> Edit {
        Edit { span: self.span.clone(), json: json::quote(text) }
    }
}
