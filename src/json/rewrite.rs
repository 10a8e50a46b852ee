//! Changes the words of a text that may be JSON, or hold JSON in its strings, and leaves all else as it is.

use std::ops::Range;

use super::lexer::{Token, tokens};
use super::text::{Leniency, json_validity, quote, unquote};
use crate::segment::{clip, overwrite};

/// A stretch of text with no further JSON in it, with its escapes decoded.
#[derive(Clone, Copy)]
pub struct Leaf<'a> {
    pub text: &'a str,
    /// Where it starts in the `view` of the whole text.
    pub start: usize,
    pub kind: LeafKind,
    /// How many strings with JSON in them lie around it.
    pub layer: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LeafKind {
    /// Text that is not inside a JSON value.
    Plain,
    String,
    /// A number or a keyword.
    Word,
}

/// What takes a leaf's place.
pub enum NewLeaf {
    /// Written as a string, if the leaf is a JSON value.
    Text(String),
    /// Written as it is, with no quotes.
    Bare(String),
}

/// Is shown each leaf, and answers `None` for one that stays.
pub type LeafEditor<'a, E> = dyn FnMut(Leaf<'_>) -> Result<Option<NewLeaf>, E> + 'a;

impl<'a> Leaf<'a> {
    /// A text that is one leaf.
    pub fn whole(text: &'a str, kind: LeafKind) -> Self {
        Self { text, start: 0, kind, layer: 0 }
    }

    pub fn span(&self) -> Range<usize> {
        self.start..self.start + self.text.len()
    }

    /// The leaf with an `X` for each character that `mask` covers, if it covers any.
    pub fn overwritten(&self, mask: &[Range<usize>]) -> Option<NewLeaf> {
        let mask = clip(mask, self.span());
        (!mask.is_empty()).then(|| NewLeaf::Text(overwrite(self.text, &mask)))
    }
}

impl NewLeaf {
    pub fn into_text(self) -> String {
        let (Self::Text(text) | Self::Bare(text)) = self;
        text
    }

    pub fn into_json(self) -> String {
        match self {
            Self::Text(text) => quote(&text),
            Self::Bare(json) => json,
        }
    }
}

/// Applies a mask that was made for the view of `text`. JSON stays valid: a masked number becomes a
/// string, and punctuation is spared.
pub fn mask(text: &str, leniency: Leniency, ranges: &[Range<usize>]) -> String {
    let Ok(masked) =
        rewrite::<std::convert::Infallible>(text, leniency, &mut |leaf| Ok(leaf.overwritten(ranges)));
    masked.unwrap_or_else(|| text.to_owned())
}

/// The text with its leaves edited, or `None` if they all stay.
pub fn rewrite<E>(text: &str, leniency: Leniency, edit: &mut LeafEditor<'_, E>) -> Result<Option<String>, E> {
    let mut walk = Walk { edit, position: 0 };
    match json_validity(text, leniency, 0) {
        Some(is_valid) => walk.document(text, is_valid, 0),
        None => Ok(walk.leaf(text, LeafKind::Plain, 0)?.map(NewLeaf::into_text)),
    }
}

struct Walk<'e, 'a, E> {
    edit: &'e mut LeafEditor<'a, E>,
    /// How much of the view has gone by.
    position: usize,
}

impl<E> Walk<'_, '_, E> {
    fn document(&mut self, text: &str, is_valid: bool, layer: usize) -> Result<Option<String>, E> {
        let (mut rewritten, mut copied) = (String::new(), 0);
        let is_string = |token| matches!(token, Token::String | Token::UnclosedString);
        let mut tokens = tokens(text).peekable();
        while let Some((token, mut span)) = tokens.next() {
            let new = match token {
                Token::String | Token::UnclosedString => self.string(&text[span.clone()], token, layer)?,
                // In broken JSON, all that stands between two strings is one stretch of text.
                _ if !is_valid => {
                    while let Some((_, next)) = tokens.next_if(|&(token, _)| !is_string(token)) {
                        span.end = next.end;
                    }
                    self.leaf(&text[span.clone()], LeafKind::Plain, layer)?.map(NewLeaf::into_text)
                }
                Token::Word => self.leaf(&text[span.clone()], LeafKind::Word, layer)?.map(NewLeaf::into_json),
                Token::Space => None,
                Token::Open | Token::Close | Token::Separator => {
                    self.position += span.len();
                    None
                }
            };
            if let Some(new) = new {
                rewritten.extend([&text[copied..span.start], &new]);
                copied = span.end;
            }
        }
        Ok((copied > 0).then(|| rewritten + &text[copied..]))
    }

    fn string(&mut self, source: &str, token: Token, layer: usize) -> Result<Option<String>, E> {
        let closing_quotes = usize::from(token == Token::String);
        let content = unquote(&source[1..source.len() - closing_quotes]);
        self.position += 1;
        let new = match json_validity(&content, Leniency::Strict, layer + 1) {
            Some(is_valid) => self.document(&content, is_valid, layer + 1)?.map(NewLeaf::Text),
            None => self.leaf(&content, LeafKind::String, layer)?,
        };
        self.position += closing_quotes;
        let mut json = new.map(NewLeaf::into_json);
        if token == Token::UnclosedString
            && let Some(json) = &mut json
            && json.ends_with('"')
        {
            json.pop();
        }
        Ok(json)
    }

    fn leaf(&mut self, text: &str, kind: LeafKind, layer: usize) -> Result<Option<NewLeaf>, E> {
        let leaf = Leaf { text, start: self.position, kind, layer };
        self.position += text.len();
        (self.edit)(leaf)
    }
}
