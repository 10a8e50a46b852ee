//! The guards, which see only segments, and the order in which they run.

pub mod airs;
mod blocking;
mod chain;
#[allow(dead_code)]
mod contract;
#[allow(dead_code)]
mod documents;
mod patterns;
pub mod semantic;

pub use contract::{Caller, Evidence};
pub(crate) use contract::{GuardInput, GuardResult, Outcomes};
#[allow(unused_imports)]
pub(crate) use documents::{Document, DocumentOutcome};

use crate::budget::Lease;
use crate::config::{Config, Policy};
use crate::telemetry::metrics;
use airs::AirsGuard;
use chain::Chain;
use documents::{DocumentRun, DocumentVerdicts};
use patterns::{PatternGuard, ToolGuard};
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
        for pattern in config.policies.values().flat_map(|policy| &policy.custom_patterns) {
            metrics::add_detector(pattern.name.as_str());
        }
        let previous_airs = previous.and_then(|guards| guards.airs.as_ref());
        let guards = Self {
            airs: config.uses_airs().then(|| AirsGuard::new(config, previous_airs)).transpose()?,
            semantic: SemanticGuard::new(config, previous.map(|guards| &guards.semantic)).await?,
        };
        DocumentVerdicts::start_afresh(config.cache.ttl);
        Ok(guards)
    }

    /// Runs every guard that the policy uses.
    pub async fn judge(&self, policy: &Policy, input: &GuardInput) -> GuardResult {
        let mut chain = Chain::new(policy, input);
        chain.run(&ToolGuard).await;
        // Patterns go before the guards that send text elsewhere, so that what they mask stays here.
        chain.run(&PatternGuard).await;
        // Rules go before AIRS: they cost no quota, and what they refuse need not be sent there.
        chain.run(&self.semantic).await;
        chain.run(&self.airs).await;
        chain.finish()
    }

    /// Judges the text of `documents` in the same wait as the input. Unless the result is a refusal, each document
    /// gets an outcome. `lease` is charged for their text.
    #[allow(dead_code)]
    pub(crate) async fn judge_with_documents(
        &self,
        policy: &Policy,
        input: &GuardInput,
        documents: &[Document],
        lease: Lease,
    ) -> (GuardResult, Vec<DocumentOutcome>) {
        if documents.is_empty() {
            return (self.judge(policy, input).await, Vec::new());
        }
        let verdicts = DocumentVerdicts::current();
        let run = DocumentRun::new(&verdicts, policy, input, documents);
        // Boxed, so that the many exchanges without a document stay small.
        Box::pin(run.run(lease, |input| async move { self.judge(policy, &input).await })).await
    }

    /// Whether patterns or tool rules would change or refuse the input, which must then not go on unjudged.
    #[allow(dead_code)]
    pub(crate) fn has_local_finding(policy: &Policy, input: &GuardInput) -> bool {
        let finds = |result: GuardResult| result.ruling.is_err() || !result.evidence.detectors.is_empty();
        finds(ToolGuard::judge(policy, input)) || finds(PatternGuard::judge(policy, input))
    }

    /// Notes a streamed answer, as the client got it, so that it is not judged again as history.
    pub(crate) fn remember_answer(&self, policy: &Policy, answer: &str) {
        if let Some(airs) = &self.airs {
            airs.remember_answer(policy, answer);
        }
    }

    /// Whether work is queueing for a quota, so that streams should use their widest window.
    pub(crate) fn quota_is_scarce(&self) -> bool {
        self.airs.as_ref().is_some_and(AirsGuard::under_pressure)
    }
}
