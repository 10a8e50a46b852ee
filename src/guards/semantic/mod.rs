//! The semantic guard: allow and deny rules in plain sentences.
//!
//! `texts` picks the segments that a list reads, `passages` cuts them up, `embedder` turns passages
//! into vectors, `store` finds each one's nearest rule, and `rulebook` decides.

mod embedder;
mod passages;
mod rule_set;
mod rulebook;
mod store;
mod support;
mod survey;
mod texts;
mod vector;

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Context;

use super::contract::{Evidence, Guard, GuardInput, GuardResult};
use crate::config::{Config, Policy, VectorStore};
use crate::refusal::{Code, Phase};
use crate::telemetry::SemanticMatch;
use embedder::Embedder;
use rule_set::RuleSet;
use rulebook::Rulebook;
use store::Store;
pub use survey::{RuleDistance, Survey};

#[derive(Default)]
pub struct SemanticGuard {
    /// Absent when no policy has rules.
    backends: Option<Backends>,
    rulebooks: HashMap<Phase, HashMap<String, Rulebook>>,
}

#[derive(Clone)]
struct Backends {
    embedder: Arc<Embedder>,
    store: Arc<Store>,
}

impl SemanticGuard {
    /// Embeds the rules and writes them to the store, but for what `previous` has done already.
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
        let Some(rulebook) = self.rulebook(policy, input.phase) else { return Ok(()) };
        match rulebook.find_breach(&input.segments).await {
            Ok(None) => Ok(()),
            Ok(Some(breach)) => Err(breach),
            Err(error) => {
                tracing::error!(policy, "the semantic guard failed: {error:#}");
                Err(SemanticMatch { reason: "failure".to_owned(), ..SemanticMatch::default() })
            }
        }
    }

    fn rulebook(&self, policy: &str, phase: Phase) -> Option<&Rulebook> {
        self.rulebooks.get(&phase)?.get(policy)
    }

    async fn build(config: &Config, store: &VectorStore, previous: Option<&Self>) -> anyhow::Result<Self> {
        if !config.uses_rules() {
            return Ok(Self::default());
        }
        let embeddings = config.embeddings.as_ref().context("semantic rules need `embeddings`")?;
        let old = previous.and_then(|guard| guard.backends.as_ref());
        let backends = Backends {
            embedder: Embedder::open(embeddings, old.map(|old| &old.embedder)).await.context("embeddings")?,
            store: Store::open(store, old.map(|old| &old.store)).await.context("vector_store")?,
        };
        let mut shelf = Shelf::new(&backends, previous);
        let mut rulebooks = HashMap::<_, HashMap<_, _>>::new();
        for (name, policy) in &config.policies {
            for phase in [Phase::Prompt, Phase::Response] {
                let rules = policy.semantic.rules(phase);
                if rules.is_empty() {
                    continue;
                }
                let place = |list| format!("policies.{name}.semantic.{}.{list}", phase.as_str());
                let allow = shelf.get(&rules.allow).await.with_context(|| place("allow"))?;
                let deny = shelf.get(&rules.deny).await.with_context(|| place("deny"))?;
                let rulebook = Rulebook::new(phase, rules, allow, deny, backends.clone(), config.cache.ttl);
                rulebooks.entry(phase).or_default().insert(name.clone(), rulebook);
            }
        }
        Ok(Self { backends: Some(backends), rulebooks })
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

/// Hands out rule sets, so that a list is embedded once however many policies and reloads use it.
struct Shelf<'a> {
    backends: &'a Backends,
    embedded: Vec<Arc<RuleSet>>,
    stored: Vec<Arc<RuleSet>>,
}

impl<'a> Shelf<'a> {
    fn new(backends: &'a Backends, previous: Option<&SemanticGuard>) -> Self {
        let mut shelf = Self { backends, embedded: Vec::new(), stored: Vec::new() };
        if let Some(SemanticGuard { backends: Some(old), rulebooks }) = previous
            && old.embedder.is_same_model(&backends.embedder)
        {
            let rulebooks = rulebooks.values().flat_map(HashMap::values);
            shelf.embedded =
                rulebooks.flat_map(|book| [book.allow.clone(), book.deny.clone()]).flatten().collect();
            if Arc::ptr_eq(&old.store, &backends.store) {
                shelf.stored = shelf.embedded.clone();
            }
        }
        shelf
    }

    async fn get(&mut self, rules: &[String]) -> anyhow::Result<Option<Arc<RuleSet>>> {
        let find = |sets: &[Arc<RuleSet>]| sets.iter().find(|set| set.rules == rules).cloned();
        if rules.is_empty() {
            return Ok(None);
        }
        if let Some(set) = find(&self.stored) {
            return Ok(Some(set));
        }
        let set = match find(&self.embedded) {
            Some(set) => set,
            None => Arc::new(RuleSet::embed(rules, &self.backends.embedder).await?),
        };
        self.backends.store.sync(&set).await?;
        self.stored.push(Arc::clone(&set));
        Ok(Some(set))
    }
}
