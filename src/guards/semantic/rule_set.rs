//! One list of rules, embedded by one model.

use anyhow::Context;

use super::embedder::Embedder;
use super::vector::{Matrix, Vector};

pub struct RuleSet {
    /// Names the model and the rules in a store, so that other versions of either lie side by side.
    pub key: String,
    pub rules: Vec<String>,
    /// Kept so that a store that lost them can be filled again.
    pub vectors: Vec<Vector>,
    pub matrix: Matrix,
    pub dimension: usize,
}

impl RuleSet {
    pub async fn embed(rules: &[String], embedder: &Embedder) -> anyhow::Result<Self> {
        let mut vectors = Vec::with_capacity(rules.len());
        for batch in rules.chunks(embedder.batch_size()) {
            for (rule, vector) in batch.iter().zip(embedder.embed(batch.to_vec()).await?) {
                vectors.push(vector.with_context(|| format!("the model knows no word of {rule:?}"))?);
            }
        }
        Ok(Self {
            key: key(embedder.identity(), rules),
            rules: rules.to_vec(),
            matrix: Matrix::new(&vectors),
            dimension: embedder.dimension(),
            vectors,
        })
    }
}

fn key(model: &str, rules: &[String]) -> String {
    let mut hasher = blake3::Hasher::new();
    hasher.update(blake3::hash(model.as_bytes()).as_bytes());
    for rule in rules {
        hasher.update(blake3::hash(rule.as_bytes()).as_bytes());
    }
    hasher.finalize().to_hex()[..32].to_owned()
}
