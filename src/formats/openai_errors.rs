//! Errors in OpenAI's shape, which most servers have copied.

use serde_json::json;

use super::client_error::{ClientError, Dialect};
use super::reader::{Members, Reader};
use super::text_context::TextContext;
use crate::json::Value;

pub(super) static DIALECT: Dialect = Dialect {
    body: error,
    event: |client_error| (None, error(client_error)),
    header: |_| None,
    keep_alive: Dialect::SSE_COMMENT,
};

pub(super) fn provider_error(reader: &mut Reader, error: Value<'_>, at: TextContext) {
    let known: &Members = &[("code", Reader::structural), ("param", Reader::structural)];
    reader.walk(error, at.whole(), known);
}

pub(super) fn error(client_error: &ClientError) -> serde_json::Value {
    let kind = match client_error.status {
        403 => "permission_error",
        500.. => "server_error",
        _ => "invalid_request_error",
    };
    json!({"error": client_error.annotate(json!({"message": client_error.message, "type": kind, "param": null, "code": null}))})
}
