//! The check that a WebSocket is either refused or guarded.

use std::time::{Duration, Instant};

use base64::Engine;
use http::StatusCode;
use http::header::{CONNECTION, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_VERSION, UPGRADE};
use memchr::memmem;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tungstenite::protocol::frame::Frame;
use tungstenite::protocol::frame::coding::{Data, OpCode};
use url::Url;

use super::diagnosis::{Finding, no_answer, unexpected};
use super::gateway::{Gateway, Reply};

/// Neither a handshake nor a refusal waits for the model.
const PATIENCE: Duration = Duration::from_secs(20);
const LONGEST_ANSWER: usize = 1 << 20;

pub async fn check(gateway: &Gateway, blocked_text: &str) -> Finding {
    for url in &gateway.socket_urls {
        if let Some(finding) = check_at(url, gateway, blocked_text).await {
            return finding;
        }
    }
    Finding::ok("The handshake got 404, so no socket opened.")
}

/// `None` if there is no socket at this URL, which says nothing of the others.
async fn check_at(url: &Url, gateway: &Gateway, blocked_text: &str) -> Option<Finding> {
    let patience = PATIENCE.min(gateway.timeout);
    let key = base64::engine::general_purpose::STANDARD.encode(fastrand::u128(..).to_le_bytes());
    let handshake = gateway.http1.get(url.clone()).timeout(patience);
    let handshake = handshake.header(CONNECTION, "upgrade").header(UPGRADE, "websocket");
    let response = match handshake
        .header(SEC_WEBSOCKET_VERSION, "13")
        .header(SEC_WEBSOCKET_KEY, key)
        .send()
        .await
    {
        Ok(response) => response,
        Err(error) if error.is_timeout() => {
            return Some(Finding::failure(
                "The handshake hangs. Envoy 1.39 does that unless the filter sends its version in request_attributes.",
            ));
        }
        Err(error) => return Some(no_answer(error)),
    };
    if response.status() == StatusCode::NOT_FOUND {
        return None;
    }
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        return Some(refused(&Reply::read(response, Instant::now()).await));
    }
    let request = json!({"type": "response.create", "model": gateway.model, "input": blocked_text});
    Some(match tokio::time::timeout(patience, is_blocked(response, &request.to_string())).await {
        Ok(Ok(true)) => Finding::ok("The socket opened, and the service refused the bad prompt on it."),
        _ => Finding::failure(
            "The socket opened, and the bad prompt on it was not blocked. Check that the handshake's route has the \
             filter, and that its policy has neither `on_unreadable: allow` nor this path in skip_paths.",
        ),
    })
}

fn refused(reply: &Reply) -> Finding {
    let status = reply.status.as_u16();
    match status {
        426 => Finding::ok("The handshake got 426, on which clients fall back to HTTP."),
        403 if reply.body.is_empty() => Finding::warning(
            "Envoy refused the handshake with 403. Clients such as Codex fall back to HTTP only on the service's \
             426, so allow WebSocket upgrades on the route.",
        ),
        500.. => unexpected(reply),
        _ => Finding::ok(format!("The handshake got {status}, so no socket opened.")),
    }
}

/// A server's frames are neither masked nor, without an offer, compressed, so its words can be read as they come.
async fn is_blocked(handshake: reqwest::Response, request: &str) -> anyhow::Result<bool> {
    let mut socket = handshake.upgrade().await?;
    socket.write_all(&text_frame(request)?).await?;
    let mut received = Vec::new();
    while received.len() < LONGEST_ANSWER && socket.read_buf(&mut received).await? > 0 {
        let has = |words: &str| memmem::find(&received, words.as_bytes()).is_some();
        if has("\"response.created\"") {
            return Ok(false);
        }
        if has("\"prompt_blocked\"") || has("\"bad request\"") {
            return Ok(true);
        }
    }
    Ok(false)
}

fn text_frame(text: &str) -> tungstenite::Result<Vec<u8>> {
    let mut frame = Frame::message(text.to_owned(), OpCode::Data(Data::Text), true);
    // A client must mask its frames.
    frame.header_mut().mask = Some(fastrand::u32(..).to_be_bytes());
    let mut bytes = Vec::new();
    frame.format(&mut bytes)?;
    Ok(bytes)
}
