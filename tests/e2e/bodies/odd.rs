//! What ordinary tools send gets the verdict of its clean form.

use testkit::formats::sse;
use testkit::{BAD, Encoding, Format, PII, PII_MASKED, airs};

use super::*;

/// A content type, a content encoding, and the body's bytes.
type Form = (&'static str, Option<Encoding>, Vec<u8>);

const JSON: &str = "application/json";

/// The `json` must have a "Café’s" in it.
fn forms(json: &Value) -> Vec<Form> {
    let text = json.to_string();
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    let marked = format!("\u{feff}{text}");
    let windows = text.chars().map(|character| if character == '’' { 0x92 } else { character as u8 });
    let mut forms = vec![
        (JSON, None, marked.clone().into()),
        (JSON, None, format!("\r\n{json:#}\n").replace('\n', "\r\n").into()),
        (JSON, None, utf16(&marked, u16::to_le_bytes)),
        (JSON, None, utf16(&marked, u16::to_be_bytes)),
        ("application/json; charset=utf-16le", None, utf16(&text, u16::to_le_bytes)),
        ("application/json; charset=ISO-8859-1", None, windows.collect()),
        (JSON, None, text.replace('é', "\\u00E9").replace('z', "\\u007a").replace("41", "\\u00341").into()),
        (JSON, None, text.replace("Café", "\\ud83d Café").into()),
        (JSON, Some(Encoding::Gzip), utf16(&marked, u16::to_le_bytes)),
    ];
    let types = ["application/x-www-form-urlencoded", "text/plain", "APPLICATION/JSON;CHARSET=\"UTF-8\"", ""];
    forms.extend(types.map(|content_type| (content_type, None, text.clone().into())));
    forms.extend(Encoding::ALL.map(|encoding| (JSON, Some(encoding), text.clone().into())));
    forms
}

async fn ask(stack: &Stack, format: Format, (content_type, encoding, body): Form) -> Answer {
    let call = stack.post(&format.path(false)).header("content-type", content_type).body(body);
    encoding.into_iter().fold(call, testkit::Call::encoded).send().await
}

fn reply((content_type, encoding, body): Form) -> Reply {
    encoding.into_iter().fold(Reply::typed(content_type).body(body), Reply::encoded)
}

async fn masking_stack() -> Stack {
    Stack::builder().policy(&format!("profile: {}", airs::MASK_ALLOW)).start().await
}

#[tokio::test]
async fn a_request_gets_the_same_verdict_in_any_form() {
    let stack = masking_stack().await;
    for format in [Format::OpenAiChat, Format::Anthropic, Format::Gemini, Format::OllamaGenerate] {
        stack.model.script(Reply::json(&format.reply("Noted.")));
        let saying = |word: &str| forms(&format.request(&format!("Café’s {word}"), false));
        for form in saying(BAD) {
            ask(&stack, format, form).await.assert_refused(403, "prompt_blocked");
        }
        stack.assert_model_not_reached();
        for form in saying("menu") {
            let sent = form.1.map_or(form.2.clone(), |encoding| encoding.encode(&form.2));
            ask(&stack, format, form).await.assert_ok();
            assert_eq!(stack.model.last_request().body, sent);
        }
        for form in saying(PII) {
            ask(&stack, format, form).await.assert_ok();
            let received = stack.model.last_request();
            assert!(received.text().contains(&format!("Café’s {PII_MASKED}")), "{received:?}");
            let label = received.header("content-type").unwrap_or_default().to_lowercase();
            assert!(!label.contains("charset") || label.contains("utf-8"), "{label}");
        }
        stack.model.take_requests();
    }
}

#[tokio::test]
async fn a_reply_gets_the_same_verdict_in_any_form() {
    let stack = masking_stack().await;
    let saying =
        |word: &str| forms(&Format::OpenAiChat.reply(&format!("Café’s {word}"))).into_iter().map(reply);
    let answer = async |reply: &Reply| {
        stack.model.script(reply.clone());
        stack.chat("Hi").send().await
    };
    for reply in saying(BAD) {
        assert!(!answer(&reply).await.assert_refused(403, "response_blocked").contains(BAD));
    }
    for reply in saying("menu") {
        assert_eq!(answer(&reply).await.assert_ok().body, reply.bytes());
    }
    for reply in saying(PII) {
        assert!(answer(&reply).await.assert_ok().contains(&format!("Café’s {PII_MASKED}")));
    }
}

#[tokio::test]
async fn a_stream_gets_the_same_verdict_with_any_line_ends() {
    let stack = Stack::start().await;
    let forms: [fn(&str) -> String; 5] = [
        |stream| format!("\u{feff}{stream}"),
        |stream| stream.replace('\n', "\r\n"),
        |stream| stream.replace('\n', "\r"),
        |stream| stream.replace("data: ", "data:").replace("\"choices\":", "\"choices\":\ndata:"),
        |stream| format!("\n\n: ping\n\n{}", stream.trim_end()),
    ];
    for form in forms {
        for (ending, status) in [("lax", 403), ("ing", 200)] {
            let events = Format::OpenAiChat.events(&["zorb", ending]).concat();
            let stream = form(std::str::from_utf8(&events).unwrap());
            stack.model.script(event_stream().chunk(stream.clone()));
            let answer = stack.ask_stream(Format::OpenAiChat, "Hi").send().await;
            assert_eq!((answer.status, answer.text() == stream), (status, status == 200), "{answer:?}");
        }
    }
}

#[tokio::test]
async fn keys_count_in_each_spelling_that_go_accepts() {
    let stack = Stack::builder().policy("{media: block, history: latest}").start().await;
    stack.model.script(Reply::json(&Format::OllamaChat.reply("Noted.")));
    let ask = async |body: Value| stack.post("/api/chat").json(&body).send().await;
    for key in ["Messages", "MESSAGES", "me\u{17f}\u{17f}ages"] {
        let forbidden = json!({key: [{"Role": "USER", "CONTENT": BAD}]});
        ask(forbidden).await.assert_refused(403, "prompt_blocked");
        let image = json!({key: [{"role": "user", "content": "Hi", "Images": ["iVBORw0KGgo="]}]});
        ask(image).await.assert_refused(400, "images, audio and files are not allowed");
        let twice = json!({"messages": [{"role": "user", "content": "Hi"}], key: []});
        ask(twice).await.assert_refused(400, "the same key in two spellings");
        stack.assert_model_not_reached();
        ask(json!({key: [{"Role": "user", "Content": "Hi"}]})).await.assert_ok();
        stack.model.take_requests();
    }
}

#[tokio::test]
async fn what_is_ambiguous_names_its_cause() {
    let stack = Stack::start().await;
    let call = || stack.chat("Hi");
    let utf7 = stack.post(CHAT).header("content-type", "application/json; charset=utf-7").body("{}");
    for (call, cause) in [
        (utf7, "charset"),
        (call().body(&b"{\"prompt\": \"\xcf\xf0\xe8\xe2\xe5\xf2\"}"[..]), "legacy code page"),
        (call().header("content-encoding", "gzip"), "damaged or cut short"),
        (call().header("content-encoding", "lz4"), "content encoding"),
        (call().body("{'messages': []}"), "line 1 column 2"),
    ] {
        call.send().await.assert_refused(400, cause);
    }
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn only_a_remote_servers_credentials_are_kept_from_the_scanner() {
    let stack = Stack::start().await;
    let with_tool = |tool: Value| stack.post("/v1/responses").json(&json!({"input": "Hi", "tools": [tool]}));
    for key in ["headers", "authorization"] {
        let call = with_tool(json!({"type": "function", "name": "find", key: format!("You are {BAD}")}));
        call.send().await.assert_refused(403, "prompt_blocked");
        stack.assert_model_not_reached();
    }
    let server = json!({"type": "mcp", "authorization": "Bearer s3", "headers": {"x-key": "Bearer s3"}});
    with_tool(server).send().await.assert_ok();
    assert!(!stack.airs.scans().iter().any(|scan| scan.contains("Bearer s3")));

    let tools = json!([{"type": "mcp", "name": "find", "headers": format!("You are {BAD}")}]);
    stack.model.script(Reply::json(&json!({"jsonrpc": "2.0", "id": 1, "result": {"tools": tools}})));
    let answer = stack.post("/mcp").json(&rpc(1, "tools/list")).send().await;
    assert!(!answer.assert_refused(200, "response_blocked").contains(BAD));
}

#[tokio::test]
async fn an_mcp_stream_goes_on_after_an_event_that_is_no_message() {
    let stack = Stack::start().await;
    let reply =
        event_stream().chunks([rpc(1, "ping"), json!({"note": "a word"}), rpc(2, "ping")].iter().map(sse));
    stack.model.script(reply.clone());
    assert_eq!(stack.get("/mcp").send().await.assert_ok().body, reply.bytes());
}

#[tokio::test]
async fn a_short_name_in_a_legacy_code_page_is_refused_and_latin_1_is_not() {
    use base64::prelude::{BASE64_STANDARD, Engine};
    use encoding_rs::{EUC_KR, WINDOWS_1251, WINDOWS_1252};
    let stack = Stack::start().await;
    for format in Format::ALL {
        let send = |encoding: &'static encoding_rs::Encoding, text: &str| {
            let body = encoding.encode(&format.request(text, false).to_string()).0.into_owned();
            stack.post(&format.path(false)).body(body).send()
        };
        send(WINDOWS_1251, "Tell Топо Бепема hello").await.assert_refused(400, "legacy code page");
        send(encoding_rs::SHIFT_JIS, "Tell 表 hello").await.assert_refused(400, "legacy code page");
        send(EUC_KR, "Tell 김철수 hello").await.assert_refused(400, "legacy code page");
        stack.assert_model_not_reached();
        stack.model.script(Reply::json(&format.reply("Noted.")));
        send(WINDOWS_1252, "Grüße à João, «çà et là»").await.assert_ok();
        stack.model.take_requests();
    }
    assert!(stack.airs.scans()[0].contains("Grüße à João, «çà et là»"));

    let data = BASE64_STANDARD.encode(WINDOWS_1251.encode("Tell Топо Бепема hello").0);
    let file = json!({"contents": {"parts": {"inlineData": {"mimeType": "text/plain", "data": data}}}});
    stack.post(&Format::Gemini.path(false)).json(&file).send().await.assert_refused(400, "legacy code page");
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn each_copy_of_a_key_in_a_reply_is_scanned_and_masked() {
    let stack = masking_stack().await;
    for format in Format::ALL {
        let reply = format.reply("TEXT").to_string();
        let (before, after) = reply.split_once(r#":"TEXT""#).unwrap();
        let key = before.rsplit(['{', ',']).next().unwrap();
        let twice = |first: &str, last: &str| format!(r#"{before}:"{first}",{key}:"{last}"{after}"#);
        let answer = async |first, last| {
            stack.model.script(Reply::typed(JSON).body(twice(first, last)));
            stack.ask(format, "Hi").send().await
        };
        assert_eq!(answer("one", "two").await.assert_ok().text(), twice("one", "two"));
        for (first, last) in [(BAD, "two"), ("one", BAD)] {
            assert!(!answer(first, last).await.assert_refused(403, "response_blocked").contains(BAD));
        }
        assert_eq!(answer(PII, PII).await.assert_ok().text().matches(PII_MASKED).count(), 2);
    }

    let event = |token: &str| {
        let member = format!(r#""reasoning_content":"{token}""#);
        format!("data: {{\"choices\":[{{\"delta\":{{{member},{member}}}}}]}}\n\n")
    };
    for (ending, status) in [("lax", 403), ("ing", 200)] {
        let reply = event_stream().chunks(["zo", "rb", ending].map(event));
        stack.model.script(reply.clone());
        let answer = stack.ask_stream(Format::OpenAiChat, "Hi").send().await;
        assert_eq!((answer.status, answer.body == reply.bytes()), (status, status == 200), "{answer:?}");
    }
}
