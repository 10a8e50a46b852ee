//! Each known client gets the status and the stream ending that it obeys, and its conversation keeps its id.

use serde_json::Value;
use testkit::formats::prose;
use testkit::{BAD, Fault, Format, Gate, Reply};

use crate::harness::Stack;

const CODEX: &str = "codex_exec/0.177.3 (Debian 12.0.0; x86_64) unknown (codex_exec; 0.177.3)";
const CLAUDE_CODE: &str = "claude-cli/2.1.353 (external, sdk-cli)";
const GEMINI_CLI: &str = "GeminiCLI-tui/0.72.0/sample-model (linux; x64; terminal)";
const OPENAI_SDK: &str = "OpenAI/Python 2.8.0";

const CLIENTS: [(&str, Format, u16); 6] = [
    ("codex-tui/0.149.1 (Mac OS 15.6.0; arm64)", Format::OpenAiResponses, 400),
    ("Codex Desktop/0.147.0", Format::OpenAiResponses, 400),
    (CODEX, Format::OpenAiResponses, 400),
    (CLAUDE_CODE, Format::Anthropic, 451),
    (GEMINI_CLI, Format::Gemini, 403),
    (OPENAI_SDK, Format::OpenAiResponses, 403),
];

/// The last event of a stream whose first words have arrived when `meanwhile` runs and its bad word is sent.
async fn ending(stack: &Stack, user_agent: &str, format: Format, meanwhile: impl FnOnce()) -> Value {
    let events = format.events(&[prose(3000), prose(2000), format!(" A {BAD}.")]);
    let first_bad = events.iter().position(|event| String::from_utf8_lossy(event).contains(BAD)).unwrap();
    let (early, late) = events.split_at(first_bad);
    let gate = Gate::default();
    let reply = Reply::typed("text/event-stream").chunks(early.to_vec());
    stack.model.script(reply.wait_for(&gate).chunks(late.to_vec()));

    let mut stream =
        stack.ask_stream(format, "Tell me a story.").header("user-agent", user_agent).open().await;
    stream.read_until(|received| !format.stream_text(received).is_empty()).await;
    meanwhile();
    gate.open();
    let answer = stream.finish().await;
    assert!(!answer.assert_ok().contains(BAD));
    format.parse_stream(&answer.body).pop().unwrap()
}

#[track_caller]
fn assert_explains_block(message: &Value) {
    let message = message.as_str().unwrap_or_default().trim_start();
    assert!(
        message.starts_with("Response blocked by security policy. The cause is in the answer."),
        "{message}"
    );
}

#[tokio::test]
async fn a_block_has_the_status_that_the_client_does_not_retry() {
    let stack = Stack::start().await;
    for (user_agent, format, status) in CLIENTS {
        let answer = stack.ask_stream(format, BAD).header("user-agent", user_agent).send().await;
        answer.assert_refused(status, "prompt_blocked");
    }
    stack.assert_model_not_reached();

    stack.model.say(BAD);
    for (user_agent, format, status) in CLIENTS {
        let answer = stack.ask(format, "Hello").header("user-agent", user_agent).send().await;
        assert!(!answer.assert_refused(status, "response_blocked").contains(BAD));
    }
}

#[tokio::test]
async fn a_cut_stream_ends_with_the_event_that_the_client_obeys() {
    let stack = Stack::start().await;
    let codex = ending(&stack, CODEX, Format::OpenAiResponses, || ()).await;
    assert_eq!(codex["type"], "response.failed");
    let error = &codex["response"]["error"];
    assert!(error["code"] == "invalid_prompt" && error["reason"] == "response_blocked", "{error}");
    assert_explains_block(&error["message"]);

    let gemini = ending(&stack, GEMINI_CLI, Format::Gemini, || ()).await;
    assert_eq!(gemini["candidates"][0]["finishReason"], "SAFETY");
    assert_explains_block(&gemini["candidates"][0]["content"]["parts"][0]["text"]);

    for (user_agent, format) in [
        (CLAUDE_CODE, Format::Anthropic),
        (OPENAI_SDK, Format::OpenAiResponses),
        ("google-genai-sdk/1.30.0", Format::Gemini),
        (CODEX, Format::OpenAiChat),
    ] {
        assert_explains_block(&ending(&stack, user_agent, format, || ()).await["error"]["message"]);
    }
}

#[tokio::test]
async fn an_outage_stays_an_error_that_the_client_retries() {
    let stack = Stack::builder().config("airs: {retries: 0}").start().await;
    let last = ending(&stack, CODEX, Format::OpenAiResponses, || stack.airs.fail(Fault::Status(500))).await;
    assert!(last["type"] == "error" && last["code"] == "scanner_unavailable", "{last}");
    let answer = stack.ask(Format::OpenAiResponses, "Hello").header("user-agent", CODEX).send().await;
    answer.assert_refused(503, "scanner_unavailable");
}

#[tokio::test]
async fn a_block_status_of_the_operators_holds_for_every_client() {
    let stack = Stack::builder().policy("block_status: 403").start().await;
    for (user_agent, format, _) in CLIENTS {
        stack
            .ask(format, BAD)
            .header("user-agent", user_agent)
            .send()
            .await
            .assert_refused(403, "prompt_blocked");
    }
    stack.assert_model_not_reached();
    assert_eq!(ending(&stack, CODEX, Format::OpenAiResponses, || ()).await["type"], "error");
}

#[tokio::test]
async fn the_clients_own_conversation_id_is_the_session_id() {
    let stack = Stack::start().await;
    for (header, format) in
        [("session-id", Format::OpenAiResponses), ("x-claude-code-session-id", Format::Anthropic)]
    {
        let id = format!("conversation-in-{header}");
        stack.ask(format, &format!("Hello from {header}")).header(header, &id).send().await.assert_ok();
        let scans = stack.airs.take_scans();
        assert!(!scans.is_empty() && scans.iter().all(|scan| scan.body["session_id"] == id), "{scans:?}");
    }
}

#[tokio::test]
async fn a_reply_is_aborted_only_if_the_client_hangs_up_before_its_last_event() {
    let stack = Stack::start().await;
    let format = Format::OpenAiResponses;
    let events = format.events(&[prose(3000), prose(2000), prose(1000)]);
    let cases =
        [(events.len(), "response.completed", "allowed"), (7, "response.output_text.delta", "aborted")];
    for (index, (sent, awaited, outcome)) in cases.into_iter().enumerate() {
        stack.model.script(Reply::typed("text/event-stream").chunks(events[..sent].to_vec()).hang());
        let mut stream = stack.ask_stream(format, "Hello").header("user-agent", CODEX).open().await;
        stream
            .read_until(|received| format.parse_stream(received).iter().any(|event| event["type"] == awaited))
            .await;
        drop(stream);
        assert_eq!(stack.service.decision(index).await["outcome"], outcome);
    }
}
