//! Bodies that are made to hide text, or to cost time and memory.

use testkit::formats::{bedrock, openai, sse};
use testkit::{BAD, Encoding, Format};

use super::*;

async fn small_stack() -> Stack {
    let limits = "limits: {request_bytes: 2MiB, held_reply_bytes: 2MiB, total_held_bytes: 64MiB}";
    Stack::builder().config(limits).start().await
}

async fn streamed(stack: &Stack, format: Format, reply: Reply) -> Answer {
    stack.model.script(reply);
    stack.ask_stream(format, "Hi").send().await
}

#[tokio::test]
async fn json_that_parsers_disagree_on_is_refused_with_its_cause() {
    let stack = small_stack().await;
    let hi = r#"{"messages":[{"role":"user","content":"Hi"}]}"#;
    let bodies = [
        (hi.replace(r#""Hi""#, &format!(r#""Hi","c\u006fntent":"{BAD}""#)), "same key twice"),
        (format!("{hi}\n{}", hi.replace("Hi", BAD)), "trailing characters"),
        (format!("{hi}\0{BAD}"), "trailing characters"),
        (hi.replace(r#""Hi""#, &format!(r#""Hi" /* {BAD} */"#)), "not valid JSON"),
        (hi.replace(r#""Hi""#, &format!(r#""{BAD}","n":NaN"#)), "not valid JSON"),
        (format!("{}\"{BAD}\"{}", "[".repeat(200_000), "]".repeat(200_000)), "nested more than 128 deep"),
        ("{\"a\":".repeat(100_000), "not valid JSON"),
    ];
    for (body, cause) in &bodies {
        assert!(!post(&stack, body.clone()).await.assert_refused(400, cause).contains(BAD));
    }
    stack.assert_model_not_reached();
    for (body, cause) in bodies {
        let reply = event_stream().chunk(format!("data: {}\n\n", body.replace('\n', " ")));
        let answer = streamed(&stack, Format::OpenAiChat, reply).await;
        // Real servers send a key twice, and Python writes NaN, so such replies are read and judged.
        let is_read = cause == "same key twice" || body.contains("NaN");
        let (status, code) = if is_read { (403, "response_blocked") } else { (502, "unreadable_content") };
        assert!(!answer.assert_refused(status, code).contains(BAD));
    }
    assert_recovered(&stack).await;
}

#[tokio::test]
async fn compression_bombs_are_refused() {
    let stack = small_stack().await;
    let blanks = vec![b' '; 3 << 20];
    let mut bombs = Vec::from(Encoding::ALL.map(|encoding| (encoding.name(), encoding.encode(&blanks))));
    // Frames may follow each other, so this is three gigabytes.
    let huge = Encoding::Zstd.encode(&blanks).repeat(1000);
    bombs.extend([("zstd, gzip", Encoding::Gzip.encode(&huge)), ("zstd", huge)]);
    // These put nothing out, and only keep the decoder busy.
    let empty_blocks = [2, 8, 0x20, 0x80, 0].repeat(100_000);
    bombs.extend([
        ("deflate, gzip", Encoding::Gzip.encode(&empty_blocks)),
        ("deflate", empty_blocks),
        ("gzip", Encoding::Gzip.encode(b"").repeat(25_000)),
    ]);
    for (name, bomb) in &bombs {
        let call = stack.post(CHAT).header("content-encoding", name).body(bomb.clone());
        call.send().await.assert_refused(413, "too_large");
    }
    stack.assert_model_not_reached();
    for (name, bomb) in bombs {
        for content_type in ["application/json", "text/event-stream"] {
            let reply = Reply::typed(content_type).header("content-encoding", name).chunk(bomb.clone());
            streamed(&stack, Format::OpenAiChat, reply).await.assert_refused(502, "too_large");
        }
    }
    assert_recovered(&stack).await;
}

#[tokio::test]
async fn a_frame_without_an_end_is_refused_and_its_upstream_cancelled() {
    let stack = small_stack().await;
    let filler = bytes::Bytes::from(vec![b'a'; 64 << 10]);
    let openings: [(Format, &[u8]); 5] = [
        (Format::OpenAiChat, b"data: \""),
        (Format::OllamaChat, b"{\"a\":\""),
        (Format::GeminiArray, b"[{\"a\":\""),
        (Format::BedrockConverse, b"\xff\xff\xff\xff"),
        (Format::BedrockConverse, b"\x00\x20\x00\x01"),
    ];
    for (format, opening) in openings {
        let reply =
            Reply::typed(format.stream_content_type()).chunk(opening).chunks(vec![filler.clone(); 40]);
        streamed(&stack, format, reply.hang()).await.assert_refused(502, "too_large");
        testkit::wait_until("the cancellation", || stack.model.last_request().cancelled()).await;
    }
    assert_recovered(&stack).await;
}

#[tokio::test]
async fn a_damaged_aws_frame_is_refused() {
    let stack = small_stack().await;
    let frame =
        bedrock::frame("contentBlockDelta", &json!({"contentBlockIndex": 0, "delta": {"text": "Secret"}}));
    for at in [3, 7, 11, 20, frame.len() - 1] {
        let mut damaged = frame.to_vec();
        damaged[at] ^= 0x10;
        let reply = Reply::typed(Format::BedrockConverse.stream_content_type()).chunk(damaged);
        let answer = streamed(&stack, Format::BedrockConverse, reply).await;
        assert!(!answer.assert_refused(502, "unreadable_content").contains("Secret"));
    }
}

#[tokio::test]
async fn a_flood_of_messages_or_tool_results_costs_few_scans_and_hides_nothing() {
    let stack = small_stack().await;
    for role in ["user", "tool"] {
        let message = |number| json!({"role": role, "tool_call_id": format!("c{number}"), "content": format!("n {number}")});
        let mut messages: Vec<_> = (0..10_000).map(message).collect();
        post(&stack, json!({"messages": messages}).to_string()).await.assert_ok();
        let scans = stack.airs.take_scans();
        assert!(scans.len() <= 20 && scans.iter().any(|scan| scan.contains("n 9999")), "{}", scans.len());

        stack.model.take_requests();
        messages[7777]["content"] = BAD.into();
        post(&stack, json!({"messages": messages}).to_string()).await.assert_refused(403, "prompt_blocked");
        stack.assert_model_not_reached();
        stack.service.wait_for_metric("open_exchanges", &[], 0.0).await;
        testkit::wait_until("the scans to end", || stack.airs.stats().in_flight == 0).await;
        stack.airs.take_scans();
    }
    let strings = format!(r#"{{"prompt":[{}"a"]}}"#, r#""a","#.repeat(200_000));
    post(&stack, strings).await.assert_refused(413, "too many separate texts");
    assert_recovered(&stack).await;
}

#[tokio::test]
async fn token_ids_past_the_providers_limit_are_not_decoded() {
    let stack = Stack::start().await;
    // Each of these ids is 128 spaces.
    let row = format!("[{}58040]", "58040,".repeat(9_999));
    let body = format!(r#"{{"model":"text-embedding-3-small","input":[{}]}}"#, vec![row; 60].join(","));
    stack.post("/v1/embeddings").body(body).send().await.assert_refused(413, "too_large");
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn floods_of_events_and_parts_end_in_a_refusal() {
    let stack = small_stack().await;
    let choice = |index| json!({"index": index, "delta": {"content": "a"}});
    let wide: serde_json::Map<_, _> = (0..50_000).map(|key| (format!("k{key}"), "a".into())).collect();
    let floods = [
        (CHAT, sse(&json!({"choices": Vec::from_iter((0..5000).map(choice))}))),
        (CHAT, [&sse(&json!({"choices": [choice(0)]}))[..], &vec![b'\n'; 100_000]].concat().into()),
        ("/generate", sse(&wide.into())),
    ];
    for (path, flood) in floods {
        stack.model.script(event_stream().chunk(flood).hang());
        let answer = stack.post(path).json(&json!({"prompt": "Hi", "messages": ["Hi"]})).send().await;
        assert!(answer.contains("too_large"), "{answer:?}");
    }
    assert_recovered(&stack).await;
}

#[tokio::test]
async fn a_call_that_repeats_its_name_in_each_delta_is_judged_whole() {
    let stack = Stack::start().await;
    let event = |arguments: &str| {
        let call = json!({"index": 0, "function": {"name": "find", "arguments": arguments}});
        sse(&openai::chat_chunk(json!({"tool_calls": [call]}), None))
    };
    let filler = vec![event(&"}".repeat(40)); 2000].concat();
    let reply =
        event_stream().chunk(event("{\"q\":\"")).chunk(filler).chunks([event("zorb"), event("lax\"}")]);
    streamed(&stack, Format::OpenAiChat, reply).await.assert_refused(403, "response_blocked");
}

#[tokio::test]
async fn escapes_in_a_broken_mcp_event_hide_nothing() {
    let stack = Stack::start().await;
    let event = r#"data: {"jsonrpc":"2.0","id":1,"result":{"n":NaN,"text":"\u007aorblax"}}"#;
    stack.model.script(event_stream().chunk(format!("{event}\n\n")));
    let answer = stack.post("/mcp").json(&rpc(1, "tools/list")).send().await;
    assert!(!answer.contains("orblax"), "{answer:?}");
}
