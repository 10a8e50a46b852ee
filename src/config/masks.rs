//! How masks are written, and the key of their placeholders.

use schemars::JsonSchema;
use serde::Deserialize;

use super::Secret;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Masks {
    /// One `X` for each character.
    Overwrite,
    /// A placeholder in the request, which becomes the value again in the reply.
    Reversible,
}

/// The key from which placeholders are made. It does not show in debug output.
#[derive(Clone, Copy)]
pub struct MasksKey(pub(super) [u8; 32]);

impl MasksKey {
    pub(super) fn derive(secret: &Secret) -> Self {
        Self(blake3::derive_key("airs-extproc reversible masks v1", secret.expose().as_bytes()))
    }
}

impl std::fmt::Debug for MasksKey {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("MasksKey(..)")
    }
}
