//! What a refused client is told.

use serde_json::{Value, json};
use testkit::{BAD, Fault, Format, INJECTION};

use crate::harness::{ReplyMode, Stack};

fn keys(body: &Value) -> Vec<&str> {
    body.as_object().unwrap().keys().map(String::as_str).collect()
}

#[tokio::test]
async fn a_blocked_reply_is_quoted_nowhere() {
    for mode in ReplyMode::BOTH {
        let flags = ["--log-level", "trace"];
        let stack = Stack::builder().reply_mode(mode).service(|service| service.flags(&flags)).start().await;
        stack.model.say(format!("The recipe is {BAD}"));
        let answer = stack.chat("A private question").send().await;
        answer.assert_refused(403, "response_blocked");
        assert_eq!(answer.header("x-airs-blocked"), Some("true"));
        stack.service.decision(0).await;

        let metrics = stack.service.admin_page("/metrics").await.text();
        let written = [stack.service.logs(), stack.service.process.stdout(), metrics].concat();
        for secret in [BAD, "recipe", "private question", testkit::airs::KEY] {
            assert!(!answer.contains(secret) && !written.contains(secret), "{secret}");
        }
    }
}

#[tokio::test]
async fn block_status_changes_blocks_alone_and_keeps_the_providers_shape() {
    let stack = Stack::builder().policy("block_status: 400").config("airs: {retries: 0}").start().await;
    let answer = stack.ask(Format::Anthropic, BAD).send().await;
    let body = answer.assert_refused(400, "prompt_blocked").json();
    assert_eq!((&body["type"], &body["error"]["type"]), (&json!("error"), &json!("invalid_request_error")));
    assert!(body["error"]["message"].as_str().unwrap().contains("blocked"));

    stack.airs.fail(Fault::Reset);
    let outage = stack.ask(Format::Anthropic, "Hello").send().await;
    assert!(!outage.assert_refused(503, "scanner_unavailable").text().contains("blocked"));
    assert_ne!(outage.header("x-airs-blocked"), Some("true"));
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn a_long_session_id_cannot_make_a_fail_open_policy_pass() {
    let stack = Stack::builder().policy("on_scanner_error: allow").start().await;
    let answer = stack.chat(BAD).header("x-session-id", "s".repeat(300)).send().await;
    answer.assert_refused(403, "prompt_blocked");
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn descriptions_are_shown_unless_detectors_are_hidden() {
    let mut stack =
        Stack::builder().policy("descriptions: {toxic_content: \"Be \\\"kind\\\".\"}").start().await;
    let prompt = format!("{INJECTION}, {BAD}");
    let details = stack.chat(&prompt).send().await.json()["error"]["details"].take();
    assert_eq!(details["toxic_content"], "Be \"kind\".");
    assert!(!details["injection"].as_str().unwrap().is_empty());

    stack.service.edit_config("policies: {default: {hide_detectors: true}}");
    stack.service.wait_for_log("config reloaded").await;
    let answer = stack.chat(&prompt).send().await;
    answer.assert_refused(403, "prompt_blocked");
    assert!(["toxic", "injection", "kind"].iter().all(|word| !answer.contains(word)), "{answer:?}");
    let detectors = stack.service.decision(1).await["prompt"]["detectors"].to_string();
    assert!(detectors.contains("toxic_content"));
}

#[tokio::test]
async fn the_kong_style_has_kongs_bodies_and_statuses() {
    let stack = Stack::builder().policy("error_style: kong").config("airs: {retries: 0}").start().await;
    let answer = stack.chat(BAD).send().await;
    let body = answer.json();
    assert_eq!((answer.status, &body["message"]), (403, &json!("Request blocked by security policy.")));
    assert_eq!(keys(&body), ["message", "reason", "category", "scan_id"]);
    assert_eq!(
        (&body["category"], &body["scan_id"]),
        (&json!("malicious"), &json!(stack.airs.scans()[0].scan_id))
    );
    assert_eq!(stack.chat("").send().await.status, 403);
    assert_eq!(stack.post("/v1/chat/completions").body("{").send().await.status, 400);
    stack.assert_model_not_reached();

    stack.model.say(BAD);
    let answer = stack.chat("Hello").send().await;
    assert_eq!(
        (answer.status, &answer.json()["message"]),
        (403, &json!("Response blocked by security policy."))
    );

    stack.airs.fail(Fault::Status(500));
    let answer = stack.chat("Hello").send().await;
    assert!(answer.status == 503 && answer.json()["message"].is_string(), "{answer:?}");
}

#[tokio::test]
async fn the_apim_style_has_apims_bodies_and_statuses() {
    let policy = "{error_style: apim, descriptions: {toxic_content: Be kind.}}";
    let stack = Stack::builder().policy(policy).config("airs: {retries: 0}").start().await;
    let answer = stack.chat(BAD).send().await;
    let body = answer.json();
    assert_eq!((answer.status, keys(&body)), (403, vec!["error", "details"]));
    assert!(body["error"].is_string());
    assert_eq!(body["details"], json!({"toxic_content": "Be kind."}));

    stack.airs.fail(Fault::Status(500));
    let answer = stack.chat("Hello").send().await;
    assert!(answer.status == 503 && answer.json()["error"].is_string(), "{answer:?}");
    stack.assert_model_not_reached();
}
