//! A frame that waits for its outcomes, and how they are written into it.

use std::ops::Range;

use super::parsed::{ParsedFrame, Syntax};
use super::release::{Judged, Permit};
use super::texts::{Change, Source, Texts};
use crate::config::{Gate, Policy};
use crate::exchange::audit::PhaseAudit;
use crate::exchange::exemption::Exemption;
use crate::formats::mcp::Role;
use crate::formats::{Origin, Seal};
use crate::framing::Framing;
use crate::json::{self, Document, Edit};
use crate::refusal::{Phase, Refusal};

const BYTES_PER_FRAME: usize = 160;
const BYTES_PER_PART: usize = 96;

pub struct HeldFrame {
    pub bytes: Vec<u8>,
    pub role: Option<Role>,
    framing: Framing,
    syntax: Syntax,
    exemption: Exemption,
    /// Each string of the frame, with the text whose outcome it waits for.
    parts: Vec<(Origin, Source)>,
    /// Values that spell some text out again, as logprobs do.
    copies: Vec<Range<usize>>,
}

/// What is needed to write outcomes into frames.
pub struct Editor<'a> {
    pub phase: Phase,
    pub policy: &'a Policy,
    pub audit: &'a mut PhaseAudit,
}

impl HeldFrame {
    pub fn new(parsed: ParsedFrame, texts: &mut Texts) -> Result<Self, Refusal> {
        let ParsedFrame { bytes, framing, syntax, extraction, role, exemption, .. } = parsed;
        let parts = texts.add(extraction.fields, &extraction.closes)?;
        Ok(Self { bytes, role, framing, syntax, exemption, parts, copies: extraction.copies })
    }

    /// About how much memory the frame takes.
    pub fn weight(&self) -> usize {
        self.bytes.len() + BYTES_PER_FRAME + self.parts.len() * BYTES_PER_PART
    }

    pub fn has_all_outcomes(&self, texts: &Texts) -> bool {
        self.parts.iter().all(|(_, source)| texts.is_settled(source))
    }

    /// For a frame that has all its outcomes. An error means that they can't be applied exactly.
    pub fn permit(&self, texts: &mut Texts, editor: &mut Editor<'_>) -> Result<Permit, Refusal> {
        let mut changes = Vec::new();
        for (origin, source) in &self.parts {
            let change = texts.change(origin, source);
            if change != Change::None && editor.may_change(origin.seal)? {
                changes.push((origin, change));
            }
        }
        // A token may be reported in another event than its text, so after one mask no copy is safe.
        let drops_copies = match editor.phase {
            Phase::Prompt => !changes.is_empty(),
            Phase::Response => texts.is_masked,
        };
        let copies = if drops_copies { &self.copies[..] } else { &[] };
        if changes.is_empty() && copies.is_empty() {
            let has_text = !self.parts.is_empty();
            return Ok(if has_text {
                Permit::Judged(Judged { edited: None })
            } else {
                Permit::Exempt(self.exemption)
            });
        }
        let edited = self.edited(changes, copies).ok_or_else(|| editor.inexact_mask())?;
        editor.audit.is_masked = true;
        Ok(Permit::Judged(Judged { edited: Some(edited) }))
    }

    fn edited(&self, changes: Vec<(&Origin, Change)>, copies: &[Range<usize>]) -> Option<Vec<u8>> {
        let payload = self.framing.open(&self.bytes).ok()?.payload?;
        let json = self.syntax.to_json(&payload)?;
        let mut edits: Vec<_> = copies.iter().cloned().map(Edit::null).collect();
        for (origin, change) in changes {
            match change {
                Change::None => {}
                Change::Replace(text) => edits.push(origin.replace(&text)),
                Change::Mask(mask) => edits.push(origin.mask(&json, &mask)?),
                Change::TooLate => return None,
            }
        }
        let edited = json::splice(&json, edits);
        // Two masked keys may have become the same.
        let document = Document::parse(&edited).ok()?;
        self.framing.rewrite(&self.bytes, &self.syntax.to_payload(&document, &edited)?).ok()
    }
}

impl Editor<'_> {
    /// Whether a text that needs a mask gets it. If not, it either passes as it is or is refused.
    fn may_change(&mut self, seal: Seal) -> Result<bool, Refusal> {
        match seal {
            Seal::None => Ok(true),
            Seal::Fixed => Err(self.inexact_mask()),
            // In a request it came from the provider, which would reject it with a mask.
            Seal::Signed if self.phase == Phase::Prompt || self.policy.signed_thinking == Gate::Allow => {
                self.audit.note(Exemption::SignedThinking);
                Ok(false)
            }
            Seal::Signed => Err(Refusal::because(self.phase.blocked(), "signed thinking needs a mask")),
        }
    }

    fn inexact_mask(&self) -> Refusal {
        Refusal::because(self.phase.blocked(), "sensitive data could not be masked")
    }
}
