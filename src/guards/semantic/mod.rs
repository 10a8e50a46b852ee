//! The semantic guard: allow and deny rules in plain sentences.
//!
//! `texts` picks the segments that a list reads, `passages` cuts them up, `embedder` turns passages
//! into vectors, `store` finds each one's nearest rule, and `matcher` decides.

mod backends;
mod distances;
mod embedder;
mod matcher;
mod passages;
mod rule_set;
mod store;
mod support;
mod texts;
mod vector;

use std::collections::HashMap;

use anyhow::Context;

use super::contract::{Evidence, Guard, GuardInput, GuardResult};
use crate::config::{Config, Policy, VectorStore};
use crate::refusal::{Code, Phase};
use crate::segment::Segment;
use crate::telemetry::SemanticMatch;
use backends::{Backends, RuleSetLoader};
pub use distances::{RuleDistance, Survey};
use matcher::Matcher;

#[derive(Default)]
pub struct SemanticGuard {
    /// Absent when no policy has rules.
    backends: Option<Backends>,
    matchers: HashMap<Phase, HashMap<String, Matcher>>,
}

impl SemanticGuard {
    /// Embeds the rules and writes them to the store, except those that `previous` has there already.
    pub async fn new(config: &Config, previous: Option<&Self>) -> anyhow::Result<Self> {
        Self::build(config, &config.vector_store, previous).await
    }

    /// A guard for trying rules out, which leaves the configured store alone.
    pub async fn in_memory(config: &Config) -> anyhow::Result<Self> {
        Self::build(config, &VectorStore::default(), None).await
    }

    /// Applies the rules of the caller's policy, if it has any for this phase.
    pub async fn judge(&self, input: &GuardInput) -> Result<(), SemanticMatch> {
        let policy = &input.caller.policy_name;
        let Some(matcher) = self.matcher(policy, input.phase) else { return Ok(()) };
        match matcher.find_violation(&input.segments).await {
            Ok(None) => Ok(()),
            Ok(Some(violation)) => Err(violation),
            Err(error) => {
                tracing::error!(policy, "the semantic guard failed: {error:#}");
                Err(SemanticMatch { reason: "failure".to_owned(), ..SemanticMatch::default() })
            }
        }
    }

    /// Measures the same passages that `judge` reads, against all of the policy's rules.
    pub async fn survey(&self, policy: &str, phase: Phase, segments: &[Segment]) -> anyhow::Result<Survey> {
        match self.matcher(policy, phase) {
            Some(matcher) => distances::to_all_rules(matcher, segments).await,
            None => Ok(Survey::default()),
        }
    }

    fn matcher(&self, policy: &str, phase: Phase) -> Option<&Matcher> {
        self.matchers.get(&phase)?.get(policy)
    }

    async fn build(config: &Config, store: &VectorStore, previous: Option<&Self>) -> anyhow::Result<Self> {
        if !config.uses_rules() {
            return Ok(Self::default());
        }
        let embeddings = config.embeddings.as_ref().context("semantic rules need `embeddings`")?;
        let old = previous.and_then(|guard| guard.backends.as_ref());
        let backends = Backends::open(embeddings, store, old).await?;
        let mut loader = RuleSetLoader::new(&backends);
        if let Some(previous) = previous {
            for matcher in previous.matchers.values().flat_map(HashMap::values) {
                for set in matcher.allow.iter().chain(&matcher.deny) {
                    loader.reuse(set, &matcher.backends);
                }
            }
        }
        let mut matchers = HashMap::<_, HashMap<_, _>>::new();
        for (name, policy) in &config.policies {
            for phase in [Phase::Prompt, Phase::Response] {
                let rules = policy.semantic.rules(phase);
                if rules.is_empty() {
                    continue;
                }
                let setting = |list| format!("policies.{name}.semantic.{}.{list}", phase.as_str());
                let allow = loader.load(&rules.allow).await.with_context(|| setting("allow"))?;
                let deny = loader.load(&rules.deny).await.with_context(|| setting("deny"))?;
                let matcher = Matcher::new(phase, rules, allow, deny, backends.clone(), config.cache.ttl);
                matchers.entry(phase).or_default().insert(name.clone(), matcher);
            }
        }
        Ok(Self { backends: Some(backends), matchers })
    }
}

/// A semantic refusal must look like any bad request, so it never names a segment to replace.
impl Guard for SemanticGuard {
    async fn check(&self, _: &Policy, input: &GuardInput) -> GuardResult {
        match self.judge(input).await {
            Ok(()) => GuardResult::pass(),
            Err(found) => GuardResult {
                ruling: Err(Code::Semantic.into()),
                evidence: Evidence { semantic: Some(found), ..Evidence::default() },
            },
        }
    }
}
