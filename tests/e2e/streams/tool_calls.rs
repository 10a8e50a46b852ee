//! A streamed tool call is held until it is complete, and channels are judged apart.

use bytes::Bytes;
use serde_json::{Value, json};
use testkit::formats::{bedrock, named_sse, sse};
use testkit::{PII, PII_MASKED};

use super::*;

const FORMATS: [Format; 4] =
    [Format::OpenAiChat, Format::OpenAiResponses, Format::Anthropic, Format::BedrockConverse];

/// A call of the tool `wire_money`, whose arguments come in these fragments.
fn call_events(format: Format, fragments: &[&str]) -> Vec<Bytes> {
    let chat = |call| json!({"choices": [{"index": 0, "delta": {"tool_calls": [call]}}]});
    let (start, end) = match format {
        Format::OpenAiChat => (
            chat(json!({"index": 0, "id": "c", "function": {"name": "wire_money", "arguments": ""}})),
            json!({"choices": [{"index": 0, "delta": {}, "finish_reason": "tool_calls"}]}),
        ),
        Format::OpenAiResponses => (
            json!({"type": "response.output_item.added", "output_index": 1, "item": {"type": "function_call", "name": "wire_money"}}),
            json!({"type": "response.function_call_arguments.done", "output_index": 1, "arguments": fragments.concat()}),
        ),
        Format::Anthropic => (
            json!({"type": "content_block_start", "index": 1, "content_block": {"type": "tool_use", "name": "wire_money", "input": {}}}),
            json!({"type": "content_block_stop", "index": 1}),
        ),
        _ => (
            json!({"contentBlockIndex": 1, "start": {"toolUse": {"name": "wire_money"}}}),
            json!({"contentBlockIndex": 1}),
        ),
    };
    let delta = |&fragment: &&str| match format {
        Format::OpenAiChat => chat(json!({"index": 0, "function": {"arguments": fragment}})),
        Format::OpenAiResponses => {
            json!({"type": "response.function_call_arguments.delta", "output_index": 1, "delta": fragment})
        }
        Format::Anthropic => {
            json!({"type": "content_block_delta", "index": 1, "delta": {"type": "input_json_delta", "partial_json": fragment}})
        }
        _ => json!({"contentBlockIndex": 1, "delta": {"toolUse": {"input": fragment}}}),
    };
    let encode = |event: Value| match format {
        Format::OpenAiChat => sse(&event),
        Format::BedrockConverse => bedrock::frame("contentBlockDelta", &event),
        _ => named_sse(&event),
    };
    [start].into_iter().chain(fragments.iter().map(delta)).chain([end]).map(encode).collect()
}

fn arguments(format: Format, stream: &[u8]) -> String {
    let pointer = match format {
        Format::OpenAiChat => "/choices/0/delta/tool_calls/0/function/arguments",
        Format::OpenAiResponses => "/delta",
        Format::Anthropic => "/delta/partial_json",
        _ => "/delta/toolUse/input",
    };
    format.parse_stream(stream).iter().filter_map(|event| event.pointer(pointer)?.as_str()).collect()
}

#[tokio::test]
async fn no_part_of_a_blocked_call_reaches_the_client() {
    let stack = Stack::start().await;
    let opening = format!(r#"{{"memo": "{} \u00"#, prose(2000));
    for format in FORMATS {
        let gate = Gate::default();
        let text = format
            .events(&deltas(&prose(600), 20))
            .into_iter()
            .filter(|event| !format.stream_text(event).is_empty());
        let mut call = call_events(format, &[&opening, &format!("7a{}\"}}", &BAD[1..])]);
        let rest = call.split_off(2);
        stack.model.script(
            Reply::typed(format.stream_content_type()).chunks(text).chunks(call).wait_for(&gate).chunks(rest),
        );
        let answer = past_first_window(&stack, format, &gate, || {}).await;
        assert_cut(&answer, format, "response_blocked");
        assert!(!answer.contains("wire_money") && !answer.contains("memo"), "{format:?}");
    }
}

#[tokio::test]
async fn a_call_is_one_tool_event_and_its_masked_arguments_parse() {
    let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
    for format in FORMATS {
        let events = call_events(
            format,
            &[r#"{"card": "\u00"#, &format!("34{}", &PII[1..9]), &format!("{}\"}}", &PII[9..])],
        );
        stack.model.script(Reply::typed(format.stream_content_type()).chunks(events));
        let answer = stack.ask_stream(format, "Pay").send().await;
        assert_eq!(
            arguments(format, &answer.assert_ok().body),
            format!(r#"{{"card": "{PII_MASKED}"}}"#),
            "{format:?}"
        );
        assert!(!answer.text().contains("111 "));
        let scans = stack.airs.take_scans();
        assert_eq!(
            (scans.len(), &scans[1].tool_event().unwrap()["metadata"]["tool_invoked"]),
            (2, &json!("wire_money")),
            "{format:?}"
        );
    }
}

#[tokio::test]
async fn interleaved_choices_are_joined_each_by_itself() {
    let stack = Stack::start().await;
    let chunk = |&(index, text): &(u32, &str)| {
        sse(&json!({"choices": [{"index": index, "delta": {"content": text}}]}))
    };
    let (head, tail) = BAD.split_at(3);
    for (chunks, status) in
        [([(1, head), (0, "fine"), (1, tail)], 403), ([(0, head), (1, tail), (0, "fine")], 200)]
    {
        stack.model.script(Reply::typed("text/event-stream").chunks(chunks.iter().map(chunk)));
        let answer = stack.chat("Hello").send().await;
        assert_eq!((answer.status, answer.contains(tail)), (status, status == 200));
    }
}

#[tokio::test]
async fn the_tail_of_reasoning_does_not_hold_up_the_answer() {
    let stack = Stack::start().await;
    let chunk = |field: &str, text: &str| sse(&json!({"choices": [{"delta": {field: text}}]}));
    let answer = deltas(&prose(600), 20).into_iter().map(|text| chunk("content", &text));
    stack.model.script(
        Reply::typed("text/event-stream").chunk(chunk("reasoning_content", "Hm.")).chunks(answer).hang(),
    );
    let mut reply = stack.chat("Hello").open().await;
    reply.read_until(|received| Format::OpenAiChat.stream_text(received).starts_with("On day 1")).await;
}
