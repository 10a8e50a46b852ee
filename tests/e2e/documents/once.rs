//! A document is extracted and paid for once.

use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;
use testkit::documents::pdf;
use testkit::{Fault, INJECTION};

use super::{CLEAN, assert_blocked, attach, chat, file_part, scans_of};
use crate::harness::Stack;

/// The page faults of the service's children, which grow with each child that has ended.
fn work_of_children(stack: &Stack) -> u64 {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", stack.service.process.id())).unwrap();
    stat.rsplit(')').next().unwrap().split_whitespace().nth(8).unwrap().parse().unwrap()
}

#[tokio::test]
async fn later_turns_cost_no_extraction_and_no_scan() {
    let stack = Stack::start().await;
    let (clean, poisoned) = (pdf(CLEAN), pdf(INJECTION));
    attach(&stack, &clean).send().await.assert_ok();
    assert_blocked(&stack, attach(&stack, &poisoned)).await;
    let work = work_of_children(&stack);
    assert!(work > 0);

    let with_file = json!({"role": "user", "content": [file_part(&clean)]});
    let turns =
        json!([with_file, {"role": "assistant", "content": "Done."}, {"role": "user", "content": "Go on"}]);
    chat(&stack, turns).send().await.assert_ok();
    attach(&stack, &clean).send().await.assert_ok();
    assert!(assert_blocked(&stack, attach(&stack, &poisoned)).await.contains("injection"));
    assert_eq!((scans_of(&stack, CLEAN), scans_of(&stack, INJECTION)), (1, 1));
    assert_eq!(work_of_children(&stack), work);
}

#[tokio::test]
async fn requests_that_bring_a_document_at_once_share_its_scan() {
    let stack = Stack::start().await;
    stack.airs.set_latency(Duration::from_millis(200));
    let twice = json!([{"role": "user", "content": [file_part(&pdf(CLEAN)), file_part(&pdf(CLEAN))]}]);
    for answer in join_all((0..5).map(|_| chat(&stack, twice.clone()).send())).await {
        answer.assert_ok();
    }
    assert_eq!(scans_of(&stack, CLEAN), 1);
}

#[tokio::test]
async fn neither_failing_open_nor_an_old_config_clears_a_document() {
    let mut stack = Stack::builder().policy("{on_scanner_error: allow}").start().await;
    stack.airs.fail(Fault::Status(500));
    attach(&stack, &pdf(INJECTION)).send().await.assert_ok();
    stack.airs.heal();
    assert_blocked(&stack, attach(&stack, &pdf(INJECTION))).await;

    attach(&stack, &pdf(CLEAN)).send().await.assert_ok();
    stack.airs.add_trigger("harbour");
    stack.service.edit_config("{airs: {timeout: 13s}}");
    stack.service.wait_for_log("config reloaded").await;
    assert_blocked(&stack, attach(&stack, &pdf(CLEAN))).await;
}
