//! The embedder and the store that a config uses, and the rule sets that are loaded into them.

use std::sync::Arc;

use anyhow::Context;

use super::embedder::Embedder;
use super::rule_set::RuleSet;
use super::store::Store;
use crate::config::{Embeddings, VectorStore};

#[derive(Clone)]
pub struct Backends {
    pub embedder: Arc<Embedder>,
    pub store: Arc<Store>,
}

/// Embeds and stores a list of rules once, however many policies and reloads use it.
pub struct RuleSetLoader<'a> {
    backends: &'a Backends,
    embedded: Vec<Arc<RuleSet>>,
    stored: Vec<Arc<RuleSet>>,
}

impl Backends {
    /// Keeps the embedder and the store of `previous` where their settings have not changed.
    pub async fn open(
        embeddings: &Embeddings,
        store: &VectorStore,
        previous: Option<&Self>,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            embedder: Embedder::open(embeddings, previous.map(|old| &old.embedder))
                .await
                .context("embeddings")?,
            store: Store::open(store, previous.map(|old| &old.store)).await.context("vector_store")?,
        })
    }
}

impl<'a> RuleSetLoader<'a> {
    pub fn new(backends: &'a Backends) -> Self {
        Self { backends, embedded: Vec::new(), stored: Vec::new() }
    }

    /// Takes over a set from before a reload, if the model that embedded it is still in use.
    pub fn reuse(&mut self, set: &Arc<RuleSet>, old: &Backends) {
        if !old.embedder.is_same_model(&self.backends.embedder) {
            return;
        }
        self.embedded.push(Arc::clone(set));
        if Arc::ptr_eq(&old.store, &self.backends.store) {
            self.stored.push(Arc::clone(set));
        }
    }

    /// `None` for an empty list.
    pub async fn load(&mut self, rules: &[String]) -> anyhow::Result<Option<Arc<RuleSet>>> {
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
