//! Picks the format in which a body is read.

use super::client_error::Dialect;
use super::extraction::Extraction;
use super::format::{Format, Operation};
use super::reader::{Reader, ReplyPart};
use super::text_context::TextContext;
use super::{
    anthropic, bedrock, gemini, generic, mcp, ollama, openai_chat, openai_completions, openai_embeddings,
    openai_responses,
};
use crate::json::Value;
use crate::segment::{Age, Kind};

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
        let mut reader = reader_for(self.format, None);
        (self.format.request)(&mut reader, body, TextContext::new(Kind::Other, Age::History));
        reader.finish()
    }

    /// Reads a reply or one event of it. Gateways translate between APIs, so its shape has the last word.
    pub fn read_reply(&self, body: Value<'_>, part: ReplyPart) -> (Extraction, &'static Format) {
        let format = self.format_of_reply(body);
        let mut reader = reader_for(format, Some(part));
        // Errors and lists of models are the same each time, so they are worth caching.
        let repeats = part == ReplyPart::Error || part == ReplyPart::Whole && format.is_generic();
        let age = if repeats { Age::History } else { Age::Newest };
        (format.reply)(&mut reader, body, TextContext::new(Kind::Response, age));
        (reader.finish(), format)
    }

    fn format_of_reply(&self, body: Value<'_>) -> &'static Format {
        if self.format.is_mcp() {
            return self.format;
        }
        let mut candidates = std::iter::once(self.format).chain(FORMATS);
        match candidates.find(|format| (format.claims_reply)(body)) {
            Some(format) => format,
            None if self.is_known => self.format,
            None => &generic::FORMAT,
        }
    }
}

fn reader_for(format: &Format, part: Option<ReplyPart>) -> Reader {
    let mut reader = Reader::new(format.structural, part);
    reader.is_mcp = format.is_mcp();
    reader.is_generic = format.is_generic();
    reader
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
