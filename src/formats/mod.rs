//! One module per API: where its text is, and how it words an error.

mod anthropic;
mod bedrock;
mod client_error;
mod extraction;
mod gemini;
mod generic;
pub mod mcp;
mod media;
mod ollama;
mod openai_chat;
mod openai_completions;
mod openai_embeddings;
mod openai_responses;
mod origin;
mod reader;
mod tools;

pub(crate) use client_error::ClientError;
pub use client_error::Dialect;
pub(crate) use extraction::Extraction;
pub use extraction::{ChannelId, Closes, Field};
pub use origin::{Origin, Seal};

use crate::json::Value;
use crate::segment::{Age, Kind};
use reader::{Reader, TextContext, Visit};

#[deprecated(note = "the former name of `ClientError`")]
pub type Notice = ClientError;
#[deprecated(note = "the former name of `Extraction`")]
pub type Reading = Extraction;

/// In the order in which paths and shapes are tried.
pub static FORMATS: [&Format; 10] = [
    &ollama::FORMAT,
    &anthropic::FORMAT,
    &bedrock::FORMAT,
    &openai_chat::FORMAT,
    &gemini::FORMAT,
    &openai_responses::FORMAT,
    &openai_completions::FORMAT,
    &openai_embeddings::FORMAT,
    &mcp::FORMAT,
    &generic::FORMAT,
];

pub struct Format {
    pub name: &'static str,
    pub dialect: &'static Dialect,
    /// Keys whose values are ids and enums. They go unscanned only if they look the part.
    pub structural: &'static [&'static str],
    /// Whether a reply repeats the request's instructions and tools.
    pub echoes_request: bool,
    /// What a path, normalised and in lower case, does in this API.
    operation: fn(&str) -> Option<Operation>,
    claims_request: fn(Value<'_>) -> bool,
    claims_reply: fn(Value<'_>) -> bool,
    request: Visit,
    reply: Visit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Needs a prompt.
    Generate,
    /// Is answered with numbers only.
    Embed,
    Other,
}

/// The API that a request is for.
#[derive(Clone, Copy)]
pub struct Endpoint {
    pub format: &'static Format,
    pub operation: Operation,
    /// Bedrock's InvokeModel carries other APIs' bodies, but has errors of its own.
    pub dialect: &'static Dialect,
    /// Whether the path told the format. If only the body did, the reply may be of any kind.
    pub is_known: bool,
}

/// How a reply's document is to be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplyPart {
    Whole,
    Event,
    /// The body that came with an error status.
    Error,
}

impl Endpoint {
    /// Goes by the ending of a normalised path.
    pub fn of(path: &str) -> Self {
        let path = path.trim_end_matches('/').to_ascii_lowercase();
        let known = FORMATS.iter().find_map(|&format| Some((format, (format.operation)(&path)?)));
        let (format, operation) = known.unwrap_or((&generic::FORMAT, Operation::Other));
        let dialect = if bedrock::is_invoke(&path) { &bedrock::DIALECT } else { format.dialect };
        Self { format, operation, dialect, is_known: known.is_some() }
    }

    /// Reads a request. On an unknown path, the body's shape first decides what the endpoint is.
    pub fn read_request(&mut self, body: Value<'_>) -> Extraction {
        if !self.is_known
            && let Some(&format) = FORMATS.iter().find(|format| (format.claims_request)(body))
        {
            if std::ptr::eq(self.dialect, self.format.dialect) {
                self.dialect = format.dialect;
            }
            let operation = if format.is_mcp() { Operation::Other } else { Operation::Generate };
            *self = Self { format, operation, ..*self };
        }
        let mut reader = Reader::new(self.format, None);
        (self.format.request)(&mut reader, body, TextContext::new(Kind::Other, Age::History));
        reader.finish()
    }

    /// Reads a reply or one event of it. Gateways translate between APIs, so its shape has the last word.
    pub fn read_reply(&self, body: Value<'_>, part: ReplyPart) -> (Extraction, &'static Format) {
        let mut candidates = std::iter::once(self.format).chain(FORMATS).filter(|_| !self.format.is_mcp());
        let otherwise = if self.is_known || self.format.is_mcp() { self.format } else { &generic::FORMAT };
        let format = candidates.find(|format| (format.claims_reply)(body)).unwrap_or(otherwise);
        let mut reader = Reader::new(format, Some(part));
        // Errors and lists of models are the same each time, so they are worth caching.
        let repeats = part == ReplyPart::Error || part == ReplyPart::Whole && format.is_generic();
        let age = if repeats { Age::History } else { Age::Newest };
        (format.reply)(&mut reader, body, TextContext::new(Kind::Response, age));
        (reader.finish(), format)
    }
}

impl Format {
    pub fn is_mcp(&self) -> bool {
        std::ptr::eq(self, &mcp::FORMAT)
    }

    pub fn is_generic(&self) -> bool {
        std::ptr::eq(self, &generic::FORMAT)
    }

    /// Whether a request that does not mention `stream` gets one.
    pub fn streams_by_default(&self) -> bool {
        std::ptr::eq(self, &ollama::FORMAT)
    }
}

/// Whether some API's replies have this shape, and no API's requests do.
pub fn looks_like_reply(body: Value<'_>) -> bool {
    let body = body.items().next().unwrap_or(body);
    !body.has("method") && FORMATS.iter().any(|format| (format.claims_reply)(body))
}

/// The model that a path names, as on Azure, Gemini, Vertex and Bedrock.
pub fn model_in_path(path: &str) -> Option<&str> {
    if let Some((_, rest)) = path.split_once("/model/") {
        return rest.rsplit_once('/').map(|(model, _)| model);
    }
    let (_, rest) = path.rsplit_once("/models/").or_else(|| path.rsplit_once("/deployments/"))?;
    rest.split(['/', ':']).next()
}

/// The operation of the first ending that the path has.
fn by_ending(path: &str, endings: &[(&str, Operation)]) -> Option<Operation> {
    endings.iter().find(|(ending, _)| path.ends_with(ending)).map(|&(_, operation)| operation)
}
