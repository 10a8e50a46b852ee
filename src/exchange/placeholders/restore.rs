//! Turns the placeholders of a reply back into their values.

use std::ops::Range;

use super::values::{Counts, Placeholders, Value};
use super::{quoting, syntax};
use crate::json::{Leaf, LeafKind, NewLeaf};
use crate::refusal::{Code, Refusal};
use crate::segment::{clip, overwrite};

/// A placeholder of this request, in some text.
pub struct Found {
    pub span: Range<usize>,
    index: usize,
}

impl Placeholders {
    /// The placeholders that lie wholly in `text[within]`.
    pub fn find(&self, text: &str, within: Range<usize>) -> Vec<Found> {
        let known = |found: syntax::Bracketed<'_>| {
            let index = *self.by_digest.get(&syntax::digest(found.digits)?)?;
            let span = within.start + found.span.start..within.start + found.span.end;
            (self.values[index].placeholder == text[span.clone()]).then_some(Found { span, index })
        };
        syntax::bracketed(&text[within.clone()]).filter_map(known).collect()
    }

    /// The value as it has to be written at its place in `text`. `is_raw_json` says that `text` is JSON whose
    /// escapes have not been decoded.
    pub fn restored(&mut self, found: &Found, text: &str, is_raw_json: bool, counts: &mut Counts) -> String {
        let value = &mut self.values[found.index];
        Value::count_once(&value.label, &mut value.is_restored, counts);
        let may_need_escapes = (value.was_escaped || is_raw_json) && quoting::needs_escapes(&value.text);
        if may_need_escapes && quoting::is_inside_quotes(&text[..found.span.start]) {
            quoting::escaped(&value.text)
        } else {
            value.text.clone()
        }
    }

    /// The leaf with its values restored and `mask` applied to the rest, if either changes it.
    pub fn restore(
        &mut self,
        leaf: Leaf<'_>,
        mask: &[Range<usize>],
        must_stay_json: bool,
        counts: &mut Counts,
    ) -> Option<NewLeaf> {
        let all = self.find(leaf.text, 0..leaf.text.len());
        let Some(first) = all.first() else { return leaf.overwritten(mask) };
        let is_json_value = must_stay_json && leaf.layer == 0 && leaf.kind == LeafKind::String;
        let value = &self.values[first.index];
        let is_number =
            is_json_value && first.span.len() == leaf.text.len() && value.was_number && !value.was_string;

        let mask = clip(mask, leaf.span());
        let masked = |span: Range<usize>| overwrite(&leaf.text[span.clone()], &clip(&mask, span));
        let (mut restored, mut copied) = (String::new(), 0);
        for found in &all {
            restored += &masked(copied..found.span.start);
            restored += &self.restored(found, leaf.text, false, counts);
            copied = found.span.end;
        }
        restored += &masked(copied..leaf.text.len());
        Some(if is_number { NewLeaf::Bare(restored) } else { NewLeaf::Text(restored) })
    }

    /// Refuses text of a tool call that would keep a placeholder, which the tool would write into the user's data.
    pub fn check_call(&self, text: &str) -> Result<(), Refusal> {
        let mut copied = 0;
        let restorable = self.find(text, 0..text.len()).into_iter().map(|found| found.span);
        for span in restorable.chain(std::iter::once(text.len()..text.len())) {
            let rest = &text[copied..span.start];
            if self.has_mangled_placeholder(rest) {
                let cause = "the model altered a placeholder in a tool call, so its value can't be restored";
                return Err(Refusal::because(Code::ResponseBlocked, cause));
            }
            if self.has_unknown_placeholder(rest) {
                let cause = "a tool call has a placeholder whose value is not in this request, so it can't be restored";
                return Err(Refusal::because(Code::ResponseBlocked, cause));
            }
            copied = span.end;
        }
        Ok(())
    }

    pub(super) fn has_label(&self, label: &str) -> bool {
        self.labels.contains(&label.to_ascii_uppercase())
    }

    /// The digits of a known placeholder, with other brackets, another label or another case.
    fn has_mangled_placeholder(&self, text: &str) -> bool {
        let mut words = text.split(|character: char| !character.is_ascii_alphanumeric());
        words.any(|word| syntax::digest(word).is_some_and(|digest| self.by_digest.contains_key(&digest)))
    }

    /// One of our labels with digits that we don't know, unless the client's own text has the same.
    fn has_unknown_placeholder(&self, text: &str) -> bool {
        syntax::bracketed(text).any(|found| {
            let has_digits =
                (6..=10).contains(&found.digits.len()) && found.digits.bytes().all(|b| b.is_ascii_hexdigit());
            let is_clients_own =
                || self.lookalikes.contains(&blake3::hash(text[found.span.clone()].as_bytes()));
            // Code has names such as `[DATA_202401]`, while nearly every digest has a letter in it.
            let is_number = found.digits.bytes().all(|byte| byte.is_ascii_digit());
            let may_be_a_name =
                is_number && (found.digits.len() != syntax::DIGITS || found.label == syntax::NO_LABEL);
            has_digits && !may_be_a_name && self.labels.contains(found.label) && !is_clients_own()
        })
    }
}
