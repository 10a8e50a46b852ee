//! `check`, and `serve` without a file.

use std::fs;

use serde_json::Value;
use tempfile::NamedTempFile;
use testkit::airs::{BLOCK, KEY};
use testkit::{BAD, Call, Emulator, Envoy, Format, Model, Port, Process, eventually};

use super::{run, text};
use crate::harness::binary;

async fn check(config: impl AsRef<[u8]>, key: &str, flags: &[&str]) -> (bool, String) {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, config).unwrap();
    let mut command = binary();
    let output =
        run(command.env("PANW_AI_SEC_API_KEY", key).args(["check", "--config"]).arg(file.path()).args(flags))
            .await;
    (output.status.success(), text(&output.stdout) + &text(&output.stderr))
}

#[tokio::test]
async fn check_lists_every_fault_and_reads_windows_files() {
    let (ok, report) = check("policies: {default: {profile: p, mode: watch, strem: buffer}}", "", &[]).await;
    assert!(!ok && report.contains("3 faults"), "{report}");
    assert!(
        ["default.mode: ", "default.strem: ", "no credential"].iter().all(|fault| report.contains(fault))
    );

    let config = "{listen: {tls: {cert_file: gone, key_file: gone}}, airs: {ca_file: gone}, policies: {p: {profile: p}}}";
    let (ok, report) = check(config, KEY, &[]).await;
    assert!(
        !ok && report.contains("airs.ca_file: ") && report.contains("listen.tls.cert_file: "),
        "{report}"
    );
    assert!(check(config, "", &["--no-secrets"]).await.0);

    let config = "\u{FEFF}policies:\r\n  default:\r\n    profile: p\r\n    block_status: \"400\"\r\n";
    let utf16: Vec<u8> = config.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let (ok, report) = check(utf16, "", &["--no-secrets"]).await;
    assert!(ok, "{report}");
}

#[tokio::test]
async fn the_probe_tries_the_key_and_each_profile() {
    let airs = Emulator::start();
    let config = |tool_profile: &str| {
        let policy = format!("{{profile: {BLOCK}, tool_profile: {tool_profile}}}");
        format!("{{airs: {{endpoint: '{}', timeout: 30s}}, policies: {{default: {policy}}}}}", airs.url())
    };
    assert!(check(config("missing"), KEY, &[]).await.0 && airs.scans().is_empty());
    assert!(check(config("alert"), KEY, &["--probe"]).await.0);
    assert_eq!(airs.scans().len(), 2);

    let (ok, report) = check(config("missing"), KEY, &["--probe"]).await;
    assert!(
        !ok && report.contains("profile block: ok") && report.contains("1 of 2 profiles failed"),
        "{report}"
    );
    let (ok, report) = check(config("alert"), "wr0ng", &["--probe"]).await;
    assert!(!ok && report.contains("key") && !report.contains("wr0ng"), "{report}");
}

#[tokio::test]
async fn a_profile_and_a_key_are_enough_to_serve() {
    let (airs, model, port) = (Emulator::start(), Model::start(), Port::reserve());
    let mut serve = binary();
    serve.env("PANW_AI_SEC_API_KEY", KEY).env("PANW_AI_SEC_API_ENDPOINT", airs.url());
    serve.args(["serve", "--profile", BLOCK, "--threads", "1", "--log-format", "json"]);
    let service = Process::spawn(serve.args(["--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"]));
    let grpc = eventually("the address in the log", async || {
        let lines = service.stderr();
        let mut lines = lines.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        lines.find_map(|line| Some(line["grpc"].as_str()?.to_owned()))
    })
    .await;

    let flags = ["--upstream", &model.url(), "--processor", &grpc, "--listen", &port.address().to_string()];
    let _envoy = Envoy::start(&text(&run(binary().arg("envoy-config").args(flags)).await.stdout)).await;
    let chat = |prompt| {
        Call::new(port.address(), "POST", "/v1/chat/completions")
            .json(&Format::OpenAiChat.request(prompt, false))
    };
    chat(BAD).send().await.assert_refused(403, "prompt_blocked");
    assert!(model.requests().is_empty());
    chat("Hello").send().await.assert_ok();
}
