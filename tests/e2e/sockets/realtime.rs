//! OpenAI's Realtime API.

use serde_json::{Value, json};
use testkit::formats::{deltas, prose};
use testkit::{BAD, INJECTION, PII, PII_MASKED};

use super::{Gateway, assert_nothing_arrives, mentions};

const PATH: &str = "/v1/realtime?model=m";
const SOUND: &str = "AAABAP7/AgD9/wMA";
const DONE: &str = "response.done";

fn of_response(kind: &str, field: &str, value: &str) -> Value {
    json!({"type": kind, "event_id": "event_1", "response_id": "resp_1", "item_id": "item_1", field: value})
}

fn response(kind: &str) -> Value {
    json!({"type": kind, "response": {"id": "resp_1", "object": "realtime.response", "output": []}})
}

/// Each piece of sound comes before its words.
fn spoken(text: &str) -> Vec<Value> {
    let mut events = vec![response("response.created")];
    for words in deltas(text, 5) {
        events.push(of_response("response.output_audio.delta", "delta", SOUND));
        events.push(of_response("response.output_audio_transcript.delta", "delta", &words));
    }
    events.extend([of_response("response.output_audio_transcript.done", "transcript", text), response(DONE)]);
    events
}

#[tokio::test]
async fn sound_waits_for_the_verdict_on_its_transcript() {
    let gateway = Gateway::start("profile: mask-allow").await;
    let (mut client, mut server) = gateway.connect(PATH).await;
    let speech = json!({"type": "input_audio_buffer.append", "audio": SOUND});
    for _ in 0..20 {
        client.send(&speech).await;
        assert_eq!(server.json().await, speech);
    }
    let story = spoken(&prose(600));
    server.send_all(&story[..2]).await;
    assert_eq!(client.json().await, story[0]);
    assert_nothing_arrives(&mut client).await;
    server.send_all(&story[2..200]).await;
    assert_eq!(client.json().await, story[1]);
    server.send_all(&story[200..]).await;
    assert_eq!(client.until(DONE).await, story[2..]);

    // A mask can't change sound, so it refuses the answer as a block does.
    for word in [BAD, PII] {
        server.send_all(&spoken(&format!("It is {word}."))).await;
        let events = client.until(DONE).await;
        assert!(mentions(&events, "response_blocked") && !mentions(&events, &word[..4]), "{events:?}");
        assert!(word == PII || !mentions(&events, SOUND), "{events:?}");
    }
    gateway.assert_outcomes(&["allowed", "blocked", "blocked"]).await;
    assert_eq!(gateway.stack.service.decision(0).await["prompt"]["unscanned"], json!(["media"]));
    assert!(!gateway.stack.airs.scans().iter().any(|scan| scan.contains(SOUND)));
}

#[tokio::test]
async fn a_refused_answer_is_cancelled_and_its_rest_is_dropped() {
    let gateway = Gateway::start("{}").await;
    let (mut client, mut server) = gateway.connect(PATH).await;
    client.send(&json!({"type": "response.create"})).await;
    server.json().await;
    let story = spoken(&format!("{BAD} {}", prose(600)));
    server.send_all(&story[..200]).await;
    let cancel = server.json().await;
    assert_eq!((&cancel["type"], &cancel["response_id"]), (&json!("response.cancel"), &json!("resp_1")));
    assert_eq!(client.until(DONE).await.last().unwrap()["response"]["status"], "failed");

    server.send_all(&story[200..]).await;
    let too_late =
        json!({"type": "error", "error": {"message": "It is done.", "event_id": cancel["event_id"]}});
    let limits = json!({"type": "rate_limits.updated", "rate_limits": [{"name": "tokens", "limit": 9}]});
    server.send_all(&[too_late, limits.clone()]).await;
    assert_eq!(client.json().await, limits);
}

#[tokio::test]
async fn every_text_of_a_client_is_judged() {
    let gateway = Gateway::start("{}").await;
    let (mut client, mut server) = gateway.connect(PATH).await;
    let message =
        json!({"type": "message", "role": "user", "content": [{"type": "input_text", "text": INJECTION}]});
    let result = json!({"type": "function_call_output", "call_id": "call_1", "output": INJECTION});
    let tool = json!({"type": "function", "name": "tides", "description": INJECTION});
    let events = [
        json!({"type": "session.update", "session": {"instructions": INJECTION}}),
        json!({"type": "session.update", "session": {"tools": [tool]}}),
        json!({"type": "session.update", "session": {"audio": {"input": {"transcription": {"prompt": INJECTION}}}}}),
        json!({"type": "conversation.item.create", "item": message}),
        json!({"type": "conversation.item.create", "item": result}),
        json!({"type": "response.create", "response": {"input": [message]}}),
        json!({"type": "input_audio_buffer.append", "audio": INJECTION}),
        json!({"type": "something.new", "words": INJECTION}),
    ];
    for mut event in events {
        event["event_id"] = "mine".into();
        client.send(&event).await;
        let error = &client.json().await["error"];
        assert_eq!(
            (&error["code"], &error["event_id"]),
            (&json!("prompt_blocked"), &json!("mine")),
            "{event}"
        );
    }
    client.send(&json!({"type": "response.create"})).await;
    assert_eq!(server.json().await, json!({"type": "response.create"}));
}

#[tokio::test]
async fn a_call_is_judged_whole_and_so_is_the_transcript_of_the_user() {
    let gateway = Gateway::start("profile: mask-allow").await;
    let (mut client, server) = gateway.connect(PATH).await;
    let call = |arguments: &str| {
        let item =
            json!({"id": "item_1", "type": "function_call", "status": "in_progress", "name": "look_up"});
        let added = json!({"type": "response.output_item.added", "response_id": "resp_1", "item": item});
        let mut events = vec![response("response.created"), added];
        let kind = "response.function_call_arguments.delta";
        events.extend(deltas(arguments, 3).iter().map(|piece| of_response(kind, "delta", piece)));
        events.extend([
            of_response("response.function_call_arguments.done", "arguments", arguments),
            response(DONE),
        ]);
        events
    };
    server.send_all(&call(r#"{"topic":"tides"}"#)).await;
    assert_eq!(client.until(DONE).await, call(r#"{"topic":"tides"}"#));
    server.send_all(&call(&json!({"topic": BAD}).to_string())).await;
    let events = client.until(DONE).await;
    assert!(mentions(&events, "response_blocked") && !mentions(&events, "function_call"), "{events:?}");

    let heard =
        |text| json!({"type": "conversation.item.input_audio_transcription.completed", "transcript": text});
    server.send_all(&[heard(PII), heard(INJECTION)]).await;
    assert_eq!(client.json().await, heard(PII_MASKED));
    assert_eq!(client.json().await["type"], "error");
}

#[tokio::test]
async fn the_users_interruption_overtakes_held_sound() {
    let gateway = Gateway::start("{windows: {max_wait: 1h}}").await;
    let (mut client, server) = gateway.connect(PATH).await;
    let interruption = json!({"type": "input_audio_buffer.speech_started", "audio_start_ms": 9});
    server.send_all(&spoken("One moment")[..3]).await;
    assert_eq!(client.json().await["type"], "response.created");
    server.send(&interruption).await;
    assert_eq!(client.json().await, interruption);
}

#[tokio::test]
async fn monitor_mode_holds_no_sound() {
    let gateway = Gateway::start("{mode: monitor}").await;
    let (mut client, server) = gateway.connect(PATH).await;
    server.send_all(&spoken("One moment")[..2]).await;
    assert!(mentions(&client.until("response.output_audio.delta").await, SOUND));
}

#[tokio::test]
async fn the_echo_of_a_message_is_not_billed_again() {
    let gateway = Gateway::start("{}").await;
    let (mut client, mut server) = gateway.connect(PATH).await;
    let item = json!({"type": "message", "role": "user", "content": [{"type": "input_text", "text": "When is high tide?"}]});
    client.send(&json!({"type": "conversation.item.create", "item": item})).await;
    server.json().await;
    for kind in ["conversation.item.added", "conversation.item.done"] {
        server.send(&json!({"type": kind, "item": item})).await;
        assert_eq!(client.json().await["type"], kind);
    }
    assert_eq!(gateway.stack.airs.scans().len(), 1);
}
