//! What a check found, and the likely cause of a reply that it did not expect.

use serde_json::Value;

use super::gateway::Reply;

const LONGEST_QUOTE: usize = 300;

/// The service's refusals that call for an operator, each with its likely fix.
const FIXES: [(&str, &str); 6] = [
    ("misconfigured", "Change the filter setting or the policy name that the message gives."),
    ("scanner_rejected", "AIRS refuses the key or the profile. Run `airs-extproc check --probe`."),
    ("scanner_unavailable", "AIRS is out of reach, or its quota is spent. The service's log has the cause."),
    ("overloaded", "Raise limits.total_held_bytes, or add replicas."),
    ("too_large", "Raise limits.request_bytes."),
    ("unreadable_content", "The service can't read this route's traffic. Check --url."),
];

pub struct Finding {
    pub severity: Severity,
    /// What was seen, and then the likely fix.
    pub text: String,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Severity {
    Ok,
    /// The traffic is guarded and works, but perhaps not as the operator meant it to.
    Warning,
    Failure,
}

impl Finding {
    pub fn ok(text: impl Into<String>) -> Self {
        Self { severity: Severity::Ok, text: text.into() }
    }

    pub fn warning(text: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, text: text.into() }
    }

    pub fn failure(text: impl Into<String>) -> Self {
        Self { severity: Severity::Failure, text: text.into() }
    }
}

pub fn no_answer(error: reqwest::Error) -> Finding {
    if error.is_timeout() {
        return Finding::failure("No answer came within --timeout. Look at Envoy's and the service's logs.");
    }
    // The URL's query may hold a key.
    let error = anyhow::Error::from(error.without_url());
    Finding::failure(format!("No answer came ({}). Check --url, and --ca for https.", error.root_cause()))
}

pub fn unexpected(reply: &Reply) -> Finding {
    let status = reply.status.as_u16();
    let seen = match message(&reply.body) {
        Some(message) => format!("It got {status}: {message:?}."),
        None => format!("It got an empty {status}."),
    };
    Finding::failure(format!("{seen} {}", likely_fix(reply)))
}

fn likely_fix(reply: &Reply) -> &'static str {
    if let Some((_, fix)) = FIXES.iter().find(|(code, _)| reply.has_code(code)) {
        return fix;
    }
    if reply.is_blocked() {
        return "The policy blocks harmless text. The audit line names the detector or the rule.";
    }
    match reply.status.as_u16() {
        500 if reply.body.is_empty() => {
            "Envoy can't reach the service. Check its address, that the cluster speaks HTTP/2, TLS on both sides, \
             and on Istio the gRPC authority."
        }
        504 if reply.body.is_empty() => {
            "Envoy's message_timeout is shorter than a scan. Make it longer than airs.timeout."
        }
        504 => "The route's timeout has passed. Set `timeout: 0s` on the route.",
        413 if reply.body.contains("<html") => {
            "A proxy other than Envoy limits the size of bodies. Raise its limit."
        }
        413 => {
            "Envoy's buffer is too small. Raise per_connection_buffer_limit_bytes for HTTP/1.1, and \
             initial_stream_window_size for HTTP/2, or max_request_bytes under ext_authz."
        }
        300..=399 => "The gateway redirects this URL. Give the final one as --url.",
        429 => "The gateway or the provider is limiting the rate. Try again later.",
        401 | 403 => "The gateway or the provider wants a credential. Give it with --header.",
        400 | 404 => "Check --url and --model.",
        502 | 503 => "The gateway can't reach the model, or the model is failing.",
        _ => "Envoy's access log has the cause, in %RESPONSE_CODE_DETAILS%.",
    }
}

/// The message of an API's error, or else the start of the body.
fn message(body: &str) -> Option<String> {
    if body.is_empty() {
        return None;
    }
    let json: Value = serde_json::from_str(body).unwrap_or_default();
    let message = json["error"]["message"].as_str().unwrap_or(body);
    Some(message.trim().trim_end_matches('.').chars().take(LONGEST_QUOTE).collect())
}
