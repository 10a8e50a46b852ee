//! A refusal's message says what was blocked, why, the scan id and how to go on.

use serde_json::json;
use testkit::{Answer, BAD, Format, INJECTION, Reply};

use super::conversation::Conversation;
use crate::harness::Stack;

fn message(answer: &Answer) -> String {
    answer.json()["error"]["message"].as_str().expect("an error with a message").to_owned()
}

#[tokio::test]
async fn a_blocked_prompt_is_explained_and_the_advice_follows_the_policy() {
    for (setting, advice) in [
        ("refuse", "Remove it from the conversation, or start a new one."),
        ("replace", "Send a different message to go on; the blocked one will be left out."),
    ] {
        let stack = Stack::builder().policy(&format!("on_blocked_context: {setting}")).start().await;
        let answer = stack.chat(BAD).send().await;
        let expected = format!(
            "Request blocked by security policy. The cause is in your message. The text contains harmful content. \
             The scan id is {}. {advice}",
            stack.airs.scans()[0].scan_id
        );
        assert_eq!(message(&answer), expected);
        stack.assert_model_not_reached();
    }
}

#[tokio::test]
async fn the_message_names_what_was_blocked_and_never_quotes_it() {
    let stack = Stack::start().await;
    let clean = Conversation::new(Format::OpenAiChat).user("Read my notes.");
    clean.send(&stack).await.assert_ok();
    stack.model.take_requests();
    for (conversation, cause) in [
        (clean.clone().read(INJECTION), "The cause is in the result of tool read_file."),
        (clean.clone().tool(BAD, "Looks things up."), "The cause is in a tool's definition."),
        (clean.clone().system(BAD), "the system prompt"),
    ] {
        let answer = conversation.send(&stack).await;
        assert!(message(answer.assert_refused(403, "prompt_blocked")).contains(cause), "{answer:?}");
        assert!(!answer.contains(BAD) && !answer.contains(INJECTION), "{answer:?}");
    }
    stack.assert_model_not_reached();

    stack.model.say(BAD);
    let answer = clean.send(&stack).await;
    assert!(message(&answer).starts_with("Response blocked by security policy. The cause is in the answer."));
    assert!(!answer.contains(BAD));

    let call = json!({"id": "call_1", "type": "function", "function": {"name": "run", "arguments": json!({"q": BAD}).to_string()}});
    let choice = json!({"index": 0, "message": {"role": "assistant", "tool_calls": [call]}});
    stack.model.script(Reply::json(&json!({"object": "chat.completion", "choices": [choice]})));
    let answer = clean.send(&stack).await;
    assert!(message(&answer).contains("The cause is in a tool call in the answer."), "{answer:?}");
    assert!(!answer.contains(BAD));
}

#[tokio::test]
async fn hidden_detectors_leave_the_rest_of_the_message() {
    let stack = Stack::builder().policy("hide_detectors: true").start().await;
    let answer = stack.chat(BAD).send().await;
    let expected = format!("The cause is in your message. The scan id is {}.", stack.airs.scans()[0].scan_id);
    assert!(message(&answer).contains(&expected) && !answer.contains("harmful"), "{answer:?}");
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn the_kong_and_apim_styles_keep_their_one_sentence() {
    for (style, key) in [("kong", "message"), ("apim", "error")] {
        let stack = Stack::builder().policy(&format!("error_style: {style}")).start().await;
        assert_eq!(stack.chat(BAD).send().await.json()[key], "Request blocked by security policy.");
        stack.assert_model_not_reached();
    }
}
