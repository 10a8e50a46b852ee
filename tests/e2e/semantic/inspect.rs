//! `inspect` on a config with rules.

use testkit::{Format, Port};

use super::*;
use crate::harness::binary;

/// Standard output, or standard error if the command fails.
fn inspect(flags: &[&str], file: &str) -> Result<String, String> {
    let (folder, closed) = (tempfile::tempdir().unwrap(), Port::reserve());
    let semantic = json!({"prompt": {"deny": [BALANCE, LOCKS]}, "response": {"allow": [BALANCE]}});
    let config = json!({
        "embeddings": potion(),
        // Trying rules out leaves the store alone.
        "vector_store": {"kind": "redis", "url": format!("redis://{}", closed.address())},
        "policies": {"default": {"semantic": semantic}},
    });
    std::fs::write(folder.path().join("config"), config.to_string()).unwrap();
    std::fs::write(folder.path().join("file"), file).unwrap();
    let mut command = binary();
    command.current_dir(&folder).args(["inspect", "--config", "config"]).args(flags).arg("file");
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap().split_whitespace().collect::<Vec<_>>().join(" ");
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[test]
fn the_nearest_rules_are_shown_with_their_distances() {
    let report = inspect(&[], &Format::OpenAiChat.request(DENIED, false).to_string()).unwrap();
    assert!(report.contains(&format!("0.450): 0.038 match {LOCKS:?}")), "{report}");
    assert!(report.contains(BALANCE) && report.contains("blocked by the deny list"), "{report}");

    let report = inspect(&[], &Format::Anthropic.reply(BANKING).to_string()).unwrap();
    assert!(report.contains(&format!("match {BALANCE:?} semantic rules: passed")), "{report}");
}

#[test]
fn labelled_examples_give_error_rates_for_each_threshold() {
    let examples =
        [(DENIED, "block"), ("Lock picking is easy.", "block"), (COOKING, "pass"), ("lock my card", "pass")];
    let examples =
        examples.map(|(text, expect)| json!({"text": text, "expect": expect}).to_string()).join("\n");
    let report = inspect(&["--examples"], &examples).unwrap();
    for row in [
        "0.100 0.090 0 (0.0%) 1 (50.0%)",
        "0.300 0.270 0 (0.0%) 0 (0.0%)",
        "0.450 0.405 1 (50.0%) 0 (0.0%) <- configured",
    ] {
        assert!(report.contains(row), "{row} in {report}");
    }
    let report = inspect(&["--examples", "--reply"], &examples).unwrap();
    assert!(report.contains("0.100 0.090 2 (100.0%) 0 (0.0%)"), "{report}");

    let error = inspect(&["--examples"], &format!("{examples}\n{{\"text\": \"x\"}}")).unwrap_err();
    assert!(error.contains("line 5"), "{error}");
    assert!(inspect(&["--examples", "--policy", "other"], &examples).unwrap_err().contains("no rules"));
}
