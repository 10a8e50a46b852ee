//! A frame that waits for its outcomes, and how they are written into it.

use std::collections::HashSet;
use std::ops::Range;
use std::time::Instant;

use super::editor::{Editor, Target};
use super::message_place::MessagePlace;
use super::parsed::{ParsedFrame, Syntax};
use super::release::{Judged, Permit};
use super::texts::{Part, Source, Texts};
use crate::exchange::exemption::Exemption;
use crate::exchange::placeholders::Placeholders;
use crate::formats::mcp::Role;
use crate::formats::replacement::replace_blocked;
use crate::formats::{Format, Seal};
use crate::framing::Framing;
use crate::json::{self, Document, Edit, Leniency};
use crate::outcome::{Edits, Outcome};
use crate::refusal::{Phase, Refusal};
use crate::segment::clip;

const BYTES_PER_FRAME: usize = 160;
const BYTES_PER_PART: usize = 96;

pub struct HeldFrame {
    pub bytes: Vec<u8>,
    pub role: Option<Role>,
    pub batch_line_id: Option<String>,
    framing: Framing,
    syntax: Syntax,
    format: Option<&'static Format>,
    /// Set when the frame has no text to judge.
    exemption: Option<Exemption>,
    parts: Vec<Part>,
    /// Values that spell some text out again, as logprobs do.
    copies: Vec<Range<usize>>,
}

/// What its outcome does to one string of a frame.
enum Change {
    /// A fragment gets another text.
    Replace(String),
    /// These ranges are masked, and values are hidden or restored. That may turn out to change nothing.
    Rewrite(Edits, String),
    /// It is blocked, and the rest of the frame leaves without it.
    Remove,
}

impl HeldFrame {
    pub fn new(mut parsed: ParsedFrame, texts: &mut Texts, now: Instant) -> Result<Self, Refusal> {
        let has_no_text = parsed.extraction.fields.is_empty() && parsed.extraction.documents.is_empty();
        let exemption = has_no_text.then_some(parsed.exemption);
        let parts = texts.add(&mut parsed, now)?;
        let ParsedFrame { bytes, framing, syntax, format, extraction, role, .. } = parsed;
        Ok(Self {
            bytes,
            role,
            framing,
            syntax,
            format,
            exemption,
            parts,
            copies: extraction.copies,
            batch_line_id: extraction.batch_line_id,
        })
    }

    /// About how much memory the frame takes.
    pub fn weight(&self) -> usize {
        self.bytes.len() + BYTES_PER_FRAME + self.parts.len() * BYTES_PER_PART
    }

    pub fn has_all_outcomes(&self, texts: &Texts) -> bool {
        self.parts.iter().all(|part| texts.is_settled(&part.source))
    }

    /// The part that waits for the whole text with this index, if the frame has it.
    pub fn part_with(&self, whole: usize) -> Option<&Part> {
        self.parts.iter().find(|part| matches!(part.source, Source::Whole { index } if index == whole))
    }

    pub fn message_of(&self, part: &Part) -> Option<MessagePlace> {
        let payload = self.payload()?;
        MessagePlace::of(Document::parse(&payload).ok()?.root(), part.origin.span())
    }

    /// Learns the values that the outcomes of a request's frame mask.
    pub fn collect_values(&self, texts: &Texts, placeholders: &mut Placeholders) -> Result<(), Refusal> {
        let masked = self.parts.iter().filter(|part| part.origin.seal == Seal::None).filter_map(|part| {
            let Some(Outcome::Edit(edits)) = texts.outcome(&part.source) else { return None };
            Some((part, edits))
        });
        let masked: Vec<_> = masked.collect();
        if masked.is_empty() {
            return Ok(());
        }
        // If the frame can't be opened, writing its masks fails later and refuses it.
        let Some(payload) = self.payload() else { return Ok(()) };
        let Some(json) = self.syntax.to_json(&payload) else { return Ok(()) };
        for (part, edits) in masked {
            part.origin.rewrite(&json, &mut |leaf| placeholders.collect(leaf, edits).map(|()| None))?;
        }
        Ok(())
    }

    /// For a frame that has all its outcomes. An error means that they can't be applied exactly.
    pub fn permit(&self, texts: &mut Texts, editor: &mut Editor<'_>) -> Result<Permit, Refusal> {
        let mut changes = Vec::new();
        for part in &self.parts {
            changes.extend(self.change(part, texts, editor)?.map(|change| (part, change)));
        }
        // A token may be reported in another event than its text, so after one mask no copy is safe.
        let drops_copies = texts.is_masked && (editor.phase == Phase::Response || !changes.is_empty());
        let copies = if drops_copies { &self.copies[..] } else { &[] };
        editor.audit.is_masked |= !copies.is_empty();
        let mut edited = None;
        if !changes.is_empty() || !copies.is_empty() {
            edited = self.edited(changes, copies, editor)?;
        }
        Ok(match self.exemption {
            Some(exemption) if edited.is_none() => Permit::Exempt(exemption),
            _ => Permit::Judged(Judged { edited }),
        })
    }

    fn change(
        &self,
        part: &Part,
        texts: &mut Texts,
        editor: &mut Editor<'_>,
    ) -> Result<Option<Change>, Refusal> {
        let tool = texts.tool_name(&part.source).to_owned();
        let target = self.target(part, &tool);
        let mut edits = match (&part.source, texts.outcome(&part.source)) {
            (Source::Fragment { channel, span }, _) => {
                return Ok(editor
                    .edit_fragment(texts.text_channel(*channel), span.clone(), target)?
                    .map(Change::Replace));
            }
            (Source::CallFragment { .. }, _) if part.origin.opens_call() => return Ok(None),
            (&Source::Echo { channel, length }, _) => {
                Edits::unlabelled(clip(texts.text_channel(channel).mask(), 0..length), false)
            }
            (_, Some(Outcome::Pass)) => Edits::default(),
            (_, Some(Outcome::Edit(edits))) => edits.clone(),
            (Source::Whole { .. }, Some(Outcome::Block)) => return Ok(Some(Change::Remove)),
            (_, Some(Outcome::Block) | None) => return Err(editor.phase.blocked().into()),
        };
        if !edits.ranges().is_empty() && !editor.may_mask(target, edits.is_required)? {
            edits = Edits::default();
        }
        let may_change = !edits.ranges().is_empty() || editor.swaps_values_in(target);
        let Source::CallFragment { call } = part.source else {
            return Ok(may_change.then_some(Change::Rewrite(edits, tool)));
        };
        // A fragment may end inside an escape, so the first one gets all of the edited arguments and the others none.
        let call = texts.call_channel(call);
        if call.has_left_whole() {
            return Ok(call.is_edited.then(|| Change::Replace(String::new())));
        }
        let mut edited = None;
        if may_change {
            let target = Target { must_stay_json: true, ..target };
            edited = json::rewrite(&call.whole.text, Leniency::Truncated, &mut |leaf| {
                editor.edit_leaf(leaf, &edits, target)
            })?;
        }
        if call.has_left_in_part() && (call.is_edited || edited.is_some()) {
            return Err(editor.inexact_mask());
        }
        call.note_release(edited.is_some());
        Ok(edited.map(Change::Replace))
    }

    fn target<'a>(&self, part: &Part, tool: &'a str) -> Target<'a> {
        let is_mcp = self.format.is_some_and(Format::is_mcp);
        Target {
            kind: part.kind,
            seal: part.origin.seal,
            tool,
            must_stay_json: part.origin.is_data(),
            is_mcp,
        }
    }

    /// `None` if the changes leave the frame as it is.
    fn edited(
        &self,
        changes: Vec<(&Part, Change)>,
        copies: &[Range<usize>],
        editor: &mut Editor<'_>,
    ) -> Result<Option<Vec<u8>>, Refusal> {
        let inexact = editor.inexact_mask();
        let payload = self.payload().ok_or(inexact.clone())?;
        let json = self.syntax.to_json(&payload).ok_or(inexact.clone())?;
        let mut edits: Vec<_> = copies.iter().cloned().map(Edit::null).collect();
        let removed: Vec<_> = changes
            .iter()
            .filter(|(_, change)| matches!(change, Change::Remove))
            .map(|&(part, _)| part)
            .collect();
        // Of two edits to the same value, the first one holds.
        edits.extend(self.removals(&json, &removed, editor)?);
        for (part, change) in changes {
            match change {
                Change::Replace(text) => edits.push(part.origin.replace(&text)),
                Change::Rewrite(masks, tool) => {
                    let target = self.target(part, &tool);
                    let edit =
                        part.origin.rewrite(&json, &mut |leaf| editor.edit_leaf(leaf, &masks, target))?;
                    match edit {
                        Some(edit) => edits.push(edit),
                        None if masks.ranges().is_empty() => {}
                        // Token ids have no leaves, and a mask of nothing but punctuation changes none.
                        None => {
                            edits.push(part.origin.mask(&json, masks.ranges()).ok_or(inexact.clone())?);
                            editor.audit.is_masked = true;
                        }
                    }
                }
                Change::Remove => {}
            }
        }
        if edits.is_empty() {
            return Ok(None);
        }
        let edited = json::splice(&json, edits);
        // Two masked keys may have become the same.
        let is_valid =
            Document::parse(&edited).is_ok() || Document::parse(&json).is_err() && json::is_valid(&edited);
        let payload = if is_valid { self.syntax.to_payload(&edited, &payload) } else { None };
        self.framing.rewrite(&self.bytes, &payload.ok_or(inexact)?).map(Some)
    }

    /// The edits that take blocked items out. If one can't be taken out, the block stands.
    fn removals(&self, json: &str, blocked: &[&Part], editor: &mut Editor<'_>) -> Result<Vec<Edit>, Refusal> {
        if blocked.is_empty() {
            return Ok(Vec::new());
        }
        let origins: Vec<_> = blocked.iter().map(|part| (&part.origin, part.kind)).collect();
        let edits = match (self.format, Document::parse(json)) {
            (Some(format), Ok(document)) => replace_blocked(format, document.root(), &origins),
            _ => None,
        };
        let edits = edits.ok_or(editor.phase.blocked())?;
        // The parts of one tool's definition, call or result are one item.
        let mut tools = HashSet::new();
        for part in
            blocked.iter().filter(|part| part.tool_group.is_none_or(|group| tools.insert((part.kind, group))))
        {
            editor.audit.note_replaced(part.kind);
        }
        Ok(edits)
    }

    fn payload(&self) -> Option<std::borrow::Cow<'_, str>> {
        self.framing.open(&self.bytes).ok()?.payload
    }
}
