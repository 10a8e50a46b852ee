//! Text from a client, a model or AIRS stays text in headers, logs, JSON and SSE.

use testkit::formats::{deltas, prose, sse};
use testkit::{BAD, Fault, Format, PII, PII_MASKED, airs};

use super::*;

const TRICKS: &str =
    "\"},\"forged\":1,\"x\":{\"\\\r\nx-forged: 1\r\n\r\nevent: forged\ndata: [DONE]\n\n\u{1b}[2J\u{2028}%s{}";

/// Audit lines parse with no member that a text has added, and no log or metric has the text raw.
async fn assert_records_are_sound(stack: &Stack, exchanges: usize) {
    stack.service.decision(exchanges - 1).await;
    let decisions = stack.service.decisions();
    assert_eq!(decisions.len(), exchanges);
    assert!(decisions.iter().all(|decision| decision.get("forged").is_none()));
    for output in [stack.service.logs(), stack.service.admin_page("/metrics").await.text()] {
        assert!(!output.contains("forged") && !output.contains('\u{1b}'), "{output}");
    }
}

#[tokio::test]
async fn what_airs_says_reaches_no_header_body_or_log_raw() {
    let stack = Stack::builder().config("airs: {retries: 0}").start().await;
    let verdict = |action: &str| {
        let detected = json!({TRICKS: true});
        json!({"action": action, "scan_id": TRICKS, "category": TRICKS, "prompt_detected": detected, "message": TRICKS})
    };
    for (action, status) in [("allow", 200), ("block", 403), (TRICKS, 503)] {
        stack.airs.fail(Fault::Body(verdict(action)));
        let answer = stack.chat("Hi").send().await;
        assert!(answer.status == status && answer.json().is_object(), "{answer:?}");
        assert!(!format!("{answer:?}").contains("forged"), "{answer:?}");
    }
    assert_records_are_sound(&stack, 3).await;
}

#[tokio::test]
async fn what_a_client_sends_stays_a_value() {
    let stack = Stack::builder()
        .policy("app_user: {header: x-user}")
        .envoy_beside("http_filters", "preserve_external_request_id: true")
        .start()
        .await;
    let in_header = [&b"\xff\t"[..], TRICKS.replace(char::is_control, "").as_bytes()].concat();
    let names = ["x-request-id", "x-session-id", "x-user", "traceparent", "accept-encoding"];
    for (prompt, status) in [(TRICKS.to_owned(), 200), (format!("{TRICKS}{BAD}"), 403)] {
        let body = json!({"model": TRICKS, "messages": [{"role": "user", "content": prompt}]});
        let call = stack.post("/model/%0d%0aforged/v1/chat/completions").json(&body);
        let answer = names.iter().fold(call, |call, name| call.header(name, &in_header)).send().await;
        assert!(answer.status == status && answer.header("x-forged").is_none(), "{answer:?}");
    }
    let scans = stack.airs.scans();
    assert_eq!(scans[0].prompt(), Some(TRICKS));
    assert!(scans.iter().all(|scan| scan.body.get("forged").is_none()));
    assert_records_are_sound(&stack, 2).await;
}

#[tokio::test]
async fn a_json_rpc_id_comes_back_as_the_value_it_was() {
    let stack = Stack::start().await;
    let mut call = rpc(TRICKS, "tools/call");
    stack
        .model
        .script(event_stream().chunk(sse(&json!({"jsonrpc": "2.0", "id": TRICKS, "result": {"text": BAD}}))));
    let stream = stack.post("/mcp").json(&call).send().await;
    let events = Format::OpenAiChat.parse_stream(&stream.body);
    assert!(events.len() == 1 && events[0]["id"] == TRICKS && events[0]["error"].is_object(), "{stream:?}");

    stack.model.script(
        event_stream().chunk(sse(&json!({"jsonrpc": "2.0", "id": format!("a {BAD}"), "result": {}}))),
    );
    let stream = stack.post("/mcp").json(&call).send().await;
    assert!(!stream.assert_refused(200, "response_blocked").contains(BAD), "a refused id is not repeated");

    call["params"] = json!({"name": TRICKS, "arguments": {"q": BAD}});
    assert_eq!(stack.post("/mcp").json(&call).send().await.json()["id"], TRICKS);
}

#[tokio::test]
async fn a_models_text_adds_no_event_when_it_is_masked() {
    let stack = Stack::builder().policy(&format!("profile: {}", airs::MASK_ALLOW)).start().await;
    let text = format!("{TRICKS}{PII}{TRICKS}");
    for format in Format::ALL {
        for size in [5, 1000] {
            let reply = Reply::stream(format, &deltas(&text, size));
            stack.model.script(reply.clone());
            let answer = stack.ask_stream(format, "Hi").send().await;
            assert_eq!(format.stream_text(&answer.body), text.replace(PII, PII_MASKED), "{format:?}");
            assert_eq!(format.parse_stream(&answer.body).len(), format.parse_stream(&reply.bytes()).len());
        }
    }
}

#[tokio::test]
async fn an_operators_description_stays_inside_the_error_event() {
    let policy = json!({"descriptions": {"toxic_content": TRICKS}}).to_string().replace('\u{2028}', "");
    let stack = Stack::builder().policy(&policy).start().await;
    for format in Format::ALL {
        let gate = testkit::Gate::default();
        let events = format.events(&[prose(400), prose(400), BAD.to_owned()]);
        let late = events.iter().position(|event| format.stream_text(event).contains(BAD));
        let (early, late) = events.split_at(late.unwrap_or(2));
        let reply = Reply::typed(format.stream_content_type()).chunks(early.to_vec()).wait_for(&gate);
        stack.model.script(reply.chunks(late.to_vec()));
        let stream = stack.ask_stream(format, "Hi").open().await;
        gate.open();
        let answer = stream.finish().await;
        let error = format.parse_stream(&answer.body).pop().unwrap_or_default().to_string();
        assert!(error.contains("response_blocked") && error.contains("x-forged"), "{format:?}: {answer:?}");
        assert!(!answer.contains("\nevent: forged"));
    }
}
