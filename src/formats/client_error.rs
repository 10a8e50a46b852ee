//! A refusal, ready to be worded for one API.

use serde_json::{Map, Value};

use crate::framing::Framing;

/// All of it is safe to show to the client.
#[derive(Debug, Default)]
pub struct ClientError {
    pub status: u16,
    pub message: String,
    /// Absent from a semantic refusal, which must look like any other bad request.
    pub code: Option<&'static str>,
    pub scan_id: Option<String>,
    /// A description for each detector that fired.
    pub details: Map<String, Value>,
    /// The JSON-RPC ids to answer: an array for a batch.
    pub rpc_id: Value,
    /// How many events the client has had.
    pub events_sent: u64,
}

/// How an API says no, in the ways that make its official SDK raise.
pub struct Dialect {
    pub body: fn(&ClientError) -> Value,
    /// The SSE event's name and payload, once a 200 has gone out.
    pub event: fn(&ClientError) -> (Option<&'static str>, Value),
    pub header: fn(&ClientError) -> Option<(&'static str, &'static str)>,
    /// What the SDK skips in an SSE stream.
    pub keep_alive: &'static [u8],
}

impl Dialect {
    pub(super) const SSE_COMMENT: &[u8] = b": keep-alive\n\n";

    /// The last bytes of a stream that is cut.
    pub fn stream_error(&self, client_error: &ClientError, framing: Framing) -> Vec<u8> {
        let body = || (self.body)(client_error);
        match framing {
            Framing::Sse => {
                let (name, payload) = (self.event)(client_error);
                crate::framing::sse::event(name, &payload.to_string())
            }
            Framing::AwsEventStream => aws_exception(client_error),
            Framing::Ndjson | Framing::Whole => format!("{}\n", body()).into_bytes(),
            Framing::JsonArray => {
                format!("{}{}]", if client_error.events_sent == 0 { '[' } else { ',' }, body()).into_bytes()
            }
        }
    }

    /// Bytes that keep a connection busy and that the SDK ignores, where there are any.
    pub fn keep_alive(&self, framing: Framing) -> Option<Vec<u8>> {
        match framing {
            Framing::Sse => Some(self.keep_alive.to_vec()),
            Framing::JsonArray => Some(b"\n".to_vec()),
            Framing::AwsEventStream => Some(crate::framing::aws::event("keepAlive", "{}")),
            Framing::Ndjson | Framing::Whole => None,
        }
    }
}

impl ClientError {
    /// Adds the code, the scan id and the details to an error object, under keys that it does not use.
    pub fn annotate(&self, mut error: Value) -> Value {
        let Some(object) = error.as_object_mut() else { return error };
        if let Some(code) = self.code {
            let is_taken = object.get("code").is_some_and(Value::is_number);
            object.insert(if is_taken { "reason" } else { "code" }.to_owned(), code.into());
        }
        if let Some(scan_id) = &self.scan_id {
            object.insert("scan_id".to_owned(), scan_id.as_str().into());
        }
        if !self.details.is_empty() {
            object.insert("details".to_owned(), self.details.clone().into());
        }
        error
    }
}

/// AWS's SDKs raise an exception under its own name only if the stream's model lists it, as it does these two.
fn aws_exception(client_error: &ClientError) -> Vec<u8> {
    let name = if client_error.status >= 500 { "serviceUnavailableException" } else { "validationException" };
    let body = client_error.annotate(serde_json::json!({"message": client_error.message}));
    crate::framing::aws::exception(name, &body.to_string())
}
