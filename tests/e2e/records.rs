//! What is recorded of an exchange: ids and metadata at AIRS, and the audit line.

use serde_json::{Value, json};
use testkit::{BAD, Call, Fault, Format, INJECTION, Model, PII, Reply, airs, wait_until};

use crate::harness::{ReplyMode, Stack};

#[tokio::test]
async fn both_scans_carry_the_ids_and_metadata() {
    let stack = Stack::builder().policy("{app_name: shop, app_user: {header: x-user}}").start().await;
    let call = stack.chat("Hi").header("x-session-id", "chat-7").header("x-user", "user-12");
    call.header("x-request-id", "chosen").header("x-forwarded-for", "192.0.2.4").send().await.assert_ok();

    let request_id = stack.model.last_request().header("x-request-id").unwrap().to_owned();
    assert_ne!(request_id, "chosen");
    let metadata = json!({"app_name": "shop", "app_user": "user-12", "ai_model": "sample-model", "user_ip": "127.0.0.1"});
    let scans = stack.airs.scans();
    assert_eq!(scans.len(), 2);
    for scan in &scans {
        assert_eq!(scan.body["transaction_id"], request_id);
        assert_eq!(scan.body["session_id"], "chat-7");
        assert_eq!(scan.body["metadata"], metadata);
        assert_eq!(scan.body.get("tr_id"), None);
    }
    assert_eq!(scans[1].prompt().map(|prompt| prompt.contains("Hi")), Some(true));
    assert_eq!(stack.service.decision(0).await["request_id"], request_id);
    stack.airs.assert_requests_match_spec();
}

#[tokio::test]
async fn the_turns_of_a_conversation_share_a_session() {
    let stack = Stack::start().await;
    let session_of = async |call: Call| {
        call.send().await.assert_ok();
        stack.airs.take_scans()[0].body["session_id"].as_str().unwrap().to_owned()
    };
    let message = |role: &str, text: &str| json!({"role": role, "content": text});
    let later_turn =
        json!({"messages": [message("user", "Hi"), message("assistant", "Yes?"), message("user", "Bye")]});
    let first = session_of(stack.chat("Hi")).await;
    assert_eq!(session_of(stack.post("/v1/chat/completions").json(&later_turn)).await, first);
    assert_ne!(session_of(stack.chat("Hello")).await, first);

    let long = |end: &str| stack.chat("Hi").header("x-session-id", format!("{}{end}", "s".repeat(300)));
    assert_eq!(session_of(long("a")).await, session_of(long("a")).await);
    assert_ne!(session_of(long("a")).await, session_of(long("b")).await);
    for odd in [&b""[..], b"\xff\xfe", "潮".repeat(101).as_bytes()] {
        assert!(!session_of(stack.chat("Hi").header("x-session-id", odd)).await.is_empty());
    }
}

#[tokio::test]
async fn each_exchange_has_one_audit_line() {
    for mode in ReplyMode::BOTH {
        let stack = Stack::builder().reply_mode(mode).policy("profile: mask-allow").start().await;
        stack.model.say_when("Insult", BAD);
        // The prompt, then the outcomes of the exchange, its prompt and its reply, and the code.
        let cases = [
            ("Hi", json!(["allowed", "allowed", "allowed", null])),
            (PII, json!(["masked", "masked", "allowed", null])),
            (INJECTION, json!(["blocked", "blocked", null, "prompt_blocked"])),
            ("Insult me", json!(["blocked", "allowed", "blocked", "response_blocked"])),
            ("Outage", json!(["refused", "refused", null, "scanner_unavailable"])),
        ];
        stack.airs.fail_when(Fault::NotJson, |scan| scan.contains("Outage"));
        for (index, (prompt, expected)) in cases.iter().enumerate() {
            stack.chat(prompt).send().await;
            let line = stack.service.decision(index).await;
            let outcomes =
                [&line["outcome"], &line["prompt"]["outcome"], &line["response"]["outcome"], &line["code"]];
            assert_eq!(json!(outcomes), *expected, "{mode:?}: {line}");
            assert_eq!(
                json!([line["policy"], line["mode"], line["format"]]),
                json!(["default", "enforce", "openai_chat"])
            );
            assert!(line["duration_ms"].as_f64() >= line["prompt"]["wait_ms"].as_f64(), "{line}");
            assert!(line["prompt"]["wait_ms"].as_f64() > Some(0.0), "{line}");
        }

        let (lines, scans) = (stack.service.decisions(), stack.airs.scans());
        assert_eq!(lines.len(), cases.len());
        assert_eq!(lines[0]["prompt"]["scan_ids"], json!([scans[0].scan_id]));
        assert_eq!(lines[0]["response"]["scan_ids"], json!([scans[1].scan_id]));
        assert_eq!(lines[0]["response"]["billed_characters"], scans[1].billed_characters());
        assert_eq!(lines[2]["prompt"]["detectors"], json!(["agent", "injection"]));
        assert_eq!(lines[3]["response"]["detectors"], json!(["toxic_content"]));

        wait_until("Envoy's access log", || {
            stack.envoy.process.stdout().matches('\n').count() == cases.len()
        })
        .await;
        for logged in stack.envoy.process.stdout().lines() {
            let logged: Value = serde_json::from_str(logged).unwrap();
            let line = lines.iter().find(|line| line["request_id"] == logged["request_id"]).unwrap();
            assert_eq!(logged["airs"]["outcome"], line["outcome"], "{mode:?}: {logged}");
        }
    }
}

#[tokio::test]
async fn what_passes_unscanned_is_recorded() {
    let stack = Stack::start().await;
    let image = json!({"type": "image_url", "image_url": {"url": "data:image/png;base64,iVBORw0KGgo="}});
    let body =
        json!({"messages": [{"role": "user", "content": [{"type": "text", "text": "What is it?"}, image]}]});
    stack.post("/v1/chat/completions").json(&body).send().await.assert_ok();
    assert_eq!(stack.service.decision(0).await["prompt"]["unscanned"], json!(["media"]));
}

#[tokio::test]
async fn no_text_and_no_key_is_written_anywhere_even_at_the_trace_level() {
    let mut stack = Stack::builder()
        .policy("profile: mask-allow")
        .service(|service| service.flags(&["--log-level", "trace"]))
        .start()
        .await;
    let send = async |call: Call| call.header("authorization", "Bearer private-key").send().await;
    for text in ["private words".to_owned(), format!("private {PII}"), format!("private {BAD}")] {
        stack.model.say(&text);
        send(stack.chat(&text)).await;
        send(stack.ask_stream(Format::OpenAiChat, "Hi")).await;
    }
    send(stack.post("/v1/chat/completions?key=private-key").body(r#"{"private": private}"#)).await;
    stack.model.script(Reply::typed("application/json").body(r#"{"private": private}"#));
    send(stack.chat("Hi")).await;
    // A scanner may quote what it was sent.
    stack.airs.fail(Fault::Body(json!({"action": {"private": 1}, "errors": "private words"})));
    assert!(
        !send(stack.chat("private words"))
            .await
            .assert_refused(503, "scanner_unavailable")
            .contains("private")
    );
    stack.service.decision(8).await;

    let metrics = stack.service.admin_page("/metrics").await.text();
    stack.service.process.signal("TERM");
    stack.service.process.exited().await;
    let written =
        [stack.service.process.stdout(), stack.service.logs(), metrics, stack.envoy.process.stdout()]
            .concat();
    for secret in ["private", BAD, PII, Model::TEXT, airs::KEY] {
        assert_eq!(written.lines().find(|line| line.contains(secret)), None);
    }
}
