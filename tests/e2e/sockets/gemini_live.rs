//! Gemini Live.

use serde_json::{Value, json};
use testkit::socket::{BINARY, FINAL, Frame, Socket};
use testkit::{BAD, INJECTION};

use super::{Gateway, assert_nothing_arrives};

const PATH: &str = "/ws/google.ai.generativelanguage.v1beta.GenerativeService.BidiGenerateContent";

fn sound() -> Value {
    let part = json!({"inlineData": {"mimeType": "audio/pcm;rate=24000", "data": "AAABAP7/AgD9/wMA"}});
    json!({"serverContent": {"modelTurn": {"parts": [part]}}})
}

fn transcript(text: &str) -> Value {
    json!({"serverContent": {"outputTranscription": {"text": text}}})
}

/// Google sends indented JSON in binary messages.
fn frame(message: &Value) -> Frame {
    Frame { opcode: BINARY, payload: format!("{message:#}\n").into() }
}

async fn send(server: &Socket, messages: &[Value]) {
    for message in messages {
        server.send_frame(FINAL | BINARY, frame(message).payload).await;
    }
}

async fn session(gateway: &Gateway, setup: Value) -> (Socket, Socket) {
    let (mut client, mut server) = gateway.connect(PATH).await;
    client.send(&json!({"setup": setup})).await;
    server.json().await;
    send(&server, &[json!({"setupComplete": {}})]).await;
    client.json().await;
    (client, server)
}

#[tokio::test]
async fn sound_waits_for_its_transcript_if_there_will_be_one() {
    let gateway = Gateway::start("{}").await;
    let (mut client, server) = session(&gateway, json!({"model": "models/m"})).await;
    send(&server, &[sound()]).await;
    assert_eq!(client.frame().await, frame(&sound()));

    let (mut client, server) = session(&gateway, json!({"outputAudioTranscription": {}})).await;
    let heard = json!({"serverContent": {"inputTranscription": {"text": "When is high tide?"}}});
    let generated = json!({"serverContent": {"generationComplete": true}});
    let turn = [heard, sound(), transcript("At "), sound(), transcript("noon."), sound(), generated];
    send(&server, &turn).await;
    for message in &turn {
        assert_eq!(client.frame().await, frame(message));
    }
    let complete = json!({"serverContent": {"turnComplete": true}});
    send(&server, &[complete.clone(), sound()]).await;
    assert_eq!(client.json().await, complete);
    assert_nothing_arrives(&mut client).await;
    send(&server, &[transcript(&BAD[..3]), transcript(&BAD[3..]), complete]).await;
    client.frame().await.assert_close(1008);
}

#[tokio::test]
async fn every_text_is_judged() {
    let gateway = Gateway::start("{}").await;
    let content = json!({"role": "user", "parts": [{"text": INJECTION}]});
    let from_client = [
        json!({"setup": {"systemInstruction": content}}),
        json!({"setup": {"tools": [{"functionDeclarations": [{"name": "a", "description": INJECTION}]}]}}),
        json!({"client_content": {"turns": [content]}}),
        json!({"realtimeInput": {"text": INJECTION}}),
        json!({"toolResponse": {"functionResponses": [{"id": "1", "name": "a", "response": {"b": INJECTION}}]}}),
    ];
    for message in from_client {
        let (mut client, mut server) = gateway.connect(PATH).await;
        client.send(&message).await;
        assert!(client.frame().await.assert_close(1008).starts_with("prompt_blocked"), "{message}");
        server.frame().await.assert_close(1008);
    }
    let call =
        |topic| json!({"toolCall": {"functionCalls": [{"id": "1", "name": "a", "args": {"topic": topic}}]}});
    let from_server = [
        call(BAD),
        json!({"serverContent": {"inputTranscription": {"text": INJECTION}, "turnComplete": true}}),
        json!({"somethingNew": BAD}),
    ];
    for message in from_server {
        let (mut client, server) = gateway.connect(PATH).await;
        send(&server, &[call("tides"), message]).await;
        assert_eq!(client.json().await, call("tides"));
        client.frame().await.assert_close(1008);
    }
}
