//! What each API's module says about its API.

use super::client_error::Dialect;
use super::reader::Visit;
use crate::json::Value;

pub struct Format {
    pub name: &'static str,
    pub dialect: &'static Dialect,
    /// Keys whose values are ids and enums. Such a value is still scanned if it is long or has spaces.
    pub structural: &'static [&'static str],
    /// Whether a reply repeats the request's instructions and tools.
    pub echoes_request: bool,
    pub(super) api: Api,
    /// What a path, normalised and in lower case, does in this API.
    pub(super) operation: fn(&str) -> Option<Operation>,
    /// Whether a body has the shape of this API's requests.
    pub(super) claims_request: fn(Value<'_>) -> bool,
    /// Whether a body has the shape of this API's replies or events.
    pub(super) claims_reply: fn(Value<'_>) -> bool,
    pub(super) request: Visit,
    pub(super) reply: Visit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Api {
    Anthropic,
    Bedrock,
    Gemini,
    Generic,
    Mcp,
    Ollama,
    OpenAiChat,
    OpenAiCompletions,
    OpenAiEmbeddings,
    OpenAiResponses,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Needs a prompt.
    Generate,
    /// Is answered with numbers only.
    Embed,
    Other,
}

impl Format {
    pub fn is_mcp(&self) -> bool {
        self.api == Api::Mcp
    }

    pub fn is_generic(&self) -> bool {
        self.api == Api::Generic
    }

    /// Whether a request that does not mention `stream` gets one.
    pub fn streams_by_default(&self) -> bool {
        self.api == Api::Ollama
    }
}

/// The operation of the first ending that the path has.
pub(super) fn by_ending(path: &str, endings: &[(&str, Operation)]) -> Option<Operation> {
    endings.iter().find(|(ending, _)| path.ends_with(ending)).map(|&(_, operation)| operation)
}
