//! Sockets of no known API, and what every socket's frames may be.

use serde_json::json;
use testkit::socket::{BINARY, FINAL, Frame, PING, PONG, TEXT};
use testkit::{BAD, INJECTION, PII, PII_MASKED};

use super::Gateway;
use crate::harness::Stack;

#[tokio::test]
async fn messages_pass_as_they_are_or_masked() {
    let gateway = Gateway::start("profile: mask-allow").await;
    let (mut client, mut server) = gateway.connect("/chat").await;
    assert!(!server.head.contains("deflate"), "{}", server.head);
    let messages = [
        (TEXT, "Good morning.\r\n".to_owned()),
        (TEXT, String::new()),
        (TEXT, format!("My \"card\" is {PII}.")),
        (TEXT, format!("{{\r\n  \"say\": \"Pay with {PII}\"\n}}")),
        (BINARY, json!({"say": format!("Or with {PII}")}).to_string()),
        (TEXT, format!("{{\"say\": \"Much space\"{}}}", " ".repeat(3 << 20))),
    ];
    for (opcode, text) in messages {
        let expected = Frame { opcode, payload: text.replace(PII, PII_MASKED).into() };
        client.send_frame(FINAL | opcode, &text).await;
        assert_eq!(server.frame().await, expected);
        server.send_frame(FINAL | opcode, &text).await;
        assert_eq!(client.frame().await, expected);
    }
}

#[tokio::test]
async fn fragments_are_judged_as_one_message() {
    let gateway = Gateway::start("{}").await;
    let (mut client, mut server) = gateway.connect("/chat").await;
    client.send_frame(TEXT, "Good ").await;
    client.send_frame(FINAL | PING, "between").await;
    client.send_frame(FINAL, "morning").await;
    assert_eq!(client.frame().await, Frame { opcode: PONG, payload: "between".into() });
    assert_eq!(server.frame().await.text(), "Good morning");

    server.send_frame(TEXT, &BAD[..3]).await;
    server.send_frame(FINAL, &BAD[3..]).await;
    assert!(client.frame().await.assert_close(1008).starts_with("response_blocked"));
    server.frame().await.assert_close(1008);
    gateway.assert_outcomes(&["allowed", "blocked"]).await;
}

#[tokio::test]
async fn what_is_blocked_or_unreadable_closes_the_socket() {
    let gateway = Gateway::start_from(Stack::builder().config("limits: {request_bytes: 64KiB}")).await;
    let compressed = 0x40;
    let cases: [(u8, Vec<u8>, u16, &str); 6] = [
        (FINAL | TEXT, INJECTION.into(), 1008, "prompt_blocked"),
        (FINAL | BINARY, json!([INJECTION]).to_string().into(), 1008, "prompt_blocked"),
        (FINAL | BINARY, b"\xff\x00\x81\xfe".into(), 1008, "unreadable_content"),
        (FINAL | TEXT | compressed, "Hi".into(), 1008, "unreadable_content"),
        (FINAL, "Hi".into(), 1008, "unreadable_content"),
        (FINAL | TEXT, vec![b'a'; 70_000], 1009, "too_large"),
    ];
    for (index, (first_byte, payload, close_code, code)) in cases.into_iter().enumerate() {
        // The server has not spoken yet, which is when Envoy is least willing to send the client anything.
        let (mut client, mut server) = gateway.connect("/chat").await;
        client.send_frame(first_byte, payload).await;
        client.send_frame(FINAL | TEXT, "And then this").await;
        assert!(client.frame().await.assert_close(close_code).starts_with(code), "case {index}");
        server.frame().await.assert_close(close_code);
        // The message behind the refused one may have been judged beside it, and have a line of its own.
        let refusals =
            || gateway.stack.service.decisions().into_iter().filter(|line| line["code"].is_string());
        let refusal = testkit::eventually("the audit line", async || refusals().nth(index)).await;
        assert_eq!(refusal["code"], code);
    }
}

#[tokio::test]
async fn unreadable_messages_pass_if_the_policy_allows_it() {
    let gateway = Gateway::start("on_unreadable: allow").await;
    let (mut client, mut server) = gateway.connect("/chat").await;
    client.send_frame(FINAL | BINARY, b"\xff\x00\x81\xfe").await;
    assert_eq!(server.frame().await.payload, b"\xff\x00\x81\xfe");
    client.send_frame(FINAL | TEXT, INJECTION).await;
    client.frame().await.assert_close(1008);
    server.frame().await.assert_close(1008);
    gateway.assert_outcomes(&["unscanned", "blocked"]).await;
}

#[tokio::test]
async fn a_close_follows_the_messages_before_it_and_has_its_reason_judged() {
    let gateway = Gateway::start("{}").await;
    let (mut client, mut server) = gateway.connect("/chat").await;
    client.send_frame(FINAL | TEXT, "Last words").await;
    client.close(1000, "Bye").await;
    assert_eq!(server.frame().await.text(), "Last words");
    assert_eq!(server.frame().await.assert_close(1000), "Bye");
    drop(server);
    client.frame().await.assert_close(1000);

    for (reason, code) in [("Session over", 4000), (BAD, 1008)] {
        let (mut client, mut server) = gateway.connect("/chat").await;
        server.send_frame(FINAL | TEXT, "Last words").await;
        server.close(4000, reason).await;
        assert_eq!(client.frame().await.text(), "Last words");
        assert!(!client.frame().await.assert_close(code).contains(BAD));
        client.close(code, "").await;
        server.frame().await.assert_close(code);
    }
    gateway.stack.service.wait_for_metric("open_exchanges", &[], 0.0).await;
}
