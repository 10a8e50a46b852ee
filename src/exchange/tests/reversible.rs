//! Masking and then restoring gives the original text, for any cuts and any text around the value.

use serde_json::{Value, json};
use testkit::Format;
use testkit::formats::sse;

use super::*;

#[derive(Clone, Debug)]
struct Case {
    value: String,
    /// The value stands between each two of these.
    around: Vec<String>,
    token_sizes: Vec<usize>,
    tail: usize,
    timing: Timing,
}

fn cases() -> impl Strategy<Value = Case> {
    let values = ["4111 1111 1111 1111", "4zoë4@例え.jp4", "4pass\"wo\\rd4", "4-BEGIN\nkey\nEND-4"];
    let around = prop::collection::vec("[a-c é禁🙅\\[\\]_\n]{1,150}", 2..5);
    let token_sizes = prop::collection::vec(1..24_usize, 1..5);
    (
        prop::sample::select(values.to_vec()),
        around,
        token_sizes,
        prop_oneof![Just(0), Just(128)],
        timings(400),
    )
        .prop_map(|(value, around, token_sizes, tail, timing)| Case {
            value: value.to_owned(),
            around,
            token_sizes,
            tail,
            timing,
        })
}

proptest! {
    #![proptest_config(seeded(120))]

    #[test]
    fn an_answer_that_repeats_the_prompt_is_the_prompt(
        case in cases(),
        format in prop::sample::select(&Format::ALL[..]),
        is_streamed: bool,
    ) {
        let content_type = if is_streamed { format.stream_content_type() } else { "application/json" };
        let received = case.run(format, is_streamed, content_type, |prompt| {
            if is_streamed {
                format.events(&tokens(prompt, &case.token_sizes)).concat()
            } else {
                format.reply(prompt).to_string().into_bytes()
            }
        });
        let answer = if is_streamed {
            format.stream_text(&received)
        } else {
            format.reply_text(&serde_json::from_slice(&received).unwrap()).unwrap().to_owned()
        };
        prop_assert_eq!(answer, case.prompt());
        prop_assert!(!String::from_utf8_lossy(&received).contains("DATA_"), "a closing event keeps a placeholder");
    }

    #[test]
    fn a_streamed_call_that_writes_the_prompt_to_a_file_writes_the_prompt(case in cases()) {
        let chat = Format::OpenAiChat;
        let received = case.run(chat, true, "text/event-stream", |prompt| {
            let arguments = tokens(&json!({"content": prompt}).to_string(), &case.token_sizes);
            let functions = arguments.iter().map(|fragment| json!({"arguments": fragment}));
            let event = |function| sse(&json!({"choices": [{"delta": {"tool_calls": [{"index": 0, "function": function}]}}]}));
            [json!({"name": "write"})].into_iter().chain(functions).flat_map(event).collect()
        });
        let pointer = "/choices/0/delta/tool_calls/0/function/arguments";
        let arguments: String = chat.parse_stream(&received).iter().filter_map(|event| event.pointer(pointer)?.as_str()).collect();
        prop_assert_eq!(serde_json::from_str::<Value>(&arguments).unwrap(), json!({"content": case.prompt()}));
    }
}

impl Case {
    fn prompt(&self) -> String {
        format!("say {}", self.around.join(&self.value))
    }

    /// `reply` gets the prompt as the model does.
    fn run(
        &self,
        format: Format,
        is_streamed: bool,
        content_type: &str,
        reply: impl FnOnce(&str) -> Vec<u8>,
    ) -> Vec<u8> {
        let script = Script {
            policy: &format!(
                "masks: reversible, windows: {{keep_alive: 0s, first: 16, tail: {}}}",
                self.tail
            ),
            path: &format.path(is_streamed),
            request: Some(format.request(&self.prompt(), is_streamed).to_string().into_bytes()),
            content_type,
            scanner: Scanner::Masks,
            matched: &self.value,
            timing: &self.timing,
        };
        let traffic = script.run(|request| {
            let prompt = prompt_in(&serde_json::from_slice(request).unwrap()).unwrap();
            assert!(
                !prompt.contains(&self.value) && prompt.matches("[DATA_").count() == self.around.len() - 1
            );
            reply(&prompt)
        });
        traffic.to_client.unwrap()
    }
}

fn prompt_in(request: &Value) -> Option<String> {
    match request {
        Value::String(text) if text.starts_with("say ") => Some(text.clone()),
        Value::Array(items) => items.iter().find_map(prompt_in),
        Value::Object(members) => members.values().find_map(prompt_in),
        _ => None,
    }
}
