//! Whole exchanges to replay: this project's own, and recordings of real providers.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use serde_json::Value;
use testkit::formats::{bedrock, sse};
use testkit::{Call, Reply, tools};

use crate::harness::Stack;

#[derive(Clone)]
pub struct Exchange {
    pub name: String,
    pub method: String,
    pub path: String,
    pub request: Value,
    pub status: u16,
    pub wire: Wire,
    /// The reply's one document, or its events.
    pub documents: Vec<Value>,
    /// The reply's exact bytes, for a recording.
    pub recorded: Option<(String, Bytes)>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Wire {
    Json,
    Sse,
    Ndjson,
    Array,
    Converse,
    Invoke,
}

pub fn home_made() -> Vec<Exchange> {
    let all: BTreeMap<String, Value> =
        serde_yaml_ng::from_str(include_str!("../../fixtures/exchanges.yaml")).unwrap();
    let wires = [
        ("json", Wire::Json),
        ("sse", Wire::Sse),
        ("ndjson", Wire::Ndjson),
        ("array", Wire::Array),
        ("converse", Wire::Converse),
        ("invoke", Wire::Invoke),
    ];
    let exchange = |(name, entry): (String, Value)| {
        let (reply, wire) =
            wires.iter().find_map(|&(key, wire)| Some((entry.get(key)?.clone(), wire))).unwrap();
        let documents = if wire == Wire::Json { vec![reply] } else { reply.as_array().unwrap().clone() };
        Exchange::new(name, &entry, wire, documents)
    };
    all.into_iter().map(exchange).collect()
}

/// Empty without the external test data.
pub fn recorded() -> Vec<Exchange> {
    let Some(root) = tools::external_data("recorded") else { return Vec::new() };
    let list = |folder| std::fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = list(root.clone()).flat_map(list).collect();
    files.sort();
    let exchange = |file: std::path::PathBuf| {
        let entry: Value = serde_json::from_slice(&std::fs::read(&file).unwrap()).unwrap();
        let (content_type, text) =
            (entry["content_type"].as_str().unwrap(), entry["response"].as_str().unwrap());
        let is_binary = entry["response_encoding"] == "base64";
        let bytes = if is_binary { BASE64_STANDARD.decode(text).unwrap() } else { text.into() };
        let parse = |json: &str| serde_json::from_str(json).ok();
        let (wire, documents) = match content_type {
            _ if is_binary && entry["path"].as_str().unwrap().contains("/invoke") => {
                (Wire::Invoke, bedrock::parse_frames(&bytes))
            }
            _ if is_binary => (Wire::Converse, bedrock::parse_frames(&bytes)),
            "application/x-ndjson" => (Wire::Ndjson, text.lines().filter_map(parse).collect()),
            _ if content_type.starts_with("text/event-stream") => {
                (Wire::Sse, text.lines().filter_map(|line| parse(line.strip_prefix("data:")?)).collect())
            }
            _ => (Wire::Json, parse(text).into_iter().collect()),
        };
        let name = file.strip_prefix(&root).unwrap().display().to_string();
        Exchange {
            recorded: Some((content_type.into(), bytes.into())),
            ..Exchange::new(name, &entry, wire, documents)
        }
    };
    files.into_iter().map(exchange).collect()
}

impl Exchange {
    fn new(name: String, entry: &Value, wire: Wire, documents: Vec<Value>) -> Self {
        Self {
            name,
            method: entry["method"].as_str().unwrap_or("POST").into(),
            path: entry["path"].as_str().unwrap().into(),
            request: entry["request"].clone(),
            status: entry["status"].as_u64().unwrap_or(200) as u16,
            wire,
            documents,
            recorded: None,
        }
    }

    pub fn request_bytes(&self) -> Vec<u8> {
        if self.request.is_null() { Vec::new() } else { serde_json::to_vec_pretty(&self.request).unwrap() }
    }

    pub fn call(&self, stack: &Stack) -> Call {
        stack.call(&self.method, &self.path).body(self.request_bytes())
    }

    pub fn reply(&self) -> Reply {
        if let Some((content_type, bytes)) = &self.recorded {
            return Reply::typed(content_type)
                .status(self.status)
                .chunks(bytes.chunks(997).map(<[u8]>::to_vec));
        }
        let each = |event: fn(&Value) -> Bytes| self.documents.iter().flat_map(event).collect::<Vec<u8>>();
        let (content_type, bytes) = match self.wire {
            Wire::Json => ("application/json", each(|json| json.to_string().into())),
            Wire::Array => ("application/json", serde_json::to_vec_pretty(&self.documents).unwrap()),
            Wire::Sse => ("text/event-stream", each(sse)),
            Wire::Ndjson => ("application/x-ndjson", each(|json| format!("{json}\n").into())),
            Wire::Invoke => ("application/vnd.amazon.eventstream", each(bedrock::invoke_frame)),
            Wire::Converse => {
                ("application/vnd.amazon.eventstream", each(|json| bedrock::frame("event", json)))
            }
        };
        Reply::typed(content_type).status(self.status).chunk(bytes)
    }

    /// What a client can read in these reply bytes.
    pub fn readable(&self, reply: &[u8]) -> String {
        let decoded = if self.wire == Wire::Invoke && !reply.starts_with(b"{") {
            bedrock::parse_frames(reply)
        } else {
            Vec::new()
        };
        format!("{}{}", String::from_utf8_lossy(reply), Value::from(decoded))
    }
}
