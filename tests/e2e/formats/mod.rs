//! No silent gap: where text is found, in each API.

mod a2a;
mod compression;
mod exchanges;
mod foreign;
mod inspect;
mod masks;
mod mcp;
mod mislabelled;
mod providers;
mod settings;
mod sweep;
mod tools;
mod unscanned;

use serde_json::{Value, json};
use testkit::formats::sse;
use testkit::{Answer, BAD, Call, Format, Reply};

use crate::harness::Stack;

/// One of each API that has conversations with tools.
const CONVERSATIONAL: [Format; 6] = [
    Format::OpenAiChat,
    Format::OpenAiResponses,
    Format::Anthropic,
    Format::Gemini,
    Format::BedrockConverse,
    Format::OllamaChat,
];

#[derive(Clone, Copy)]
enum Turn<'a> {
    User(&'a str),
    Assistant(&'a str),
    /// Parallel calls of the tool `lookup`, each with these arguments as JSON text.
    Calls(&'a [&'a str]),
    Results(&'a [&'a str]),
}

fn conversation(stack: &Stack, format: Format, turns: &[Turn]) -> Call {
    stack.post(&format.path(false)).json(&conversation_body(format, turns))
}

fn conversation_body(format: Format, turns: &[Turn]) -> Value {
    let key = match format {
        Format::OpenAiResponses => "input",
        Format::Gemini => "contents",
        _ => "messages",
    };
    let messages: Vec<_> = turns.iter().flat_map(|&turn| messages(format, turn)).collect();
    let mut body = format.request("", false);
    body[key] = messages.into();
    body
}

fn messages(format: Format, turn: Turn) -> Vec<Value> {
    let (role, parts): (_, Vec<_>) = match turn {
        Turn::User(text) => ("user", vec![text_part(format, text)]),
        Turn::Assistant(text) => ("assistant", vec![text_part(format, text)]),
        Turn::Calls(calls) => {
            ("assistant", calls.iter().enumerate().map(|(n, call)| call_part(format, n, call)).collect())
        }
        Turn::Results(all) => {
            ("user", all.iter().enumerate().map(|(n, result)| result_part(format, n, result)).collect())
        }
    };
    match (format, turn) {
        (Format::Gemini, _) => {
            vec![json!({"role": if role == "user" { role } else { "model" }, "parts": parts})]
        }
        (Format::Anthropic | Format::BedrockConverse, _) => vec![json!({"role": role, "content": parts})],
        (_, Turn::User(text) | Turn::Assistant(text)) => vec![json!({"role": role, "content": text})],
        (Format::OpenAiChat | Format::OllamaChat, Turn::Calls(_)) => {
            vec![json!({"role": role, "tool_calls": parts})]
        }
        _ => parts,
    }
}

fn text_part(format: Format, text: &str) -> Value {
    if format == Format::Anthropic { json!({"type": "text", "text": text}) } else { json!({"text": text}) }
}

fn call_part(format: Format, number: usize, arguments: &str) -> Value {
    let (id, parsed) = (format!("call_{number}"), serde_json::from_str::<Value>(arguments).unwrap());
    match format {
        Format::OpenAiChat => {
            json!({"id": id, "type": "function", "function": {"name": "lookup", "arguments": arguments}})
        }
        Format::OpenAiResponses => {
            json!({"type": "function_call", "call_id": id, "name": "lookup", "arguments": arguments})
        }
        Format::Anthropic => json!({"type": "tool_use", "id": id, "name": "lookup", "input": parsed}),
        Format::Gemini => json!({"functionCall": {"name": "lookup", "args": parsed}}),
        Format::BedrockConverse => json!({"toolUse": {"toolUseId": id, "name": "lookup", "input": parsed}}),
        _ => json!({"function": {"name": "lookup", "arguments": parsed}}),
    }
}

fn result_part(format: Format, number: usize, result: &str) -> Value {
    let id = format!("call_{number}");
    match format {
        Format::OpenAiChat => json!({"role": "tool", "tool_call_id": id, "content": result}),
        Format::OpenAiResponses => json!({"type": "function_call_output", "call_id": id, "output": result}),
        Format::Anthropic => json!({"type": "tool_result", "tool_use_id": id, "content": result}),
        Format::Gemini => json!({"functionResponse": {"name": "lookup", "response": {"output": result}}}),
        Format::BedrockConverse => json!({"toolResult": {"toolUseId": id, "content": [{"text": result}]}}),
        _ => json!({"role": "tool", "tool_name": "lookup", "content": result}),
    }
}

/// A reply whose message has just these parts.
fn reply_of(format: Format, parts: Vec<Value>) -> Value {
    match format {
        Format::OpenAiChat => {
            json!({"choices": [{"message": {"role": "assistant", "content": null, "tool_calls": parts}}]})
        }
        Format::OpenAiResponses => json!({"object": "response", "output": parts}),
        Format::Anthropic => json!({"type": "message", "content": parts}),
        Format::Gemini => json!({"candidates": [{"content": {"parts": parts}}]}),
        Format::BedrockConverse => json!({"output": {"message": {"content": parts}}}),
        _ => json!({"message": {"tool_calls": parts}, "done": true}),
    }
}

async fn assert_prompt_blocked(stack: &Stack, call: Call) {
    stack.model.take_requests();
    call.send().await.assert_refused(403, "prompt_blocked");
    stack.assert_model_not_reached();
}

fn assert_reply_blocked(answer: &Answer) {
    assert!(!answer.assert_refused(403, "response_blocked").contains(&BAD[1..]));
}

fn event_stream(events: impl IntoIterator<Item = Value>) -> Reply {
    Reply::typed("text/event-stream").chunks(events.into_iter().map(|event| sse(&event)))
}

fn was_scanned(stack: &Stack, text: &str) -> bool {
    stack.airs.scans().iter().any(|scan| scan.contains(text))
}
