//! The semantic guard: allow and deny rules in plain sentences.

use super::Inquiry;
use crate::config::Config;
use crate::telemetry::SemanticMatch;

pub struct SemanticGuard;

impl SemanticGuard {
    pub async fn new(config: &Config, _previous: Option<&Self>) -> anyhow::Result<Self> {
        let mut rules = config.policies.values().flat_map(|p| [&p.semantic.prompt, &p.semantic.response]);
        anyhow::ensure!(rules.all(|rules| rules.is_empty()), "no embedder");
        Ok(Self)
    }

    /// Applies the rules of the caller's policy, if it has any for this phase.
    pub async fn judge(&self, _inquiry: &Inquiry) -> Result<(), SemanticMatch> {
        Ok(())
    }
}
