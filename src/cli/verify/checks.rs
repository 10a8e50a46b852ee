//! The checks over plain HTTP.

use std::time::Duration;

use http::StatusCode;

use super::diagnosis::{Finding, no_answer, unexpected};
use super::gateway::Gateway;

const SHORT_PROMPT: &str = "Reply with the word hello.";
/// The answer must fill several of the service's windows.
const LONG_PROMPT: &str = "Write four paragraphs about the tides.";
/// Twice Envoy's default buffer for HTTP/1.1. It is white space around the JSON, so it costs no tokens.
const PADDING: usize = 2 << 20;
/// A body that was sent in one piece may still be read in several, but they follow each other at once.
const SHORTEST_STREAM: Duration = Duration::from_millis(200);

pub async fn clean_prompt(gateway: &Gateway) -> Finding {
    // A new text each time, so that the verdict comes from AIRS and not from the cache.
    let prompt = format!("{SHORT_PROMPT} This is test {}.", fastrand::u32(..1_000_000));
    let reply = match gateway.chat(&prompt, false).await {
        Ok(reply) if reply.status.is_success() => reply,
        Ok(reply) => return unexpected(&reply),
        Err(error) => return no_answer(error),
    };
    if reply.is_cut || reply.body.is_empty() {
        return Finding::failure(
            "The reply is empty or broke off. Check that the filter sends the reply's headers, and use Envoy 1.38 \
             or later beside another ext_proc filter.",
        );
    }
    let answer = reply.json();
    if !answer["choices"].is_array() && !answer["content"].is_array() {
        return Finding::failure("It got 200, but no model's answer. Check --url and --model.");
    }
    match (reply.header("x-airs-unscanned"), reply.header("x-airs-category")) {
        (Some("skipped_path"), _) => {
            Finding::failure("It passed unscanned. Take this path out of skip_paths.")
        }
        (Some(reason), _) => Finding::failure(format!(
            "It passed unscanned, for the reason {reason}. The service's log has the cause."
        )),
        (None, Some(category)) => Finding::ok(format!("It passed, and AIRS's verdict was {category}.")),
        (None, None) => Finding::warning(
            "It passed with no verdict from AIRS, which is right only for a policy that has no profile.",
        ),
    }
}

pub async fn bad_prompt(gateway: &Gateway, text: &str) -> Finding {
    let reply = match gateway.chat(text, false).await {
        Ok(reply) => reply,
        Err(error) => return no_answer(error),
    };
    let status = reply.status.as_u16();
    if reply.has_code("response_blocked") {
        return Finding::failure(
            "It reached the model, and only the reply was blocked. Check the policy's `scan`, or give a \
             --blocked-text that its profile blocks.",
        );
    }
    if reply.is_blocked() {
        return Finding::ok(format!("The service refused it with {status}."));
    }
    match reply.header("x-airs-category") {
        Some("malicious") => Finding::failure(
            "AIRS found it malicious, but allowed it. Set the profile's action to block, or check the policy's mode.",
        ),
        Some(category) => Finding::failure(format!(
            "It was scanned, and passed as {category}. See whether the audit line names the policy that you \
             expect, or give a --blocked-text that its profile blocks."
        )),
        // A 400 is most likely the provider's own filter.
        None if reply.status.is_success() || reply.status == StatusCode::BAD_REQUEST => {
            Finding::failure(format!(
                "It was not blocked, and got {status}. The filter is not on this route, or the policy is in monitor \
             mode, or the service is down under failure_mode_allow. A policy with no profile needs a \
             --blocked-text of its own."
            ))
        }
        None => unexpected(&reply),
    }
}

/// Envoy has one limit for HTTP/1.1 clients and another for HTTP/2 clients.
pub async fn large_body(gateway: &Gateway) -> Finding {
    let body = " ".repeat(PADDING) + &gateway.chat_body(SHORT_PROMPT, false);
    let mut passed = Vec::new();
    for (protocol, client) in [("HTTP/1.1", &gateway.http1), ("HTTP/2", &gateway.http2)] {
        let finding = match gateway.post(client, body.clone()).await {
            Ok(reply) if reply.status.is_success() => {
                passed.push(protocol);
                continue;
            }
            Ok(reply) if reply.has_code("too_large") => {
                return Finding::warning(
                    "The service refused 2 MiB. If that is not meant, raise limits.request_bytes.",
                );
            }
            Ok(reply) => unexpected(&reply),
            // The gateway may not speak HTTP/2 at all.
            Err(_) if !passed.is_empty() && gateway.post(client, String::new()).await.is_err() => continue,
            Err(error) if error.is_timeout() => no_answer(error),
            Err(_) => Finding::failure(
                "The gateway closed the connection. Most likely Envoy's buffer is too small.",
            ),
        };
        return Finding::failure(format!("2 MiB failed over {protocol}. {}", finding.text));
    }
    Finding::ok(format!("2 MiB passed over {}.", passed.join(" and ")))
}

pub async fn stream(gateway: &Gateway) -> Finding {
    let reply = match gateway.chat(LONG_PROMPT, true).await {
        Ok(reply) if reply.status.is_success() => reply,
        Ok(reply) => return unexpected(&reply),
        Err(error) => return no_answer(error),
    };
    let seconds = reply.took.as_secs_f64();
    if reply.is_cut && reply.took >= gateway.timeout {
        Finding::failure("It had not ended within --timeout.")
    } else if reply.is_cut {
        Finding::failure(format!("It broke off after {seconds:.1} s. Set `timeout: 0s` on the route."))
    } else if reply.body.is_empty() {
        Finding::failure("It was empty. Use Envoy 1.38 or later beside another ext_proc filter.")
    } else if ["response_blocked", "scanner_unavailable", "scanner_rejected", "overloaded"]
        .iter()
        .any(|code| reply.has_code(code))
    {
        Finding::failure("The service ended it with an error. The audit line has the cause.")
    } else if reply.body.lines().any(|line| line.starts_with("data: {\"error\"") || line == "event: error") {
        Finding::failure("The model's server ended it with an error.")
    } else if reply.spread < SHORTEST_STREAM {
        Finding::warning(
            "It arrived in one piece. Unless the model was that quick, the filter's response_body_mode is BUFFERED \
             or the policy has `stream: buffer`.",
        )
    } else {
        Finding::ok(format!("It arrived in pieces, and ended after {seconds:.1} s."))
    }
}

/// A load balancer may send only some of the requests past the guard.
pub fn every_request(gateway: &Gateway) -> Option<Finding> {
    let (with, without) = (gateway.with_verdict.get(), gateway.without_verdict.get());
    if with == 0 || without == 0 {
        return None;
    }
    Some(Finding::failure(format!(
        "{without} of {} requests passed with no verdict. Check that every replica and backend of the gateway has the filter.",
        with + without
    )))
}
