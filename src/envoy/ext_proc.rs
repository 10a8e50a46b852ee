//! Envoy's external processing service: one gRPC stream per exchange.

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use envoy_types::pb::envoy::config::core::v3::header_value_option::HeaderAppendAction;
use envoy_types::pb::envoy::config::core::v3::{HeaderValue, HeaderValueOption};
use envoy_types::pb::envoy::extensions::filters::http::ext_proc::v3::processing_mode::BodySendMode;
use envoy_types::pb::envoy::service::ext_proc::v3::body_mutation::Mutation;
use envoy_types::pb::envoy::service::ext_proc::v3::external_processor_server::ExternalProcessor;
use envoy_types::pb::envoy::service::ext_proc::v3::processing_request::Request as Incoming;
use envoy_types::pb::envoy::service::ext_proc::v3::processing_response::Response as Outgoing;
use envoy_types::pb::envoy::service::ext_proc::v3::{
    BodyMutation, BodyResponse, CommonResponse, HeaderMutation, HeadersResponse, ImmediateResponse,
    ProcessingRequest, ProcessingResponse, StreamedBodyResponse, TrailersResponse,
};
use envoy_types::pb::envoy::r#type::v3::HttpStatus;
use envoy_types::pb::google::protobuf::Struct;
use futures_util::Stream;
use tokio::sync::mpsc;
use tonic::{Request, Response, Status, Streaming};

use super::driver::Driver;
use super::{convert, metadata, meter};
use crate::exchange::{BodyMode, Event, HeaderEdits, Output, ReplyHead, RequestHead, Wiring};
use crate::service::Service;

const POLICY_METADATA: &str = "x-airs-policy";
const ATTRIBUTES: &str = "envoy.filters.http.ext_proc";
const DECISION_NAMESPACE: &str = "airs";

pub struct Processor(pub Arc<Service>);

/// Envoy takes a stream that closes with OK as leave to forward everything. So this one ends with an error
/// unless it is told otherwise, whatever became of the exchange's task.
pub struct Answers {
    receiver: mpsc::Receiver<Answer>,
    has_ended: bool,
}

enum Answer {
    Message(Box<ProcessingResponse>),
    EndWithOk,
}

#[tonic::async_trait]
impl ExternalProcessor for Processor {
    type ProcessStream = Answers;

    async fn process(
        &self,
        request: Request<Streaming<ProcessingRequest>>,
    ) -> Result<Response<Answers>, Status> {
        // A name that is not text is still a name, and must not fall back to the default policy.
        let policy =
            request.metadata().get(POLICY_METADATA).map(|name| name.to_str().unwrap_or("?").to_owned());
        let traceparent = convert::traceparent(&request);
        let (sender, receiver) = mpsc::channel(2);
        self.0.exchanges.spawn(run(Arc::clone(&self.0), policy, traceparent, request.into_inner(), sender));
        Ok(Response::new(Answers { receiver, has_ended: false }))
    }
}

impl Stream for Answers {
    type Item = Result<ProcessingResponse, Status>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.has_ended {
            return Poll::Ready(None);
        }
        let answer = ready!(self.receiver.poll_recv(context));
        self.has_ended = !matches!(answer, Some(Answer::Message(_)));
        Poll::Ready(match answer {
            Some(Answer::Message(message)) => Some(Ok(*message)),
            Some(Answer::EndWithOk) => None,
            None => Some(Err(Status::aborted("the exchange ended before its content was judged"))),
        })
    }
}

async fn run(
    service: Arc<Service>,
    mut policy: Option<String>,
    traceparent: Option<String>,
    mut incoming: Streaming<ProcessingRequest>,
    answers: mpsc::Sender<Answer>,
) {
    let Ok(Some(message)) = incoming.message().await else { return };
    let wiring = wiring(&message);
    let Some(first) = event(message, &mut policy) else { return };
    let snapshot = service.snapshot.load_full();
    let mut driver = Driver::new(&service, &snapshot, wiring, &first);
    driver.traceparent = traceparent;
    // Reading one message ahead shows a hangup even while the exchange takes nothing more.
    let mut parked = Some(first);
    let (mut is_readable, mut is_bypassed) = (true, false);
    loop {
        if let Some(event) =
            parked.take_if(|event| driver.outbox.is_empty() && driver.exchange.accepts(event))
        {
            driver.feed(event).await;
        }
        tokio::select! {
            biased;
            room = answers.reserve(), if !driver.outbox.is_empty() => {
                let (Ok(room), Some(output)) = (room, driver.outbox.pop_front()) else { break };
                is_bypassed = output == Output::Bypass;
                let is_last = driver.exchange.is_answered() && driver.outbox.is_empty();
                let Some(response) = response(output) else { break };
                let decision = is_last.then(|| metadata::decision(driver.exchange.interim_decision(Instant::now())));
                room.send(Answer::Message(Box::new(message_with(response, decision))));
            }
            event = driver.next_event() => {
                let is_shutdown = matches!(event, Event::Fault(_));
                driver.feed(event).await;
                if is_shutdown && driver.outbox.is_empty() {
                    break;
                }
            }
            message = incoming.message(), if is_readable && parked.is_none() => match message {
                Ok(Some(message)) => parked = event(message, &mut policy),
                Ok(None) => break,
                Err(status) => {
                    let Some(refusal) = meter::refusal(&status) else { break };
                    (parked, is_readable) = (Some(Event::Fault(refusal)), false);
                }
            },
            () = answers.closed() => break,
        }
        if !is_readable && parked.is_none() && driver.outbox.is_empty() {
            break;
        }
    }
    if is_bypassed || driver.exchange.is_delivered() && driver.outbox.is_empty() {
        let _ = answers.send(Answer::EndWithOk).await;
    }
    drop((answers, incoming));
    driver.hang_up().await;
}

fn wiring(first: &ProcessingRequest) -> Wiring {
    let mode = |mode| match BodySendMode::try_from(mode) {
        Ok(BodySendMode::None) => BodyMode::NotSent,
        Ok(BodySendMode::Buffered) => BodyMode::Buffered,
        Ok(BodySendMode::FullDuplexStreamed) => BodyMode::FullDuplex,
        _ => BodyMode::Leaky,
    };
    first.protocol_config.as_ref().filter(|_| !first.observability_mode).map_or(Wiring::Unknown, |config| {
        Wiring::Processor { request: mode(config.request_body_mode), reply: mode(config.response_body_mode) }
    })
}

fn event(mut message: ProcessingRequest, policy: &mut Option<String>) -> Option<Event> {
    let mut attributes = message.attributes.remove(ATTRIBUTES).unwrap_or_default().fields;
    Some(match message.request? {
        Incoming::RequestHeaders(head) => Event::RequestHead(Box::new(RequestHead {
            headers: convert::headers(head.headers),
            has_body: !head.end_of_stream,
            named_policy: policy.take(),
            route_name: convert::take_string(&mut attributes, "xds.route_name"),
            client_address: convert::take_string(&mut attributes, "source.address")
                .and_then(|address| Some(address.parse::<SocketAddr>().ok()?.ip().to_string())),
            claims: convert::claims(message.metadata_context),
        })),
        Incoming::RequestBody(body) => Event::RequestBody(body.body),
        Incoming::RequestTrailers(_) => Event::RequestTrailers,
        Incoming::ResponseHeaders(head) => Event::ReplyHead(ReplyHead {
            headers: convert::headers(head.headers),
            has_body: !head.end_of_stream,
            is_local: convert::take_string(&mut attributes, "response.code_details")
                .filter(|details| !details.is_empty())
                .map(|details| is_local_reply(&details)),
        }),
        Incoming::ResponseBody(body) => Event::ReplyBody { bytes: body.body, end: body.end_of_stream },
        Incoming::ResponseTrailers(_) => Event::ReplyTrailers,
    })
}

/// A cache filter's reply was once a model's, so it counts as the upstream's.
fn is_local_reply(code_details: &str) -> bool {
    code_details != "via_upstream" && !code_details.contains("cache")
}

/// `None` for the outputs that end the stream instead of going on it.
fn response(output: Output) -> Option<Outgoing> {
    let common = |mutation: Option<Mutation>, edits: HeaderEdits| {
        let body_mutation = mutation.map(|mutation| BodyMutation { mutation: Some(mutation) });
        Some(CommonResponse {
            header_mutation: header_mutation(edits),
            body_mutation,
            ..CommonResponse::default()
        })
    };
    Some(match output {
        Output::RequestHead(edits) => {
            Outgoing::RequestHeaders(HeadersResponse { response: common(None, edits) })
        }
        Output::ReplyHead(edits) => {
            Outgoing::ResponseHeaders(HeadersResponse { response: common(None, edits) })
        }
        Output::RequestBody(body, edits) => {
            Outgoing::RequestBody(BodyResponse { response: common(body.map(Mutation::Body), edits) })
        }
        Output::ReplyBody(body, edits) => {
            Outgoing::ResponseBody(BodyResponse { response: common(body.map(Mutation::Body), edits) })
        }
        // One message, however large: behind a second ext_proc, older Envoys lose a body sent in pieces.
        Output::ReplyChunk { bytes, end } => {
            let chunk =
                StreamedBodyResponse { body: bytes, end_of_stream: end, ..StreamedBodyResponse::default() };
            let mutation = Mutation::StreamedResponse(chunk);
            Outgoing::ResponseBody(BodyResponse { response: common(Some(mutation), HeaderEdits::default()) })
        }
        Output::RequestTrailers => Outgoing::RequestTrailers(TrailersResponse::default()),
        Output::ReplyTrailers => Outgoing::ResponseTrailers(TrailersResponse::default()),
        Output::Refuse(local_reply) => Outgoing::ImmediateResponse(ImmediateResponse {
            status: Some(HttpStatus { code: local_reply.status.into() }),
            headers: header_mutation(HeaderEdits { set: local_reply.headers, remove: Vec::new() }),
            body: local_reply.body.into_bytes(),
            details: format!("airs_{}", local_reply.code),
            ..ImmediateResponse::default()
        }),
        Output::Bypass | Output::Abort => return None,
    })
}

fn header_mutation(edits: HeaderEdits) -> Option<HeaderMutation> {
    let option = |(name, value): (&str, String)| HeaderValueOption {
        // ext_proc reads `raw_value` only.
        header: Some(HeaderValue {
            key: name.to_owned(),
            raw_value: value.into_bytes(),
            value: String::new(),
        }),
        append_action: HeaderAppendAction::OverwriteIfExistsOrAdd.into(),
        ..HeaderValueOption::default()
    };
    (edits != HeaderEdits::default()).then(|| HeaderMutation {
        set_headers: edits.set.into_iter().map(option).collect(),
        remove_headers: edits.remove,
    })
}

fn message_with(response: Outgoing, decision: Option<Struct>) -> ProcessingResponse {
    ProcessingResponse {
        response: Some(response),
        dynamic_metadata: decision.map(|decision| metadata::in_namespace(DECISION_NAMESPACE, decision)),
        ..Default::default()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::StreamExt;

    use super::*;

    #[tokio::test]
    async fn a_panic_ends_the_stream_with_an_error() {
        let (sender, receiver) = mpsc::channel(2);
        let task = tokio::spawn(async move {
            sender.send(Answer::Message(Box::default())).await.unwrap();
            panic!("a bug");
        });
        let answers: Vec<_> = Answers { receiver, has_ended: false }.collect().await;
        assert!(task.await.unwrap_err().is_panic());
        assert!(matches!(&answers[..], [Ok(_), Err(status)] if status.code() == tonic::Code::Aborted));
    }
}
