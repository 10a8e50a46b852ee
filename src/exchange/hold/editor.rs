//! What an outcome does to one string of a frame, under the policy's settings for masks.

use std::ops::Range;

use super::channel::TextChannel;
use crate::config::{Gate, Masks, Policy};
use crate::exchange::audit::PhaseAudit;
use crate::exchange::exemption::Exemption;
use crate::exchange::placeholders::{LONGEST_PLACEHOLDER, Placeholders};
use crate::formats::Seal;
use crate::json::{Leaf, LeafKind, NewLeaf};
use crate::outcome::Edits;
use crate::refusal::{Phase, Refusal};
use crate::segment::Kind;

pub struct Editor<'a> {
    pub phase: Phase,
    pub policy: &'a Policy,
    /// Present when the request has reversible masks that this direction has to write or to undo.
    pub placeholders: Option<&'a mut Placeholders>,
    pub audit: &'a mut PhaseAudit,
}

/// What one string is.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub kind: Kind,
    pub seal: Seal,
    /// The name of the tool, for a call.
    pub tool: &'a str,
    /// Whether a program parses its JSON, as with a call's arguments.
    pub must_stay_json: bool,
    pub is_mcp: bool,
}

impl Editor<'_> {
    /// Whether a text that needs a mask gets it. If not, it either passes as it is or is refused.
    pub fn may_mask(&mut self, target: Target<'_>, is_required: bool) -> Result<bool, Refusal> {
        let is_reply = self.phase == Phase::Response;
        match target.seal {
            Seal::Fixed => Err(self.inexact_mask()),
            Seal::Signed => {
                // In a request it came from the provider, which would reject it with a mask.
                if (is_reply || is_required) && self.policy.signed_thinking == Gate::Block {
                    return Err(Refusal::because(self.phase.blocked(), "signed thinking needs a mask"));
                }
                self.audit.note(Exemption::SignedThinking);
                Ok(false)
            }
            // The tool would write the Xs into the user's data.
            Seal::None
                if is_reply && target.kind == Kind::ToolCall && self.policy.masks == Masks::Reversible =>
            {
                if is_required {
                    return Err(Refusal::because(self.phase.blocked(), "a tool call has sensitive data"));
                }
                self.audit.note(Exemption::MaskNotApplied);
                Ok(false)
            }
            Seal::None => Ok(true),
        }
    }

    /// Whether this string may have values to hide or to restore, even with no mask of its own.
    pub fn swaps_values_in(&self, target: Target<'_>) -> bool {
        let keeps_placeholders = self.phase == Phase::Response
            && target.kind == Kind::ToolCall
            && self.policy.no_restore_tools.matches(target.tool);
        self.placeholders.is_some() && target.seal == Seal::None && !keeps_placeholders
    }

    /// `edits` count in the view of the string that the leaf is part of.
    pub fn edit_leaf(
        &mut self,
        leaf: Leaf<'_>,
        edits: &Edits,
        target: Target<'_>,
    ) -> Result<Option<NewLeaf>, Refusal> {
        let is_masked = edits.within(leaf.span()).next().is_some();
        self.audit.is_masked |= is_masked;
        let is_reply = self.phase == Phase::Response;
        let is_typed_number = target.must_stay_json && leaf.layer == 0 && leaf.kind == LeafKind::Word;
        if is_masked && is_typed_number && is_reply && target.is_mcp && self.policy.masks == Masks::Reversible
        {
            let cause = "a number in the result needs a mask, which would not fit the tool's output schema";
            return Err(Refusal::because(self.phase.blocked(), cause));
        }
        let swaps_values = self.swaps_values_in(target);
        let placeholders = match &mut self.placeholders {
            Some(placeholders) if swaps_values => placeholders,
            _ => return Ok(leaf.overwritten(edits.ranges())),
        };
        if !is_reply {
            let hidden =
                placeholders.hide(leaf, edits, target.kind, target.must_stay_json, &mut self.audit.masked)?;
            self.audit.is_masked |= hidden.is_some();
            return Ok(hidden);
        }
        if target.kind == Kind::ToolCall {
            placeholders.check_call(leaf.text)?;
        }
        Ok(placeholders.restore(leaf, edits.ranges(), target.must_stay_json, &mut self.audit.restored))
    }

    /// A fragment of running text as the client gets it, if that is not how it came. A value goes whole into the
    /// fragment in which its placeholder begins.
    pub fn edit_fragment(
        &mut self,
        channel: &mut TextChannel,
        span: Range<usize>,
        target: Target<'_>,
    ) -> Result<Option<String>, Refusal> {
        let masked = channel.masked(span.clone());
        if masked.is_some() {
            if !self.may_mask(target, false)? {
                return Ok(None);
            }
            self.audit.is_masked = true;
        }
        let swaps_values = self.swaps_values_in(target);
        let placeholders = match &mut self.placeholders {
            Some(placeholders) if swaps_values => placeholders,
            _ => return Ok(masked),
        };
        let text = &channel.whole.text;
        let near = text.floor_char_boundary(span.start.saturating_sub(LONGEST_PLACEHOLDER))
            ..text.floor_char_boundary(span.end + LONGEST_PLACEHOLDER);
        let mut all = placeholders.find(text, near);
        // The start of a placeholder may have left as it was, if its channel seemed to have ended there.
        all.retain(|found| {
            span.contains(&found.span.start)
                || found.span.contains(&span.start) && channel.last_restored == Some(found.span.start)
        });
        if all.is_empty() {
            return Ok(masked);
        }
        let (mut edited, mut copied) = (String::new(), span.start);
        for found in all {
            if found.span.start >= span.start {
                edited += &channel.masked_or_plain(copied..found.span.start);
                let is_json = channel.opens_like_json();
                edited +=
                    &placeholders.restored(&found, &channel.whole.text, is_json, &mut self.audit.restored);
                channel.last_restored = Some(found.span.start);
            }
            copied = found.span.end.min(span.end);
        }
        edited += &channel.masked_or_plain(copied..span.end);
        Ok(Some(edited))
    }

    pub fn inexact_mask(&self) -> Refusal {
        Refusal::because(self.phase.blocked(), "sensitive data could not be masked")
    }
}
