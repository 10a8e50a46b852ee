//! Monitor mode, failing open and the circuit breaker.

use serde_json::json;
use testkit::airs::MASK_ALLOW;
use testkit::{BAD, Fault, Format, PII, Reply, wait_until};

use crate::harness::{ReplyMode, Stack};

#[tokio::test]
async fn monitor_mode_records_a_block_and_neither_changes_nor_delays_it() {
    for mode in ReplyMode::BOTH {
        let stack = Stack::builder().policy("mode: monitor").reply_mode(mode).start().await;
        let replies = [
            Reply::json(&Format::OpenAiChat.reply(BAD)),
            Reply::stream(Format::OpenAiChat, &["It is ", BAD]),
        ];
        for (index, reply) in replies.into_iter().enumerate() {
            // The whole exchange ends while AIRS has answered nothing.
            stack.airs.pause();
            stack.model.script(reply.clone());
            let request = Format::OpenAiChat.request(BAD, index == 1);
            let answer = stack.post("/v1/chat/completions").json(&request).send().await;
            assert_eq!(answer.assert_ok().body, reply.bytes());
            assert!(!answer.contains("x-airs"));
            assert_eq!(stack.model.last_request().body, request.to_string());
            stack.airs.resume();

            let decision = stack.service.decision(index).await;
            assert_eq!((&decision["mode"], &decision["outcome"]), (&json!("monitor"), &json!("blocked")));
            assert_eq!(decision["prompt"]["detectors"], json!(["toxic_content"]));
            assert_eq!(decision["response"]["code"], "response_blocked");
        }
        let blocked = [("mode", "monitor"), ("phase", "prompt"), ("outcome", "blocked")];
        assert_eq!(stack.service.metric("decisions_total", &blocked).await, 2.0);
    }
}

#[tokio::test]
async fn monitor_mode_passes_masks_outages_and_bad_bodies() {
    let stack = Stack::builder().policy(&format!("{{mode: monitor, profile: {MASK_ALLOW}}}")).start().await;
    stack.model.script(Reply::json(&Format::OpenAiChat.reply(PII)));
    assert!(stack.chat(PII).send().await.assert_ok().contains(PII));
    assert!(stack.model.last_request().text().contains(PII));
    assert_eq!(stack.service.decision(0).await["outcome"], "masked");

    stack.post("/v1/chat/completions").body("{not json").send().await.assert_ok();
    assert_eq!(stack.service.decision(1).await["code"], "unreadable_content");

    stack.airs.fail(Fault::Status(403));
    stack.chat("Hello").send().await.assert_ok();
    assert_eq!(stack.service.decision(2).await["code"], "scanner_rejected");
}

#[tokio::test]
async fn failing_open_is_marked_and_counted_but_covers_no_rejection() {
    for mode in ReplyMode::BOTH {
        let builder = Stack::builder().policy("on_scanner_error: allow").config("airs: {retries: 0}");
        let stack = builder.reply_mode(mode).start().await;
        stack.airs.fail(Fault::Status(400));
        stack.chat("Hello").send().await.assert_refused(503, "scanner_rejected");
        stack.assert_model_not_reached();

        stack.airs.fail(Fault::Status(503));
        let answer = stack.chat("Hello").send().await;
        assert_eq!(answer.assert_ok().header("x-airs-unscanned"), Some("scanner_unavailable"));
        for phase in ["prompt", "response"] {
            let labels = [("phase", phase), ("reason", "scanner_unavailable")];
            stack.service.wait_for_metric("unscanned_total", &labels, 1.0).await;
        }

        stack.airs.heal();
        assert_eq!(stack.chat("Hello").send().await.assert_ok().header("x-airs-unscanned"), None);
    }
}

#[tokio::test]
async fn an_outage_opens_the_circuit_and_leaves_the_replica_ready() {
    let config = "airs: {retries: 0, breaker: {failures: 2, cooldown: 1h}}";
    let stack = Stack::builder().config(config).start().await;
    stack.airs.fail(Fault::Status(502));
    for _ in 0..5 {
        stack.chat("Hello").send().await.assert_refused(503, "scanner_unavailable");
    }
    stack.assert_model_not_reached();
    wait_until("five audit lines", || stack.service.decisions().len() == 5).await;
    assert_eq!(stack.airs.stats().scans, 2);
    assert_eq!(stack.service.metric("circuit_open", &[]).await, 1.0);
    assert_eq!(stack.service.metric("scan_errors_total", &[("cause", "circuit_open")]).await, 3.0);
    for page in ["/readyz", "/healthz"] {
        stack.service.admin_page(page).await.assert_ok();
    }
}
