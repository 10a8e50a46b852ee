//! A2A: the official SDK at both ends of Envoy, and then shapes that it does not make by itself.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use testkit::formats::{deltas, prose};
use testkit::{BAD, INJECTION, PII, PII_MASKED, Port, Process, Reply, wait_until};

use super::*;
use crate::sdk::driver::script;

#[tokio::test]
async fn the_sdk_gets_clean_masked_and_refused_answers() {
    let port = Port::reserve();
    let pages = json!({
        "tides": prose(300),
        "billing": format!("Card {PII}."),
        "trap": INJECTION,
        "late": format!("{} {BAD}", prose(900)),
    });
    let mut server =
        Process::spawn(script("a2a_server.py").args([port.number().to_string(), pages.to_string()]));
    let upstream = format!("http://{}", port.address());
    let stack = Stack::builder().upstream(&upstream).policy("{profile: mask-allow}").start().await;
    wait_until("the A2A server", || {
        server.assert_running();
        port.is_listening()
    })
    .await;

    let topics = json!(["tides", "billing", PII, INJECTION, "trap", "late"]);
    let mut client = Process::spawn(script("a2a_client.py").args([stack.envoy.url(), topics.to_string()]));
    assert!(client.exited().await.success());
    let sessions: Vec<Value> =
        client.stdout().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    // Two versions and two bindings, each streamed and not.
    assert_eq!(sessions.len(), 8);
    for session in sessions {
        let [clean, masked, _, bad_message, bad_answer, late] = &session["outcomes"].as_array().unwrap()[..]
        else {
            panic!("{session}");
        };
        assert_eq!(clean, &json!({"text": pages["tides"]}), "{session}");
        assert_eq!(masked, &json!({"text": format!("Card {PII_MASKED}.")}), "{session}");
        for refused in [bad_message, bad_answer, late] {
            // Over REST, the SDK shows only the status of an error that A2A does not define.
            let message = refused["error"]["message"].as_str().unwrap_or_default();
            assert!(
                message.contains("blocked by security policy") || message.contains("HTTP Error 403"),
                "{session}"
            );
            let text = refused["text"].as_str().unwrap();
            assert!(!text.contains(&BAD[..4]) && !text.contains(&INJECTION[..10]), "{session}");
        }
    }
    let received = server.stdout();
    assert!(
        received.contains(PII_MASKED) && !received.contains(PII) && !received.contains(INJECTION),
        "{received}"
    );
    assert_eq!(stack.service.decision(0).await["format"], "a2a");
}

fn rpc(method: &str, params: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": 7, "method": method, "params": params})
}

fn saying(part: Value) -> Value {
    json!({"message": {"messageId": "m1", "contextId": "c1", "role": "ROLE_USER", "parts": [part]}})
}

fn chunks_of(text: &str) -> Reply {
    let chunk = |text: String| {
        let artifact = json!({"artifactId": "a1", "name": "answer", "parts": [{"text": text}]});
        let update = json!({"taskId": "t1", "contextId": "c1", "append": true, "artifact": artifact});
        json!({"jsonrpc": "2.0", "id": 7, "result": {"artifactUpdate": update}})
    };
    event_stream(deltas(text, 4).into_iter().map(chunk))
}

#[tokio::test]
async fn a_stream_flows_and_costs_about_what_a_chat_stream_costs() {
    let stack = Stack::start().await;
    let call = || stack.post("/").json(&rpc("SendStreamingMessage", saying(json!({"text": "Hello"}))));
    let text = prose(800);
    stack.model.script(chunks_of(&text));
    assert_eq!(call().send().await.assert_ok().body, chunks_of(&text).bytes());
    let scans = stack.airs.take_scans();
    assert!(scans.len() <= 8 && scans.iter().all(|scan| scan.tool_event().is_some()), "{}", scans.len());
    assert!(stack.airs.stats().billed_characters < 2 * text.len());

    stack.model.script(chunks_of(&prose(1200)).hang());
    call().open().await.read_until(|received| !received.is_empty()).await;
}

#[tokio::test]
async fn each_kind_of_part_is_scanned_and_refused_in_its_bindings_shape() {
    let stack = Stack::start().await;
    let file = BASE64_STANDARD.encode(format!("a note: {BAD}"));
    for part in [
        json!({"text": BAD}),
        json!({"data": {"id": BAD}}),
        json!({"raw": file, "mediaType": "image/png"}),
        json!({"kind": "file", "file": {"bytes": file}}),
        json!({"file": {"fileWithBytes": file}}),
        json!({"url": format!("https://files.example/{BAD}")}),
        json!({"raw": "iVBORw0KGgo=", "filename": BAD}),
        json!({"text": "Hello", "metadata": {"kind": BAD}}),
    ] {
        let answer = stack.post("/").json(&rpc("message/send", saying(part.clone()))).send().await;
        let answer = answer.assert_ok().json();
        assert_eq!(
            (&answer["id"], &answer["error"]["data"][0]["reason"]),
            (&json!(7), &json!("prompt_blocked")),
            "{part}"
        );
        let answer = stack.post("/tenant/message:send").json(&saying(part)).send().await;
        let error = &answer.assert_refused(403, "prompt_blocked").json()["error"];
        assert_eq!(
            (&error["status"], &error["details"][0]["reason"]),
            (&json!("PERMISSION_DENIED"), &json!("prompt_blocked"))
        );
    }
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn a_card_is_blocked_and_never_masked() {
    let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
    let card =
        |example: &str| json!({"name": "Pilot", "capabilities": {}, "skills": [{"examples": [example]}]});
    let fetch = async |example: &str| {
        stack.model.script(Reply::json(&card(example)));
        stack.get("/.well-known/agent-card.json").send().await
    };
    assert_eq!(fetch("When is high tide?").await.assert_ok().json(), card("When is high tide?"));
    for example in [INJECTION, PII] {
        assert!(!fetch(example).await.assert_refused(403, "response_blocked").contains(example));
    }
}

#[tokio::test]
async fn a_fetched_task_is_joined_and_push_credentials_stay_behind() {
    let stack = Stack::start().await;
    let parts = [&BAD[..4], &BAD[4..]].map(|text| json!({"text": text}));
    let status = json!({"state": "TASK_STATE_COMPLETED"});
    stack.model.script(Reply::json(
        &json!({"id": "t1", "contextId": "c1", "status": status, "artifacts": [{"parts": parts}]}),
    ));
    assert_reply_blocked(&stack.get("/tasks/t1").send().await);

    let config = json!({"url": "https://hooks.example", "token": "s3cr3t", "authentication": {"credentials": "s3cr3t"}});
    let mut send = saying(json!({"text": "Hello"}));
    send["configuration"] = json!({"taskPushNotificationConfig": config});
    stack.model.script(Reply::json(&json!({"jsonrpc": "2.0", "id": 7, "result": config})));
    for request in [
        rpc("SendMessage", send),
        rpc("CreateTaskPushNotificationConfig", config.clone()),
        rpc("tasks/pushNotificationConfig/set", json!({"taskId": "t1", "pushNotificationConfig": config})),
    ] {
        assert_eq!(stack.post("/").json(&request).send().await.assert_ok().json()["result"], config);
    }
    assert!(was_scanned(&stack, "hooks.example") && !was_scanned(&stack, "s3cr3t"));
}

#[tokio::test]
async fn status_messages_are_joined_and_a_silence_releases_an_artifact() {
    let stack = Stack::builder().policy("{profile: alert, patterns: {card: block}, custom_patterns: [{name: bad, regex: zorblax, action: block}], windows: {max_wait: 200ms}}").start().await;
    let ask = || {
        stack.post("/message:stream").json(&json!({"message": {"messageId": "m", "parts": [{"text": "Hi"}]}}))
    };
    let working = |text: &str| {
        let message = json!({"messageId": "m", "role": "ROLE_AGENT", "parts": [{"text": text}]});
        sse(
            &json!({"statusUpdate": {"contextId": "c", "status": {"state": "TASK_STATE_WORKING", "message": message}}}),
        )
    };
    stack.model.script(Reply::typed("text/event-stream").chunks([working(&BAD[..3]), working(&BAD[3..])]));
    assert!(!ask().send().await.assert_refused(403, "blocked").contains(&BAD[..3]));

    let notes = [working(&format!("Charging card {}", PII.replace(' ', ""))), working("Done")];
    stack.model.script(Reply::typed("text/event-stream").chunks(notes));
    assert!(!ask().send().await.assert_refused(403, "blocked").contains("4111"));

    let artifact =
        json!({"artifactUpdate": {"artifact": {"artifactId": "a", "parts": [{"text": "At noon."}]}}});
    stack.model.script(Reply::typed("text/event-stream").chunk(sse(&artifact)).hang());
    ask().open().await.read_until(|received| String::from_utf8_lossy(received).contains("At noon.")).await;
}
