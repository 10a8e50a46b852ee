//! The request that opens a WebSocket. It is an ordinary exchange until the server agrees to it.

use std::collections::VecDeque;

use crate::config;
use crate::envoy::answers::Answer;
use crate::envoy::messages;
use crate::exchange::{BodyMode, Event, HeaderEdits, Headers, Output, RequestHead, Wiring};
use crate::formats::SocketApi;
use crate::refusal::{Code, Refusal};

/// A client has to wait for the server's answer, so this is only leniency.
const MOST_EARLY_BYTES: usize = 64 * 1024;
/// The handshake's headers that would change how a turn's messages are read.
const NOT_FOR_TURNS: [&str; 5] = ["upgrade", "accept", "content-type", "content-encoding", "content-length"];

pub struct Handshake {
    pub api: SocketApi,
    /// Whether Envoy holds each head back until a chunk follows it, which an empty one can do.
    pub needs_empty_chunks: bool,
    /// What the client has sent before the upgrade. A server that ignores it would read these bytes as HTTP.
    pub early_bytes: Vec<u8>,
    head: RequestHead,
}

impl Handshake {
    /// If this is a handshake that can be guarded, leaves in `first` a request that is no upgrade and has no body.
    pub fn take_from(first: &mut Event, wiring: Wiring, envoy_minor_version: Option<u32>) -> Option<Self> {
        let Event::RequestHead(head) = first else { return None };
        let is_duplex =
            wiring == Wiring::Processor { request: BodyMode::FullDuplex, reply: BodyMode::FullDuplex };
        if !is_duplex || !is_handshake(&head.headers) {
            return None;
        }
        head.headers.0.retain(|(name, _)| !NOT_FOR_TURNS.contains(&name.as_str()));
        if head.headers.get("x-request-id").is_empty() {
            head.headers.0.retain(|(name, _)| name != "x-request-id");
            head.headers.0.push(("x-request-id".to_owned(), uuid::Uuid::new_v4().to_string()));
        }
        head.has_body = false;
        Some(Self {
            api: SocketApi::of(&config::normalize_path(head.headers.get(":path"))),
            // Envoy 1.39 needs them, as does a late 1.38. From 1.40 on they are an error.
            needs_empty_chunks: matches!(envoy_minor_version, Some(38 | 39)),
            early_bytes: Vec::new(),
            head: copy(head),
        })
    }

    /// Lets the request go on, without its offer of compression.
    pub fn forward(&self, mut edits: HeaderEdits, unsent: &mut VecDeque<Answer>) {
        edits.remove.push("sec-websocket-extensions".to_owned());
        unsent.push_back(messages::answer(Output::RequestHead(edits)));
        if self.needs_empty_chunks {
            unsent.push_back(messages::request_chunk(Vec::new(), false));
        }
    }

    pub fn add_early_bytes(&mut self, bytes: Vec<u8>) -> Result<(), Refusal> {
        if self.early_bytes.len() + bytes.len() > MOST_EARLY_BYTES {
            return Err(Refusal::because(Code::TooLarge, "the client did not wait for the upgrade"));
        }
        self.early_bytes.extend(bytes);
        Ok(())
    }

    /// Each turn has the handshake's head, and so its policy and its caller.
    pub fn head_of_turn(&self, has_body: bool) -> Event {
        Event::RequestHead(Box::new(RequestHead { has_body, ..copy(&self.head) }))
    }
}

fn is_handshake(headers: &Headers) -> bool {
    let has_body =
        !matches!(headers.get("content-length"), "" | "0") || !headers.get("transfer-encoding").is_empty();
    headers.get(":method") == "GET" && headers.list("upgrade").eq_ignore_ascii_case("websocket") && !has_body
}

fn copy(head: &RequestHead) -> RequestHead {
    RequestHead {
        headers: Headers(head.headers.0.clone()),
        has_body: head.has_body,
        named_policy: head.named_policy.clone(),
        route_name: head.route_name.clone(),
        client_address: head.client_address.clone(),
        claims: head.claims.clone(),
    }
}
