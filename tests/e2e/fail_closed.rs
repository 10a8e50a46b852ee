//! Whatever keeps a verdict from being a clean allow keeps the traffic from passing, in both reply modes.

use serde_json::json;
use testkit::formats::{deltas, prose};
use testkit::{BAD, Fault, Format, Gate, INJECTION, Model, Port, Reply, RetryAfter, Scan, wait_until};

use crate::harness::{ReplyMode, Stack, StackBuilder};

const UNAVAILABLE: &str = "scanner_unavailable";
const REJECTED: &str = "scanner_rejected";

/// Each request meets the fault itself, rather than an open circuit.
fn builder(mode: ReplyMode) -> StackBuilder {
    Stack::builder().reply_mode(mode).config("airs: {retries: 0, breaker: {failures: 0}}")
}

fn faults() -> Vec<(Fault, &'static str)> {
    let unavailable = [
        Fault::Reset,
        Fault::Status(500),
        Fault::Status(503),
        Fault::Status(302),
        Fault::Status(204),
        Fault::NotJson,
        Fault::Body(json!({})),
        Fault::Body(json!([{"action": "allow"}])),
        Fault::Body(json!({"action": null, "category": "benign"})),
        Fault::Body(json!({"action": "allow", "category": "error"})),
        Fault::Body(json!({"action": "allow", "category": "benign", "error": true})),
        Fault::UnknownAction,
        Fault::DegradedAllow,
        Fault::DegradedBlock,
        Fault::Body(json!({"action": "block", "category": "timeout"})),
        Fault::RateLimited(RetryAfter::Header(0)),
    ];
    let rejected = [400, 401, 403, 404, 413].map(|status| (Fault::Status(status), REJECTED));
    rejected.into_iter().chain(unavailable.map(|fault| (fault, UNAVAILABLE))).collect()
}

#[tokio::test]
async fn a_failed_prompt_scan_is_a_503() {
    for mode in ReplyMode::BOTH {
        let stack = builder(mode).start().await;
        for (fault, code) in faults() {
            stack.airs.fail(fault.clone());
            let answer = stack.chat("Hi").send().await;
            assert_eq!(
                (answer.status, &answer.json()["error"]["code"]),
                (503, &json!(code)),
                "{mode:?} {fault:?}"
            );
            assert!(!stack.airs.take_scans().is_empty(), "{fault:?} was not met");
        }
        stack.assert_model_not_reached();
        stack.airs.heal();
        stack.chat("Hi").send().await.assert_ok();
    }
}

#[tokio::test]
async fn a_failed_reply_scan_is_a_503() {
    for mode in ReplyMode::BOTH {
        let stack = builder(mode).start().await;
        stack.model.say("Secret");
        for (fault, code) in faults() {
            stack.airs.fail_when(fault.clone(), Scan::is_response);
            for call in [stack.chat("Hi"), stack.ask_stream(Format::OpenAiChat, "Hi")] {
                let answer = call.send().await;
                assert_eq!(
                    (answer.status, &answer.json()["error"]["code"]),
                    (503, &json!(code)),
                    "{mode:?} {fault:?}"
                );
                assert!(!answer.contains("Secret"));
                assert_eq!(stack.model.take_requests().len(), 1);
            }
        }
    }
}

#[tokio::test]
async fn a_scanner_that_hangs_gets_our_error_and_not_envoys() {
    for mode in ReplyMode::BOTH {
        let stack = builder(mode).config("airs: {timeout: 1s, connect_timeout: 1s}").start().await;
        stack.airs.fail(Fault::Hang);
        stack.chat("Hi").send().await.assert_refused(503, UNAVAILABLE);
        stack.assert_model_not_reached();
        // With no body there is no prompt scan that could miss the short deadline first.
        stack.model.script(Reply::json(&Format::OpenAiResponses.reply(Model::TEXT)));
        let answer = stack.get("/v1/responses/resp_1").send().await;
        assert!(!answer.assert_refused(503, UNAVAILABLE).contains(Model::TEXT));
        assert_eq!(stack.model.requests().len(), 1);
    }
}

#[tokio::test]
async fn an_unreachable_scanner_is_a_503() {
    let nobody = Port::reserve();
    for mode in ReplyMode::BOTH {
        let stack =
            builder(mode).config(&format!("airs: {{endpoint: 'http://{}'}}", nobody.address())).start().await;
        stack.chat("Hi").send().await.assert_refused(503, UNAVAILABLE);
        stack.assert_model_not_reached();
    }
}

#[tokio::test]
async fn a_degraded_block_with_a_finding_is_still_a_block() {
    for mode in ReplyMode::BOTH {
        let stack = builder(mode).policy("on_scanner_error: allow").start().await;
        stack.airs.fail(Fault::DegradedBlock);
        stack.chat(BAD).send().await.assert_refused(403, "prompt_blocked");
        stack.assert_model_not_reached();
        stack.airs.fail_when(Fault::DegradedBlock, Scan::is_response);
        stack.model.say(BAD);
        assert!(!stack.chat("Hi").send().await.assert_refused(403, "response_blocked").contains(BAD));
    }
}

#[tokio::test]
async fn a_degraded_verdict_on_a_long_prompt_can_be_retried_and_never_fails_open() {
    for (policy, code) in [("on_scanner_error: block", UNAVAILABLE), ("on_scanner_error: allow", REJECTED)] {
        let stack = builder(ReplyMode::FullDuplex).policy(policy).start().await;
        stack.airs.fail_next(1, Fault::DegradedAllow);
        let call = stack.chat(&prose(40_000));
        let answer = call.clone().send().await;
        assert_eq!(
            answer.assert_refused(503, code).header("x-should-retry") == Some("false"),
            code == REJECTED
        );
        stack.assert_model_not_reached();
        call.send().await.assert_ok();
    }
}

#[tokio::test]
async fn failing_open_covers_outages_only_and_says_so() {
    for mode in ReplyMode::BOTH {
        let stack = builder(mode).policy("on_scanner_error: allow").start().await;
        let long_session = stack.chat(INJECTION).header("x-session-id", "s".repeat(300));
        long_session.send().await.assert_refused(403, "prompt_blocked");
        for (fault, code) in faults() {
            stack.airs.fail(fault.clone());
            let answer = stack.chat("Hi").send().await;
            if code == REJECTED {
                answer.assert_refused(503, REJECTED);
                stack.assert_model_not_reached();
            } else {
                assert_eq!(
                    answer.assert_ok().header("x-airs-unscanned"),
                    Some(UNAVAILABLE),
                    "{mode:?} {fault:?}"
                );
            }
        }
    }
}

#[tokio::test]
async fn the_log_names_the_likely_fix() {
    let stack = Stack::builder().policy("profile: misspelt").start().await;
    stack.chat("Hi").send().await.assert_refused(503, REJECTED);
    stack.service.wait_for_log("misspelt").await;
    stack.airs.set_key("another");
    stack.chat("Hi").send().await.assert_refused(503, REJECTED);
    stack.service.wait_for_log("region").await;
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn an_empty_prompt_is_refused() {
    let user = |content| json!([{"role": "user", "content": content}]);
    let empty = [json!([]), user(json!("")), user(json!(" \n")), user(json!(null)), user(json!([]))];
    for mode in ReplyMode::BOTH {
        let stack = builder(mode).start().await;
        for messages in &empty {
            let call = stack.post("/v1/chat/completions").json(&json!({"model": "m", "messages": messages}));
            call.send().await.assert_refused(403, "empty_prompt");
        }
        let bodiless = stack.post("/v1/chat/completions");
        for call in
            [bodiless.clone(), bodiless.clone().http2(), bodiless.clone().chunks([""]), bodiless.body("{}")]
        {
            call.send().await.assert_refused(403, "empty_prompt");
        }
        stack.assert_model_not_reached();
    }
}

#[tokio::test]
async fn what_cannot_be_read_is_refused() {
    let nested = format!(r#"{{"messages":{}"Secret"{}}}"#, "[".repeat(200), "]".repeat(200));
    let unreadable = [
        r#"{"messages":[{"role":"user","content":"Secret"}"#.as_bytes(),
        br#"{"messages":[{"role":"user","content":"Hi"}]} {"prompt":"Secret"}"#,
        nested.as_bytes(),
    ];
    for mode in ReplyMode::BOTH {
        let stack = builder(mode).start().await;
        // Only a request is refused for a duplicate key. In a reply, each copy is scanned.
        let duplicate_key = br#"{"messages":[{"role":"user","content":"Secret","content":"Hi"}]}"#;
        for body in unreadable.into_iter().chain([&duplicate_key[..]]) {
            let call = stack.post("/v1/chat/completions").body(body.to_vec());
            assert!(!call.send().await.assert_refused(400, "unreadable_content").contains("Secret"));
        }
        stack
            .chat("Hi")
            .header("content-encoding", "compress")
            .send()
            .await
            .assert_refused(400, "unreadable_content");
        let not_utf8 =
            [br#"{"messages":[{"role":"user","content":""#, &b"\xff "[..], BAD.as_bytes(), br#""}]}"#];
        stack
            .post("/v1/chat/completions")
            .body(not_utf8.concat())
            .send()
            .await
            .assert_refused(403, "prompt_blocked");
        stack.assert_model_not_reached();

        let replies = unreadable.map(|body| Reply::typed("application/json").body(body.to_vec()));
        let encoded =
            |name| Reply::json(&Format::OpenAiChat.reply("Secret")).header("content-encoding", name);
        for reply in replies.into_iter().chain([encoded("compress"), encoded("gzip")]) {
            stack.model.script(reply);
            assert!(
                !stack.chat("Hi").send().await.assert_refused(502, "unreadable_content").contains("Secret")
            );
        }
    }
}

#[tokio::test]
async fn what_is_too_large_is_refused_whatever_the_policy_allows() {
    for mode in ReplyMode::BOTH {
        let stack = builder(mode)
            .config("limits: {request_bytes: 64KiB, held_reply_bytes: 64KiB}")
            .policy("{on_unreadable: allow, on_scanner_error: allow}")
            .start()
            .await;
        stack.chat(&prose(70_000)).send().await.assert_refused(413, "too_large");
        stack.assert_model_not_reached();
        stack.model.say(prose(70_000));
        assert!(!stack.chat("Hi").send().await.assert_refused(502, "too_large").contains("keeper"));
    }
}

#[tokio::test]
async fn nothing_passes_when_the_service_dies() {
    for mode in ReplyMode::BOTH {
        let mut stack = builder(mode).start().await;
        let gate = Gate::default();
        let events = Format::OpenAiChat.events(&deltas("Secret, and more secrets", 6));
        let (early, late) = events.split_at(2);
        stack.model.script(
            Reply::typed("text/event-stream").chunks(early.to_vec()).wait_for(&gate).chunks(late.to_vec()),
        );
        let mid_reply = tokio::spawn(stack.ask_stream(Format::OpenAiChat, "Hi").send());
        wait_until("the model to be asked", || stack.model.take_requests().len() == 1).await;
        stack.airs.pause();
        let mid_prompt = tokio::spawn(stack.chat("Still there?").send());
        wait_until("the prompt scan", || stack.airs.scans().iter().any(|scan| scan.contains("Still there?")))
            .await;

        stack.service.process.kill();
        gate.open();
        for answer in [mid_reply.await.unwrap(), mid_prompt.await.unwrap(), stack.chat("Hi").send().await] {
            assert!(answer.status >= 500 && !answer.contains("Secret"), "{mode:?}: {answer:?}");
        }
        stack.assert_model_not_reached();
    }
}

#[tokio::test]
async fn forbidden_text_in_either_half_of_an_odd_reply_stays_back() {
    let stack = Stack::start().await;
    for (first, second) in [(BAD, "Hi"), ("Hi", BAD)] {
        for body in [
            format!(r#"{{"messages":[{{"role":"user","content":"{first}","content":"{second}"}}]}}"#),
            format!(r#"{{"messages":[{{"role":"user","content":"{first}"}}]}} {{"prompt":"{second}"}}"#),
        ] {
            stack.model.script(Reply::typed("application/json").body(body));
            let answer = stack.chat("Hi").send().await;
            assert!(matches!(answer.status, 403 | 502) && !answer.contains(BAD), "{answer:?}");
        }
    }
}
