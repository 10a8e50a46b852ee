//! SIGTERM, health and the drain.

use testkit::{BAD, Format, eventually, wait_until};
use tonic::transport::Channel;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use super::PausedStream;
use crate::harness::Stack;

#[tokio::test]
async fn the_delay_reports_unready_and_goes_on_serving() {
    let mut stack = Stack::builder().config("shutdown: {delay: 1h}").start().await;
    let channel = Channel::from_shared(format!("http://{}", stack.service.grpc)).unwrap().connect_lazy();
    let health = async |service: &str| {
        let request = HealthCheckRequest { service: service.to_owned() };
        HealthClient::new(channel.clone()).check(request).await.unwrap().into_inner().status()
    };
    assert_eq!(health("").await, ServingStatus::Serving);
    assert_eq!(health("envoy.service.ext_proc.v3.ExternalProcessor").await, ServingStatus::Serving);

    stack.service.process.signal("TERM");
    eventually("NOT_SERVING", async || (health("").await == ServingStatus::NotServing).then_some(())).await;
    assert_eq!(stack.service.admin_page("/readyz").await.status, 503);
    stack.service.admin_page("/healthz").await.assert_ok();
    stack.chat("Hello").send().await.assert_ok();

    stack.service.process.signal("TERM");
    assert!(stack.service.process.exited().await.success());
}

#[tokio::test]
async fn a_stream_outlives_the_upgrade_of_its_service() {
    let mut stack = Stack::builder().config("shutdown: {drain: 1h}").start().await;
    let stream = PausedStream::open(&stack, "The end.").await;
    stack.service.process.signal("TERM");
    wait_until("the port to close", || std::net::TcpStream::connect(&stack.service.grpc).is_err()).await;

    // With no service to take it, a new request is refused. The successor can take the port at once.
    eventually("GOAWAY", async || (stack.chat(BAD).send().await.status == 500).then_some(())).await;
    assert_eq!(stack.model.requests().len(), 1);
    let listen = format!("listen: {{grpc: '{}'}}", stack.service.grpc);
    let _successor = crate::harness::Service::builder().config(&listen).start(&stack.airs).await;
    stack.chat("Hello").send().await.assert_ok();

    stream.assert_completes().await;
    assert!(stack.service.process.exited().await.success());
    assert_eq!(stack.service.decisions().last().unwrap()["response"]["outcome"], "allowed");
}

#[tokio::test]
async fn what_is_left_at_the_deadline_is_refused() {
    let mut stack = Stack::builder().config("shutdown: {drain: 100ms}").start().await;
    let stream = PausedStream::open(&stack, "The end.").await;
    stack.airs.pause();
    let waiting = tokio::spawn(stack.chat("Still unjudged").send());
    wait_until("its scan", || stack.airs.scans().iter().any(|scan| scan.contains("Still unjudged"))).await;

    stack.service.process.signal("TERM");
    let refused = waiting.await.unwrap();
    assert!(refused.status == 503 && refused.json()["error"].is_object(), "{refused:?}");
    let cut = stream.client.finish().await;
    assert!(Format::OpenAiChat.parse_stream(&cut.assert_ok().body).last().unwrap()["error"].is_object());
    assert!(Format::OpenAiChat.stream_text(&cut.body).len() < 1000, "the held tail was released");
    assert_eq!(stack.model.requests().len(), 1);

    assert!(stack.service.process.exited().await.success());
    let outcomes: Vec<_> = stack.service.decisions().iter().map(|line| line["outcome"].clone()).collect();
    assert_eq!(outcomes, ["refused", "refused"]);
}
