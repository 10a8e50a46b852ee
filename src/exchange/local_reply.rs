//! The one place where a refusal becomes what the client sees.

use serde_json::{Value, json};

use super::LocalReply;
use super::context::RequestContext;
use crate::config::{ErrorStyle, Policy};
use crate::formats::ClientError;
use crate::guards::Evidence;
use crate::refusal::{Code, Phase, Refusal};

/// A refusal with the evidence that led to it.
pub(super) struct Grounds {
    pub refusal: Refusal,
    pub phase: Phase,
    pub evidence: Box<Evidence>,
}

impl Grounds {
    pub fn new(refusal: impl Into<Refusal>, phase: Phase) -> Self {
        Self { refusal: refusal.into(), phase, evidence: Box::default() }
    }

    pub fn client_error(&self, context: &RequestContext<'_>) -> ClientError {
        let (code, policy) = (self.refusal.code, context.policy);
        let plain = ClientError {
            status: self.status(policy),
            rpc_id: context.rpc_id.clone(),
            ..ClientError::default()
        };
        if code == Code::Semantic {
            return ClientError { message: self.headline().to_owned(), ..plain };
        }
        let shown = self.evidence.detectors.iter().filter(|_| code.is_verdict() && !policy.hide_detectors);
        let details = shown.map(|detector| (detector.clone(), describe(detector, policy).into())).collect();
        let message = match &self.refusal.reason {
            Some(reason) => format!("{}: {reason}.", self.headline()),
            None => format!("{}.", self.headline()),
        };
        ClientError {
            message,
            code: Some(code.as_str()),
            scan_id: self.evidence.scan_ids.first().cloned(),
            details,
            ..plain
        }
    }

    pub fn local_reply(&self, context: &RequestContext<'_>) -> LocalReply {
        let (code, dialect) = (self.refusal.code, context.endpoint.dialect);
        let client_error = self.client_error(context);
        let mut headers = vec![("content-type", "application/json".to_owned())];
        headers.extend((dialect.header)(&client_error).map(|(name, value)| (name, value.to_owned())));
        if code != Code::Semantic {
            headers.extend(client_error.scan_id.clone().map(|id| ("x-airs-scan-id", id)));
            headers.extend(self.evidence.category.map(|category| ("x-airs-category", category.to_owned())));
            headers.extend(code.is_verdict().then(|| ("x-airs-blocked", "true".to_owned())));
        }
        // SDKs retry a 5xx, which would pay for a new generation only to be refused again.
        if client_error.status >= 500 && !matches!(code, Code::ScannerUnavailable | Code::Overloaded) {
            headers.push(("x-should-retry", "false".to_owned()));
        }
        let keeps_shape = context.endpoint.format.is_mcp() || code == Code::Semantic;
        let body = match context.policy.error_style {
            ErrorStyle::Kong if !keeps_shape => self.kong(&client_error),
            ErrorStyle::Apim if !keeps_shape => self.apim(&client_error),
            _ => (dialect.body)(&client_error),
        };
        // Some MCP clients drop the whole connection on an error status.
        let status = if client_error.rpc_id.is_null() { client_error.status } else { 200 };
        LocalReply { status, headers, body: body.to_string(), code: code.as_str() }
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
        json!({"message": message, "reason": client_error.code, "category": self.evidence.category, "scan_id": client_error.scan_id})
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
