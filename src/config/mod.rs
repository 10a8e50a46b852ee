//! YAML in, checked runtime types out.

mod airs;
mod checks;
pub(crate) mod detectors;
mod document;
mod files;
mod load;
mod masks;
mod paths;
mod patterns;
mod policy;
mod reader;
mod routes;
mod schema;
mod semantic;
mod server;
#[cfg(test)]
mod tests;
mod tools;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use bytesize::ByteSize;
use schemars::JsonSchema;
use serde::Deserialize;

pub use airs::*;
pub use checks::is_policy_name;
pub use files::*;
pub use load::*;
pub(crate) use masks::Masks;
pub use paths::*;
pub(crate) use patterns::{Action, CustomPattern, InvisibleTextAction};
pub use policy::{AppUser, ErrorStyle, Gate, History, Mode, Policy, PromptScan, Scope, Stream, Windows};
pub(crate) use policy::{Documents, OnBlockedContext};
pub use routes::*;
pub use semantic::*;
pub use server::*;
pub(crate) use tools::ToolRules;

/// The settings of airs-extproc.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub listen: Listen,
    pub shutdown: Shutdown,
    pub telemetry: Telemetry,
    pub airs: Airs,
    pub cache: Cache,
    /// Lets replicas share the cache and the rate limit.
    pub redis: Option<Redis>,
    pub limits: Limits,
    pub embeddings: Option<Embeddings>,
    pub vector_store: VectorStore,
    /// A file with the secret from which reversible masks make placeholders. Without it, the AIRS credential is used.
    pub masks_key_file: Option<PathBuf>,
    /// Derived from that secret when the config is loaded.
    #[serde(skip)]
    pub masks_key: Option<masks::MasksKey>,
    /// The first match picks the policy; with none, the policy `default` applies.
    pub routes: Vec<Route>,
    pub policies: BTreeMap<String, Arc<Policy>>,
}

impl Config {
    /// The key of reversible masks. A config that needs one lacks it only if it was read without its secrets.
    pub(crate) fn masks_key(&self) -> Option<[u8; 32]> {
        self.masks_key.map(|key| key.0)
    }

    /// The key of the session ids that are derived from a conversation. Replicas share it if they share a secret.
    pub(crate) fn session_key(&self) -> [u8; 32] {
        static OF_PROCESS: std::sync::LazyLock<uuid::Uuid> = std::sync::LazyLock::new(uuid::Uuid::new_v4);
        let secret = match (&self.airs.credential, &self.masks_key) {
            (Some(Credential::Key(secret) | Credential::Token(secret)), _) => secret.expose().as_bytes(),
            (None, Some(key)) => &key.0,
            (None, None) => OF_PROCESS.as_bytes(),
        };
        blake3::derive_key("airs-extproc session ids", secret)
    }
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// The largest request body, after decompression.
    #[schemars(with = "String")]
    pub request_bytes: ByteSize,
    /// The most that one reply may have held back, after decompression.
    #[schemars(with = "String")]
    pub held_reply_bytes: ByteSize,
    /// The memory budget of all exchanges together.
    #[schemars(with = "String")]
    pub total_held_bytes: ByteSize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            request_bytes: ByteSize::mib(32),
            held_reply_bytes: ByteSize::mib(64),
            total_held_bytes: ByteSize::mib(512),
        }
    }
}

impl Limits {
    pub fn request(&self) -> usize {
        to_usize(self.request_bytes)
    }

    pub fn held_reply(&self) -> usize {
        to_usize(self.held_reply_bytes)
    }

    pub fn total_held(&self) -> usize {
        to_usize(self.total_held_bytes)
    }
}

fn to_usize(size: ByteSize) -> usize {
    usize::try_from(size.as_u64()).unwrap_or(usize::MAX)
}

/// One thing wrong with a config, and its place as a dotted path such as `airs.timeout`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct Fault {
    pub place: String,
    pub problem: String,
}

impl Fault {
    pub fn new(place: impl Into<String>, problem: impl Into<String>) -> Self {
        Self { place: place.into(), problem: problem.into() }
    }
}

/// A credential that does not show in debug output.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    pub fn new(value: impl Into<String>) -> Self {
        Self(value.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Secret(..)")
    }
}
