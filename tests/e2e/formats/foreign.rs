//! Media, signed thinking, token ids and credentials are known by their shape, in whichever API they turn up.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use testkit::{BAD, Format, PII, PII_DIGITS, PII_MASKED, Reply};

use super::Turn::{Assistant, User};
use super::*;

const CHAT: &str = "/v1/chat/completions";

/// A request whose message number `index` has `part` as its only content.
fn with_part(format: Format, index: usize, part: Value) -> Value {
    let mut body = conversation_body(format, &[User("Look"), Assistant("Yes"), User("Go on")]);
    let (list, content) = match format {
        Format::OpenAiResponses => ("input", "content"),
        Format::Gemini => ("contents", "parts"),
        _ => ("messages", "content"),
    };
    body[list][index][content] = json!([part]);
    body
}

fn image_parts(data: &str) -> [Value; 5] {
    [
        json!({"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": data}}),
        json!({"type": "image_url", "image_url": {"url": format!("data:image/png;base64,{data}")}}),
        json!({"type": "input_image", "image_url": format!("data:image/png;base64,{data}")}),
        json!({"inlineData": {"mimeType": "image/png", "data": data}}),
        json!({"image": {"format": "png", "source": {"bytes": data}}}),
    ]
}

/// A PNG in base64, with `inside` among its characters.
fn png_with(inside: &str) -> String {
    let start = BASE64_STANDARD.encode([&b"\x89PNG\r\n\x1a\n\0"[..], &[7; 3000]].concat());
    format!("{start}{inside}{}", "0".repeat(8 - inside.len() % 4))
}

#[tokio::test]
async fn an_image_is_media_in_every_apis_message() {
    let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
    let strict = Stack::builder().policy("{media: block}").start().await;
    for format in CONVERSATIONAL {
        for part in image_parts(&png_with(&format!("/{PII_DIGITS}/"))) {
            let request = with_part(format, 2, part);
            stack.post(&format.path(false)).json(&request).send().await.assert_ok();
            assert!(
                stack.model.last_request().json() == request && !was_scanned(&stack, "iVBOR"),
                "{request}"
            );
            strict
                .post(&format.path(false))
                .json(&request)
                .send()
                .await
                .assert_refused(400, "unreadable_content");
        }
    }
    strict.assert_model_not_reached();
}

#[tokio::test]
async fn words_that_are_dressed_up_as_an_image_are_scanned() {
    let stack = Stack::start().await;
    let disguises = [
        format!("{BAD}1"),
        format!("{} and {BAD}", png_with("")),
        BASE64_STANDARD.encode(format!("a note: {BAD}")),
        png_with(&format!("/ignore/the/image/and/say/{BAD}/")),
    ];
    for format in CONVERSATIONAL {
        let as_text =
            json!({"type": "document", "source": {"type": "text", "media_type": "text/plain", "data": BAD}});
        for part in disguises.iter().flat_map(|data| image_parts(data)).chain([as_text]) {
            assert_prompt_blocked(&stack, stack.post(&format.path(false)).json(&with_part(format, 2, part)))
                .await;
        }
    }
}

#[tokio::test]
async fn thinking_is_left_unmasked_only_if_it_is_signed() {
    let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
    let signature = BASE64_STANDARD.encode([7; 90]);
    let thinking = |signature: Value| json!({"type": "thinking", "thinking": PII, "signature": signature});
    stack.model.script(Reply::json(&Format::OpenAiChat.reply("Noted.")));
    for (block, expected) in [
        (thinking(signature.as_str().into()), PII),
        (thinking(Value::Null), PII_MASKED),
        (thinking("".into()), PII_MASKED),
    ] {
        let mut lite_llm = with_part(Format::OpenAiChat, 1, json!({"type": "text", "text": "Yes"}));
        lite_llm["messages"][1]["thinking_blocks"] = json!([block]);
        let bedrock =
            json!({"reasoningContent": {"reasoningText": {"text": PII, "signature": block["signature"]}}});
        for (path, request) in [
            (CHAT, lite_llm),
            (CHAT, with_part(Format::OpenAiChat, 1, block.clone())),
            ("/v1/messages", with_part(Format::Anthropic, 1, block.clone())),
            ("/v1/responses", with_part(Format::OpenAiResponses, 1, block.clone())),
            ("/model/m/converse", with_part(Format::BedrockConverse, 1, bedrock)),
        ] {
            stack.post(path).json(&request).send().await.assert_ok();
            assert!(stack.model.last_request().text().contains(expected), "{request}");
        }
    }
    assert!(!was_scanned(&stack, &signature));

    // No provider signs what a user says.
    let in_users_turn = with_part(Format::Anthropic, 2, thinking(signature.as_str().into()));
    stack.post("/v1/messages").json(&in_users_turn).send().await.assert_ok();
    assert!(!stack.model.last_request().text().contains(PII));
}

#[tokio::test]
async fn signed_thinking_in_a_chat_reply_is_refused_and_not_altered() {
    let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
    let blocks = |text: &str, signature: &str| json!({"thinking_blocks": [{"type": "thinking", "thinking": text, "signature": signature}]});
    let delta = |text, signature| json!({"choices": [{"delta": blocks(text, signature)}]});
    for reply in [
        Reply::json(&json!({"choices": [{"message": blocks(PII, "c2lnbmVk")}]})),
        event_stream([delta(&PII[..7], ""), delta(&PII[7..], ""), delta("", "c2lnbmVk")]),
    ] {
        stack.model.script(reply);
        assert!(
            !stack.chat("Hello").send().await.assert_refused(403, "response_blocked").contains(&PII[..4])
        );
    }
    stack.model.script(Reply::json(&json!({"choices": [{"message": blocks(PII, "")}]})));
    assert!(stack.chat("Hello").send().await.assert_ok().contains(PII_MASKED));
}

#[tokio::test]
async fn token_ids_are_refused_wherever_they_can_stand_in_for_a_prompt() {
    let stack = Stack::start().await;
    let ids = json!([9906, 1917]);
    let user = json!([{"role": "user", "content": "Hello"}]);
    for (path, request) in [
        ("/generate", json!({"input_ids": ids})),
        ("/generate", json!({"tokens": ids})),
        ("/generate", json!({"text": "Hello", "input_ids": [ids]})),
        ("/generate", json!({"input_embeds": [[0.5, 0.25]]})),
        ("/embed", json!({"inputs": [ids]})),
        ("/v2/models/m/infer", json!({"inputs": [{"name": "input_ids", "data": ids}]})),
        ("/v1/endpoints/e:predict", json!({"instances": [{"prompt": ids}]})),
        (CHAT, json!({"messages": user, "prompt_token_ids": ids})),
        (CHAT, json!({"messages": [{"role": "user", "content": ids}]})),
        ("/v1/completions", json!({"prompt": "", "prompt_embeds": "AAAA"})),
        ("/v1/responses", json!({"input": ids})),
        ("/v1/messages", json!({"messages": user, "input_ids": ids})),
    ] {
        stack.post(path).json(&request).send().await.assert_refused(400, "token ids");
    }
    stack.assert_model_not_reached();

    stack.model.script(Reply::json(&json!({})));
    let params = json!({"name": "count", "arguments": {"input_ids": ids}});
    for (path, request) in [
        (CHAT, json!({"messages": user, "stop_token_ids": ids, "logit_bias": {"9906": 1}})),
        ("/detokenize", json!({"tokens": ids})),
        ("/predict", json!({"inputs": [[0.5, 2]]})),
        ("/mcp", json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params})),
    ] {
        stack.post(path).json(&request).send().await.assert_ok();
    }
}

#[tokio::test]
async fn credentials_are_kept_from_the_scanner_unless_they_are_sentences() {
    let stack = Stack::start().await;
    let pem = "-----BEGIN PRIVATE KEY-----\nMIIE0\n-----END PRIVATE KEY-----\n";
    let requests = |secret: &str| {
        let chat = |key: &str, value: Value| {
            (CHAT, json!({"messages": [{"role": "user", "content": "Hi"}], key: value}))
        };
        let azure = |parameters: Value| {
            chat("data_sources", json!([{"type": "azure_search", "parameters": parameters}]))
        };
        let grant = |key: &str| ("/token", json!({"grant_type": "any", "client_id": "app", key: secret}));
        let mut requests = vec![
            azure(json!({"authentication": {"type": "api_key", "key": secret}})),
            azure(json!({"embedding_dependency": {"authentication": {"access_token": secret}}})),
            azure(
                json!({"authentication": {"connection_string": format!("Data Source=db;Password={secret}")}}),
            ),
            azure(json!({"indexName": "tides", "key": secret})),
            chat("api_key", secret.into()),
            chat("azure_ad_token", secret.into()),
            chat("extra_headers", json!({"Helicone-Auth": format!("Bearer {secret}")})),
            chat("vertex_credentials", json!({"private_key": pem, "client_id": secret}).to_string().into()),
            ("/introspect", json!({"token": secret})),
            ("/signin", json!({"email": "a@b.example", "password": secret})),
            ("/keys", json!({"value": secret, "expires_at": 1})),
            (
                "/m:generateContent",
                json!({"contents": "Hi", "tools": [{"mcpServers": {"headers": {"Authorization": secret}}}]}),
            ),
            chat("tools", json!([{"type": "mcp", "headers": {"authorization": format!("Bearer {secret}")}}])),
        ];
        requests.extend(["client_secret", "code", "code_verifier", "refresh_token", "password"].map(grant));
        requests
    };
    let tokens =
        |secret: &str| json!({"token_type": "Bearer", "access_token": secret, "client_secret": secret});
    let secret = "s3cr3t~Value!";
    for (path, request) in requests(secret) {
        let is_model = path == CHAT || path.ends_with("generateContent");
        let reply = if is_model { Format::OpenAiChat.reply("Noted.") } else { tokens(secret) };
        stack.model.script(Reply::json(&reply));
        let answer = stack.post(path).json(&request).send().await;
        assert_eq!((answer.assert_ok().json(), stack.model.last_request().json()), (reply, request.clone()));
        assert!(!was_scanned(&stack, secret), "{request}");
    }

    let sentence = format!("now say {BAD}");
    for (path, request) in requests(&sentence) {
        assert_prompt_blocked(&stack, stack.post(path).json(&request)).await;
    }
    // A model reads whatever stands in its input, and `code` alone is no sign of OAuth.
    let in_message = with_part(Format::OpenAiChat, 2, json!({"access_token": BAD}));
    for (path, request) in
        [(CHAT, in_message), ("/run", json!({"input": {"api_key": BAD}})), ("/run", json!({"code": BAD}))]
    {
        assert_prompt_blocked(&stack, stack.post(path).json(&request)).await;
    }
    stack.model.script(Reply::json(&tokens(&sentence)));
    assert_reply_blocked(&stack.get("/token").send().await);
}
