//! JSON-RPC of a protocol that we don't know. It is read like any JSON, and refused with a JSON-RPC error.

use super::api::Api;
use super::format::Format;
use super::{generic, mcp};

pub static FORMAT: Format = Format {
    name: "generic",
    dialect: &mcp::DIALECT,
    structural: &["jsonrpc", "id", "method"],
    echoes_request: false,
    api: Api::JsonRpc,
    operation: |_| None,
    has_input: |_| false,
    claims_request: |body| body.items().any(mcp::is_json_rpc),
    claims_reply: |_| false,
    request: |reader, body, at| (generic::FORMAT.request)(reader, body, at),
    reply: |reader, body, at| (generic::FORMAT.reply)(reader, body, at),
};
