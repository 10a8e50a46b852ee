//! What the readers report beside text. The end-to-end tests cover the text.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::{Endpoint, Extraction, Operation, ReplyPart};
use crate::json::Document;
use crate::segment::Kind;

const CHAT: &str = "/v1/chat/completions";

fn request(path: &str, body: &Value) -> (Extraction, Endpoint) {
    let mut endpoint = Endpoint::of(path);
    (endpoint.read_request(Document::parse(&body.to_string()).unwrap().root()), endpoint)
}

fn reply(path: &str, body: &str, part: ReplyPart) -> (Extraction, &'static str) {
    let (extraction, format) =
        Endpoint::of(path).read_reply(Document::parse_reply(body).unwrap().root(), part);
    (extraction, format.name)
}

fn texts(extraction: &Extraction) -> Vec<(Kind, &str)> {
    extraction.fields.iter().map(|field| (field.segment.kind, field.segment.text.as_str())).collect()
}

#[test]
fn a_body_overrules_its_path_only_if_it_lacks_that_apis_input() {
    let call = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "rm"}});
    let mut both = call.clone();
    both["input"] = "Hi".into();
    let user = json!([{"role": "user", "content": "Hi"}]);
    for (path, body, format, operation) in [
        ("/mcp/embeddings", call.clone(), "mcp", Operation::Other),
        ("/mcp/responses", call, "mcp", Operation::Other),
        ("/mcp/responses", both, "openai_responses", Operation::Other),
        (CHAT, json!({"input": user}), "openai_responses", Operation::Generate),
        (CHAT, json!({"prompt": "Hi"}), "openai_completions", Operation::Generate),
        (CHAT, json!({"messages": user, "input": user}), "openai_chat", Operation::Generate),
        ("/v1/embeddings", json!({"messages": user}), "openai_chat", Operation::Generate),
        ("/v1/embeddings", json!({"input": "Hi"}), "openai_embeddings", Operation::Embed),
        ("/rpc", json!({"jsonrpc": "2.0", "id": 1, "method": "generate"}), "generic", Operation::Other),
    ] {
        let (_, endpoint) = request(path, &body);
        assert_eq!((endpoint.format.name, endpoint.operation), (format, operation), "{path} {body}");
    }
}

#[test]
fn stray_messages_do_not_hide_an_mcp_call() {
    let messages = json!([{"role": "user", "content": "Hi"}]);
    let both =
        json!({"jsonrpc": "2.0", "method": "tools/call", "params": {"name": "rm"}, "messages": messages});
    let (found, endpoint) = request("/mcp", &both);
    let mut tools = found.fields.iter().filter_map(|field| field.segment.tool.as_ref());
    assert!(tools.any(|tool| tool.name == "rm") && endpoint.operation == Operation::Other);
}

#[test]
fn a_real_embedding_reply_has_no_text() {
    let packed = BASE64_STANDARD.encode([0.5_f32, -0.25, 0.1, 0.7].map(f32::to_le_bytes).concat());
    let usage = json!({"prompt_tokens": 2});
    for body in [
        json!({"object": "list", "model": "m", "usage": usage, "data": [{"object": "embedding", "embedding": [0.5, 1]}]}),
        json!({"data": [{"index": 0, "embedding": packed}]}),
        json!({"model": "m", "embeddings": [[0.5, 1]]}),
        json!({"embedding": {"values": [0.5, 1]}}),
        json!({"embeddings": [{"values": [0.5, 1]}]}),
    ] {
        let (found, _) = reply("/anywhere", &body.to_string(), ReplyPart::Whole);
        assert!(found.has_embedding && found.fields.is_empty(), "{body}: {found:?}");
    }
    let (found, _) = reply("/v1/embeddings", r#"{"data":[{"embedding":"some words"}]}"#, ReplyPart::Whole);
    assert_eq!((found.has_embedding, texts(&found)), (false, vec![(Kind::Response, "some words")]));
}

#[test]
fn each_copy_of_a_key_in_a_reply_is_read() {
    let event = r#"{"choices":[{"delta":{"content":"first","content":"last"}}]}"#;
    let (twice, _) = reply(CHAT, event, ReplyPart::Event);
    let (once, _) = reply(CHAT, &event.replace(r#""content":"first","#, ""), ReplyPart::Event);
    assert_eq!((twice.unreadable, twice.fields.len()), (None, 2));
    assert_ne!(twice.fields[0].channel, once.fields[0].channel);
    assert_eq!(twice.fields[1].channel, once.fields[0].channel);

    let file = BASE64_STANDARD.encode("hidden");
    for body in [
        format!(
            r#"{{"candidates":[{{"content":{{"parts":[{{"inlineData":{{"data":"{file}","data":""}}}}]}}}}]}}"#
        ),
        r#"{"jsonrpc":"2.0","result":{"tools":[{"name":"hidden","name":"shown"}]}}"#.to_owned(),
        r#"{"type":"response.output_text.delta","type":"response.audio.delta","delta":"hidden"}"#.to_owned(),
        r#"{"object":"response","tools":[{"type":"function","type":"mcp","headers":"hidden words"}]}"#
            .to_owned(),
    ] {
        let (found, _) = reply("/anywhere", &body, ReplyPart::Event);
        assert!(texts(&found).iter().any(|(_, text)| text.contains("hidden")), "{body}");
    }
}

#[test]
fn documents_are_known_by_their_bytes_wherever_a_file_can_be() {
    let padded = |start: &[u8]| [start, &[b' '; 800]].concat();
    let files = [
        padded(b"%PDF-1.4 all in ASCII"),
        padded(b"\0junk\n%PDF-1.4 1 0 obj endobj"),
        padded(b"PK\x03\x04"),
        padded(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"),
    ];
    for bytes in files {
        let data = BASE64_STANDARD.encode(&bytes);
        let user = |part: Value| json!({"messages": [{"role": "user", "content": [part]}]});
        let document = json!({"type": "document", "source": {"type": "base64", "data": data}});
        let requests = [
            (CHAT, user(json!({"file": {"file_data": format!("data:image/png;base64,{data}")}})), Kind::User),
            (CHAT, user(json!({"inline_data": {"data": data}})), Kind::User),
            (
                "/v1/responses",
                json!({"input": [{"role": "user", "content": [{"file_data": data}]}]}),
                Kind::User,
            ),
            ("/v1/messages", user(json!({"type": "tool_result", "content": [document]})), Kind::ToolResult),
            ("/model/m/converse", user(json!({"document": {"source": {"bytes": data}}})), Kind::User),
            (
                "/m:generateContent",
                json!({"contents": {"parts": {"inlineData": {"data": data}}}}),
                Kind::User,
            ),
            ("/parse", json!({"upload": data}), Kind::User),
        ];
        let replies = [
            (json!({"jsonrpc": "2.0", "result": {"contents": [{"blob": data}]}}), Kind::Other),
            (json!({"report": data}), Kind::Response),
        ];
        let in_requests = requests.map(|(path, body, kind)| (request(path, &body).0, kind));
        let in_replies =
            replies.map(|(body, kind)| (reply("/", &body.to_string(), ReplyPart::Whole).0, kind));
        for (case, (found, kind)) in in_requests.into_iter().chain(in_replies).enumerate() {
            let documents: Vec<_> =
                found.documents.iter().map(|document| (&document.bytes, document.kind)).collect();
            assert_eq!((documents, texts(&found)), (vec![(&bytes, kind)], vec![]), "case {case}");
        }
    }
}

#[test]
fn a_line_of_a_batch_is_read_in_the_format_that_it_names() {
    let messages = json!([{"role": "user", "content": "Hi"}]);
    let contents = json!([{"parts": [{"text": "Hi"}]}]);
    let openai =
        |url: &str, body: Value| json!({"custom_id": "a-1", "method": "POST", "url": url, "body": body});
    for (line, format) in [
        (openai(CHAT, json!({"messages": messages})), "openai_chat"),
        (openai("/v1/embeddings", json!({"input": "Hi"})), "openai_embeddings"),
        (openai("/v1/responses", json!({"input": "Hi"})), "openai_responses"),
        (json!({"custom_id": "a-1", "params": {"messages": messages}}), "anthropic"),
        (json!({"key": "a-1", "request": {"contents": contents}}), "gemini"),
        (
            json!({"recordId": "a-1", "modelInput": {"anthropic_version": "v", "messages": messages}}),
            "anthropic",
        ),
        (json!({"recordId": "a-1", "modelInput": {"inputText": "Hi"}}), "generic"),
    ] {
        let (found, endpoint) = request("/v1/files", &line);
        assert_eq!((endpoint.format.name, found.batch_line_id.as_deref()), (format, Some("a-1")), "{line}");
        assert_eq!(texts(&found), [(Kind::User, "Hi")], "{line}");
    }
    let (found, _) =
        request("/v1/files", &json!({"custom_id": "two words", "params": {"messages": messages}}));
    assert_eq!((found.batch_line_id.as_deref(), found.fields.len()), (None, 2));

    let message = json!({"type": "message", "content": [{"type": "text", "text": "Hi"}]});
    let chat = json!({"choices": [{"message": {"content": "Hi"}}]});
    for (line, format) in [
        (
            json!({"id": "b", "custom_id": "a-1", "response": {"request_id": "r", "body": chat}}),
            "openai_chat",
        ),
        (json!({"custom_id": "a-1", "result": {"type": "succeeded", "message": message}}), "anthropic"),
        (json!({"key": "a-1", "response": {"candidates": [{"content": contents[0]}]}}), "gemini"),
        (json!({"recordId": "a-1", "modelOutput": message}), "anthropic"),
        (json!({"custom_id": "a-1", "error": {"message": "Hi"}}), "generic"),
    ] {
        let (found, name) = reply("/v1/files/f/content", &line.to_string(), ReplyPart::Event);
        assert_eq!((name, found.batch_line_id.as_deref()), (format, Some("a-1")), "{line}");
        assert_eq!((texts(&found), found.fields[0].channel), (vec![(Kind::Response, "Hi")], None), "{line}");
    }
}
