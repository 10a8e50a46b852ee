//! Multipart forms, and bodies that are one file.

use serde_json::{Value, json};
use testkit::documents::{docx, pdf};
use testkit::{BAD, Encoding, INJECTION, PII, PII_MASKED, Reply};

use super::{CLEAN, assert_blocked, assert_stopped, file_form, form, post_form, scans_of};
use crate::harness::Stack;

const SOUND: &[u8] = b"RIFF\x24\0\0\0WAVEfmt \x10\0\0\0\x01\0\x01\0\x44\xac\0\0data\0\0\0\0";
const IMAGE: &[u8] = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR";
const GOOGLE: &str = "/upload/v1beta/files?upload_id=u1";

fn files_with(text: &str) -> [(&'static str, Vec<u8>); 9] {
    let utf16 = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    [
        ("a.pdf", pdf(text)),
        ("a.png", docx(text)),
        ("a.py", format!("# {text}\n").into()),
        ("wide", utf16),
        ("latin", [b"Gr\xf6\xdfe ", text.as_bytes()].concat()),
        ("a.gif", format!("GIF89a {text}").into()),
        ("a.txt", [IMAGE, text.as_bytes()].concat()),
        ("a.json", format!("{{\n\"a\": \"\\u{:04x}{}\"\n}}", text.as_bytes()[0], &text[1..]).into()),
        ("a.jsonl", format!("{{\"a\": 1}}\n{{\"cut\": \"\\u{:04x}{}", text.as_bytes()[0], &text[1..]).into()),
    ]
}

#[tokio::test]
async fn a_file_is_read_as_what_it_is_and_a_clean_one_passes_byte_for_byte() {
    for builder in [Stack::builder(), Stack::builder().ext_authz()] {
        let stack = builder.start().await;
        stack.model.script(Reply::json(&json!({"id": "file-1"})));
        for (name, file) in files_with(CLEAN) {
            let body = file_form("user_data", name, &file);
            post_form(&stack, "/v1/files", body.clone()).send().await.assert_ok();
            assert_eq!(stack.model.last_request().body, body);
        }
        for (name, file) in files_with(INJECTION) {
            assert_blocked(&stack, post_form(&stack, "/v1/files", file_form("user_data", name, &file))).await;
        }
        let compressed =
            post_form(&stack, "/v1/files", file_form("user_data", "a", &pdf(BAD))).encoded(Encoding::Gzip);
        assert_blocked(&stack, compressed).await;
    }
}

#[tokio::test]
async fn all_other_text_of_a_form_is_scanned() {
    let stack = Stack::start().await;
    let sound_with = |headers: String| form(&[(&headers, SOUND)]);
    let clean = form(&[("name=a", b"b")]);
    for body in [
        form(&[("name=prompt", INJECTION.as_bytes())]),
        form(&[("name=model", INJECTION.as_bytes())]),
        sound_with(format!("name=\"{INJECTION}\"; filename=a")),
        sound_with(format!("name=file; filename=\"{INJECTION}\"")),
        sound_with(format!("name=file; filename=a; filename*=utf-8''{}", INJECTION.replace(' ', "%20"))),
        sound_with(format!("name=file; filename=a\r\nContent-Type: audio/wav; note=\"{INJECTION}\"")),
        sound_with(format!("name=file; filename=a\r\nX-Note: {INJECTION}")),
        [format!("{INJECTION}\r\n").as_bytes(), &clean].concat(),
        [&clean, INJECTION.as_bytes()].concat(),
        json!({"prompt": INJECTION}).to_string().into(),
    ] {
        assert_blocked(&stack, post_form(&stack, "/v1/audio/transcriptions", body)).await;
    }
    let encoded = form(&[("name=prompt\r\nContent-Transfer-Encoding: base64", b"em9yYmxheA==")]);
    let answer =
        assert_stopped(&stack, post_form(&stack, "/v1/files", encoded), 400, "unreadable_content").await;
    assert!(answer.contains("the multipart body has an encoded part"), "{answer:?}");
}

#[tokio::test]
async fn sounds_and_images_follow_media_and_fields_are_masked() {
    let forms = |prompt: &str| {
        let with = |file| {
            form(&[
                ("name=model", b"m-1"),
                ("name=prompt", prompt.as_bytes()),
                ("name=file; filename=a", file),
            ])
        };
        [("/v1/audio/transcriptions", with(SOUND)), ("/v1/images/edits", with(IMAGE))]
    };
    let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
    stack.model.script(Reply::typed("text/plain").body("A transcript"));
    let masked = forms(&format!("Card {PII_MASKED}"));
    for (index, (path, body)) in forms(&format!("Card {PII}")).into_iter().enumerate() {
        assert_eq!(post_form(&stack, path, body).send().await.assert_ok().text(), "A transcript");
        assert_eq!(stack.model.last_request().body, masked[index].1);
        assert_eq!(stack.service.decision(index).await["prompt"]["unscanned"], json!(["media"]));
    }
    assert_eq!(scans_of(&stack, "WAVE") + scans_of(&stack, "IHDR"), 0);
    assert_blocked(&stack, post_form(&stack, "/v1/files", file_form("user_data", PII, b"text"))).await;

    let stack = Stack::builder().policy("{media: block}").start().await;
    for (path, body) in forms("Hello") {
        assert_stopped(&stack, post_form(&stack, path, body), 400, "unreadable_content").await;
    }
}

#[tokio::test]
async fn a_body_that_is_one_file_is_read() {
    let stack = Stack::start().await;
    stack.model.script(Reply::json(&json!({"file": {"name": "files/f1"}})));
    let upload = |file| {
        let call = stack.post(GOOGLE).header("x-goog-upload-command", "upload, finalize");
        call.header("x-goog-upload-offset", "0").body(file)
    };
    upload(pdf(CLEAN)).send().await.assert_ok();
    assert_eq!(stack.model.last_request().body, pdf(CLEAN));
    assert_eq!(stack.service.decision(0).await["prompt"]["unscanned"], Value::Null);
    for file in [pdf(INJECTION), INJECTION.into()] {
        let answer = assert_blocked(&stack, upload(file)).await;
        assert_eq!(answer.header("x-goog-upload-status"), Some("final"));
    }
    assert_blocked(&stack, stack.call("PUT", "/any/store").body(docx(INJECTION))).await;
}

#[tokio::test]
async fn a_file_in_several_requests_is_refused_with_that_cause() {
    let stack = Stack::start().await;
    let chunk = |command, offset| {
        stack
            .post(GOOGLE)
            .header("x-goog-upload-command", command)
            .header("x-goog-upload-offset", offset)
            .body(CLEAN)
    };
    for call in [
        chunk("upload", "0"),
        chunk("upload, finalize", "8388608"),
        stack.call("PUT", GOOGLE).header("content-range", "bytes 0-23/100").body(CLEAN),
        post_form(&stack, "/v1/uploads/upload_1/parts", form(&[("name=data; filename=a", CLEAN.as_bytes())])),
    ] {
        assert!(
            assert_stopped(&stack, call, 400, "unreadable_content").await.contains("in several requests")
        );
    }
}

#[tokio::test]
async fn text_in_another_encoding_is_read_or_refused() {
    let stack = Stack::start().await;
    let upload = |content: &[u8]| post_form(&stack, "/v1/files", file_form("assistants", "a.txt", content));
    let utf16: Vec<u8> = BAD.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let utf32: Vec<u8> = BAD.chars().flat_map(|letter| u32::from(letter).to_be_bytes()).collect();
    for wide in [utf16, utf32] {
        assert_blocked(&stack, upload(&wide)).await;
    }
    assert_stopped(&stack, upload(b"\xcf\xf0\xe8\xe2\xe5\xf2"), 400, "legacy code page").await;
}
