//! Conversions that both adapters need.

use std::collections::HashMap;

use envoy_types::pb::envoy::config::core::v3::{HeaderMap, Metadata};
use envoy_types::pb::google::protobuf::Value;
use envoy_types::pb::google::protobuf::value::Kind;
use serde_json::Value as Json;

use crate::exchange::Headers;

const JWT_NAMESPACE: &str = "envoy.filters.http.jwt_authn";

pub fn headers(map: Option<HeaderMap>) -> Headers {
    let headers = map.into_iter().flat_map(|map| map.headers).map(|header| {
        let raw = String::from_utf8(header.raw_value);
        let raw = raw.unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned());
        (header.key, if raw.is_empty() { header.value } else { raw })
    });
    Headers(headers.collect())
}

/// Envoy names its span in the gRPC call. The request's own header gets it only later, in the router.
pub fn traceparent<T>(call: &tonic::Request<T>) -> Option<String> {
    Some(call.metadata().get("traceparent")?.to_str().ok()?.to_owned())
}

/// The payload that jwt_authn has verified. Plain Envoy, Istio and Envoy Gateway each file it under another key.
pub fn claims(metadata: Option<Metadata>) -> Option<Json> {
    let mut payloads = metadata?.filter_metadata.remove(JWT_NAMESPACE)?.fields;
    let named = payloads.remove("jwt").or_else(|| payloads.remove("payload"));
    let payload = named.or_else(|| (payloads.len() == 1).then(|| payloads.into_values().next()).flatten())?;
    Some(to_json(payload)).filter(Json::is_object)
}

pub fn take_string(fields: &mut HashMap<String, Value>, name: &str) -> Option<String> {
    match fields.remove(name)?.kind? {
        Kind::StringValue(text) => Some(text),
        _ => None,
    }
}

fn to_json(value: Value) -> Json {
    match value.kind {
        None | Some(Kind::NullValue(_)) => Json::Null,
        Some(Kind::BoolValue(flag)) => flag.into(),
        // Protobuf has only doubles, and a claim of 7 should not read as 7.0.
        Some(Kind::NumberValue(number)) if number as i64 as f64 == number => (number as i64).into(),
        Some(Kind::NumberValue(number)) => number.into(),
        Some(Kind::StringValue(text)) => text.into(),
        Some(Kind::ListValue(list)) => list.values.into_iter().map(to_json).collect(),
        Some(Kind::StructValue(object)) => {
            object.fields.into_iter().map(|(key, value)| (key, to_json(value))).collect()
        }
    }
}
