//! What a verdict means for the text of its scan. docs/airs.md has the same table.

use super::masked_copy;
use super::scan::{Scan, Side};
use super::scan_text::{Mark, Piece};
use super::verdict::{Action, SideVerdict, Verdict};

const DLP: &str = "dlp";
/// In a tool event, AIRS sets these beside `dlp` for the data alone.
const BESIDE_DLP: [&str; 2] = ["injection", "agent"];

#[derive(Debug, PartialEq)]
pub enum Conclusion {
    /// The text may pass with these masks, which may be none.
    Pass(Masks),
    /// The text may pass with these masks if AIRS then allows the masked text.
    RescanMasked(Masks),
    /// The reply must be scanned alone, since the block may be for its context.
    RescanWithoutContext,
    /// Some detector gave no answer. The masks apply if the text fails open.
    Outage(Masks),
    Block,
}

#[derive(Debug, Default, PartialEq)]
pub struct Masks {
    pub marks: Vec<Mark>,
    /// Whether AIRS blocked the text as it stands.
    pub is_required: bool,
    /// Whether a tool event's output needs a mask for which AIRS gave no copy.
    pub lacks_output_mask: bool,
}

/// The first row that fits decides. A mask that can't be worked out turns any row into a block.
pub fn conclude(verdict: &Verdict, scan: &Scan, mask_on_block: bool) -> Conclusion {
    use Conclusion::{Block, Outage, Pass, RescanMasked, RescanWithoutContext};

    let offered_masks = || masks(verdict, scan, false);
    let required_masks = || masks(verdict, scan, true);
    let is_degraded = verdict.is_degraded();
    let is_for_context = verdict.flagged_the_context;
    let may_mask = mask_on_block && !is_degraded;

    match verdict.action {
        Action::Allow if is_degraded => offered_masks().map_or(Block, Outage),
        Action::Allow => offered_masks().map_or(Block, Pass),
        Action::Block if is_degraded && !verdict.has_finding() => offered_masks().map_or(Block, Outage),
        Action::Block if is_for_context && !verdict.has_finding() => offered_masks().map_or(Block, Pass),
        Action::Block if may_mask && is_dlp_with(verdict, &[]) => required_masks().map_or(Block, Pass),
        Action::Block if is_for_context => RescanWithoutContext,
        Action::Block if may_mask && scan.is_tool_event() && is_dlp_with(verdict, &BESIDE_DLP) => {
            required_masks().map_or(Block, RescanMasked)
        }
        Action::Block => Block,
    }
}

impl Conclusion {
    pub fn masks(&self) -> Option<&Masks> {
        match self {
            Self::Pass(masks) | Self::RescanMasked(masks) | Self::Outage(masks) => Some(masks),
            Self::RescanWithoutContext | Self::Block => None,
        }
    }

    /// Completes a conclusion that lacks the mask of an event's output, with that of the same text as an input.
    pub fn with_output_mask(mut self, of_output: Self) -> Self {
        let (more, needs_rescan) = match of_output {
            Self::Pass(more) if !more.marks.is_empty() => (more, false),
            Self::RescanMasked(more) if !more.marks.is_empty() => (more, true),
            _ => return Self::Block,
        };
        if let Self::Pass(masks) | Self::RescanMasked(masks) | Self::Outage(masks) = &mut self {
            masks.marks.extend(more.marks);
            masks.is_required |= more.is_required;
            masks.lacks_output_mask = false;
        }
        match self {
            Self::Pass(masks) | Self::Outage(masks) if needs_rescan => Self::RescanMasked(masks),
            completed => completed,
        }
    }
}

/// Whether `dlp` fired, and no detector besides these.
fn is_dlp_with(verdict: &Verdict, others: &[&str]) -> bool {
    verdict.detectors().any(|name| name == DLP)
        && verdict.detectors().all(|name| name == DLP || others.contains(&name))
}

/// `None` if the verdict calls for a mask and does not say where it goes.
fn masks(verdict: &Verdict, scan: &Scan, is_required: bool) -> Option<Masks> {
    let needs_mask = |said: &SideVerdict| {
        said.has_masked_data() || (is_required && said.detectors().any(|name| name == DLP))
    };
    let to_mask: Vec<_> = verdict.sides().filter(needs_mask).collect();
    if to_mask.is_empty() && (is_required || verdict.claims_a_mask()) {
        return None;
    }
    let mut masks = Masks { is_required, ..Masks::default() };
    for said in to_mask {
        match marks(said, scan.piece(said.side)?) {
            Some(marks) => masks.marks.extend(marks),
            None if said.side == Side::ToolOutput => masks.lacks_output_mask = true,
            None => return None,
        }
    }
    Some(masks)
}

/// `None` unless AIRS gave an exact copy of the text in which something is masked.
fn marks(said: SideVerdict, piece: &Piece) -> Option<Vec<Mark>> {
    let values = masked_copy::values(piece.text(), said.masked_copy()?, &said.patterns())?;
    if values.is_empty() { None } else { Some(piece.marks(values)) }
}

/// The sides of a blocked scan for which AIRS blocked it. It is empty if the verdict does not say.
pub fn blocked_sides(verdict: &Verdict) -> Vec<Side> {
    let is_flagged =
        |side: &Side| verdict.sides().any(|said| said.side == *side && said.detectors().next().is_some());
    Side::ALL.into_iter().filter(is_flagged).collect()
}

#[cfg(test)]
mod tests;
