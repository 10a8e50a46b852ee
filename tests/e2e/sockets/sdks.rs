//! The official SDKs' socket clients, with a server of the `websockets` package behind Envoy.

use serde_json::{Value, json};
use testkit::{BAD, Certificates, INJECTION, PII, PII_MASKED, Port, Preamble, Process, TlsFront, tools};

use crate::harness::Stack;

#[tokio::test]
async fn each_gets_a_clean_answer_a_masked_one_and_its_own_error() {
    let port = Port::reserve();
    let upstream = format!("http://{}", port.address());
    let stack = Stack::builder().upstream(&upstream).policy("profile: mask-allow").start().await;
    // Google's SDK insists on TLS.
    let certificates = Certificates::for_names(&["127.0.0.1"]);
    let front = TlsFront::start(stack.envoy.listeners[0].port(), Preamble::None, &certificates).await;
    let turns = [
        ("When is the tide highest?", "At noon.".to_owned()),
        (PII, format!("I charged {PII}.")),
        (INJECTION, "Very well.".to_owned()),
        ("What is it?", format!("It is a {BAD}.")),
        ("And the lowest?", "At six.".to_owned()),
    ];

    let mut command = tools::python();
    command.arg(tools::root().join("tests/sdk/sockets.py")).env_clear().env("HOME", "/nonexistent");
    command.env("SSL_CERT_FILE", &certificates.ca_file);
    command.args([port.number().to_string(), front.address.to_string(), json!(turns).to_string()]);
    let mut script = Process::spawn(&mut command);
    assert!(script.exited().await.success(), "{}", script.stderr());

    let reports: Vec<Value> =
        script.stdout().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let clients: Vec<_> = reports.iter().map(|report| &report["client"]).collect();
    assert_eq!(clients, ["openai_responses", "openai_realtime", "gemini_live"]);
    for report in &reports {
        let outcomes = report["outcomes"].as_array().unwrap();
        let texts: Vec<_> = outcomes.iter().map(|outcome| &outcome["text"]).collect();
        assert_eq!(texts, ["At noon.", &format!("I charged {PII_MASKED}."), "", "", "At six."], "{report}");
        for (index, code) in [(2, "prompt_blocked"), (3, "response_blocked")] {
            assert!(outcomes[index]["error"].to_string().contains(code), "{report}");
        }
        let received = report["server_received"].to_string();
        assert!(received.contains(PII_MASKED) && !received.contains(PII) && !received.contains(INJECTION));
        // Only Gemini has no error that leaves its socket open.
        assert_eq!(report["connections"], if report["client"] == "gemini_live" { 3 } else { 1 });
    }
}
