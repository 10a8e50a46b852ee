//! `airs-extproc inspect`.

use serde_json::json;
use testkit::{BAD, Emulator, Format, PII, PII_MASKED, airs};

fn inspect(body: &[u8], flags: &[&str], emulator: &Emulator) -> (bool, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, body).unwrap();
    let mut command = crate::harness::binary();
    command.arg("inspect").args(flags).arg(file.path());
    let output = command
        .env("PANW_AI_SEC_API_KEY", airs::KEY)
        .env("PANW_AI_SEC_API_ENDPOINT", emulator.url())
        .output()
        .unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn shows_each_text_and_its_kind_without_scanning() {
    let emulator = Emulator::start();
    let request = json!({"model": "m", "messages": [
        {"role": "system", "content": "Be brief."},
        {"role": "assistant", "tool_calls": [{"id": "c", "function": {"name": "tide", "arguments": "{\"port\": \"Ayr\"}"}}]},
        {"role": "tool", "tool_call_id": "c", "content": "noon"},
    ]});
    let expected = r#"format: openai_chat
system          history "Be brief."
tool_call       history tide: "{\"port\":\"Ayr\"}"
tool_result     newest  tide: "noon"
"#;
    assert_eq!(inspect(request.to_string().as_bytes(), &[], &emulator), (true, expected.to_owned()));
    for format in Format::ALL {
        let replies = [
            (false, format.reply("At noon").to_string().into_bytes()),
            (true, format.events(&["At ", "noon"]).concat()),
        ];
        for (streamed, reply) in replies {
            let (_, shown) = inspect(&reply, &["--path", &format.path(streamed)], &emulator);
            assert_eq!(
                shown.lines().skip(1).collect::<Vec<_>>(),
                ["response        newest  \"At noon\""],
                "{format:?}"
            );
        }
    }
    assert!(emulator.scans().is_empty());
    let (is_readable, shown) = inspect(br#"{"a": 1, "a": 2}"#, &[], &emulator);
    assert!(!is_readable && shown.contains("same key twice"), "{shown}");
}

#[test]
fn scan_adds_the_verdict() {
    let emulator = Emulator::start();
    let scan = |text| {
        let request = Format::Anthropic.request(text, false).to_string();
        inspect(
            request.as_bytes(),
            &["--scan", "--profile", airs::MASK_ALLOW, "--path", "/v1/messages"],
            &emulator,
        )
    };
    let (passes, shown) = scan(PII);
    assert!(passes && shown.contains("verdict: masked") && shown.contains(PII_MASKED), "{shown}");
    let (passes, shown) = scan(BAD);
    assert!(
        !passes && shown.contains("verdict: blocked") && shown.contains("detectors: toxic_content"),
        "{shown}"
    );
}
