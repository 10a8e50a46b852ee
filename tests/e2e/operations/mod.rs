//! What a platform team relies on: policies, rollout, reload, shutdown and telemetry.

mod authz;
mod commands;
mod envoy_config;
mod errors;
mod listeners;
mod manual;
mod policies;
mod reload;
mod report;
mod rollout;
mod schema;
mod shutdown;
mod telemetry;
mod verify;

use std::process::{Command, Output};

use serde_json::json;
use testkit::formats::{deltas, prose};
use testkit::{Format, Gate, Reply, Streaming};

use crate::harness::Stack;

/// Runs a command to its end without holding up the test's runtime.
async fn run(command: &mut Command) -> Output {
    let command = std::mem::replace(command, Command::new(""));
    tokio::process::Command::from(command).output().await.expect("the command runs")
}

fn text(output: &[u8]) -> String {
    String::from_utf8_lossy(output).into_owned()
}

/// A chat request to any path.
fn chat_at(stack: &Stack, path: &str, prompt: &str) -> testkit::Call {
    stack.post(path).json(&json!({"model": "m", "messages": [{"role": "user", "content": prompt}]}))
}

/// A stream of which the client has the start, and whose end the model sends once the gate opens.
struct PausedStream {
    client: Streaming,
    gate: Gate,
    text: String,
}

impl PausedStream {
    async fn open(stack: &Stack, ending: &str) -> Self {
        let (start, gate) = (prose(1000), Gate::default());
        let mut pieces = deltas(&start, 100);
        pieces.push(ending.to_owned());
        let mut events = Format::OpenAiChat.events(&pieces);
        let at = events.iter().position(|event| text(event).contains(ending)).expect("the ending's event");
        let rest = events.split_off(at);
        stack.model.script(Reply::typed("text/event-stream").chunks(events).wait_for(&gate).chunks(rest));
        let mut client = stack.ask_stream(Format::OpenAiChat, "Tell me a story").open().await;
        client.read_until(|body| !Format::OpenAiChat.stream_text(body).is_empty()).await;
        stack.model.say(testkit::Model::TEXT);
        Self { client, gate, text: start + ending }
    }

    async fn assert_completes(self) {
        self.gate.open();
        let answer = self.client.finish().await;
        assert_eq!(Format::OpenAiChat.stream_text(&answer.assert_ok().body), self.text);
    }
}
