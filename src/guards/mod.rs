//! The guards, which see only segments, and the order in which they run.

pub mod airs;
mod blocking;
mod chain;
mod contract;
mod documents;
mod patterns;
mod refused_prompts;
pub mod semantic;

pub use contract::{Caller, Evidence};
pub(crate) use contract::{DocumentOutcome, GuardInput, GuardResult, Outcomes};
pub(crate) use documents::Document;

use crate::budget::Lease;
use crate::config::{Config, OnBlockedContext, Policy};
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
        if !policy.tools.is_empty() {
            chain.run(&ToolGuard).await;
        }
        // Patterns go before the guards that send text elsewhere, so that what they mask stays here.
        if policy.has_patterns() {
            chain.run(&PatternGuard).await;
        }
        // Rules go before AIRS: they cost no quota, and what they refuse need not be sent there.
        if !policy.semantic.is_empty() {
            chain.run(&self.semantic).await;
        }
        chain.run(&self.airs).await;
        let mut result = chain.finish();
        if policy.on_blocked_context == OnBlockedContext::Replace {
            refused_prompts::note(input, &mut result);
        }
        result
    }

    /// Like `judge`, with the text of `documents` in the same wait. `lease` is charged for that text.
    pub(crate) async fn judge_with_documents(
        &self,
        policy: &Policy,
        input: &GuardInput,
        documents: &[Document],
        lease: Lease,
    ) -> GuardResult {
        if documents.is_empty() {
            return self.judge(policy, input).await;
        }
        let verdicts = DocumentVerdicts::current();
        let run = DocumentRun::new(&verdicts, policy, input, documents);
        // Boxed, so that the many exchanges without a document stay small.
        let (mut result, documents) =
            Box::pin(run.run(lease, |input| async move { self.judge(policy, &input).await })).await;
        if let Ok(outcomes) = &mut result.ruling {
            outcomes.documents = documents;
        }
        result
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
