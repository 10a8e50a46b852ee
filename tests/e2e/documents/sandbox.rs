//! The child process that reads documents.

use std::fs;
use std::process::Command;

use testkit::documents::{Pdf, docx, pdf, pdf_bomb};
use testkit::{INJECTION, Process, eventually, wait_until};

use super::{CLEAN, assert_blocked, assert_stopped, attach};
use crate::harness::{Stack, binary};

fn children(process: &Process) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap();
    let lists = threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("children")).ok());
    lists.collect::<String>().split_whitespace().map(str::to_owned).collect()
}

/// A small file that keeps its reader busy until it is stopped.
fn slow_pdf(label: usize) -> Vec<u8> {
    let mut pdf = Pdf::default();
    let content = pdf.stream("", format!("%{label}\n{}", "n ".repeat(50_000)));
    for _ in 0..2000 {
        pdf.page_with(&format!("/Contents {content}"));
    }
    pdf.finish()
}

#[tokio::test]
async fn a_bomb_or_a_crash_is_refused_whatever_the_policy_lets_pass() {
    let stack = Stack::builder().policy("{on_unreadable: allow, on_scanner_error: allow}").start().await;
    // The archive's directory says that its last part unpacks to two gigabytes.
    let mut archive = docx(CLEAN);
    let entry = archive.windows(4).rposition(|bytes| bytes == b"PK\x01\x02").unwrap();
    archive[entry + 27] = 0x7f;
    for (file, reason) in [(archive, "unpacks to more than"), (pdf_bomb(), "too much memory or time")] {
        let answer = assert_stopped(&stack, attach(&stack, &file), 413, "too_large").await;
        assert!(answer.contains(reason), "{answer:?}");
    }

    let crash = async {
        let child = eventually("a child", async || children(&stack.service.process).pop()).await;
        assert!(Command::new("kill").args(["-ABRT", &child]).status().unwrap().success());
    };
    tokio::join!(assert_stopped(&stack, attach(&stack, &slow_pdf(0)), 413, "too_large"), crash);
    attach(&stack, &pdf(CLEAN)).send().await.assert_ok();
}

#[tokio::test]
async fn children_are_few_and_confined_and_end_with_their_requests() {
    let stack = Stack::builder().env("A_SECRET", "hush").start().await;
    let process = &stack.service.process;
    let requests: Vec<_> =
        (0..5).map(|label| tokio::spawn(attach(&stack, &slow_pdf(label)).send())).collect();
    stack.service.wait_for_metric("open_exchanges", &[], 5.0).await;
    let child = eventually("two children", async || children(process).get(1).cloned()).await;
    let read = |file| fs::read_to_string(format!("/proc/{child}/{file}")).unwrap();
    let limits = || read("limits").split_whitespace().collect::<Vec<_>>().join(" ");
    wait_until("the limit on memory", || limits().contains("data size 268435456 268435456")).await;
    for limit in ["cpu time 5 5", "Max file size 0 0", "open files 0 0"] {
        assert!(limits().contains(limit), "{}", limits());
    }
    assert!(!read("environ").contains("hush"));
    assert_eq!(children(process).len(), 2);

    for request in requests {
        request.abort();
    }
    wait_until("the children to end", || children(process).is_empty()).await;
    assert!(!stack.service.logs().contains("ended with"), "a child ran into its own limit");
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn documents_are_read_after_an_upgrade_has_replaced_the_program() {
    let mut stack = Stack::start().await;
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let program = folder.path().join("airs-extproc");
    fs::hard_link(binary().get_program(), &program).unwrap();
    stack.service.process.kill();
    let mut command = Command::new(&program);
    command.env_clear().args(["serve", "--config"]).arg(stack.service.config_file());
    stack.service.process = Process::spawn(&mut command);
    eventually("the restart", async || (stack.chat("Hello").send().await.status == 200).then_some(())).await;

    fs::remove_file(&program).unwrap();
    fs::write(&program, "another version").unwrap();
    assert_blocked(&stack, attach(&stack, &pdf(INJECTION))).await;
}
