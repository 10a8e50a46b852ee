//! The APIs by name, for the few rules that depend on which one a body belongs to.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Api {
    A2aRest,
    A2aRpc,
    Anthropic,
    Bedrock,
    Gemini,
    Generic,
    /// JSON-RPC of a protocol that has no format of its own.
    JsonRpc,
    Mcp,
    Ollama,
    OpenAiChat,
    OpenAiCompletions,
    OpenAiEmbeddings,
    OpenAiResponses,
}

impl Api {
    /// Whether nothing is known about where its text is.
    pub fn is_generic(self) -> bool {
        matches!(self, Self::Generic | Self::JsonRpc)
    }
}
