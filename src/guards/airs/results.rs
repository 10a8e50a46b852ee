//! What a set of scans has shown, by segment.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;

use super::cache_entry::Reason;
use super::conclusion::Masks;
use super::failure::Cause;
use super::verdict::{MOST_NAMES, Verdict, known_category};
use crate::guards::contract::Evidence;
use crate::outcome::{Edits, Label};

const MOST_IDS: usize = 32;

#[derive(Default)]
pub struct Results {
    masks: HashMap<usize, SegmentMasks>,
    pub blocks: Vec<Block>,
    pub failures: Vec<Cause>,
    /// The segments in scans that got no full verdict.
    pub unjudged: BTreeSet<usize>,
    /// The segments that may pass only if AIRS allows them once they are masked.
    pub to_rescan: BTreeSet<usize>,
    /// Whether a failed scan was following up on a finding. Such text must not fail open.
    pub has_open_finding: bool,
}

#[derive(Clone, Default)]
struct SegmentMasks {
    ranges: Vec<(Range<usize>, Option<Label>)>,
    is_required: bool,
}

/// A scan that AIRS blocked.
#[derive(Clone, Debug)]
pub struct Block {
    /// All of its segments.
    pub scanned: BTreeSet<usize>,
    /// Those on the sides that AIRS flagged.
    pub suspects: BTreeSet<usize>,
    pub reason: Arc<Reason>,
}

impl Results {
    /// The edits of one segment.
    pub fn edits(&self, index: usize) -> Edits {
        let SegmentMasks { mut ranges, is_required } = self.masks.get(&index).cloned().unwrap_or_default();
        // A value on the border of two pieces is whole in one of them, and that one gives its label.
        ranges.sort_by_key(|(range, _)| (range.start, Reverse(range.end)));
        Edits::new(ranges, is_required)
    }

    pub fn add_masks(&mut self, masks: Masks) {
        for mark in masks.marks {
            let of_segment = self.masks.entry(mark.segment).or_default();
            of_segment.ranges.push((mark.range, mark.label));
            of_segment.is_required |= masks.is_required;
        }
    }

    pub fn add_failure(&mut self, cause: Cause, segments: impl Iterator<Item = usize>) {
        self.failures.push(cause);
        self.unjudged.extend(segments);
    }

    pub fn merge(&mut self, other: Self) {
        for (index, masks) in other.masks {
            let of_segment = self.masks.entry(index).or_default();
            of_segment.ranges.extend(masks.ranges);
            of_segment.is_required |= masks.is_required;
        }
        self.blocks.extend(other.blocks);
        self.failures.extend(other.failures);
        self.unjudged.extend(other.unjudged);
        self.to_rescan.extend(other.to_rescan);
        self.has_open_finding |= other.has_open_finding;
    }

    /// Gives each twin the results of the segment that was sent for it.
    pub fn copy_to_twins(&mut self, twins: &[(usize, usize)]) {
        let mut twins_of: HashMap<usize, Vec<usize>> = HashMap::new();
        for &(twin, sent) in twins {
            twins_of.entry(sent).or_default().push(twin);
            if let Some(masks) = self.masks.get(&sent).cloned() {
                self.masks.insert(twin, masks);
            }
        }
        let of_blocks = self.blocks.iter_mut().flat_map(|block| [&mut block.scanned, &mut block.suspects]);
        for segments in of_blocks.chain([&mut self.unjudged, &mut self.to_rescan]) {
            let twins: Vec<_> = segments.iter().filter_map(|sent| twins_of.get(sent)).flatten().collect();
            segments.extend(twins);
        }
    }
}

pub fn reason_of(verdict: &Verdict) -> Arc<Reason> {
    let detectors: BTreeSet<_> = verdict.detectors().collect();
    Arc::new(Reason {
        detectors: detectors.into_iter().take(MOST_NAMES).map(str::to_owned).collect(),
        category: verdict.category().map(str::to_owned),
        scan_id: verdict.scan_id().map(str::to_owned),
        report_id: verdict.report_id().map(str::to_owned),
    })
}

pub fn note_verdict(evidence: &mut Evidence, verdict: &Verdict) {
    let category = Evidence::graver(evidence.category, verdict.category());
    let is_gravest = category != evidence.category;
    evidence.category = category;
    add_id(&mut evidence.scan_ids, verdict.scan_id(), is_gravest);
    add_id(&mut evidence.report_ids, verdict.report_id(), is_gravest);
    add_names(&mut evidence.detectors, verdict.detectors());
    add_names(&mut evidence.threats, verdict.threats());
    add_names(&mut evidence.patterns, verdict.pattern_names());
}

/// Makes this block the scan that decided.
pub fn note_block(evidence: &mut Evidence, reason: &Reason) {
    evidence.category = reason.category.as_deref().and_then(known_category);
    add_id(&mut evidence.scan_ids, reason.scan_id.as_deref(), true);
    add_id(&mut evidence.report_ids, reason.report_id.as_deref(), true);
    add_names(&mut evidence.detectors, reason.detectors.iter().map(String::as_str));
}

fn add_id(ids: &mut Vec<String>, id: Option<&str>, goes_first: bool) {
    let Some(id) = id else { return };
    ids.retain(|known| known != id);
    ids.insert(if goes_first { 0 } else { ids.len() }, id.to_owned());
    ids.truncate(MOST_IDS);
}

fn add_names<'n>(names: &mut BTreeSet<String>, more: impl Iterator<Item = &'n str>) {
    for name in more {
        if names.len() < MOST_NAMES {
            names.insert(name.to_owned());
        }
    }
}
