//! A whole exchange. A payload is a path, a request and then the reply's events, one on a line.

use std::collections::{HashMap, VecDeque};
use std::sync::LazyLock;

use super::formats::CREDENTIALS;
use super::framing::wrap;
use super::proxy::{self, Script, Traffic};
use super::{Choices, FORBIDDEN, SECRET, contains, decoding};
use crate::config::{Config, Environment, Mode, PromptScan};
use crate::exchange::{BodyMode, Event, Headers, ReplyHead, RequestHead};
use crate::formats::{Endpoint, Operation};
use crate::framing::Framing;

/// Small windows, so that short replies take several.
static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    let policies = "
limits: {request_bytes: 1MiB, held_reply_bytes: 1MiB}
policies:
  default: {profile: p, windows: {first: 8, largest: 48, tail: 16, keep_alive: 0s}}
  buffer: {profile: p, stream: buffer}
  parallel: {profile: p, prompt_scan: parallel}
  lenient: {profile: p, on_unreadable: allow, signed_thinking: allow}
  monitor: {profile: p, mode: monitor}";
    Config::parse(policies, &Environment::default().without_secrets()).unwrap()
});

const REPLIES: [(Framing, &str); 6] = [
    (Framing::Sse, "text/event-stream"),
    (Framing::Whole, "application/json"),
    (Framing::Ndjson, "application/x-ndjson"),
    (Framing::JsonArray, "application/json"),
    (Framing::AwsEventStream, "application/vnd.amazon.eventstream"),
    (Framing::Whole, "text/plain"),
];

/// Every exchange ends. Forbidden and secret text never gets through, and other traffic is untouched.
pub fn exchange(input: &[u8]) {
    let (mut choices, payload) = Choices::split(input);
    let mut lines = payload.split(|&byte| byte == b'\n');
    let path = String::from_utf8_lossy(lines.next().unwrap_or_default());
    let request = lines.next().unwrap_or_default();
    let (framing, content_type) = choices.among(&REPLIES);
    let reply = match choices.below(8) {
        7 => lines.collect::<Vec<_>>().join(&b'\n'),
        nth if framing == Framing::Whole => lines.nth_back(nth % 2).unwrap_or_default().to_vec(),
        _ => wrap(framing, lines),
    };
    let policy_name = choices.among(&["default", "default", "buffer", "parallel", "lenient", "monitor"]);
    let encoding = choices.among(&["", "", "", "gzip"]);
    let encoded = decoding::compress(encoding, &reply, false).unwrap_or_else(|| reply.clone());

    let mut events = request_events(&path, request, policy_name);
    let status = choices.among(&["200", "200", "200", "200", "400"]);
    let headers =
        Headers::of(&[(":status", status), ("content-type", content_type), ("content-encoding", encoding)]);
    events.push_back(Event::ReplyHead(ReplyHead { headers, has_body: true, is_local: Some(false) }));
    let reply_mode = choices.among(&[BodyMode::FullDuplex, BodyMode::FullDuplex, BodyMode::Buffered]);
    events.extend(body_events(&encoded, reply_mode, &mut choices));
    let script = Script {
        reply_mode,
        events,
        verdict_lag: choices.among(&[0, 1, 5, 1000]),
        tick_every: choices.among(&[usize::MAX, 3, 17]),
        failing_scan: choices.below(16),
    };
    let policy = &CONFIG.policies[policy_name];
    let may_keep_alive = script.tick_every != usize::MAX && !policy.windows.keep_alive.is_zero();
    let traffic = proxy::run(&CONFIG, script);

    let received =
        if traffic.is_still_encoded && traffic.to_client == encoded { &reply } else { &traffic.to_client };
    let is_masked = |phase: &Option<crate::telemetry::PhaseRecord>| {
        policy.mode == Mode::Enforce && phase.as_ref().is_none_or(|phase| phase.outcome != "allowed")
    };
    let Traffic { to_upstream, decision, .. } = &traffic;
    assert!(is_masked(&decision.prompt) || to_upstream.as_deref().is_none_or(|sent| sent == request));
    assert!(is_masked(&decision.response) || !traffic.is_delivered || may_keep_alive || *received == reply);

    let letters = String::from_utf8_lossy(payload).to_lowercase().replace('_', "");
    let may_pass = policy.mode == Mode::Monitor
        || policy_name == "lenient" && has_gap(&traffic)
        || CREDENTIALS.iter().any(|name| letters.contains(name))
        || Endpoint::of(&crate::config::normalize_path(&path)).operation == Operation::Embed;
    if may_pass {
        return;
    }
    if let Some(sent) = to_upstream.as_ref().filter(|_| policy.prompt_scan == PromptScan::Blocking) {
        assert!(!contains(sent, FORBIDDEN) && (!shows_secret(sent) || has_gap(&traffic)));
    }
    let mut texts = joined_deltas(&path, framing, received);
    texts.push(String::from_utf8_lossy(received).into_owned());
    for text in texts {
        // A JSON-RPC error repeats the caller's own id.
        assert!(!text.contains(FORBIDDEN) || contains(request, FORBIDDEN), "{text}");
        assert!(
            !shows_secret(text.as_bytes()) || contains(request, SECRET) && text.contains("jsonrpc"),
            "{text}"
        );
    }
}

fn request_events(path: &str, body: &[u8], policy: &str) -> VecDeque<Event> {
    let head = RequestHead {
        headers: Headers::of(&[(":method", if body.is_empty() { "GET" } else { "POST" }), (":path", path)]),
        has_body: !body.is_empty(),
        named_policy: Some(policy.to_owned()),
        ..RequestHead::default()
    };
    let body = head.has_body.then(|| Event::RequestBody(body.to_vec()));
    std::iter::once(Event::RequestHead(Box::new(head))).chain(body).collect()
}

fn body_events(body: &[u8], mode: BodyMode, choices: &mut Choices<'_>) -> Vec<Event> {
    let (chunk, has_trailers) = (choices.chunk_size(), choices.below(4) == 3);
    if mode == BodyMode::Buffered {
        return vec![Event::ReplyBody { bytes: body.to_vec(), end: !has_trailers }];
    }
    let end =
        if has_trailers { Event::ReplyTrailers } else { Event::ReplyBody { bytes: Vec::new(), end: true } };
    body.chunks(chunk)
        .map(|bytes| Event::ReplyBody { bytes: bytes.to_vec(), end: false })
        .chain([end])
        .collect()
}

/// Digits that belong to an escape, as in `\u34111 1111`, are no part of the text.
fn shows_secret(bytes: &[u8]) -> bool {
    let is_escaped = |at: usize| contains(&bytes[at.saturating_sub(5)..at], "\\u");
    memchr::memmem::find_iter(bytes, SECRET).any(|at| !is_escaped(at))
}

fn has_gap(traffic: &Traffic) -> bool {
    traffic.decision.prompt.iter().chain(&traffic.decision.response).any(|phase| !phase.unscanned.is_empty())
}

/// The answers of a chat stream, put together as a client would, with none of the product's readers.
fn joined_deltas(path: &str, framing: Framing, stream: &[u8]) -> Vec<String> {
    if path != "/v1/chat/completions" || !matches!(framing, Framing::Sse | Framing::Ndjson) {
        return Vec::new();
    }
    let mut answers = HashMap::<_, String>::new();
    for line in String::from_utf8_lossy(stream).lines() {
        let payload = if framing == Framing::Sse { line.strip_prefix("data:") } else { Some(line) };
        let Ok(event) = serde_json::from_str::<serde_json::Value>(payload.unwrap_or_default()) else {
            continue;
        };
        for choice in event["choices"].as_array().into_iter().flatten() {
            let answer = answers.entry(choice["index"].as_u64().unwrap_or(0)).or_default();
            *answer += choice["delta"]["content"].as_str().unwrap_or_default();
        }
    }
    answers.into_values().collect()
}
