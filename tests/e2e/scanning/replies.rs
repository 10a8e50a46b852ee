use testkit::airs::{self, CLAIM};
use testkit::{BAD, Format, INJECTION, Model};

use super::*;

#[tokio::test]
async fn a_flag_on_the_prompt_that_goes_along_refuses_no_clean_reply() {
    let stack = Stack::builder().policy("{profile: alert, response_profile: block}").start().await;
    for call in [stack.chat(INJECTION), stack.ask_stream(Format::OpenAiChat, INJECTION)] {
        let answer = call.send().await;
        assert!(answer.assert_ok().contains(&Model::TEXT[..8]) && !answer.contains("blocked"), "{answer:?}");
        let scans = stack.airs.take_scans();
        assert_eq!((scans.len(), scans[1].is_response(), scans[1].prompt()), (2, true, Some(INJECTION)));
    }
    stack.model.say(BAD);
    assert!(!stack.chat(INJECTION).send().await.assert_refused(403, "response_blocked").contains(BAD));
}

#[tokio::test]
async fn a_profile_may_be_given_by_its_uuid() {
    let emulator = testkit::Emulator::start();
    let id = emulator.profile_id(airs::BLOCK);
    let stack = Stack::builder().airs(emulator).policy(&json!({"profile": id}).to_string()).start().await;
    stack.chat(BAD).send().await.assert_refused(403, "prompt_blocked");
    stack.assert_model_not_reached();
    stack.chat("Hi").send().await.assert_ok();
    assert!(stack.airs.scans().iter().all(|scan| scan.body["ai_profile"] == json!({"profile_id": id})));
    stack.airs.assert_requests_match_spec();
}

#[tokio::test]
async fn under_grounding_a_reply_is_judged_against_the_turns_tool_results() {
    let stack = Stack::builder().policy("{grounding: true}").start().await;
    stack.model.say(format!("They say that {}.", CLAIM));
    let ask = |result: &str| {
        chat(&stack, &[&dialogue(1)[..], &tool_step(0, "tides", &json!({"n": 1}), result)].concat())
    };
    ask(CLAIM).send().await.assert_ok();
    let answer = ask("The tide turns at noon.").send().await;
    assert!(!answer.assert_refused(403, "response_blocked").contains(CLAIM));
    assert_eq!(stack.service.decision(1).await["response"]["detectors"], json!(["ungrounded"]));
}

#[tokio::test]
async fn the_audit_line_has_the_report_and_what_it_found() {
    let stack = Stack::builder().policy("{profile: mask-block}").start().await;
    stack.chat(&format!("{BAD} {}", testkit::PII)).send().await.assert_refused(403, "prompt_blocked");
    stack.assert_model_not_reached();
    let prompt = &stack.service.decision(0).await["prompt"];
    assert_eq!(prompt["report_ids"], json!([format!("R{}", stack.airs.scans()[0].scan_id)]));
    assert_eq!(
        (&prompt["threats"], &prompt["patterns"][0]),
        (&json!(["Profanity"]), &json!("Credit Card Number"))
    );
}

#[tokio::test]
async fn the_context_has_every_result_since_the_prompt() {
    let stack = Stack::builder().policy("{grounding: true}").start().await;
    let mut messages = Vec::new();
    for (question, results) in [("Where?", &["In the old harbour."][..]), ("When?", &[CLAIM, "It is dry."])] {
        messages.push(json!({"role": "user", "content": question}));
        for result in results {
            messages.push(json!({"role": "assistant", "content": "One moment."}));
            messages.push(json!({"role": "tool", "tool_call_id": "c", "content": result}));
        }
    }
    stack.model.say(CLAIM);
    chat(&stack, &messages).send().await.assert_ok();

    messages.push(json!({"role": "assistant", "content": "At midnight."}));
    messages.push(json!({"role": "user", "content": "And tomorrow?"}));
    messages.push(json!({"role": "tool", "tool_call_id": "c", "content": "It will rain."}));
    chat(&stack, &messages).send().await.assert_refused(403, "response_blocked");
}
