use serde_json::{Value, json};

use super::replace_blocked;
use crate::formats::{Endpoint, ReplyPart};
use crate::json::{self, Document};
use crate::outcome::NOTICE;
use crate::segment::Kind;

const CHAT: &str = "/v1/chat/completions";
const RESPONSES: &str = "/v1/responses";
const ANTHROPIC: &str = "/v1/messages";
const GEMINI: &str = "/m:generateContent";
const BEDROCK: &str = "/model/m/converse";
/// "BAD file" in base64.
const BAD_FILE: &str = "QkFEIGZpbGU=";

/// The request without the documents and the segments that contain `word`.
fn without(word: &str, path: &str, request: &Value) -> Option<Value> {
    let source = format!("{request:#}");
    let (document, mut endpoint) = (Document::parse(&source).unwrap(), Endpoint::of(path));
    let found = endpoint.read_request(document.root());
    let fields = found.fields.iter().filter(|field| field.segment.text.contains(word));
    let mut blocked: Vec<_> = fields.map(|field| (&field.origin, field.segment.kind)).collect();
    blocked.extend(found.documents.iter().map(|document| (&document.origin, document.kind)));
    assert!(!blocked.is_empty(), "{request}");
    let edited = json::splice(&source, replace_blocked(endpoint.format, document.root(), &blocked)?);
    Some(serde_json::from_str(&edited).expect(&edited))
}

#[track_caller]
fn assert_replaced(path: &str, request: impl Fn(Value) -> Value, before: Value, after: Value) {
    assert_eq!(without("BAD", path, &request(before)), Some(request(after)));
}

fn user(content: Value) -> Value {
    json!({"messages": [{"role": "user", "content": content}]})
}

fn input(item: Value) -> Value {
    json!({"input": [{"role": "user", "content": "Hi"}, item]})
}

fn part(part: Value) -> Value {
    json!({"contents": [{"parts": [{"text": "Hi"}, part]}]})
}

#[test]
fn each_segment_of_the_fixtures_is_taken_out_or_declined() {
    let exchanges: Value =
        serde_yaml_ng::from_str(include_str!("../../../tests/fixtures/exchanges.yaml")).unwrap();
    let mut declined = Vec::new();
    for exchange in exchanges.as_object().unwrap().values().filter(|exchange| exchange["request"].is_object())
    {
        let path = exchange["path"].as_str().unwrap().split('?').next().unwrap();
        let (source, mut endpoint) = (exchange["request"].to_string(), Endpoint::of(path));
        let document = Document::parse(&source).unwrap();
        let fields = endpoint.read_request(document.root()).fields;
        if endpoint.format.is_action() {
            let blocked = [(&fields[0].origin, fields[0].segment.kind)];
            assert!(replace_blocked(endpoint.format, document.root(), &blocked).is_none());
            continue;
        }
        for field in fields.iter().filter(|field| !matches!(field.segment.kind, Kind::Other | Kind::System)) {
            let text = &field.segment.text;
            let Some(edits) =
                replace_blocked(endpoint.format, document.root(), &[(&field.origin, field.segment.kind)])
            else {
                declined.push(text.clone());
                continue;
            };
            let edited = json::splice(&source, edits);
            let left = Endpoint::of(path).read_request(Document::parse(&edited).unwrap().root()).fields;
            let count = |fields: &[crate::formats::Field]| {
                fields.iter().filter(|field| field.segment.text == *text).count()
            };
            assert!(count(&left) < count(&fields), "{text} in {edited}");
        }
    }
    declined.sort();
    // These are thinking in the turn that is being answered, two ids, a type and a name.
    let thinking = "The tide decides.";
    assert_eq!(declined, [thinking, thinking, "a shape nobody knows yet", "almanac", "book", "skipper"]);
}

#[test]
fn a_text_becomes_the_notice() {
    assert_replaced(CHAT, user, json!("BAD"), json!(NOTICE));
    let blocks = |text| user(json!([{"type": "text", "text": "fine"}, {"type": "text", "text": text}]));
    assert_replaced(ANTHROPIC, blocks, json!("BAD"), json!(NOTICE));
    assert_replaced(GEMINI, part, json!({"text": "BAD"}), json!({"text": NOTICE}));
    for message in [
        json!({"role": "BAD"}),
        json!({"BAD key": 1}),
        json!({"role": "tool", "content": "ok", "tool_call_id": "BAD id"}),
    ] {
        assert_eq!(without("BAD", CHAT, &json!({"messages": [message]})), None, "{message}");
    }
}

#[test]
fn a_results_whole_content_becomes_the_notice_in_its_apis_shape() {
    let texts = json!([{"type": "text", "text": "BAD"}, {"type": "text", "text": "fine"}, {"type": "text", "text": "BAD too"}]);
    let message = |content| json!({"messages": [{"role": "tool", "tool_call_id": "c", "content": content}]});
    assert_replaced(CHAT, message, texts.clone(), json!(NOTICE));
    assert_replaced("/api/chat", message, json!("BAD"), json!(NOTICE));
    let block = |name: &'static str| {
        move |content| user(json!([{"type": name, "tool_use_id": "c", "content": content}]))
    };
    assert_replaced(ANTHROPIC, block("tool_result"), texts.clone(), json!(NOTICE));
    assert_replaced(CHAT, block("tool_result"), texts.clone(), json!(NOTICE));
    let error = json!({"type": "web_search_tool_result_error", "error_code": "unavailable"});
    assert_replaced(ANTHROPIC, block("web_search_tool_result"), json!([{"title": "BAD"}]), error);
    let item =
        |name: &'static str| move |output| input(json!({"type": name, "call_id": "c", "output": output}));
    assert_replaced(RESPONSES, item("custom_tool_call_output"), texts, json!(NOTICE));
    let failed = json!([{"stdout": NOTICE, "stderr": "", "outcome": {"type": "exit", "exit_code": 1}}]);
    assert_replaced(RESPONSES, item("shell_call_output"), json!([{"stderr": "BAD"}]), failed);
    let result = |content| user(json!([{"toolResult": {"toolUseId": "c", "content": content}}]));
    assert_replaced(
        BEDROCK,
        result,
        json!([{"json": {"a": "BAD"}}, {"text": "fine"}]),
        json!([{"text": NOTICE}]),
    );
    assert_replaced(
        GEMINI,
        |result| json!({"request": part(json!({"functionResponse": result}))}),
        json!({"name": "read", "response": {"a": "fine"}, "parts": [{"inlineData": {"data": BAD_FILE}}]}),
        json!({"name": "read", "response": {"output": NOTICE}}),
    );
}

#[test]
fn a_call_keeps_its_id_and_name_and_loses_its_arguments() {
    let (bad, in_string) = (json!({"q": "BAD"}), json!(r#"{"q":"BAD"}"#));
    let call = |arguments| {
        let call = json!({"id": "c", "function": {"name": "find", "arguments": arguments}});
        json!({"messages": [{"role": "assistant", "tool_calls": [call]}]})
    };
    assert_replaced(CHAT, call, in_string.clone(), json!("{}"));
    assert_replaced("/api/chat", call, bad.clone(), json!({}));
    let item = |name: &'static str, key: &'static str| {
        move |value| input(json!({"type": name, "call_id": "c", key: value}))
    };
    assert_replaced(RESPONSES, item("function_call", "arguments"), in_string, json!("{}"));
    assert_replaced(RESPONSES, item("custom_tool_call", "input"), json!("BAD"), json!(""));
    assert_replaced(
        RESPONSES,
        item("shell_call", "action"),
        json!({"commands": ["BAD"]}),
        json!({"commands": []}),
    );
    let block = |input| user(json!([{"type": "tool_use", "id": "c", "name": "find", "input": input}]));
    assert_replaced(ANTHROPIC, block, bad.clone(), json!({}));
    assert_replaced(
        BEDROCK,
        |input| user(json!([{"toolUse": {"name": "find", "input": input}}])),
        bad.clone(),
        json!({}),
    );
    assert_replaced(
        GEMINI,
        |args| part(json!({"functionCall": {"name": "find", "args": args}})),
        bad,
        json!({}),
    );
    // Only its name can have been blocked.
    assert_eq!(without("{}", CHAT, &call(json!("{}"))), None);
}

#[test]
fn a_file_becomes_a_text_block() {
    let typed = json!([{"type": "text", "text": NOTICE}]);
    for data in [BAD_FILE, "JVBERi0xLjQ="] {
        assert_replaced(CHAT, user, json!([{"type": "file", "file": {"file_data": data}}]), typed.clone());
        assert_replaced(
            ANTHROPIC,
            user,
            json!([{"type": "document", "source": {"type": "base64", "data": data}}]),
            typed.clone(),
        );
        assert_replaced(
            BEDROCK,
            user,
            json!([{"document": {"source": {"bytes": data}}}]),
            json!([{"text": NOTICE}]),
        );
        assert_replaced(GEMINI, part, json!({"inlineData": {"data": data}}), json!({"text": NOTICE}));
        let message = |part| input(json!({"role": "user", "content": [part]}));
        assert_replaced(
            RESPONSES,
            message,
            json!({"type": "input_file", "file_data": data}),
            json!({"type": "input_text", "text": NOTICE}),
        );
        let images = |images| json!({"messages": [{"role": "user", "content": "Hi", "images": images}]});
        assert_replaced("/api/chat", images, json!([data, "iVBORw0KGgo="]), json!(["iVBORw0KGgo="]));
    }
}

#[test]
fn signed_thinking_is_dropped_only_from_a_finished_turn() {
    let thinking = json!({"type": "thinking", "thinking": "BAD", "signature": "c2ln"});
    let (text, notice) = (json!({"type": "text", "text": "Yes"}), json!({"type": "text", "text": NOTICE}));
    let before = |next: Value| move |content| json!({"messages": [{"role": "assistant", "content": content}, {"role": "user", "content": next}]});
    assert_replaced(ANTHROPIC, before(json!("Go on")), json!([thinking, text]), json!([text]));
    assert_replaced(ANTHROPIC, before(json!("Go on")), json!([thinking, thinking]), json!([notice]));
    let result = json!([{"type": "tool_result", "content": "noon"}]);
    assert_eq!(without("BAD", ANTHROPIC, &before(result)(json!([thinking, text]))), None);
}

#[test]
fn any_set_of_neighbouring_tools_is_left_out() {
    for bad in 1..15 {
        let is_bad = |number: &u32| bad & 1 << number != 0;
        let tool = |number| json!({"name": format!("t{number}"), "description": if is_bad(&number) { "BAD" } else { "fine" }});
        let (all, kept) =
            ((0..4).map(tool).collect(), (0..4).filter(|number| !is_bad(number)).map(tool).collect());
        assert_replaced(ANTHROPIC, |tools| json!({"tools": tools, "messages": []}), all, kept);
    }
}

#[test]
fn what_depends_on_a_tool_goes_with_it() {
    let (bad, fine) = (json!({"name": "bad", "description": "BAD"}), json!({"name": "fine"}));
    let function = |tool: &Value| json!({"type": "function", "function": tool});
    let named = |name| function(&json!({"name": name}));
    let allowed = |tools| json!({"type": "allowed_tools", "mode": "auto", "tools": tools});
    let namespace = |tools| json!({"type": "namespace", "name": "sea", "tools": tools});
    let only = |names| json!({"functionCallingConfig": {"mode": "ANY", "allowedFunctionNames": names}});
    let cases = [
        (
            CHAT,
            json!({"tools": [function(&bad)], "tool_choice": "required", "parallel_tool_calls": true}),
            json!({}),
        ),
        (CHAT, json!({"functions": [bad], "function_call": "auto"}), json!({})),
        (
            CHAT,
            json!({"tools": [function(&bad), function(&fine)], "tool_choice": named("bad")}),
            json!({"tools": [function(&fine)]}),
        ),
        (
            CHAT,
            json!({"tools": [function(&bad), function(&fine)], "tool_choice": named("fine")}),
            json!({"tools": [function(&fine)], "tool_choice": named("fine")}),
        ),
        (
            RESPONSES,
            json!({"tools": [bad, fine], "tool_choice": allowed(json!([{"name": "bad"}, fine]))}),
            json!({"tools": [fine], "tool_choice": allowed(json!([fine]))}),
        ),
        (
            RESPONSES,
            json!({"tools": [namespace(json!([bad, fine]))]}),
            json!({"tools": [namespace(json!([fine]))]}),
        ),
        (RESPONSES, json!({"tools": [namespace(json!([bad]))], "tool_choice": "auto"}), json!({})),
        (
            RESPONSES,
            input(json!({"type": "additional_tools", "tools": [namespace(json!([bad, bad]))]})),
            json!({"input": [{"role": "user", "content": "Hi"}]}),
        ),
        (
            GEMINI,
            json!({"tools": [{"functionDeclarations": [fine, bad]}], "toolConfig": only(json!(["bad", "fine"]))}),
            json!({"tools": [{"functionDeclarations": [fine]}], "toolConfig": only(json!(["fine"]))}),
        ),
        (
            GEMINI,
            json!({"tools": {"functionDeclarations": bad}, "toolConfig": only(json!(["bad"]))}),
            json!({}),
        ),
        (
            GEMINI,
            json!({"tools": [{"functionDeclarations": [bad], "googleSearch": {}}]}),
            json!({"tools": [{"googleSearch": {}}]}),
        ),
        (
            BEDROCK,
            json!({"toolConfig": {"tools": [{"toolSpec": bad}, {"toolSpec": fine}], "toolChoice": {"tool": {"name": "bad"}}}}),
            json!({"toolConfig": {"tools": [{"toolSpec": fine}]}}),
        ),
        (BEDROCK, json!({"toolConfig": {"tools": [{"toolSpec": bad}, {"cachePoint": {}}]}}), json!({})),
    ];
    for (path, before, after) in cases {
        assert_eq!(without("BAD", path, &before), Some(after), "{before}");
    }
}

#[test]
fn what_a_tool_search_found_goes_with_the_tool() {
    let reference = |name| json!({"type": "tool_reference", "tool_name": name});
    let request = |tools: Value, by_client: Value, by_server: Value| {
        let mut request = user(json!([
            {"type": "tool_result", "content": [by_client]},
            {"type": "tool_search_tool_result", "content": {"tool_references": by_server}},
        ]));
        request["tools"] = tools;
        request
    };
    let tools = json!([{"name": "bad", "description": "BAD"}, {"name": "fine"}]);
    let before = request(tools, reference("bad"), json!([reference("bad"), reference("fine")]));
    let after = request(
        json!([{"name": "fine"}]),
        json!({"type": "text", "text": NOTICE}),
        json!([reference("fine")]),
    );
    assert_eq!(without("BAD", ANTHROPIC, &before), Some(after));
}

#[test]
fn bedrock_keeps_a_tool_while_the_conversation_has_a_call() {
    let mut request = user(json!([{"toolResult": {"content": [{"text": "noon"}]}}]));
    request["toolConfig"] = json!({"tools": [{"toolSpec": {"name": "BAD"}}], "toolChoice": {"any": {}}});
    let tool =
        json!({"name": "unavailable", "description": NOTICE, "inputSchema": {"json": {"type": "object"}}});
    assert_eq!(
        without("BAD", BEDROCK, &request).unwrap()["toolConfig"],
        json!({"tools": [{"toolSpec": tool}]})
    );
}

#[test]
fn an_mcp_list_may_become_empty() {
    let list = |tools: Value| json!({"jsonrpc": "2.0", "id": 1, "result": {"tools": tools}}).to_string();
    let source = list(json!([{"name": "find", "inputSchema": {"tools": ["BAD"]}}]));
    let document = Document::parse(&source).unwrap();
    let (found, format) = Endpoint::of("/mcp").read_reply(document.root(), ReplyPart::Whole);
    let schema = &found.fields[1];
    let edits = replace_blocked(format, document.root(), &[(&schema.origin, schema.segment.kind)]).unwrap();
    assert_eq!(json::splice(&source, edits), list(json!([])));
}

#[test]
fn a_system_message_is_replaced_only_as_a_turn_of_the_conversation() {
    let after_user =
        |text| json!({"messages": [{"role": "user", "content": "Hi"}, {"role": "system", "content": text}]});
    assert_replaced(CHAT, after_user, json!("BAD"), json!(NOTICE));
    let first =
        json!({"messages": [{"role": "system", "content": "BAD"}, {"role": "user", "content": "Hi"}]});
    assert_eq!(without("BAD", CHAT, &first), None);
    let beside = json!({"messages": [{"role": "user", "content": "Hi"}], "system": "BAD"});
    assert_eq!(without("BAD", ANTHROPIC, &beside), None);
}

#[test]
fn no_citation_is_left_without_its_source() {
    let answer = |blocks| json!({"messages": [{"role": "assistant", "content": blocks}, {"role": "user", "content": "Hi"}]});
    let result = |content| json!({"type": "web_search_tool_result", "tool_use_id": "s", "content": content});
    let cited = |url| json!({"type": "text", "text": "At noon.", "citations": [{"type": "web_search_result_location", "url": url}]});
    let plain = json!({"type": "text", "text": "At noon."});
    let error = json!({"type": "web_search_tool_result_error", "error_code": "unavailable"});
    let found = result(json!([{"type": "web_search_result", "title": "BAD"}]));
    assert_replaced(
        ANTHROPIC,
        answer,
        json!([found, cited("https://a.example")]),
        json!([result(error), plain]),
    );
    assert_replaced(ANTHROPIC, answer, json!([cited("https://BAD.example")]), json!([plain]));
    let annotated = |annotations| {
        input(
            json!({"role": "assistant", "content": [{"type": "output_text", "text": "So.", "annotations": annotations}]}),
        )
    };
    assert_replaced(
        RESPONSES,
        annotated,
        json!([{"type": "url_citation", "url": "https://BAD.example"}]),
        json!([]),
    );
}

#[test]
fn settings_fit_the_tools_that_remain() {
    let anthropic = |tools| json!({"messages": [{"role": "user", "content": "Hi"}], "tools": tools});
    let before = json!([{"name": "a", "description": "BAD"}, {"name": "b", "defer_loading": true}]);
    assert_replaced(ANTHROPIC, anthropic, before, json!([{"name": "b"}]));
    let tools =
        json!([{"functionDeclarations": [{"name": "a", "description": "BAD"}]}, {"googleSearch": {}}]);
    let request =
        json!({"contents": [], "tools": tools, "toolConfig": {"functionCallingConfig": {"mode": "AUTO"}}});
    let left = json!({"contents": [], "tools": [{"googleSearch": {}}]});
    assert_eq!(without("BAD", GEMINI, &request), Some(left));
}
