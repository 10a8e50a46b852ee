use testkit::{BAD, Format, Model, PII, wait_until};

use super::*;
use crate::harness::ReplyMode;

#[tokio::test]
async fn the_model_starts_before_the_verdict_and_its_reply_waits_for_it() {
    for mode in ReplyMode::BOTH {
        let stack = Stack::builder().policy("{prompt_scan: parallel}").reply_mode(mode).start().await;
        for (prompt, status) in [("Hi", 200), (BAD, 403)] {
            for call in [stack.chat(prompt), stack.ask_stream(Format::OpenAiChat, prompt)] {
                stack.airs.pause();
                let answer = tokio::spawn(call.send());
                wait_until("the model to be reached", || !stack.model.take_requests().is_empty()).await;
                stack.airs.resume();
                let answer = answer.await.unwrap();
                assert_eq!(answer.status, status, "{mode:?}: {}", answer.text());
                assert_eq!(answer.contains(&Model::TEXT[..8]), status == 200);
                assert_eq!(answer.contains("prompt_blocked"), status == 403);
            }
        }
    }
}

#[tokio::test]
async fn a_prompt_that_needed_a_mask_is_recorded_as_such() {
    let stack = Stack::builder().policy("{prompt_scan: parallel, profile: mask-allow}").start().await;
    stack.chat(PII).send().await.assert_ok();
    assert!(stack.model.last_request().text().contains(PII));
    let prompt = &stack.service.decision(0).await["prompt"];
    assert!(prompt["unscanned"].to_string().contains("mask"), "{prompt}");
}

#[tokio::test]
async fn an_mcp_call_never_runs_before_its_verdict() {
    let stack = Stack::builder().policy("{prompt_scan: parallel}").start().await;
    let params = json!({"name": "run", "arguments": {"command": BAD}});
    let call = json!({"jsonrpc": "2.0", "id": 7, "method": "tools/call", "params": params});
    let answer = stack.post("/mcp").json(&call).send().await;
    assert!(answer.json()["error"].is_object(), "{}", answer.text());
    stack.assert_model_not_reached();
}
