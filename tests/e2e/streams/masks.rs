//! Masks across the borders of events and windows.

use serde_json::{Value, json};
use testkit::formats::{named_sse, responses, sse};
use testkit::{PII, PII_DIGITS, PII_MASKED};

use super::*;

#[tokio::test]
async fn a_card_split_over_deltas_is_in_no_byte_that_the_client_gets() {
    let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
    for format in Format::ALL {
        stack.model.script(Reply::stream(format, &["Pay with ", &PII[..7], &PII[7..12], &PII[12..], "."]));
        let short = stack.ask_stream(format, "Hello").send().await;
        let gate = Gate::default();
        stack.model.script(gated(format, &format!(" {PII}."), &gate));
        let long = past_first_window(&stack, format, &gate, || {}).await;
        for (answer, start) in [(short, "Pay with".to_owned()), (long, prose(600))] {
            assert_eq!(
                format.stream_text(&answer.assert_ok().body),
                format!("{start} {PII_MASKED}."),
                "{format:?}"
            );
            assert!(
                !Value::from(format.parse_stream(&answer.body)).to_string().contains("111 "),
                "{format:?}"
            );
        }
    }
}

#[tokio::test]
async fn closing_events_are_masked_alike_and_not_scanned_again() {
    let stack = Stack::builder().policy("{profile: mask-allow, include_prompt: false}").start().await;
    let format = Format::OpenAiResponses;
    stack.model.script(Reply::stream(format, &[&PII[..7], &PII[7..]]));
    let answer = stack.ask_stream(format, "Hello").send().await;
    assert_eq!(answer.body, format.events(&[&PII_MASKED[..7], &PII_MASKED[7..]]).concat());
    assert_eq!(stack.airs.stats().billed_characters, "Hello".len() + PII.len());

    let mut events = responses::events(&["fine"]);
    *events.last_mut().unwrap() = responses::events(&[BAD]).pop().unwrap();
    stack.model.script(Reply::typed("text/event-stream").chunks(events.iter().map(named_sse)));
    assert!(
        !stack.ask_stream(format, "Hello").send().await.assert_refused(403, "response_blocked").contains(BAD)
    );
}

#[tokio::test]
async fn streamed_json_stays_valid_and_loses_its_logprobs() {
    let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
    let chunk = |text: &String| {
        sse(&json!({"choices": [{"delta": {"content": text}, "logprobs": {"content": [{"token": text}]}}]}))
    };
    let text = format!(r#"{{"number": {PII_DIGITS}, "card": "{PII}"}}"#);
    stack.model.script(Reply::typed("text/event-stream").chunks(deltas(&text, 4).iter().map(chunk)));
    let answer = stack.ask_stream(Format::OpenAiChat, "Hello").send().await;
    let joined: Value = serde_json::from_str(&Format::OpenAiChat.stream_text(&answer.body)).unwrap();
    assert_eq!(joined, json!({"number": "X".repeat(16), "card": PII_MASKED}));
    assert!(!answer.text().contains("11"));
}
