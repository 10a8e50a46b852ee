//! OpenAI's Responses API over a socket.

use serde_json::{Value, json};
use testkit::formats::{deltas, prose, responses};
use testkit::{BAD, INJECTION, PII, PII_MASKED};

use super::{Gateway, mentions, text_of_deltas};

const PATH: &str = "/v1/responses";
const DELTA: &str = "response.output_text.delta";
const COMPLETED: &str = "response.completed";

fn create(prompt: &str) -> Value {
    json!({"type": "response.create", "model": "m", "input": [{"role": "user", "content": prompt}]})
}

fn answer(text: &str) -> Vec<Value> {
    responses::events(&deltas(text, 5).iter().map(String::as_str).collect::<Vec<_>>())
}

fn in_lane(mut message: Value, lane: &str) -> Value {
    message["stream_id"] = lane.into();
    message
}

#[tokio::test]
async fn each_turn_is_judged_and_a_refusal_leaves_the_socket_usable() {
    // A message that has gone on can't be taken back, so it waits for its verdict even with this setting.
    let gateway = Gateway::start("{profile: mask-allow, prompt_scan: parallel}").await;
    let (mut client, mut server) = gateway.connect(PATH).await;
    client.send(&create(INJECTION)).await;
    let error = client.json().await;
    assert_eq!((&error["status"], &error["error"]["code"]), (&json!(403), &json!("prompt_blocked")));

    client.send(&create(&format!("Charge {PII}."))).await;
    assert_eq!(server.json().await, create(&format!("Charge {PII_MASKED}.")));
    server.send_all(&answer(&format!("I charged {PII}."))).await;
    let events = client.until(COMPLETED).await;
    assert_eq!(text_of_deltas(&events, DELTA), format!("I charged {PII_MASKED}."));
    assert!(!mentions(&events, "1111"));

    // The story's start arrives while the server is still sending. Its end never does.
    client.send(&create("Tell a story.")).await;
    server.json().await;
    let story = answer(&format!("{} {BAD} {}", prose(600), prose(2000)));
    server.send_all(&story[..100]).await;
    client.until(DELTA).await;
    server.send_all(&story[100..400]).await;
    let events = client.until("error").await;
    assert!(!text_of_deltas(&events, DELTA).contains(&BAD[..4]) && mentions(&events, "response_blocked"));
    server.send_all(&story[400..]).await;

    client.send(&create("When is the tide highest?")).await;
    server.json().await;
    server.send_all(&answer("At noon.")).await;
    assert_eq!(client.until(COMPLETED).await, answer("At noon."));

    gateway.assert_outcomes(&["blocked", "masked", "blocked", "allowed"]).await;
    let decisions = gateway.stack.service.decisions();
    assert_ne!(decisions[0]["request_id"], decisions[1]["request_id"]);
    assert_eq!(
        (&decisions[3]["prompt"]["scans"], &decisions[3]["response"]["scans"]),
        (&json!(1), &json!(1))
    );
}

#[tokio::test]
async fn lanes_have_windows_and_refusals_of_their_own() {
    let gateway = Gateway::start("{}").await;
    let (mut client, mut server) = gateway.connect(PATH).await;
    for lane in ["clean", "bad"] {
        client.send(&in_lane(create("Hi"), lane)).await;
        server.json().await;
    }
    let (clean, bad) = (answer("It is a seagull."), answer(&format!("It is a {BAD}.")));
    for (clean, bad) in clean.iter().zip(bad) {
        server.send_all(&[in_lane(clean.clone(), "clean"), in_lane(bad, "bad")]).await;
    }
    let mut events = Vec::new();
    while !mentions(&events, COMPLETED) || !mentions(&events, "response_blocked") {
        events.push(client.json().await);
    }
    let (of_clean, of_bad): (Vec<_>, Vec<_>) =
        events.into_iter().partition(|event| event["stream_id"] == "clean");
    assert_eq!(of_clean, clean.into_iter().map(|event| in_lane(event, "clean")).collect::<Vec<_>>());
    assert_eq!(
        (text_of_deltas(&of_bad, DELTA).as_str(), &of_bad.last().unwrap()["stream_id"]),
        ("", &json!("bad"))
    );
    assert!(!gateway.stack.airs.scans().iter().any(|scan| scan.contains("clean")));
}

#[tokio::test]
async fn a_providers_error_passes_and_does_not_cut_an_answer_in_two() {
    let gateway = Gateway::start("{}").await;
    let (mut client, mut server) = gateway.connect(PATH).await;
    let error =
        json!({"type": "error", "status": 400, "error": {"message": "No such response.", "type": "a"}});
    client.send(&create("Hi")).await;
    server.json().await;
    server.send(&error).await;
    assert_eq!(client.json().await, error);

    let events = answer(BAD);
    server.send_all(&[&events[..5], &[error], &events[5..]].concat()).await;
    let mut received = Vec::new();
    while !mentions(&received, "response_blocked") {
        received.push(client.json().await);
    }
    assert_eq!(text_of_deltas(&received, DELTA), "");
}

#[tokio::test]
async fn an_answer_that_an_error_broke_off_does_not_spill_into_the_next() {
    let gateway = Gateway::start("{}").await;
    let (mut client, server) = gateway.connect(PATH).await;
    server.send_all(&answer("It is a seagull.")[..6]).await;
    server.send(&json!({"type": "error", "status": 400, "error": {"message": "Stopped."}})).await;
    client.until("error").await;
    server.send_all(&answer("At noon.")).await;
    assert_eq!(text_of_deltas(&client.until(COMPLETED).await, DELTA), "At noon.");
}

#[tokio::test]
async fn an_answer_is_held_whole_or_only_monitored_if_the_policy_says_so() {
    let story = answer(&format!("{} {BAD}", prose(600)));
    for policy in ["stream: buffer", "mode: monitor"] {
        let gateway = Gateway::start(policy).await;
        let (mut client, mut server) = gateway.connect(PATH).await;
        for events in [&answer("At noon."), &story] {
            client.send(&create("Hi")).await;
            server.json().await;
            server.send_all(events).await;
            if policy == "stream: buffer" && *events == story {
                assert_eq!(client.json().await["error"]["code"], "response_blocked");
            } else {
                assert_eq!(client.until(COMPLETED).await, *events, "{policy}");
            }
            gateway.stack.service.decision(0).await;
        }
        gateway.assert_outcomes(&["allowed", "blocked"]).await;
    }
}

#[tokio::test]
async fn a_recording_is_media_and_costs_no_scan() {
    let gateway = Gateway::start("{}").await;
    let (client, mut server) = gateway.connect(PATH).await;
    let piece =
        json!({"type": "content_part_buffer.append", "buffer_id": "a", "data": "AAABAP7/".repeat(999)});
    client.send(&piece).await;
    assert_eq!(server.json().await, piece);
    assert_eq!(gateway.stack.airs.stats().scans, 0);
}

#[tokio::test]
async fn a_value_is_restored_in_a_later_turn_of_its_own_socket_only() {
    let gateway = Gateway::start("{profile: mask-allow, masks: reversible}").await;
    let (mut client, mut server) = gateway.connect(PATH).await;
    client.send(&create(PII)).await;
    let placeholder = server.json().await["input"][0]["content"].as_str().unwrap().to_owned();
    assert!(placeholder.starts_with('[') && !placeholder.contains("1111 "), "{placeholder}");
    server.send_all(&answer("Noted.")).await;
    client.until(COMPLETED).await;

    let other = gateway.connect(PATH).await;
    for ((mut client, mut server), is_restored) in [((client, server), true), (other, false)] {
        client.send(&create("Which card was it?")).await;
        server.json().await;
        server.send_all(&answer(&format!("It was {placeholder}."))).await;
        let text = text_of_deltas(&client.until(COMPLETED).await, DELTA);
        assert_eq!(text == format!("It was {PII}."), is_restored, "{text}");
    }
}
