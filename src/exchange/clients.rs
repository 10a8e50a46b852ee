//! Clients that answer an ordinary refusal by trying again, and what makes each of them stop and show it.
//!
//! A client names itself, so nothing here may bear on a verdict. `scripts/test-agents` checks each entry.

use serde_json::{Value, json};

use crate::config::Policy;
use crate::formats::{ClientError, Format};

pub struct KnownClient {
    /// Case does not count: Codex calls itself `codex_exec`, `codex-tui` or `Codex Desktop`.
    user_agent_prefix: &'static str,
    pub block_status: u16,
    stream_ending: Option<StreamEnding>,
}

struct StreamEnding {
    /// The name of the format that the event belongs to.
    format: &'static str,
    event: fn(&ClientError) -> (Option<&'static str>, Value),
}

static KNOWN_CLIENTS: [KnownClient; 3] = [
    // Codex sends a request six times for any status but 400, and takes an `error` event for a lost connection.
    KnownClient {
        user_agent_prefix: "codex",
        block_status: 400,
        stream_ending: Some(StreamEnding { format: "openai_responses", event: failed_response }),
    },
    // Claude Code sends a request twice for 403, and eight times for 400. Whatever error ends a stream, it asks
    // once more without streaming.
    KnownClient { user_agent_prefix: "claude-cli/", block_status: 451, stream_ending: None },
    // Gemini CLI overlooks an error in a stream, and asks again because the answer has no finish reason.
    KnownClient {
        user_agent_prefix: "GeminiCLI",
        block_status: 403,
        stream_ending: Some(StreamEnding { format: "gemini", event: safety_stop }),
    },
];

impl KnownClient {
    /// An operator who has set `block_status` gets the same refusals for every client.
    pub fn of(user_agent: &str, policy: &Policy) -> Option<&'static Self> {
        if policy.sets_block_status() {
            return None;
        }
        KNOWN_CLIENTS.iter().find(|client| {
            let start = user_agent.get(..client.user_agent_prefix.len());
            start.is_some_and(|start| start.eq_ignore_ascii_case(client.user_agent_prefix))
        })
    }

    /// The name and payload of the event that stops this client for good, if the API's own error does not.
    pub fn last_event(&self, format: &Format, error: &ClientError) -> Option<(Option<&'static str>, Value)> {
        let ending = self.stream_ending.as_ref()?;
        if ending.format != format.name {
            return None;
        }
        Some((ending.event)(error))
    }
}

/// Codex retries any code that it doesn't know, so ours goes under `reason`.
fn failed_response(client_error: &ClientError) -> (Option<&'static str>, Value) {
    let mut error = client_error.annotate(json!({"message": client_error.message}));
    error["code"] = "invalid_prompt".into();
    if let Some(code) = client_error.code {
        error["reason"] = code.into();
    }
    let event = json!({
        "type": "response.failed",
        "sequence_number": client_error.events_sent,
        "response": {"object": "response", "status": "failed", "output": [], "error": error},
    });
    (Some("response.failed"), event)
}

/// The message is the answer's last paragraph, since Gemini CLI shows nothing else of a stream.
fn safety_stop(client_error: &ClientError) -> (Option<&'static str>, Value) {
    let content = json!({"role": "model", "parts": [{"text": format!("\n\n{}", client_error.message)}]});
    (None, json!({"candidates": [{"content": content, "finishReason": "SAFETY", "index": 0}]}))
}
