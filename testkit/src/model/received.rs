//! The record of one request to the model.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, Method, Request, Version};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use serde_json::Value;

use crate::Encoding;

#[derive(Clone, Debug)]
pub struct Received {
    pub method: Method,
    /// With the query.
    pub path: String,
    /// The `host` header or HTTP/2's authority.
    pub host: String,
    pub version: Version,
    pub headers: HeaderMap,
    /// As it came, still compressed if it was.
    pub body: Bytes,
    pub trailers: HeaderMap,
    pub(super) cancelled: Arc<AtomicBool>,
}

impl Received {
    pub(super) async fn read(request: Request<Incoming>) -> Self {
        let (head, mut incoming) = request.into_parts();
        let (mut body, mut trailers) = (BytesMut::new(), HeaderMap::new());
        while let Some(Ok(frame)) = incoming.frame().await {
            match frame.into_data() {
                Ok(data) => body.extend_from_slice(&data),
                Err(frame) => trailers = frame.into_trailers().unwrap_or_default(),
            }
        }
        let host = head.headers.get("host").and_then(|host| host.to_str().ok());
        Self {
            host: host
                .or(head.uri.authority().map(|authority| authority.as_str()))
                .unwrap_or_default()
                .to_owned(),
            path: head.uri.path_and_query().map(ToString::to_string).unwrap_or_default(),
            method: head.method,
            version: head.version,
            headers: head.headers,
            body: body.freeze(),
            trailers,
            cancelled: Arc::default(),
        }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// The body, decompressed.
    pub fn text(&self) -> String {
        Encoding::text_of(&self.headers, &self.body)
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text()).expect("the model got JSON")
    }

    /// Whether the peer has gone away before the end of the reply. It may turn true later.
    pub fn cancelled(&self) -> bool {
        self.cancelled.load(Ordering::SeqCst)
    }
}
