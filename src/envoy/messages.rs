//! From ext_proc's messages to an exchange's events, and from its outputs to ext_proc's answers.

use std::net::SocketAddr;

use envoy_types::pb::envoy::config::core::v3::header_value_option::HeaderAppendAction;
use envoy_types::pb::envoy::config::core::v3::{HeaderValue, HeaderValueOption};
use envoy_types::pb::envoy::extensions::filters::http::ext_proc::v3::processing_mode::BodySendMode;
use envoy_types::pb::envoy::service::ext_proc::v3::body_mutation::Mutation;
use envoy_types::pb::envoy::service::ext_proc::v3::processing_request::Request as Incoming;
use envoy_types::pb::envoy::service::ext_proc::v3::processing_response::Response as Outgoing;
use envoy_types::pb::envoy::service::ext_proc::v3::{
    BodyMutation, BodyResponse, CommonResponse, HeaderMutation, HeadersResponse, ImmediateResponse,
    ProcessingRequest, ProcessingResponse, StreamedBodyResponse, TrailersResponse,
};
use envoy_types::pb::envoy::r#type::v3::HttpStatus;
use envoy_types::pb::google::protobuf::value::Kind;

use super::answers::Answer;
use super::{convert, metadata};
use crate::exchange::{BodyMode, Event, HeaderEdits, Output, ReplyHead, RequestHead, Wiring};
use crate::telemetry::Decision;

const ATTRIBUTES: &str = "envoy.filters.http.ext_proc";
const MINOR_VERSION: &str = "xds.node.user_agent_build_version.version.minor_number";
const DECISION_NAMESPACE: &str = "airs";

/// One message from Envoy.
pub struct Received {
    pub event: Event,
    /// Whether it is the last chunk of a request's body. `Event` has no place for that.
    pub ends_request: bool,
}

impl From<Event> for Received {
    fn from(event: Event) -> Self {
        Self { event, ends_request: false }
    }
}

pub fn wiring(first: &ProcessingRequest) -> Wiring {
    let mode = |mode| match BodySendMode::try_from(mode) {
        Ok(BodySendMode::None) => BodyMode::NotSent,
        Ok(BodySendMode::Buffered) => BodyMode::Buffered,
        Ok(BodySendMode::FullDuplexStreamed) => BodyMode::FullDuplex,
        _ => BodyMode::Leaky,
    };
    match &first.protocol_config {
        Some(config) if !first.observability_mode => Wiring::Processor {
            request: mode(config.request_body_mode),
            reply: mode(config.response_body_mode),
        },
        _ => Wiring::Unknown,
    }
}

/// The 39 of Envoy 1.39, if the filter's `request_attributes` ask for it.
pub fn envoy_minor_version(first: &ProcessingRequest) -> Option<u32> {
    match first.attributes.get(ATTRIBUTES)?.fields.get(MINOR_VERSION)?.kind {
        Some(Kind::NumberValue(number)) => Some(number as u32),
        _ => None,
    }
}

pub fn receive(message: ProcessingRequest, policy: &mut Option<String>) -> Option<Received> {
    let ends_request = matches!(&message.request, Some(Incoming::RequestBody(body)) if body.end_of_stream);
    Some(Received { event: event(message, policy)?, ends_request })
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

pub fn answer(output: Output) -> Answer {
    message(match output {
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
        Output::ReplyChunk { bytes, end } => Outgoing::ResponseBody(chunk(bytes, end)),
        Output::RequestTrailers => Outgoing::RequestTrailers(TrailersResponse::default()),
        Output::ReplyTrailers => Outgoing::ResponseTrailers(TrailersResponse::default()),
        Output::Refuse(local_reply) => Outgoing::ImmediateResponse(ImmediateResponse {
            status: Some(HttpStatus { code: local_reply.status.into() }),
            headers: header_mutation(HeaderEdits { set: local_reply.headers, remove: Vec::new() }),
            body: local_reply.body.into_bytes(),
            details: format!("airs_{}", local_reply.code),
            ..ImmediateResponse::default()
        }),
        Output::Bypass => return Answer::EndWithOk,
        Output::Abort => return Answer::EndWithError,
    })
}

/// Bytes of a full-duplex request, of which the upstream gets only what is sent this way.
pub fn request_chunk(bytes: Vec<u8>, end: bool) -> Answer {
    message(Outgoing::RequestBody(chunk(bytes, end)))
}

/// Adds the Decision for Envoy's access log.
pub fn add_decision(response: &mut ProcessingResponse, decision: Decision) {
    response.dynamic_metadata =
        Some(metadata::in_namespace(DECISION_NAMESPACE, metadata::decision(decision)));
}

fn message(response: Outgoing) -> Answer {
    Answer::Message(Box::new(ProcessingResponse { response: Some(response), ..Default::default() }))
}

/// One message, however large: behind a second ext_proc, older Envoys lose a body sent in pieces.
fn chunk(bytes: Vec<u8>, end: bool) -> BodyResponse {
    let chunk = StreamedBodyResponse { body: bytes, end_of_stream: end, ..StreamedBodyResponse::default() };
    BodyResponse { response: common(Some(Mutation::StreamedResponse(chunk)), HeaderEdits::default()) }
}

fn common(mutation: Option<Mutation>, edits: HeaderEdits) -> Option<CommonResponse> {
    let body_mutation = mutation.map(|mutation| BodyMutation { mutation: Some(mutation) });
    Some(CommonResponse {
        header_mutation: header_mutation(edits),
        body_mutation,
        ..CommonResponse::default()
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
