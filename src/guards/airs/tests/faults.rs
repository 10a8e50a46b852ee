use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;
use testkit::{BAD, Certificates, Fault, RetryAfter, wait_until};

use super::*;

const FAIL_OPEN: &str = "{profile: block, on_scanner_error: allow}";

#[tokio::test]
async fn only_a_clean_allow_is_clean_and_only_passing_faults_are_retried() {
    let rig =
        Rig::with("profile: block", |config| (config.airs.retries, config.airs.breaker.failures) = (1, 0));
    for (fault, ending, calls) in [
        (Fault::Status(503), UNAVAILABLE, 2),
        (Fault::Reset, UNAVAILABLE, 2),
        (Fault::Status(307), UNAVAILABLE, 1),
        (Fault::NotJson, UNAVAILABLE, 1),
        (Fault::UnknownAction, UNAVAILABLE, 1),
        (Fault::DegradedAllow, UNAVAILABLE, 1),
        (Fault::Body(json!({"action": "allow", "padding": "x".repeat(9 << 20)})), UNAVAILABLE, 1),
        (Fault::DegradedBlock, UNAVAILABLE, 1),
        (Fault::Status(400), REJECTED, 1),
        (Fault::Status(403), REJECTED, 1),
        (Fault::RateLimited(RetryAfter::Absent), UNAVAILABLE, 2),
    ] {
        let name = format!("{:.40}", format!("{fault:?}"));
        rig.airs.fail(fault);
        assert_eq!((rig.ask("hi").await, rig.airs.take_scans().len()), (ending, calls), "{name}");
    }
}

#[tokio::test]
#[allow(deprecated)]
async fn the_first_releases_finding_still_says_the_same() {
    use crate::guards::airs::{Finding, gravity};

    let rig = Rig::with("profile: mask-allow", |config| config.airs.retries = 0);
    let find =
        async |text| rig.guard.judge(&rig.policy, &input(Phase::Prompt, &[newest(Kind::User, text)])).await.0;
    assert_eq!(find(testkit::PII).await, Finding::Clean(vec![vec![0..testkit::PII.len()]]));
    assert_eq!(find(BAD).await, Finding::Blocked);
    for (status, finding) in [(400, Finding::Rejected), (500, Finding::Unavailable(vec![]))] {
        rig.airs.fail(Fault::Status(status));
        assert_eq!(find("hi").await, finding);
    }
    assert_eq!([None, Some("benign"), Some("malicious")].map(gravity), [None, Some(0), Some(3)]);
}

#[tokio::test]
async fn a_429_is_retried_no_sooner_than_it_says() {
    let rig = Rig::new("profile: block");
    rig.airs.fail_next(1, Fault::RateLimited(RetryAfter::InError(1, "second")));
    assert_eq!(rig.ask("hi").await, CLEAN);
    let scans = rig.airs.scans();
    assert!(scans[1].received - scans[0].received >= Duration::from_secs(1));
}

#[tokio::test]
async fn a_block_wins_at_once_and_a_rejection_wins_over_an_outage() {
    let rig = Rig::with("profile: block", |config| config.airs.retries = 0);
    let result = of_tool(0, newest(Kind::ToolResult, "ok"));
    for fault in [Fault::Hang, Fault::Status(400)] {
        rig.airs.fail_when(fault, |scan| scan.tool_event().is_some());
        let (ending, evidence) = rig.judge(Phase::Prompt, &[result.clone(), newest(Kind::User, BAD)]).await;
        assert_eq!((ending, evidence.category), (BLOCKED, Some("malicious")));
        assert_eq!(Vec::from_iter(evidence.detectors), ["toxic_content"]);
        wait_until("the other scan to end", || rig.airs.stats().in_flight == 0).await;
    }
    let rig = Rig::with("{profile: block, tool_profile: missing}", |config| config.airs.retries = 0);
    rig.airs.fail_when(Fault::Status(500), |scan| scan.prompt().is_some());
    assert_eq!(rig.find(&[result, newest(Kind::User, "hi")]).await, REJECTED);
}

#[tokio::test]
async fn an_outage_opens_the_circuit_across_reloads_and_rejections_do_not() {
    let mut rig = Rig::with("profile: block", |config| {
        (config.airs.retries, config.airs.breaker.cooldown) = (0, Duration::from_secs(600));
    });
    for (status, calls) in [(400, 8), (500, 5)] {
        rig.airs.fail(Fault::Status(status));
        for _ in 0..8 {
            rig.ask("hi").await;
            rig.reload(|_| {});
        }
        assert_eq!(rig.airs.take_scans().len(), calls, "{status}");
    }
    assert_eq!(rig.airs.connections(), 1);
}

#[tokio::test]
async fn too_much_text_does_not_reach_fail_open_but_an_outage_does() {
    let huge = "word ".repeat(30_000);
    let rig = Rig::with(FAIL_OPEN, |config| config.airs.timeout = Duration::from_secs(2));
    rig.airs.fail_when(Fault::Hang, |scan| scan.body_bytes > 10_000);
    assert!(join_all((0..3).map(|_| rig.ask(&huge))).await.iter().all(|found| *found == Ending::TooMuchText));
    assert_eq!(rig.ask(BAD).await, BLOCKED, "the circuit is still closed");

    rig.airs.take_scans();
    assert_eq!(rig.ask(&"http://a ".repeat(30_000)).await, Ending::TooMuchText);
    assert_eq!(rig.airs.stats().scans, 0, "what can't finish in time spends no quota");

    rig.airs.fail(Fault::Status(503));
    assert_eq!(rig.ask(&huge).await, UNAVAILABLE);
}

#[tokio::test]
async fn a_flood_of_small_requests_does_not_reach_fail_open() {
    let rig = Rig::with(FAIL_OPEN, |config| {
        (config.airs.requests_per_second, config.airs.timeout) = (1, Duration::from_secs(2));
    });
    let endings = join_all((0..20).map(|_| rig.ask(BAD))).await;
    assert!(endings.contains(&REJECTED) && !endings.contains(&UNAVAILABLE), "{endings:?}");
}

#[tokio::test]
async fn dropping_the_future_cancels_its_scans() {
    let rig = Rig::new("profile: block");
    rig.airs.pause();
    tokio::select! {
        ending = rig.ask("hi") => panic!("{ending:?}"),
        () = wait_until("the scan", || rig.airs.stats().in_flight == 1) => {}
    }
    wait_until("the scan to be cancelled", || rig.airs.stats().cancelled == 1).await;
}

#[tokio::test]
async fn tls_needs_a_trusted_authority() {
    let certificates = Certificates::localhost();
    let airs = Emulator::start_tls(&certificates);
    let mut rig = Rig::with("profile: block", |config| {
        config.airs.endpoint = Some(airs.url());
        config.airs.ca_file = Some(certificates.ca_file.clone());
    });
    assert_eq!((rig.ask("hi").await, rig.ask(BAD).await), (CLEAN, BLOCKED));
    assert_eq!(airs.connections(), 1);

    let other = Certificates::localhost();
    rig.reload(|config| config.airs.ca_file = Some(other.ca_file.clone()));
    let error = rig.guard.probe("block").await.unwrap_err().to_string();
    assert!(error.contains("airs.ca_file") && error.contains("certificate"), "{error}");
    assert_eq!(airs.stats().scans, 2);
}

#[tokio::test]
async fn a_token_goes_alone_and_the_probe_names_the_fix() {
    let mut rig = Rig::with("profile: block", |config| {
        config.airs.credential = Some(Credential::Token(Secret::new(airs::TOKEN)));
    });
    rig.guard.probe("block").await.unwrap();
    assert!(!rig.airs.scans()[0].headers.contains_key("x-pan-token"));
    assert!(rig.guard.probe("missing").await.unwrap_err().to_string().contains("does not know the profile"));

    rig.reload(|config| config.airs.credential = Some(Credential::Key(Secret::new("wrong"))));
    assert!(rig.guard.probe("block").await.unwrap_err().to_string().contains("airs.region"));
}
