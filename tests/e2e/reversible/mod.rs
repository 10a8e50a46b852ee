//! `masks: reversible`: the model sees placeholders, and the client gets its values back.

mod mcp;
mod tool_calls;

use serde_json::{Value, json};
use testkit::formats::deltas;
use testkit::{Format, PII, PII_DIGITS, PII_MASKED, Received, Reply};

use crate::harness::{ReplyMode, Stack, StackBuilder};

const CHAT: Format = Format::OpenAiChat;
const OTHER_CARD: &str = "4111-1111-1111-1111";

fn reversible() -> StackBuilder {
    Stack::builder().policy("{profile: mask-allow, masks: reversible}")
}

/// The placeholders in a text, in order.
fn placeholders(text: &str) -> Vec<String> {
    text.match_indices("[CARD_").map(|(at, _)| text[at..at + "[CARD_12345678]".len()].to_owned()).collect()
}

fn first_placeholder(request: &Received) -> String {
    assert!(!request.text().contains("4111"), "the model got {}", request.text());
    placeholders(&request.text()).remove(0)
}

/// Has the model answer with `text`, in which `{}` stands for the first placeholder that it got.
fn answer_with(stack: &Stack, format: Format, text: &'static str, delta_characters: Option<usize>) {
    stack.model.script_with(move |request| {
        let text = text.replace("{}", &first_placeholder(request));
        match delta_characters {
            Some(characters) => Reply::stream(format, &deltas(&text, characters)),
            None => Reply::json(&format.reply(&text)),
        }
    });
}

#[tokio::test]
async fn a_value_comes_back_in_every_format_wherever_the_reply_is_cut() {
    for mode in ReplyMode::BOTH {
        let stack = reversible().reply_mode(mode).start().await;
        let (prompt, expected) = (format!("Zoë's 卡 is {PII}"), format!("Noté 🙂 {PII}, and {PII}"));
        for format in Format::ALL {
            answer_with(&stack, format, "Noté 🙂 {}, and {}", None);
            let answer = stack.ask(format, &prompt).send().await.assert_ok().json();
            assert_eq!(format.reply_text(&answer), Some(&*expected));
            for characters in [1, 4] {
                answer_with(&stack, format, "Noté 🙂 {}, and {}", Some(characters));
                let answer = stack.ask_stream(format, &prompt).send().await;
                assert_eq!(format.stream_text(&answer.assert_ok().body), expected, "{format:?}");
                assert!(!answer.contains("CARD_"), "{format:?}");
            }
        }
        // The reply is judged with its placeholders.
        assert!(!stack.airs.scans().iter().filter_map(|scan| scan.response()).any(|text| text.contains(PII)));
        let decision = stack.service.decision(0).await;
        assert_eq!(
            [&decision["prompt"]["masked"], &decision["response"]["restored"]],
            [&json!({"CARD": 1}); 2]
        );
        assert!(!stack.service.logs().contains("4111") && !decision.to_string().contains(PII));
    }
}

#[tokio::test]
async fn an_event_that_is_cut_at_every_byte_is_restored() {
    let stack = reversible().start().await;
    stack.model.script_with(|request| {
        let stream = CHAT.events(&deltas(&format!("é {} é", first_placeholder(request)), 5)).concat();
        Reply::typed("text/event-stream").chunks(stream.into_iter().map(|byte| vec![byte]))
    });
    let answer = stack.ask_stream(CHAT, PII).send().await;
    assert_eq!(CHAT.stream_text(&answer.assert_ok().body), format!("é {PII} é"));
}

#[tokio::test]
async fn a_value_has_one_placeholder_for_each_client_on_every_turn_and_replica() {
    let (stack, replica) = (reversible().start().await, reversible().start().await);
    let history = json!({"messages": [
        {"role": "user", "content": format!("Mine is {PII}, hers is {OTHER_CARD}.")},
        {"role": "assistant", "content": format!("Yours is {PII}.")},
        {"role": "user", "content": format!("{PII}?")},
    ]});
    let mut seen = Vec::new();
    for (stack, key) in
        [(&stack, "Bearer ana"), (&stack, "Bearer ana"), (&replica, "Bearer ana"), (&stack, "Bearer bo")]
    {
        stack.post(&CHAT.path(false)).json(&history).header("authorization", key).send().await.assert_ok();
        seen.push(placeholders(&stack.model.last_request().text()));
    }
    let [mine, hers, again, once_more] = &seen[0][..] else { panic!("{seen:?}") };
    assert!(mine == again && mine == once_more && mine != hers);
    assert!(seen[0] == seen[1] && seen[0] == seen[2] && !seen[3].contains(mine));
}

#[tokio::test]
async fn a_request_never_gets_a_value_that_it_does_not_have() {
    let stack = reversible().start().await;
    stack.chat(PII).send().await.assert_ok();
    let placeholder = first_placeholder(&stack.model.last_request());
    stack.model.say(format!("It was {placeholder}, or [CARD_0000aaaa]."));
    for prompt in [format!("What is {placeholder}?"), format!("Mine is {OTHER_CARD}.")] {
        let answer = stack.chat(&prompt).send().await.assert_ok().json();
        assert_eq!(CHAT.reply_text(&answer), Some(&*format!("It was {placeholder}, or [CARD_0000aaaa].")));
    }
}

#[tokio::test]
async fn a_value_is_masked_and_restored_in_text_that_is_not_scanned() {
    let stack = reversible().policy("{scan: [user], stream: buffer}").start().await;
    let request = json!({"stream": true, "messages": [
        {"role": "assistant", "content": format!("Yours is {PII}.")},
        {"role": "user", "content": format!("Is it {PII}?")},
    ]});
    stack.model.script_with(|request| {
        let mut events = CHAT.events(&deltas(&format!("Yes, {}. And", first_placeholder(request)), 3));
        events.truncate(events.len() - 2);
        Reply::typed("text/event-stream").chunks(events).hang()
    });
    let mut reply = stack.post(&CHAT.path(true)).json(&request).open().await;
    reply.read_until(|received| CHAT.stream_text(received).starts_with(&format!("Yes, {PII}."))).await;
    assert_eq!(stack.airs.scans().len(), 1);
}

#[tokio::test]
async fn a_value_that_only_the_reply_has_is_overwritten() {
    let stack = reversible().start().await;
    for characters in [None, Some(3)] {
        answer_with(&stack, CHAT, "{} or 4111 1111 1111 1111", characters);
        let answer =
            stack.post(&CHAT.path(false)).json(&CHAT.request(OTHER_CARD, characters.is_some())).send().await;
        let text = match characters {
            Some(_) => CHAT.stream_text(&answer.assert_ok().body),
            None => CHAT.reply_text(&answer.assert_ok().json()).unwrap().to_owned(),
        };
        assert_eq!(text, format!("{OTHER_CARD} or {PII_MASKED}"));
    }
}

#[tokio::test]
async fn signed_thinking_keeps_its_placeholders() {
    let stack = reversible().start().await;
    stack.model.script_with(|request| {
        let card = first_placeholder(request);
        let thinking =
            json!({"type": "thinking", "thinking": format!("It is {card}"), "signature": "c2ln".repeat(60)});
        Reply::json(&json!({"type": "message", "content": [thinking, {"type": "text", "text": card}]}))
    });
    let answer = stack.ask(Format::Anthropic, PII).send().await.assert_ok().json();
    let placeholder = first_placeholder(&stack.model.last_request());
    assert_eq!(answer["content"][0]["thinking"], format!("It is {placeholder}"));
    assert_eq!(answer["content"][1]["text"], PII);
}

#[tokio::test]
async fn monitor_mode_counts_the_values_and_changes_nothing() {
    let stack = reversible().policy("{mode: monitor}").start().await;
    stack.chat(PII).send().await.assert_ok();
    assert!(stack.model.last_request().text().contains(PII));
    assert_eq!(stack.service.decision(0).await["prompt"]["masked"], json!({"CARD": 1}));
}
