//! The one place where a refusal becomes what the client sees.

use serde_json::{Value, json};

use super::audit::PhaseAudit;
use super::context::RequestContext;
use super::message::LocalReply;
use crate::config::{ErrorStyle, Policy};
use crate::formats::{ClientError, Dialect, mcp};
use crate::framing::{Framing, sse};
use crate::guards::Evidence;
use crate::refusal::{Code, Phase, Refusal};

/// A refusal with all that is needed to put it into words.
pub struct Wording<'a> {
    refusal: &'a Refusal,
    phase: Phase,
    /// Absent when the refusal is not the guards' doing.
    evidence: Option<&'a Evidence>,
    context: &'a RequestContext<'a>,
}

impl<'a> Wording<'a> {
    pub fn new(
        refusal: &'a Refusal,
        phase: Phase,
        audit: &'a PhaseAudit,
        context: &'a RequestContext<'a>,
    ) -> Self {
        let is_from_guards = refusal.code.is_verdict()
            || matches!(refusal.code, Code::ScannerUnavailable | Code::ScannerRejected);
        Self { refusal, phase, evidence: is_from_guards.then_some(&audit.latest), context }
    }

    /// The HTTP reply, for as long as the client has had no status line.
    pub fn local_reply(&self) -> LocalReply {
        let (code, endpoint) = (self.refusal.code, self.context.endpoint);
        let error = self.client_error();
        let mut headers = vec![("content-type", "application/json".to_owned())];
        headers.extend((endpoint.dialect.header)(&error).map(|(name, value)| (name, value.to_owned())));
        if code != Code::Semantic {
            headers.extend(error.scan_id.clone().map(|id| ("x-airs-scan-id", id)));
            headers.extend(self.category().map(|category| ("x-airs-category", category.to_owned())));
            if code.is_verdict() {
                headers.push(("x-airs-blocked", "true".to_owned()));
            }
        }
        // SDKs retry a 5xx, which would pay for a new generation only to be refused again.
        if error.status >= 500 && !matches!(code, Code::ScannerUnavailable | Code::Overloaded) {
            headers.push(("x-should-retry", "false".to_owned()));
        }
        let keeps_shape = endpoint.format.is_mcp() || code == Code::Semantic;
        let body = match self.context.policy.error_style {
            ErrorStyle::Kong if !keeps_shape => self.kong(&error),
            ErrorStyle::Apim if !keeps_shape => self.apim(&error),
            _ => (endpoint.dialect.body)(&error),
        };
        // Some MCP clients drop the whole connection on an error status.
        let status = if error.rpc_id.is_null() { error.status } else { 200 };
        LocalReply { status, headers, body: body.to_string(), code: code.as_str() }
    }

    /// The last bytes of a stream that is cut after `events_sent` events.
    pub fn stream_ending(&self, dialect: &Dialect, framing: Framing, events_sent: u64) -> Vec<u8> {
        dialect.stream_error(&ClientError { events_sent, ..self.client_error() }, framing)
    }

    /// The event that answers the MCP request with this id.
    pub fn mcp_event(&self, rpc_id: Value) -> Vec<u8> {
        let error = (mcp::FORMAT.dialect.body)(&ClientError { rpc_id, ..self.client_error() });
        sse::event(Some("message"), &error.to_string())
    }

    pub fn client_error(&self) -> ClientError {
        let (code, policy) = (self.refusal.code, self.context.policy);
        let rpc_id = self.context.rpc_id.clone();
        let mut error = ClientError { status: self.status(policy), rpc_id, ..ClientError::default() };
        if code == Code::Semantic {
            return ClientError { message: self.headline().to_owned(), ..error };
        }
        error.code = Some(code.as_str());
        error.message = match &self.refusal.reason {
            Some(reason) => format!("{}: {reason}.", self.headline()),
            None => format!("{}.", self.headline()),
        };
        if let Some(evidence) = self.evidence {
            error.scan_id = evidence.scan_ids.first().cloned();
            if code.is_verdict() && !policy.hide_detectors {
                let described = |detector: &String| (detector.clone(), describe(detector, policy).into());
                error.details = evidence.detectors.iter().map(described).collect();
            }
        }
        error
    }

    fn category(&self) -> Option<&'static str> {
        self.evidence?.category
    }

    fn status(&self, policy: &Policy) -> u16 {
        match (self.refusal.code, self.phase) {
            (Code::PromptBlocked | Code::ResponseBlocked | Code::EmptyPrompt, _) => policy.block_status,
            (Code::UnreadableContent | Code::TooLarge, Phase::Response) => 502,
            (Code::UnreadableContent | Code::Semantic, _) => 400,
            (Code::TooLarge, _) => 413,
            (Code::ScannerUnavailable | Code::ScannerRejected | Code::Overloaded, _) => 503,
            (Code::Misconfigured, _) => 500,
        }
    }

    fn headline(&self) -> &'static str {
        match (self.refusal.code, self.phase) {
            (Code::PromptBlocked, _) => "Request blocked by security policy",
            (Code::ResponseBlocked, _) => "Response blocked by security policy",
            (Code::EmptyPrompt, _) => "The request has no prompt to scan",
            (Code::UnreadableContent, Phase::Prompt) => "The request can't be scanned",
            (Code::UnreadableContent, Phase::Response) => "The response can't be scanned",
            (Code::TooLarge, Phase::Prompt) => "The request is too large to scan",
            (Code::TooLarge, Phase::Response) => "The response is too large to scan",
            (Code::ScannerUnavailable, _) => "The security scanner is unavailable; try again later",
            (Code::ScannerRejected, _) => "The security scanner did not accept the scan",
            (Code::Overloaded, _) => "The security gateway can't take this request now",
            (Code::Misconfigured, _) => "The security gateway is misconfigured",
            (Code::Semantic, _) => "bad request",
        }
    }

    fn kong(&self, client_error: &ClientError) -> Value {
        if !self.refusal.code.is_verdict() {
            return json!({"message": client_error.message});
        }
        let message = format!("{}.", self.headline());
        json!({"message": message, "reason": client_error.code, "category": self.category(), "scan_id": client_error.scan_id})
    }

    fn apim(&self, client_error: &ClientError) -> Value {
        if !self.refusal.code.is_verdict() {
            return json!({"error": client_error.message});
        }
        json!({"error": client_error.message, "details": client_error.details})
    }
}

fn describe<'a>(detector: &str, policy: &'a Policy) -> &'a str {
    if let Some(description) = policy.descriptions.get(detector) {
        return description;
    }
    match detector {
        "injection" => "The text tries to override the model's instructions.",
        "agent" => "The text tries to manipulate an agent or its tools.",
        "dlp" => "The text contains sensitive data.",
        "url_cats" => "The text contains a link that is not allowed.",
        "toxic_content" => "The text contains harmful content.",
        "malicious_code" => "The text contains malicious code.",
        "source_code" => "The text contains source code.",
        "topic_violation" => "The text is about a topic that is not allowed.",
        "db_security" => "The text contains a database query that is not allowed.",
        "ungrounded" => "The answer is not supported by its context.",
        _ => "A security check flagged the text.",
    }
}
