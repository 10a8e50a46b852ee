//! What every guard is given, and what it answers.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::refusal::{Phase, Refusal};
use crate::segment::{Mask, Segment};
use crate::telemetry::SemanticMatch;

/// Text to judge in one wait.
#[derive(Debug)]
pub struct GuardInput {
    pub phase: Phase,
    pub segments: Vec<Segment>,
    /// The newest user text, already judged and masked, as context for a reply.
    pub prompt: Option<String>,
    pub caller: Arc<Caller>,
}

/// Who is asking. All but the policy's name may come from a client, in any length.
#[derive(Clone, Debug, Default)]
pub struct Caller {
    pub policy_name: String,
    pub request_id: String,
    pub session_id: String,
    pub user: Option<String>,
    pub model: Option<String>,
    pub address: Option<String>,
    /// The host that was called, which stands as the server's name in tool events.
    pub host: String,
}

#[derive(Debug)]
pub struct GuardResult {
    pub ruling: Result<Outcomes, Refusal>,
    pub evidence: Evidence,
}

/// Leave to release an input's text. Only the guards can make one.
#[derive(Debug)]
pub struct Outcomes {
    pub(super) masks: Vec<Mask>,
    pub(super) failed_open: bool,
}

/// What the guards saw, for headers, errors and the audit log. It holds no scanned text.
#[derive(Clone, Debug, Default)]
pub struct Evidence {
    /// The scan that decided comes first.
    pub scan_ids: Vec<String>,
    pub category: Option<&'static str>,
    pub detectors: BTreeSet<String>,
    pub scans: u32,
    pub billed_characters: u64,
    pub cache_hits: u32,
    pub semantic: Option<SemanticMatch>,
}

impl Outcomes {
    /// The mask of the input's segment at `index`.
    pub fn mask(&self, index: usize) -> &[std::ops::Range<usize>] {
        self.masks.get(index).map_or(&[], Vec::as_slice)
    }

    /// Whether `on_scanner_error: allow` stood in for a verdict.
    pub fn failed_open(&self) -> bool {
        self.failed_open
    }

    #[cfg(any(test, fuzzing))]
    pub(crate) fn for_test(masks: Vec<Mask>) -> Self {
        Self { masks, failed_open: false }
    }
}
