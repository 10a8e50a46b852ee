//! A socket's handshake, its policy, and what becomes of it when the service reloads, stops or dies.

use serde_json::json;
use testkit::socket::{FINAL, Socket, TEXT};
use testkit::{BAD, Fault, INJECTION, PII, PII_MASKED, Reply, eventually};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::Gateway;
use crate::harness::Stack;

#[tokio::test]
async fn a_declined_handshake_is_an_ordinary_reply() {
    let stack = Stack::start().await;
    let handshake =
        || stack.get("/v1/realtime").header("connection", "upgrade").header("upgrade", "websocket");
    stack.model.script(Reply::json(&json!({"error": {"message": "Wrong key."}})).status(401));
    let answer = handshake().send().await;
    assert!(answer.status == 401 && answer.contains("Wrong key."), "{answer:?}");
    stack.model.script(Reply::json(&json!({"error": {"message": BAD}})).status(400));
    assert!(!handshake().send().await.assert_refused(403, "response_blocked").contains(BAD));
}

#[tokio::test]
async fn bytes_that_come_before_the_upgrade_never_reach_a_server_that_declines_it() {
    let gateway = Gateway::start("{}").await;
    let mut client = TcpStream::connect(gateway.stack.envoy.listeners[0]).await.unwrap();
    let request =
        format!("GET /chat HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n{BAD}");
    client.write_all(request.as_bytes()).await.unwrap();
    let (mut server, mut received) = (gateway.server.next_connection().await, Vec::new());
    while !received.ends_with(b"\r\n\r\n") {
        received.push(server.read_u8().await.unwrap());
    }
    server
        .write_all(b"HTTP/1.1 404 Not Found\r\nconnection: close\r\ncontent-length: 0\r\n\r\n")
        .await
        .unwrap();
    assert_eq!(server.read(&mut [0; 64]).await.unwrap_or(0), 0);
}

#[tokio::test]
async fn a_skipped_path_and_monitor_mode_change_no_message() {
    for (policy, outcomes) in
        [("skip_paths: [/chat]", &["unscanned"][..]), ("mode: monitor", &["blocked"; 2])]
    {
        let gateway = Gateway::start(policy).await;
        let (mut client, mut server) = gateway.connect("/chat").await;
        client.send_frame(FINAL | TEXT, INJECTION).await;
        assert_eq!(server.frame().await.text(), INJECTION);
        server.send_frame(FINAL | TEXT, BAD).await;
        assert_eq!(client.frame().await.text(), BAD);
        gateway.assert_outcomes(outcomes).await;
    }
}

#[tokio::test]
async fn an_unknown_policy_gets_no_socket() {
    let gateway = Gateway::start_from(Stack::builder().envoy_flags(&["--policy", "misspelt"])).await;
    let client = Socket::connect(gateway.stack.envoy.listeners[0], "/chat").await.unwrap();
    assert!(client.head.starts_with("HTTP/1.1 500"), "{}", client.head);
}

#[tokio::test]
async fn an_open_socket_follows_a_new_config() {
    let mut gateway = Gateway::start("profile: alert").await;
    let (client, mut server) = gateway.connect("/chat").await;
    gateway.stack.service.edit_config("policies: {default: {profile: mask-allow}}");
    eventually("the mask", async || {
        client.send_frame(FINAL | TEXT, PII).await;
        (server.frame().await.text() == PII_MASKED).then_some(())
    })
    .await;
}

#[tokio::test]
async fn nothing_passes_while_the_scanner_or_the_service_is_gone() {
    let mut gateway = Gateway::start("{}").await;
    let (mut client, mut server) = gateway.connect("/chat").await;
    gateway.stack.airs.fail(Fault::Status(401));
    client.send_frame(FINAL | TEXT, "Hi").await;
    assert!(client.frame().await.assert_close(1013).starts_with("scanner_"));
    server.frame().await.assert_close(1013);

    let (mut client, mut server) = gateway.connect("/chat").await;
    gateway.stack.service.process.kill();
    client.send_frame(FINAL | TEXT, INJECTION).await;
    server.send_frame(FINAL | TEXT, BAD).await;
    assert_eq!((client.next().await, server.next().await), (None, None));
}

#[tokio::test]
async fn an_idle_socket_holds_no_budget_and_a_shutdown_closes_it() {
    let mut gateway = Gateway::start_from(Stack::builder().config("shutdown: {drain: 100s}")).await;
    let (mut client, mut server) = gateway.connect("/chat").await;
    client.send_frame(FINAL | TEXT, "Hi").await;
    server.frame().await;
    gateway.stack.service.wait_for_metric("held_bytes", &[], 0.0).await;

    gateway.stack.service.process.signal("TERM");
    client.frame().await.assert_close(1001);
    server.frame().await.assert_close(1001);
    drop((client, server));
    assert!(gateway.stack.service.process.exited().await.success());
}

#[tokio::test]
async fn messages_of_an_unknown_api_are_judged_side_by_side_and_keep_their_order() {
    let gateway = Gateway::start("{}").await;
    let (mut client, server) = gateway.connect("/chat").await;
    let messages: Vec<_> = (0..10).map(|number| json!({"text": format!("Message {number}")})).collect();
    gateway.stack.airs.pause();
    server.send_all(&messages[..5]).await;
    // This one needs no scan, so it is ready first.
    server.send(&json!({"n": 1})).await;
    server.send_all(&messages[5..]).await;
    testkit::wait_until("all the scans", || gateway.stack.airs.stats().scans == 10).await;
    gateway.stack.airs.answer_waiting();
    for expected in [&messages[..5], &[json!({"n": 1})], &messages[5..]].concat() {
        assert_eq!(client.json().await, expected);
    }
}

#[tokio::test]
async fn escapes_in_a_clients_text_are_decoded_and_not_refused() {
    let gateway = Gateway::start("{}").await;
    let (mut client, mut server) = gateway.connect("/chat").await;
    for text in [r#"42["chat","caf\u00e9"]"#, r"open C:\users\bob", "SEND\n\nHello\0"] {
        client.send_frame(FINAL | TEXT, text).await;
        assert_eq!(server.frame().await.text(), text);
    }
    client.send_frame(FINAL | TEXT, r#"42["chat","\u007aorblax"]"#).await;
    assert!(client.frame().await.assert_close(1008).contains("prompt_blocked"));
    server.frame().await.assert_close(1008);
}
