//! Envoy's external authorization service: the same exchange, for requests only.

use std::sync::Arc;
use std::time::Instant;

use envoy_types::pb::envoy::config::core::v3::address::Address;
use envoy_types::pb::envoy::config::core::v3::header_value_option::HeaderAppendAction;
use envoy_types::pb::envoy::config::core::v3::{HeaderValue, HeaderValueOption};
use envoy_types::pb::envoy::service::auth::v3::authorization_server::Authorization;
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{
    AttributeContext, CheckRequest, CheckResponse, DeniedHttpResponse, OkHttpResponse,
};
use envoy_types::pb::envoy::r#type::v3::HttpStatus;
use envoy_types::pb::google::rpc;
use tokio::sync::oneshot;
use tonic::{Request, Response, Status};

use super::driver::Driver;
use super::{convert, metadata};
use crate::exchange::{Event, Headers, Output, RequestHead, Wiring};
use crate::refusal::{Code, Refusal};
use crate::service::Service;

const POLICY_EXTENSION: &str = "policy";

pub struct Authorizer(pub Arc<Service>);

#[tonic::async_trait]
impl Authorization for Authorizer {
    async fn check(&self, request: Request<CheckRequest>) -> Result<Response<CheckResponse>, Status> {
        let (sender, receiver) = oneshot::channel();
        let traceparent = convert::traceparent(&request);
        let attributes = request.into_inner().attributes.unwrap_or_default();
        self.0.exchanges.spawn(run(Arc::clone(&self.0), attributes, traceparent, sender));
        receiver.await.map(Response::new).map_err(|_| Status::aborted("the request was not judged"))
    }
}

async fn run(
    service: Arc<Service>,
    attributes: AttributeContext,
    traceparent: Option<String>,
    mut answer: oneshot::Sender<CheckResponse>,
) {
    let (head, body) = events(attributes);
    let snapshot = service.snapshot.load_full();
    let mut driver = Driver::new(&service, &snapshot, Wiring::Authorizer, &head);
    driver.traceparent = traceparent;
    driver.feed(head).await;
    match body {
        // A path that is skipped needs no body.
        Some(Event::Fault(_)) if driver.exchange.is_skipped() => {
            driver.feed(Event::RequestBody(Vec::new())).await
        }
        Some(body) => driver.feed(body).await,
        None => {}
    }
    while !driver.exchange.is_answered() {
        tokio::select! {
            event = driver.next_event() => driver.feed(event).await,
            () = answer.closed() => return,
        }
    }
    let _ = answer.send(response(&mut driver));
    driver.hang_up().await;
}

fn events(mut attributes: AttributeContext) -> (Event, Option<Event>) {
    let http = attributes.request.and_then(|request| request.http).unwrap_or_default();
    let mut headers = convert::headers(http.header_map);
    headers.0.extend(http.headers);
    let pseudo = [
        (":method", http.method),
        (":path", http.path),
        (":authority", http.host),
        ("x-request-id", http.id),
    ];
    headers.0.extend(pseudo.map(|(name, value)| (name.to_owned(), value)));
    let body = body(&headers, if http.raw_body.is_empty() { http.body.into_bytes() } else { http.raw_body });
    let client_address = match attributes.source.and_then(|peer| peer.address?.address) {
        Some(Address::SocketAddress(socket)) => Some(socket.address),
        _ => None,
    };
    let head = RequestHead {
        headers,
        has_body: body.is_some(),
        named_policy: attributes.context_extensions.remove(POLICY_EXTENSION),
        route_name: None,
        client_address,
        claims: convert::claims(attributes.metadata_context),
    };
    (Event::RequestHead(Box::new(head)), body)
}

/// Envoy forwards the whole body whatever it shows us, so a partial or missing one is refused.
fn body(headers: &Headers, bytes: Vec<u8>) -> Option<Event> {
    if headers.list("x-envoy-auth-partial-body").contains("true") {
        return Some(Event::Fault(Refusal::because(Code::TooLarge, "the proxy showed only a part of it")));
    }
    if !bytes.is_empty() {
        return Some(Event::RequestBody(bytes));
    }
    let may_have_body = match headers.get("content-length") {
        "" => {
            matches!(headers.get(":method"), "POST" | "PUT" | "PATCH")
                || !headers.get("transfer-encoding").is_empty()
        }
        length => length != "0",
    };
    let missing = Refusal::because(Code::Misconfigured, "the ext_authz filter needs with_request_body");
    may_have_body.then_some(Event::Fault(missing))
}

fn response(driver: &mut Driver<'_>) -> CheckResponse {
    let mut ok = OkHttpResponse {
        response_headers_to_add: options(driver.exchange.verdict_headers()),
        ..Default::default()
    };
    let mut denied = None;
    for output in driver.outbox.drain(..) {
        match output {
            Output::RequestHead(edits) => ok.headers_to_remove = edits.remove,
            Output::Refuse(local_reply) => denied = Some(local_reply),
            _ => {}
        }
    }
    // The status decides: a denied_response without it would let the request through.
    let (code, http_response) = match denied {
        None => (tonic::Code::Ok, HttpResponse::OkResponse(ok)),
        Some(local_reply) => {
            let status = Some(HttpStatus { code: local_reply.status.into() });
            let denied =
                DeniedHttpResponse { status, headers: options(local_reply.headers), body: local_reply.body };
            (tonic::Code::PermissionDenied, HttpResponse::DeniedResponse(denied))
        }
    };
    CheckResponse {
        status: Some(rpc::Status { code: code.into(), ..rpc::Status::default() }),
        dynamic_metadata: Some(metadata::decision(driver.exchange.interim_decision(Instant::now()))),
        http_response: Some(http_response),
    }
}

fn options(headers: Vec<(&str, String)>) -> Vec<HeaderValueOption> {
    let option = |(name, value): (&str, String)| HeaderValueOption {
        // ext_authz reads `value` only.
        header: Some(HeaderValue { key: name.to_owned(), value, raw_value: Vec::new() }),
        append_action: HeaderAppendAction::OverwriteIfExistsOrAdd.into(),
        ..HeaderValueOption::default()
    };
    headers.into_iter().map(option).collect()
}
