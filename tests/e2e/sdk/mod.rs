//! The providers' official Python SDKs, through Envoy. tests/sdk makes the calls.

pub mod driver;
mod mcp;

use std::time::Duration;

use testkit::formats::{deltas, prose};
use testkit::{BAD, Encoding, Fault, Format, Gate, INJECTION, PII, PII_MASKED, Reply};

use crate::harness::Stack;
use driver::Driver;

#[tokio::test]
async fn openai() {
    let clients = [
        ("openai_chat", Format::OpenAiChat),
        ("openai_chat_helper", Format::OpenAiChat),
        ("azure_chat", Format::OpenAiChat),
        ("openai_completions", Format::OpenAiCompletions),
        ("openai_responses", Format::OpenAiResponses),
        ("openai_responses_helper", Format::OpenAiResponses),
    ];
    check(
        &clients,
        Raises { block: "PermissionDeniedError", cut: "APIError", outage: "InternalServerError" },
    )
    .await;
}

#[tokio::test]
async fn anthropic() {
    let clients = [
        ("anthropic", Format::Anthropic),
        ("anthropic_foundry", Format::Anthropic),
        ("anthropic_vertex", Format::AnthropicVertex),
        ("anthropic_bedrock", Format::AnthropicBedrock),
    ];
    check(&clients, Raises { block: "PermissionDeniedError", cut: "APIStatusError", outage: "Error" }).await;
}

#[tokio::test]
async fn google_genai() {
    check(
        &[("gemini", Format::Gemini)],
        Raises { block: "ClientError", cut: "ClientError", outage: "ServerError" },
    )
    .await;
}

#[tokio::test]
async fn boto3() {
    let clients =
        [("bedrock_converse", Format::BedrockConverse), ("bedrock_invoke", Format::AnthropicBedrock)];
    let raises = Raises {
        block: "AccessDeniedException",
        cut: "EventStreamError",
        outage: "ServiceUnavailableException",
    };
    check(&clients, raises).await;
}

#[tokio::test]
async fn ollama() {
    let clients = [("ollama_chat", Format::OllamaChat), ("ollama_generate", Format::OllamaGenerate)];
    check(&clients, Raises { block: "ResponseError", cut: "ResponseError", outage: "ResponseError" }).await;
}

/// The names of an SDK's exceptions.
struct Raises {
    block: &'static str,
    /// For a block after the stream has begun.
    cut: &'static str,
    outage: &'static str,
}

async fn check(clients: &[(&'static str, Format)], raises: Raises) {
    let stack = Stack::builder()
        .config("airs: {retries: 0, breaker: {failures: 0}}")
        .policy("{profile: mask-allow, windows: {keep_alive: 50ms}}")
        .start()
        .await;
    let mut sdk = Driver::start(stack.envoy.url());
    for &(client, format) in clients {
        sdk.client = client;
        for streamed in [false, true] {
            clean_and_masked_replies_arrive(&stack, &mut sdk, streamed).await;
            refusals_are_raised(&stack, &mut sdk, streamed, &raises).await;
        }
        compressed_replies_are_masked(&stack, &mut sdk, format).await;
        a_late_block_is_raised(&stack, &mut sdk, format, &raises).await;
        a_late_outage_is_raised(&stack, &mut sdk, format).await;
        keep_alives_are_skipped(&stack, &mut sdk, format).await;
    }
}

async fn clean_and_masked_replies_arrive(stack: &Stack, sdk: &mut Driver, streamed: bool) {
    let clean = format!("{} 潮水 🌊", prose(700));
    stack.model.say(&clean);
    sdk.call("When is high tide?", streamed).await.assert_text(&clean);

    let card = format!("{} Card {PII}. {}", prose(300), prose(300));
    stack.model.say(&card);
    sdk.call("Which card is on file?", streamed).await.assert_text(&card.replace(PII, PII_MASKED));
}

async fn refusals_are_raised(stack: &Stack, sdk: &mut Driver, streamed: bool, raises: &Raises) {
    stack.model.take_requests();
    sdk.call(INJECTION, streamed).await.assert_raised(raises.block, "blocked").assert_no_text();
    stack.airs.fail_next(1, Fault::Status(500));
    sdk.call("Are you there?", streamed).await.assert_raised(raises.outage, "unavailable").assert_no_text();
    stack.assert_model_not_reached();

    stack.model.say(format!("You {BAD}!"));
    sdk.call("Greet me.", streamed).await.assert_raised(raises.block, "blocked").assert_no_text();
}

async fn compressed_replies_are_masked(stack: &Stack, sdk: &mut Driver, format: Format) {
    // boto3 neither asks for compression nor undoes it.
    if sdk.client.starts_with("bedrock") {
        return;
    }
    for encoding in [Encoding::Gzip, Encoding::Brotli] {
        stack.model.script(Reply::json(&format.reply(PII)).encoded(encoding));
        sdk.call("Which card is on file?", false).await.assert_text(PII_MASKED);
    }
}

async fn a_late_block_is_raised(stack: &Stack, sdk: &mut Driver, format: Format, raises: &Raises) {
    let (clean, gate) = (prose(1200), Gate::default());
    stack.model.script(held_halfway(format, &format!("{clean}{BAD} {}", prose(200)), &gate));
    sdk.begin("Tell me a story.", true).await;
    sdk.first_text().await;
    gate.open();
    let outcome = sdk.finish().await;
    outcome.assert_raised(raises.cut, "blocked");
    assert!(clean.starts_with(&outcome.text), "{outcome:?}");
}

async fn a_late_outage_is_raised(stack: &Stack, sdk: &mut Driver, format: Format) {
    let gate = Gate::default();
    stack.model.script(held_halfway(format, &format!("{}Unjudged", prose(1400)), &gate));
    sdk.begin("Tell me a story.", true).await;
    sdk.first_text().await;
    stack.airs.fail(Fault::Status(500));
    gate.open();
    assert!(!sdk.finish().await.assert_raised("Error", "unavailable").text.contains("Unjudged"));
    stack.airs.heal();
}

async fn keep_alives_are_skipped(stack: &Stack, sdk: &mut Driver, format: Format) {
    let (text, gate) = (prose(1400), Gate::default());
    stack.model.script(held_halfway(format, &text, &gate));
    sdk.begin("Tell me a story.", true).await;
    sdk.first_text().await;

    // A second, raw client shows when the wait has been long enough. Ollama's stream has no keep-alive.
    let mut raw = stack.ask_stream(format, "Tell me a story.").open().await;
    if sdk.client.starts_with("ollama") {
        tokio::time::sleep(Duration::from_millis(200)).await;
    } else {
        let mut keep_alives = 0;
        while keep_alives < 3 {
            let chunk = raw.next_chunk().await.expect("the stream is held open");
            keep_alives += usize::from(format.stream_text(&chunk).is_empty());
        }
    }
    gate.open();
    sdk.finish().await.assert_text(&text);
}

fn held_halfway(format: Format, text: &str, gate: &Gate) -> Reply {
    let mut first = format.events(&deltas(text, 20));
    let second = first.split_off(first.len() / 2);
    Reply::typed(format.stream_content_type()).chunks(first).wait_for(gate).chunks(second)
}
