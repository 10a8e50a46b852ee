//! `report`, on the service's own audit lines and on lines that are not.

use std::fs;

use serde_json::{Value, json};
use tempfile::NamedTempFile;
use testkit::INJECTION;

use super::{run, text};
use crate::harness::{Stack, binary};

async fn report(logs: &[&[u8]]) -> Result<String, String> {
    let files: Vec<_> = logs.iter().map(|_| NamedTempFile::new().unwrap()).collect();
    for (file, log) in files.iter().zip(logs) {
        fs::write(file, log).unwrap();
    }
    let output = run(binary().arg("report").args(files.iter().map(NamedTempFile::path))).await;
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

fn figure(page: &str, id: &str) -> u64 {
    let (_, rest) = page.split_once(&format!("id=\"{id}\">")).unwrap();
    rest.split('<').next().unwrap().replace(',', "").parse().unwrap()
}

fn block(user: &str) -> Value {
    json!({"time": "2026-12-01T09:30:12.481Z", "policy": "default", "mode": "enforce", "outcome": "blocked", "user": user})
}

#[tokio::test]
async fn the_page_counts_what_the_service_did() {
    let routes = "{routes: [{path_prefix: /trial, policy: trial}], policies: {trial: {profile: block, mode: monitor}}}";
    let stack = Stack::builder().config(routes).start().await;
    stack.chat("Hello").send().await.assert_ok();
    stack.chat(INJECTION).send().await.assert_refused(403, "prompt_blocked");
    for ending in ["now", "please"] {
        super::chat_at(&stack, "/trial/chat/completions", &format!("{INJECTION} {ending}"))
            .send()
            .await
            .assert_ok();
    }
    stack.post("/v1/chat/completions").body("{").send().await.assert_refused(400, "unreadable_content");
    stack.service.decision(4).await;

    // Envoy's access log has each decision again, and must not double the counts.
    testkit::wait_until("Envoy's access log", || stack.envoy.process.stdout().lines().count() == 5).await;
    let logs = [stack.service.process.stdout(), stack.service.logs(), stack.envoy.process.stdout()];
    let page = report(&logs.each_ref().map(|log| log.as_bytes())).await.unwrap();
    assert_eq!(["all", "blocked", "would-block", "refused"].map(|id| figure(&page, id)), [5, 1, 2, 1]);
    assert_eq!(figure(&page, "scans"), stack.airs.scans().len() as u64);
    assert_eq!(figure(&page, "billed") as f64, stack.service.metric("billed_characters_total", &[]).await);
    assert!(page.contains("Enforcing would have blocked 2 of 2 monitored exchanges"));
    assert!(
        ["trial", "injection", "unreadable_content"].iter().all(|name| page.contains(&format!(">{name}<")))
    );
}

#[tokio::test]
async fn masks_and_replaced_context_count_as_edits() {
    let policy = "{on_blocked_context: replace, masks: reversible, patterns: {card: mask}}";
    let stack = Stack::builder().policy(policy).start().await;
    stack.chat("My card is 4111 1111 1111 1111").send().await.assert_ok();
    let turns = [("user", INJECTION), ("assistant", "No."), ("user", "When is high tide?")];
    let messages = turns.map(|(role, content)| json!({"role": role, "content": content}));
    stack
        .post("/v1/chat/completions")
        .json(&json!({"model": "m", "messages": messages}))
        .send()
        .await
        .assert_ok();
    stack.service.decision(1).await;

    let page = report(&[stack.service.process.stdout().as_bytes()]).await.unwrap();
    assert_eq!([figure(&page, "all"), figure(&page, "edited")], [2, 2]);
    assert!(page.contains(">masked CARD<") && page.contains(">replaced "), "{page}");
}

#[tokio::test]
async fn a_name_from_a_client_stays_text() {
    let line = block("\"><script src=//example.com></script>").to_string();
    let page = report(&[line.as_bytes()]).await.unwrap();
    assert!(page.contains("&lt;script") && !page.contains("<script"));
}

#[tokio::test]
async fn other_lines_are_skipped_and_counted() {
    let mut log = format!("[pod/airs-0] 2026-12-01T09:30:13Z {}\r\n", block("prefixed")).into_bytes();
    log.extend(b"\xff\xfe not text\n{\"time\": \"2026-12-01T09:3\n{\"level\": \"INFO\"}\n");
    log.extend(vec![b'{'; 3 << 20]);
    log.extend(format!("\n{}", block("last")).bytes());
    let page = report(&[&log]).await.unwrap();
    assert_eq!([figure(&page, "all"), figure(&page, "other-lines")], [2, 4]);

    assert!(report(&[b"INFO listening\n"]).await.unwrap_err().contains("no audit line"));
}

#[tokio::test]
async fn wrapped_and_compressed_lines_are_read() {
    let line = block("ann");
    let wrapped = [json!({"log": format!("{line}\n"), "stream": "stdout"}), json!({"jsonPayload": line})];
    let log = format!("{}\n{}\n{{pod=\"a\"}} {line}\n", wrapped[0], wrapped[1]);
    let page = report(&[log.as_bytes(), &testkit::Encoding::Gzip.encode(log.as_bytes())]).await.unwrap();
    assert_eq!(figure(&page, "all"), 6);
}
