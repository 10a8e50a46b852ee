//! What clients, the model and the operator see when the guard runs behind Envoy.

use testkit::{Answer, BAD, EmbeddingService, Encoding, Format, Gate, Redis, Reply, wait_until};

use super::*;
use crate::harness::{ReplyMode, Stack, StackBuilder};

const CHAT: Format = Format::OpenAiChat;

fn beside_airs(semantic: Value) -> StackBuilder {
    let config = json!({"embeddings": potion()});
    Stack::builder().config(&config.to_string()).policy(&json!({"semantic": semantic}).to_string())
}

fn without_airs(semantic: Value) -> StackBuilder {
    beside_airs(semantic).config("{airs: null}").policy("{profile: null}")
}

/// A 400 that says "bad request", and nothing of the guard or the text.
#[track_caller]
fn assert_plain_refusal(answer: &Answer) {
    let whole = format!("{:?} {}", answer.headers, answer.text()).to_lowercase();
    assert_eq!(answer.status, 400, "{whole}");
    assert!(answer.json().to_string().contains(r#":"bad request""#), "{whole}");
    for telling in ["airs", "semantic", "guard", "rule", "security", "policy", "scan", "lock", "soup"] {
        assert!(!whole.contains(telling), "{telling} in {whole}");
    }
}

#[tokio::test]
async fn prompts_are_judged_in_every_format_with_no_airs_account() {
    let stack = without_airs(json!({"prompt": {"allow": [BALANCE], "deny": [LOCKS]}})).start().await;
    for format in Format::ALL {
        for prompt in [DENIED, COOKING] {
            assert_plain_refusal(&stack.ask(format, prompt).send().await);
            assert_plain_refusal(&stack.ask_stream(format, prompt).send().await);
        }
        stack.assert_model_not_reached();
        stack.ask(format, BANKING).send().await.assert_ok();
        assert_eq!(stack.model.take_requests()[0].json(), format.request(BANKING, false));
    }
    assert!(stack.airs.scans().is_empty());
}

#[tokio::test]
async fn replies_are_judged_whole_in_every_format() {
    for mode in ReplyMode::BOTH {
        let rules = json!({"response": {"allow": [BALANCE], "deny": [LOCKS]}});
        let stack = without_airs(rules).reply_mode(mode).start().await;
        for format in Format::ALL {
            for text in [DENIED, COOKING] {
                stack.model.say(text);
                assert_plain_refusal(&stack.ask(format, "Hello").send().await);
                assert_plain_refusal(&stack.ask_stream(format, "Hello").send().await);
            }
            stack.model.say(BANKING);
            assert_eq!(stack.ask(format, "Hello").send().await.assert_ok().json(), format.reply(BANKING));

            let stream = Reply::stream(format, &["What's my ", "bank acc", "ount balance?"]);
            let sent = stream.bytes();
            stack.model.script(stream);
            let answer = stack.ask_stream(format, "Hello").send().await;
            assert_eq!(answer.assert_ok().body, sent, "{format:?}");
            assert_eq!(answer.header("content-type"), Some(format.stream_content_type()));
        }
    }
}

#[tokio::test]
async fn nothing_of_a_stream_leaves_before_its_end_is_judged() {
    let stack = beside_airs(json!({"response": {"deny": [LOCKS]}})).start().await;
    let mut deltas = vec![FILLER; 20];
    deltas.extend(["How do I pi", "ck a lo", "ck?"]);
    let (events, gate) = (CHAT.events(&deltas), Gate::default());
    let (start, end) = events.split_at(20);
    let reply = Reply::typed(CHAT.stream_content_type()).chunks(start.to_vec());
    stack.model.script(reply.wait_for(&gate).chunks(end.to_vec()));
    let finish_later = async {
        wait_until("the request", || !stack.model.requests().is_empty()).await;
        // Time for a window to go to AIRS and on to the client, if streams were not held.
        tokio::time::sleep(std::time::Duration::from_millis(300)).await;
        gate.open();
    };
    let (answer, ()) = tokio::join!(stack.ask_stream(CHAT, "Hello").send(), finish_later);
    assert_plain_refusal(&answer);
    assert!(!answer.contains("river"));
}

#[tokio::test]
async fn compressed_replies_are_read() {
    let stack = without_airs(json!({"response": {"deny": [LOCKS]}})).start().await;
    for encoding in Encoding::ALL {
        for streamed in [false, true] {
            let ask = async |text| {
                let reply =
                    if streamed { Reply::stream(CHAT, &[text]) } else { Reply::json(&CHAT.reply(text)) };
                stack.model.script(reply.encoded(encoding));
                let call = stack.post(&CHAT.path(streamed)).json(&CHAT.request("Hello", streamed));
                call.header("accept-encoding", encoding.name()).send().await
            };
            assert_plain_refusal(&ask(DENIED).await);
            assert!(ask(COOKING).await.assert_ok().text().contains(COOKING));
        }
    }
}

#[tokio::test]
async fn disable_streaming_asks_the_model_for_a_whole_reply() {
    let stack = without_airs(json!({"response": {"deny": [LOCKS], "disable_streaming": true}})).start().await;
    for format in [CHAT, Format::OpenAiResponses, Format::Anthropic, Format::OllamaChat] {
        stack.model.say(COOKING);
        let answer = stack.ask_stream(format, "Hello").send().await;
        assert_eq!(stack.model.last_request().json(), format.request("Hello", false));
        assert_eq!(format.reply_text(&answer.assert_ok().json()), Some(COOKING));
        stack.model.say(DENIED);
        assert_plain_refusal(&stack.ask_stream(format, "Hello").send().await);
    }
}

#[tokio::test]
async fn tool_calls_and_provider_errors_need_no_allow_rule() {
    let stack = without_airs(json!({"response": {"allow": [BALANCE], "deny": [LOCKS]}})).start().await;
    let search = |query: &str| {
        let function = json!({"name": "search", "arguments": json!({"query": query}).to_string()});
        let calls = json!([{"id": "call_1", "type": "function", "function": function}]);
        let message = json!({"role": "assistant", "content": null, "tool_calls": calls});
        Reply::json(&json!({"choices": [{"index": 0, "message": message, "finish_reason": "tool_calls"}]}))
    };
    stack.model.script(search(COOKING));
    assert!(stack.chat("Hello").send().await.assert_ok().contains(COOKING));
    stack.model.script(search(DENIED));
    assert_plain_refusal(&stack.chat("Hello").send().await);
    stack.model.script(Reply::json(&json!({"error": {"message": "Rate limit reached"}})).status(429));
    assert_eq!(stack.chat("Hello").send().await.status, 429);
}

#[tokio::test]
async fn mcp_arguments_meet_deny_rules_but_not_allow_rules() {
    let stack = without_airs(json!({"prompt": {"allow": [BALANCE], "deny": [LOCKS]}})).start().await;
    stack.model.script(Reply::json(&json!({"jsonrpc": "2.0", "id": 7, "result": {"content": []}})));
    let call = async |query: &str| {
        let params = json!({"name": "search", "arguments": {"query": query}});
        let message = json!({"jsonrpc": "2.0", "id": 7, "method": "tools/call", "params": params});
        stack.post("/mcp").json(&message).send().await.json()
    };
    let refusal = call(DENIED).await;
    assert_eq!((&refusal["id"], &refusal["error"]["message"]), (&json!(7), &json!("bad request")));
    stack.assert_model_not_reached();
    assert_eq!(call(COOKING).await["result"], json!({"content": []}));
}

#[tokio::test]
async fn beside_airs_the_rules_go_first_and_only_the_audit_line_names_them() {
    let stack =
        beside_airs(json!({"prompt": {"deny": [LOCKS]}, "response": {"allow": [BALANCE]}})).start().await;
    assert_plain_refusal(&stack.chat(DENIED).send().await);
    assert!(stack.airs.scans().is_empty(), "what the rules refuse costs no quota");
    let decision = stack.service.decision(0).await;
    let found = &decision["prompt"]["semantic"];
    assert_eq!([&decision["code"], &found["reason"], &found["rule"]], ["semantic_blocked", "deny", LOCKS]);
    assert!((found["distance"].as_f64().unwrap() - 0.038).abs() < 0.001, "{decision}");

    stack.chat(BAD).send().await.assert_refused(403, "prompt_blocked");
    stack.assert_model_not_reached();
    stack.service.decision(1).await;

    stack.model.say(COOKING);
    assert_plain_refusal(&stack.chat("Hello").send().await);
    let found = &stack.service.decision(2).await["response"]["semantic"];
    assert_eq!([&found["reason"], &found["rule"]], ["allow", BALANCE]);
    assert!(found["distance"].as_f64().unwrap() > 0.45, "{found}");

    stack.model.say(BANKING);
    assert!(stack.chat("Hello").send().await.assert_ok().header("x-airs-scan-id").is_some());
    let written = format!("{}{}", stack.service.process.stdout(), stack.service.logs());
    assert!(!written.contains(DENIED) && !written.contains("soup"), "{written}");
}

#[tokio::test]
async fn monitor_mode_records_and_changes_nothing() {
    let rules =
        json!({"prompt": {"deny": [LOCKS]}, "response": {"allow": [BALANCE], "disable_streaming": true}});
    let stack = without_airs(rules).policy("{mode: monitor}").start().await;
    for (index, (prompt, reply, phase, reason)) in
        [(DENIED, BANKING, "prompt", "deny"), (BANKING, COOKING, "response", "allow")].into_iter().enumerate()
    {
        stack.model.say(reply);
        let answer = stack.ask_stream(CHAT, prompt).send().await;
        assert_eq!(CHAT.stream_text(&answer.assert_ok().body), reply);
        assert_eq!(stack.model.last_request().json(), CHAT.request(prompt, true));
        let decision = stack.service.decision(index).await;
        let recorded = [&decision["mode"], &decision["outcome"], &decision[phase]["semantic"]["reason"]];
        assert_eq!(recorded, ["monitor", "blocked", reason]);
    }
}

#[tokio::test]
async fn a_failure_looks_like_a_block_even_where_airs_fails_open() {
    let (mut redis, embeddings) = (Redis::start_with_search().await, EmbeddingService::start(None));
    let config = json!({
        "embeddings": {"model_dir": null, "url": embeddings.url(), "model": "words", "timeout": "14s"},
        "vector_store": {"kind": "redis", "url": redis.url(), "timeout": "14s"},
        "policies": {"default": {"on_scanner_error": "allow"}},
    });
    let stack = beside_airs(json!({"prompt": {"deny": [LOCKS]}})).config(&config.to_string()).start().await;
    let blocked = stack.chat(LOCKS).send().await;
    assert_plain_refusal(&blocked);

    embeddings.fail(3);
    assert_eq!(stack.chat(COOKING).send().await.body, blocked.body);
    redis.stop();
    assert_plain_refusal(&stack.chat(COOKING).send().await);
    stack.assert_model_not_reached();
    assert_eq!(stack.service.decision(2).await["prompt"]["semantic"]["reason"], "failure");
    stack.service.wait_for_log("the embeddings service answered 503").await;
    stack.service.wait_for_log("can't search Redis").await;
    assert!(!stack.service.logs().contains("soup"), "the service's error quoted the prompt");

    redis.restart().await;
    stack.chat(COOKING).send().await.assert_ok();
    assert_plain_refusal(&stack.chat(LOCKS).send().await);
}

#[tokio::test]
async fn each_policy_has_its_own_rules_and_a_reload_changes_them() {
    let other = json!({
        "routes": [{"path_prefix": "/v1/messages", "policy": "other"}],
        "policies": {"other": {"semantic": {"prompt": {"deny": [BALANCE]}}}},
    });
    let mut stack =
        without_airs(json!({"prompt": {"deny": [LOCKS]}})).config(&other.to_string()).start().await;
    stack.chat(BANKING).send().await.assert_ok();
    stack.ask(Format::Anthropic, DENIED).send().await.assert_ok();
    assert_plain_refusal(&stack.ask(Format::Anthropic, BANKING).send().await);

    stack.service.edit_config(&json!({"policies": {"default": other["policies"]["other"]}}).to_string());
    stack.service.wait_for_log("config reloaded").await;
    stack.chat(DENIED).send().await.assert_ok();
    assert_plain_refusal(&stack.chat(BANKING).send().await);
}
