//! What each API's module says about its API.

use super::api::Api;
use super::client_error::Dialect;
use super::extraction::Field;
use super::origin::Seal;
use super::reader::{Reader, Visit};
use super::text_context::TextContext;
use crate::json::Value;
use crate::segment::{Age, Kind};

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
    /// Whether a body has the field in which this API takes its input. On the API's own path, that settles it.
    pub(super) has_input: fn(Value<'_>) -> bool,
    /// Whether a body has the shape of this API's requests, which tells the API on any other path.
    pub(super) claims_request: fn(Value<'_>) -> bool,
    /// Whether a body has the shape of this API's replies or events.
    pub(super) claims_reply: fn(Value<'_>) -> bool,
    pub(super) request: Visit,
    pub(super) reply: Visit,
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
        self.api.is_generic()
    }

    /// Whether its events have `choices`, each with an `index`.
    pub(crate) fn has_choices(&self) -> bool {
        matches!(self.api, Api::OpenAiChat | Api::OpenAiCompletions)
    }

    /// Whether a refused request is answered with a JSON-RPC error in an HTTP 200. `mcp::role` finds the id.
    pub(crate) fn is_json_rpc(&self) -> bool {
        matches!(self.api, Api::Mcp | Api::A2aRpc | Api::JsonRpc)
    }

    /// Whether a request makes a tool or an agent act, where another only asks a model for text.
    pub(crate) fn is_action(&self) -> bool {
        self.is_json_rpc() || self.api == Api::A2aRest
    }

    /// Whether a fragment may be its text's last for long, with no event to say so. That holds for an agent's words and
    /// for the transcripts of speech, which can't be edited or are the user's.
    pub(crate) fn leaves_open(&self, field: &Field) -> bool {
        let is_transcript = field.segment.kind == Kind::User || field.origin.seal == Seal::Fixed;
        is_transcript || matches!(self.api, Api::A2aRpc | Api::A2aRest)
    }

    pub(super) fn read_request(&self, reader: &mut Reader, body: Value<'_>) {
        self.read_with(reader, self.request, body, TextContext::new(Kind::Other, Age::History));
    }

    pub(super) fn read_reply(&self, reader: &mut Reader, body: Value<'_>, at: TextContext) {
        self.read_with(reader, self.reply, body, at);
    }

    /// Reads a value with this format's structural keys, whichever format the document around it has.
    pub(super) fn read_with(&self, reader: &mut Reader, visit: Visit, value: Value<'_>, at: TextContext) {
        let outer = (reader.api, reader.structural);
        (reader.api, reader.structural) = (self.api, self.structural);
        visit(reader, value, at);
        (reader.api, reader.structural) = outer;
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
