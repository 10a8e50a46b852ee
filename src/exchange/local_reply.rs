//! The one place where a refusal becomes what the client sees.

use serde_json::{Value, json};

use super::audit::{PhaseAudit, Suspect};
use super::context::RequestContext;
use super::explanation::{describe, how_to_go_on, what_was_blocked};
use super::message::LocalReply;
use crate::config::ErrorStyle;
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
    suspects: &'a [Suspect],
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
        let evidence = is_from_guards.then_some(&audit.latest);
        Self { refusal, phase, evidence, suspects: &audit.suspects, context }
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
        if error.status >= 500 && !self.is_worth_retrying() {
            headers.push(("x-should-retry", "false".to_owned()));
        }
        let keeps_shape = endpoint.format.is_json_rpc() || code == Code::Semantic;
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
        let error = ClientError { events_sent, ..self.client_error() };
        if framing == Framing::Sse
            && let Some((name, payload)) = self.last_event_for_known_client(&error)
        {
            return sse::event(name, &payload.to_string());
        }
        dialect.stream_error(&error, framing)
    }

    fn last_event_for_known_client(&self, error: &ClientError) -> Option<(Option<&'static str>, Value)> {
        if self.is_worth_retrying() {
            return None;
        }
        let (name, payload) = self.context.client?.last_event(self.context.endpoint.format, error)?;
        if self.context.is_code_assist {
            return Some((name, json!({"response": payload})));
        }
        Some((name, payload))
    }

    fn is_worth_retrying(&self) -> bool {
        matches!(self.refusal.code, Code::ScannerUnavailable | Code::Overloaded)
    }

    /// The event that answers the MCP request with this id.
    pub fn mcp_event(&self, rpc_id: Value) -> Vec<u8> {
        let error = (mcp::FORMAT.dialect.body)(&ClientError { rpc_id, ..self.client_error() });
        sse::event(Some("message"), &error.to_string())
    }

    pub fn client_error(&self) -> ClientError {
        let (code, policy) = (self.refusal.code, self.context.policy);
        let rpc_id = self.context.rpc_id.clone();
        let mut error = ClientError { status: self.status(), rpc_id, ..ClientError::default() };
        if code == Code::Semantic {
            return ClientError { message: self.headline().to_owned(), ..error };
        }
        error.code = Some(code.as_str());
        error.message = self.opening();
        if let Some(evidence) = self.evidence {
            error.scan_id = evidence.scan_ids.first().cloned();
            if code.is_verdict() && !policy.hide_detectors {
                let described = |detector: &String| (detector.clone(), describe(detector, policy).into());
                error.details = evidence.detectors.iter().map(described).collect();
            }
        }
        if code.is_verdict() {
            error.message = self.explained(&error);
        }
        error
    }

    fn opening(&self) -> String {
        match &self.refusal.reason {
            Some(reason) => format!("{}: {reason}.", self.headline()),
            None => format!("{}.", self.headline()),
        }
    }

    /// Coding agents show an error's message and nothing else, so it repeats what the other fields say.
    fn explained(&self, error: &ClientError) -> String {
        let mut sentences = vec![self.opening()];
        sentences.extend(what_was_blocked(self.suspects, self.phase, error.details.contains_key("tools")));
        for description in error.details.values().filter_map(Value::as_str) {
            if !sentences.iter().any(|sentence| sentence == description) {
                sentences.push(description.to_owned());
            }
        }
        if let Some(scan_id) = &error.scan_id {
            sentences.push(format!("The scan id is {scan_id}."));
        }
        sentences.push(how_to_go_on(self.suspects, self.phase, self.context).to_owned());
        sentences.join(" ")
    }

    fn category(&self) -> Option<&'static str> {
        self.evidence?.category
    }

    fn status(&self) -> u16 {
        match (self.refusal.code, self.phase) {
            (Code::PromptBlocked | Code::ResponseBlocked | Code::EmptyPrompt, _) => self.block_status(),
            (Code::UnreadableContent | Code::TooLarge, Phase::Response) => 502,
            (Code::UnreadableContent | Code::Semantic, _) => 400,
            (Code::TooLarge, _) => 413,
            (Code::ScannerUnavailable | Code::ScannerRejected | Code::Overloaded, _) => 503,
            (Code::Misconfigured, _) => 500,
        }
    }

    fn block_status(&self) -> u16 {
        match self.context.client {
            Some(client) if !self.context.endpoint.format.is_json_rpc() => client.block_status,
            _ => self.context.policy.block_status,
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
        json!({"error": self.opening(), "details": client_error.details})
    }
}
