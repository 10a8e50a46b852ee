//! How A2A says no. Both bindings give the details as a list of Google's typed objects.

use serde_json::{Value, json};

use super::client_error::{ClientError, Dialect};
use super::{gemini, mcp};

pub(super) static RPC: Dialect = Dialect {
    body: rpc_error,
    event: |client_error| (None, rpc_error(client_error)),
    header: |_| None,
    keep_alive: Dialect::SSE_COMMENT,
};

pub(super) static REST: Dialect = Dialect {
    body: rest_error,
    event: |client_error| (Some("error"), rest_error(client_error)),
    header: |_| None,
    keep_alive: Dialect::SSE_COMMENT,
};

fn rpc_error(client_error: &ClientError) -> Value {
    let error = json!({"code": mcp::error_code(client_error), "message": client_error.message, "data": details(client_error)});
    json!({"jsonrpc": "2.0", "id": client_error.rpc_id, "error": error})
}

fn rest_error(client_error: &ClientError) -> Value {
    json!({"error": {
        "code": client_error.status,
        "status": gemini::status_name(client_error),
        "message": client_error.message,
        "details": details(client_error),
    }})
}

fn details(client_error: &ClientError) -> Value {
    let Some(code) = client_error.code else { return json!([]) };
    // An ErrorInfo's metadata holds only strings, so the detectors stand beside the scan id.
    let mut metadata = client_error.details.clone();
    if let Some(scan_id) = &client_error.scan_id {
        metadata.insert("scan_id".to_owned(), scan_id.as_str().into());
    }
    let info = "type.googleapis.com/google.rpc.ErrorInfo";
    json!([{"@type": info, "reason": code, "domain": "airs-extproc", "metadata": metadata}])
}
