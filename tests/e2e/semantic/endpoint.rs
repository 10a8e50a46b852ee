//! Embeddings from an OpenAI-compatible service.

use testkit::{Certificates, EmbeddingService, wait_until};

use super::*;

fn denying(embeddings: Value) -> Config {
    config(&embeddings, &json!({}), json!({"deny": [LOCKS]}))
}

fn settings(service: &EmbeddingService) -> Value {
    json!({"url": service.url(), "model": "words", "batch_size": 8, "timeout": "60s"})
}

fn inputs(service: &EmbeddingService) -> Vec<String> {
    service.take_calls().into_iter().flat_map(|call| call.input).collect()
}

#[tokio::test]
async fn calls_are_batched_and_carry_the_model_and_the_key_over_tls() {
    let certificates = Certificates::localhost();
    let service = EmbeddingService::start(Some(&certificates));
    let key = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&key, "sesame\n").unwrap();
    let mut embeddings = settings(&service);
    embeddings["api_key_file"] = json!(key.path());
    let error = start_error(&denying(embeddings.clone())).await;
    assert!(error.contains("certificate"), "{error}");

    embeddings["ca_file"] = json!(certificates.ca_file);
    let guard = start(&denying(embeddings.clone())).await;
    assert_eq!(verdict(&guard, &format!("{}{LOCKS}", FILLER.repeat(20))).await, "deny");
    let calls = service.take_calls();
    assert_eq!(calls.iter().map(|call| call.input.len()).max(), Some(8));
    for call in calls {
        assert_eq!((call.uri.path(), &call.body["model"]), ("/v1/embeddings", &json!("words")));
        assert_eq!(call.headers["authorization"], "Bearer sesame");
    }

    embeddings["url"] = json!(format!("{}/embeddings?api-version=1", service.url()));
    embeddings["api_key_header"] = json!("api-key");
    start(&denying(embeddings)).await;
    let call = service.take_calls().pop().unwrap();
    assert_eq!(call.uri.path_and_query().unwrap(), "/v1/embeddings?api-version=1");
    assert_eq!(call.headers["api-key"], "sesame");
}

#[tokio::test]
async fn rules_and_history_are_embedded_once() {
    let service = EmbeddingService::start(None);
    let first = start(&denying(settings(&service))).await;
    assert!(inputs(&service).contains(&LOCKS.into()));
    let guard = SemanticGuard::new(&denying(settings(&service)), Some(&first)).await.unwrap();
    assert!(inputs(&service).is_empty());

    assert_eq!(verdict(&guard, COOKING).await, "pass");
    assert!(inputs(&service).contains(&COOKING.into()));
    let chat = vec![Segment::prose(Kind::User, Age::History, COOKING), user(BANKING)];
    assert_eq!(judge(&guard, chat).await, Ok(()));
    let sent = inputs(&service);
    assert!(sent.contains(&BANKING.into()) && !sent.contains(&COOKING.into()), "{sent:?}");
}

#[tokio::test]
async fn a_passing_fault_is_retried_and_a_lasting_one_refuses() {
    let service = EmbeddingService::start(None);
    let guard = start(&denying(settings(&service))).await;
    service.fail(2);
    assert_eq!(verdict(&guard, COOKING).await, "pass");
    service.fail(3);
    assert_eq!(verdict(&guard, COOKING).await, "failure");

    service.hang();
    service.take_calls();
    let time_passes = async {
        wait_until("the call", || !service.take_calls().is_empty()).await;
        tokio::time::pause();
    };
    assert_eq!(tokio::join!(verdict(&guard, COOKING), time_passes).0, "failure");
}

#[tokio::test]
async fn another_model_under_the_same_name_refuses_until_a_reload() {
    let service = EmbeddingService::start(None);
    let config = denying(settings(&service));
    let mut guard = start(&config).await;
    for dimension in [128, 96] {
        service.swap_model(dimension as u64, dimension);
        assert_eq!(verdict(&guard, LOCKS).await, "failure");
        guard = SemanticGuard::new(&config, Some(&guard)).await.unwrap();
        assert_eq!(verdict(&guard, LOCKS).await, "deny");
        assert_eq!(verdict(&guard, COOKING).await, "pass");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_huge_text_has_only_a_few_batches_under_way() {
    let service = EmbeddingService::start(None);
    let guard = start(&denying(settings(&service))).await;
    service.take_calls();
    service.fail(usize::MAX);
    assert_eq!(verdict(&guard, &FILLER.repeat(3000)).await, "failure");
    let calls = service.take_calls().len();
    assert!((3..=12).contains(&calls), "{calls} calls, for four batches of three tries");
}
