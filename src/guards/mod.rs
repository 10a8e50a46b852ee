//! The guards, which see only segments, and the ruling that they reach together.

pub mod airs;
mod contract;
pub mod semantic;

pub use contract::{Caller, Evidence};
pub(crate) use contract::{GuardInput, GuardResult, Outcomes};

use crate::config::{Config, Gate, Policy};
use crate::refusal::Code;
use airs::{AirsGuard, Finding};
use semantic::SemanticGuard;

pub struct Guards {
    /// Absent when no policy has a profile.
    pub airs: Option<AirsGuard>,
    pub semantic: SemanticGuard,
}

#[deprecated(note = "the former name of `GuardInput`")]
pub type Inquiry = GuardInput;
#[deprecated(note = "the former name of `GuardResult`")]
pub type Judgement = GuardResult;
#[deprecated(note = "the former name of `Outcomes`")]
pub type Clearance = Outcomes;

impl Guards {
    /// Builds the guards, keeping what `previous` holds that the new config does not outdate.
    pub async fn new(config: &Config, previous: Option<&Self>) -> anyhow::Result<Self> {
        let previous_airs = previous.and_then(|guards| guards.airs.as_ref());
        Ok(Self {
            airs: config.uses_airs().then(|| AirsGuard::new(config, previous_airs)).transpose()?,
            semantic: SemanticGuard::new(config, previous.map(|guards| &guards.semantic)).await?,
        })
    }

    pub async fn judge(&self, policy: &Policy, input: &GuardInput) -> GuardResult {
        // Rules go first: they cost no quota, and what they refuse need not reach AIRS.
        if let Err(found) = self.semantic.judge(input).await {
            let evidence = Evidence { semantic: Some(found), ..Evidence::default() };
            return GuardResult { ruling: Err(Code::Semantic.into()), evidence };
        }
        let (finding, evidence) = match (&self.airs, &policy.profile) {
            (_, None) => (Finding::Clean(Vec::new()), Evidence::default()),
            (Some(airs), Some(_)) => airs.judge(policy, input).await,
            (None, Some(_)) => (Finding::Rejected, Evidence::default()),
        };
        let ruling = match finding {
            Finding::Clean(masks) => Ok(Outcomes { masks, failed_open: false }),
            Finding::Blocked => Err(input.phase.blocked().into()),
            Finding::Rejected => Err(Code::ScannerRejected.into()),
            Finding::Unavailable(masks) => match policy.on_scanner_error {
                Gate::Allow => Ok(Outcomes { masks, failed_open: true }),
                Gate::Block => Err(Code::ScannerUnavailable.into()),
            },
        };
        GuardResult { ruling, evidence }
    }
}
