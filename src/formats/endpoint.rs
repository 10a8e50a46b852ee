//! Picks the format in which a body is read.

use super::client_error::Dialect;
use super::extraction::Extraction;
use super::format::{Format, Operation};
use super::reader::{Reader, ReplyPart};
use super::text_context::TextContext;
use super::{bedrock, detection, envelope, generic, mcp};
use crate::json::Value;
use crate::segment::{Age, Kind};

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
        let known = detection::by_path(&path);
        let (format, operation) = known.unwrap_or((&generic::FORMAT, Operation::Other));
        let dialect = if bedrock::is_invoke(&path) { &bedrock::DIALECT } else { format.dialect };
        Self { format, operation, dialect, is_known: known.is_some() }
    }

    /// Reads a request. If the body plainly belongs to another API than the path, the endpoint becomes that one.
    pub fn read_request(&mut self, body: Value<'_>) -> Extraction {
        let mut reader = Reader::new(None);
        if self.is_known && (self.format.has_input)(body) {
            // The path's server will read that input, so no other field may change how we read it.
        } else if let Some(format) = detection::by_request(body) {
            let path_may_generate = !self.is_known || self.operation != Operation::Other;
            let generates = path_may_generate && !format.is_action();
            self.change_to(format, if generates { Operation::Generate } else { Operation::Other });
        } else if let Some(format) = envelope::read_request(&mut reader, body) {
            let generates = self.operation == Operation::Generate;
            self.change_to(format, if generates { Operation::Generate } else { Operation::Other });
            return reader.finish();
        } else if self.operation == Operation::Generate
            && let Some(format) = detection::by_input_field(body)
        {
            self.change_to(format, Operation::Generate);
        }
        self.format.read_request(&mut reader, body);
        if !self.format.is_mcp() && mcp::is_json_rpc(body) {
            // The body is an RPC as well, which acts at once and so must not be sent before its verdict.
            self.operation = Operation::Other;
            if body.text("method") == "tools/call" {
                mcp::FORMAT.read_request(&mut reader, body);
            }
        }
        reader.finish()
    }

    fn change_to(&mut self, format: &'static Format, operation: Operation) {
        // A client expects the errors of the path that it calls, unless it speaks JSON-RPC.
        let path_has_dialect = self.is_known || !std::ptr::eq(self.dialect, self.format.dialect);
        if format.is_json_rpc() || !path_has_dialect {
            self.dialect = format.dialect;
        }
        self.is_known &= self.format.api == format.api;
        (self.format, self.operation) = (format, operation);
    }

    /// Reads a reply or one event of it. Gateways translate between APIs, so its shape has the last word.
    pub fn read_reply(&self, body: Value<'_>, part: ReplyPart) -> (Extraction, &'static Format) {
        let mut reader = Reader::new(Some(part));
        let format = if self.format.is_json_rpc() || (self.format.claims_reply)(body) {
            self.format
        } else if let Some(format) = detection::by_reply(body) {
            format
        } else if let Some(format) =
            envelope::read_reply(&mut reader, body, TextContext::new(Kind::Response, Age::Newest))
        {
            return (reader.finish(), format);
        } else if self.is_known {
            self.format
        } else {
            &generic::FORMAT
        };
        // Errors and lists of models are the same each time, so they are worth caching.
        let repeats = part == ReplyPart::Error || part == ReplyPart::Whole && format.is_generic();
        let age = if repeats { Age::History } else { Age::Newest };
        format.read_reply(&mut reader, body, TextContext::new(Kind::Response, age));
        (reader.finish(), format)
    }
}

/// Whether some API's replies have this shape, and no API's requests do.
pub fn looks_like_reply(body: Value<'_>) -> bool {
    let body = body.items().next().unwrap_or(body);
    !body.has("method") && detection::by_reply(body).is_some()
}

/// The model that a path names, as on Azure, Gemini, Vertex and Bedrock.
pub fn model_in_path(path: &str) -> Option<&str> {
    if let Some((_, rest)) = path.split_once("/model/") {
        return rest.rsplit_once('/').map(|(model, _)| model);
    }
    let (_, rest) = path.rsplit_once("/models/").or_else(|| path.rsplit_once("/deployments/"))?;
    rest.split(['/', ':']).next()
}

/// Reads an event as one of an unknown format, whichever keys it has.
pub(crate) fn read_unknown_event(event: Value<'_>) -> (Extraction, &'static Format) {
    let mut reader = Reader::new(Some(ReplyPart::Event));
    generic::FORMAT.read_reply(&mut reader, event, TextContext::new(Kind::Response, Age::Newest));
    (reader.finish(), &generic::FORMAT)
}
