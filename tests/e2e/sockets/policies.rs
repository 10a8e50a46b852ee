//! The settings that change messages or refuse them locally, in each API.

use serde_json::{Value, json};
use testkit::{INJECTION, PII};

use super::{Gateway, mentions};

const RESPONSES: &str = "/v1/responses";
const REALTIME: &str = "/v1/realtime";
const LIVE: &str = "/ws/google.cloud.aiplatform.v1.LlmBidiService/BidiGenerateContent";

fn tool_result(path: &str, text: &str) -> Value {
    let item = json!({"type": "function_call_output", "call_id": "call_1", "output": text});
    match path {
        RESPONSES => json!({"type": "response.create", "previous_response_id": "resp_1", "input": [item]}),
        REALTIME => json!({"type": "conversation.item.create", "item": item}),
        _ => {
            json!({"toolResponse": {"functionResponses": [{"id": "call_1", "name": "a", "response": {"b": text}}]}})
        }
    }
}

fn tool_call(path: &str, name: &str, text: &str) -> Value {
    let arguments = json!({"text": text});
    let call = json!({"type": "function_call", "call_id": "call_2", "name": name, "arguments": arguments.to_string()});
    match path {
        RESPONSES => json!({"type": "response.completed", "response": {"id": "resp_2", "output": [call]}}),
        REALTIME => json!({"type": "response.done", "response": {"id": "resp_2", "output": [call]}}),
        _ => json!({"toolCall": {"functionCalls": [{"id": "call_2", "name": name, "args": arguments}]}}),
    }
}

#[tokio::test]
async fn a_blocked_tool_result_is_replaced() {
    let gateway = Gateway::start("on_blocked_context: replace").await;
    for path in [RESPONSES, REALTIME, LIVE] {
        let (client, mut server) = gateway.connect(path).await;
        client.send(&tool_result(path, INJECTION)).await;
        let received = [server.json().await];
        assert!(mentions(&received, "call_1") && mentions(&received, "security policy"), "{received:?}");
        assert!(!mentions(&received, INJECTION), "{received:?}");
    }
}

#[tokio::test]
async fn a_call_gets_its_masked_value_back_unless_its_tool_is_denied() {
    let gateway = Gateway::start("{patterns: {card: mask}, masks: reversible, tools: {deny: [shell]}}").await;
    for path in [RESPONSES, REALTIME, LIVE] {
        let (mut client, mut server) = gateway.connect(path).await;
        client.send(&tool_result(path, PII)).await;
        let received = server.frame().await.text();
        let start = received.find("[CARD_").expect("a placeholder");
        let placeholder = received[start..].split_inclusive(']').next().unwrap();
        server.send(&tool_call(path, "pay", placeholder)).await;
        assert_eq!(client.json().await, tool_call(path, "pay", PII));

        server.send(&tool_call(path, "shell", "ls")).await;
        let refusal = client.frame().await.text();
        assert!(refusal.contains("response_blocked") && !refusal.contains("call_2"), "{refusal}");
    }
}

#[tokio::test]
async fn sound_is_refused_if_media_is() {
    let gateway = Gateway::start("media: block").await;
    let (mut client, mut server) = gateway.connect(REALTIME).await;
    let commit = json!({"type": "input_audio_buffer.commit"});
    client
        .send_all(&[json!({"type": "input_audio_buffer.append", "audio": "AAABAP7/"}), commit.clone()])
        .await;
    assert_eq!(client.json().await["error"]["code"], "unreadable_content");
    assert_eq!(server.json().await, commit);
}
