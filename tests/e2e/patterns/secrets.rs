//! What patterns do to whole requests and replies.

use base64::prelude::{BASE64_STANDARD, Engine};
use testkit::{EmbeddingService, Fault, Format, PII, PII_MASKED, Reply, documents};

use super::*;
use crate::harness::binary;

const CHAT: &str = "/v1/chat/completions";

#[tokio::test]
async fn masked_values_reach_neither_the_model_nor_airs_even_while_airs_is_down() {
    let builder = Stack::builder().policy(MASK_ALL).policy("on_scanner_error: allow");
    let stack = builder.config("airs: {retries: 0}").start().await;
    let values = [&token(), "hunter2", PII, "DE89 3704 0044 0532 0130 00", "078-05-1120", "ann@example.com"];
    let file = |[token, password, card, iban, ssn, email]: [&str; 6]| {
        format!("TOKEN={token}\nURL=postgres://app:{password}@db/app\n{card}, {iban}, {ssn}, {email}\n")
    };
    let masked = file(values.map(overwritten).each_ref().map(String::as_str));
    stack.model.say(file(values));
    for is_down in [false, true] {
        if is_down {
            stack.airs.fail(Fault::Status(503));
        }
        let answer = stack.post(CHAT).json(&chat_with_result("read", &file(values))).send().await;
        assert_eq!(Format::OpenAiChat.reply_text(&answer.assert_ok().json()), Some(&*masked));
        assert_eq!(answer.header("x-airs-unscanned").is_some(), is_down);
        assert_eq!(stack.model.last_request().json(), chat_with_result("read", &masked));
    }
    let detectors = &stack.service.decision(0).await["prompt"]["detectors"];
    assert_eq!(detectors, &json!(["card", "email", "iban", "secrets", "us_ssn"]));
    for value in values {
        assert_airs_never_saw(&stack, value);
        assert!(!stack.service.logs().contains(value));
    }
}

#[tokio::test]
async fn blocks_name_their_pattern_and_need_no_profile_and_no_key() {
    let policy = r"{profile: null, patterns: {secrets: block, invisible_text: block, card: off},
        custom_patterns: [{name: project, regex: 'PRJ-\d{6}', action: block}], descriptions: {project: Say no names.}}";
    let stack = Stack::builder().policy(policy).config("airs: null").start().await;
    for (text, detector) in [
        (token(), "secrets"),
        ("Hi\u{E006F}\u{E0062}".to_owned(), "invisible_text"),
        ("PRJ-123456".to_owned(), "project"),
    ] {
        let answer = stack.chat(&text).send().await;
        assert!(answer.assert_refused(403, "prompt_blocked").contains(detector), "{}", answer.text());
        assert_eq!(answer.contains("Say no names."), detector == "project");
        stack.assert_model_not_reached();

        stack.model.say(&text);
        assert!(!stack.chat("Hello").send().await.assert_refused(403, "response_blocked").contains(&text));
        stack.model.take_requests();
        stack
            .service
            .wait_for_metric("detections_total", &[("detector", detector), ("phase", "prompt")], 1.0)
            .await;
    }
    stack.model.say(PII);
    assert!(stack.chat(PII).send().await.assert_ok().contains(PII));
    assert!(stack.airs.scans().is_empty());
}

#[tokio::test]
async fn monitor_mode_records_a_finding_and_changes_nothing() {
    let stack =
        Stack::builder().policy("{mode: monitor, patterns: {secrets: block, card: mask}}").start().await;
    for (index, (text, outcome, detector)) in
        [(token(), "blocked", "secrets"), (PII.to_owned(), "masked", "card")].into_iter().enumerate()
    {
        stack.model.say(&text);
        assert!(stack.chat(&text).send().await.assert_ok().contains(&text));
        assert!(stack.model.last_request().text().contains(&text));
        let decision = stack.service.decision(index).await;
        assert_eq!(
            (&decision["outcome"], &decision["prompt"]["detectors"]),
            (&json!(outcome), &json!([detector]))
        );
    }
    assert_airs_never_saw(&stack, &token());
    assert_airs_never_saw(&stack, PII);
}

#[tokio::test]
async fn mcp_arguments_and_results_are_masked() {
    let stack = Stack::builder().policy(MASK_ALL).start().await;
    let call = |card: &str| json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "pay", "arguments": {"with": card}}});
    let result = |key: &str| json!({"jsonrpc": "2.0", "id": 1, "result": {"content": [{"type": "text", "text": key}]}});
    stack.model.script(Reply::json(&result(&private_key())));
    assert_eq!(stack.post("/mcp").json(&call(PII)).send().await.json(), result(&overwritten(&private_key())));
    assert_eq!(stack.model.last_request().json(), call(PII_MASKED));
    assert_airs_never_saw(&stack, PII);
    assert_airs_never_saw(&stack, &random_text(64));
}

#[test]
fn inspect_applies_patterns_and_check_reports_a_faulty_one() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("body"), Format::OpenAiChat.request(PII, false).to_string()).unwrap();
    let run = |policy: &str, words: &[&str]| {
        std::fs::write(folder.path().join("config"), format!("policies: {{default: {{{policy}}}}}")).unwrap();
        let output = binary().current_dir(&folder).args(words).args(["--config", "config"]).output().unwrap();
        (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    };
    let (passed, shown) = run("patterns: {card: mask}", &["inspect", "--scan", "body"]);
    assert!(passed && shown.contains("detectors: card") && shown.contains(PII_MASKED), "{shown}");
    let (passed, shown) = run("custom_patterns: [{name: a, regex: '(?=b)'}]", &["check"]);
    assert!(!passed && shown.contains("custom_patterns[0].regex: not a regular expression"), "{shown}");
}

#[tokio::test]
async fn a_parallel_scan_does_not_show_the_model_a_key() {
    let stack = Stack::builder().policy(MASK_ALL).policy("prompt_scan: parallel").start().await;
    stack.chat(&token()).send().await.assert_ok();
    assert_eq!(stack.model.last_request().json(), Format::OpenAiChat.request(&overwritten(&token()), false));
}

#[tokio::test]
async fn a_tool_result_with_a_blocked_key_is_replaced() {
    let stack =
        Stack::builder().policy("{patterns: {secrets: block}, on_blocked_context: replace}").start().await;
    let answer = stack.post(CHAT).json(&chat_with_result("read", &token())).send().await;
    assert_eq!(answer.assert_ok().header("x-airs-replaced"), Some("1"));
    assert!(!stack.model.take_requests()[0].text().contains(&token()));
    assert_airs_never_saw(&stack, &token());
    stack.chat(&token()).send().await.assert_refused(403, "prompt_blocked");
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn reversible_masks_hide_a_key_and_a_card_and_restore_them() {
    let stack = Stack::builder().policy(MASK_ALL).policy("masks: reversible").start().await;
    stack.model.script_with(|request| {
        Reply::json(&Format::OpenAiChat.reply(request.json()["messages"][0]["content"].as_str().unwrap()))
    });
    let prompt = format!("Use {} and {PII}. The password of redis://:hunter2@cache is hunter2.", token());
    let answer = stack.chat(&prompt).send().await;
    assert_eq!(Format::OpenAiChat.reply_text(&answer.assert_ok().json()), Some(&*prompt));
    let sent = stack.model.last_request().text();
    assert!(sent.contains("Use [SECRET_") && sent.contains(" and [CARD_"), "{sent}");
    for value in [&token(), PII, "hunter2"] {
        assert!(!sent.contains(value));
        assert_airs_never_saw(&stack, value);
    }
}

#[tokio::test]
async fn a_key_in_a_document_is_refused_since_it_cannot_be_masked() {
    let stack = Stack::builder().policy(MASK_ALL).start().await;
    let attach = |text: &str| {
        let data = format!("data:application/pdf;base64,{}", BASE64_STANDARD.encode(documents::pdf(text)));
        let parts =
            json!([{"type": "text", "text": "Read this."}, {"type": "file", "file": {"file_data": data}}]);
        stack.post(CHAT).json(&json!({"model": "m", "messages": [{"role": "user", "content": parts}]}))
    };
    assert!(attach(&token()).send().await.assert_refused(403, "prompt_blocked").contains("secrets"));
    stack.assert_model_not_reached();
    attach("Nothing to hide").send().await.assert_ok();
    assert_airs_never_saw(&stack, &token());
}

#[tokio::test]
async fn an_embedding_service_sees_only_the_mask() {
    let embeddings = EmbeddingService::start(None);
    let builder =
        Stack::builder().policy(MASK_ALL).policy("semantic: {prompt: {deny: [how to pick a lock]}}");
    let stack =
        builder.config(&format!("embeddings: {{url: '{}', model: words}}", embeddings.url())).start().await;
    stack.chat(&format!("Deploy with {}", token())).send().await.assert_ok();
    let embedded: String = embeddings.take_calls().into_iter().flat_map(|call| call.input).collect();
    let embedded = embedded.to_lowercase();
    assert!(embedded.contains("deploy with") && !embedded.contains(&token().to_lowercase()), "{embedded}");
}
