//! The guards, which see only segments, and the ruling that they reach together.

pub mod airs;
pub mod semantic;

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::config::{Config, Gate, Policy};
use crate::refusal::{Code, Phase, Refusal};
use crate::segment::{Mask, Segment};
use crate::telemetry::SemanticMatch;
use airs::{AirsGuard, Finding};
use semantic::SemanticGuard;

pub struct Guards {
    /// Absent when no policy has a profile.
    pub airs: Option<AirsGuard>,
    pub semantic: SemanticGuard,
}

/// Text to judge in one wait.
#[derive(Debug)]
pub struct Inquiry {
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
pub struct Judgement {
    pub ruling: Result<Clearance, Refusal>,
    pub evidence: Evidence,
}

/// Leave to release an inquiry's text. Only the guards can make one.
#[derive(Debug)]
pub struct Clearance {
    masks: Vec<Mask>,
    failed_open: bool,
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

impl Guards {
    /// Builds the guards, keeping what `previous` holds that the new config does not outdate.
    pub async fn new(config: &Config, previous: Option<&Self>) -> anyhow::Result<Self> {
        let previous_airs = previous.and_then(|guards| guards.airs.as_ref());
        Ok(Self {
            airs: config.uses_airs().then(|| AirsGuard::new(config, previous_airs)).transpose()?,
            semantic: SemanticGuard::new(config, previous.map(|guards| &guards.semantic)).await?,
        })
    }

    pub async fn judge(&self, policy: &Policy, inquiry: &Inquiry) -> Judgement {
        // Rules go first: they cost no quota, and what they refuse need not reach AIRS.
        if let Err(found) = self.semantic.judge(inquiry).await {
            let evidence = Evidence { semantic: Some(found), ..Evidence::default() };
            return Judgement { ruling: Err(Code::Semantic.into()), evidence };
        }
        let (finding, evidence) = match (&self.airs, &policy.profile) {
            (_, None) => (Finding::Clean(Vec::new()), Evidence::default()),
            (Some(airs), Some(_)) => airs.judge(policy, inquiry).await,
            (None, Some(_)) => (Finding::Rejected, Evidence::default()),
        };
        let ruling = match finding {
            Finding::Clean(masks) => Ok(Clearance { masks, failed_open: false }),
            Finding::Blocked => Err(inquiry.phase.blocked().into()),
            Finding::Rejected => Err(Code::ScannerRejected.into()),
            Finding::Unavailable(masks) => match policy.on_scanner_error {
                Gate::Allow => Ok(Clearance { masks, failed_open: true }),
                Gate::Block => Err(Code::ScannerUnavailable.into()),
            },
        };
        Judgement { ruling, evidence }
    }
}

impl Clearance {
    /// The mask of the inquiry's segment at `index`.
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
