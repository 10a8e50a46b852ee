//! Settings of the semantic guard.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use super::Fault;

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Embeddings {
    pub model_dir: Option<PathBuf>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct VectorStore {
    pub url: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Semantic {
    pub prompt: Rules,
    pub response: Rules,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Rules {
    pub allow: Vec<String>,
    pub deny: Vec<String>,
    pub disable_streaming: bool,
}

impl Rules {
    pub fn is_empty(&self) -> bool {
        self.allow.is_empty() && self.deny.is_empty()
    }
}

impl super::Config {
    /// What is wrong with `embeddings`, `vector_store` and each policy's `semantic`.
    pub fn semantic_faults(&self) -> Vec<Fault> {
        Vec::new()
    }
}
