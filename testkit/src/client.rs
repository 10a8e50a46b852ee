//! An HTTP client that sends exactly what it is told and hands back exactly what came.

use std::convert::Infallible;
use std::fmt;
use std::net::SocketAddr;

use axum::body::Body;
use bytes::{Bytes, BytesMut};
use http::{HeaderMap, HeaderName, Request, Response};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::Value;
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::{Encoding, PATIENCE};

/// A request, sent on a connection of its own. It doesn't borrow, so it can be spawned.
#[derive(Clone, Debug)]
#[must_use]
pub struct Call {
    address: SocketAddr,
    method: String,
    path: String,
    headers: HeaderMap,
    /// `None` for a body with `content-length`.
    chunks: Option<Vec<Bytes>>,
    body: Bytes,
    trailers: HeaderMap,
    http2: bool,
}

impl Call {
    /// The path is sent as it is, dot segments and all.
    pub fn new(address: SocketAddr, method: &str, path: &str) -> Self {
        let (headers, chunks, body, trailers) = Default::default();
        Self {
            address,
            method: method.into(),
            path: path.into(),
            headers,
            chunks,
            body,
            trailers,
            http2: false,
        }
    }

    /// Adds a value, beside any earlier one of that name.
    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        append(&mut self.headers, name, value);
        self
    }

    pub fn json(mut self, body: &Value) -> Self {
        self.headers.entry("content-type").or_insert(http::HeaderValue::from_static("application/json"));
        self.body(body.to_string())
    }

    pub fn body(mut self, body: impl Into<Bytes>) -> Self {
        self.body = body.into();
        self
    }

    /// A body without `content-length`.
    pub fn chunks(mut self, chunks: impl IntoIterator<Item = impl Into<Bytes>>) -> Self {
        self.chunks = Some(chunks.into_iter().map(Into::into).collect());
        self
    }

    /// Compresses the body and sets `content-encoding`.
    pub fn encoded(self, encoding: Encoding) -> Self {
        let body = encoding.encode(&self.body);
        self.body(body).header("content-encoding", encoding.name())
    }

    pub fn http2(mut self) -> Self {
        self.http2 = true;
        self
    }

    /// Implies HTTP/2.
    pub fn trailer(mut self, name: &str, value: &str) -> Self {
        append(&mut self.trailers, name, value);
        self.http2()
    }

    /// Reads the whole reply.
    pub async fn send(self) -> Answer {
        self.open().await.finish().await
    }

    /// Returns once the reply's headers have come. Dropping the result, or this future, disconnects.
    pub async fn open(self) -> Streaming {
        self.try_open().await.expect("the request gets a reply")
    }

    pub async fn try_open(self) -> anyhow::Result<Streaming> {
        let mut connection = JoinSet::new();
        let (head, body) = timeout(PATIENCE, self.exchange(&mut connection)).await??.into_parts();
        let (received, trailers) = Default::default();
        let (status, headers) = (head.status.as_u16(), head.headers);
        Ok(Streaming {
            status,
            headers,
            body: Some(body),
            received,
            trailers,
            broken: false,
            opened: std::time::Instant::now(),
            _connection: connection,
        })
    }

    async fn exchange(
        self,
        connection: &mut JoinSet<hyper::Result<()>>,
    ) -> anyhow::Result<Response<Incoming>> {
        let socket = TcpStream::connect(self.address).await?;
        socket.set_nodelay(true)?;
        if self.http2 {
            let (mut sender, driver) = http2::handshake(TokioExecutor::new(), TokioIo::new(socket)).await?;
            connection.spawn(driver);
            Ok(sender.send_request(self.request()?).await?)
        } else {
            let (mut sender, driver) = http1::handshake(TokioIo::new(socket)).await?;
            connection.spawn(driver);
            Ok(sender.send_request(self.request()?).await?)
        }
    }

    fn request(mut self) -> anyhow::Result<Request<Body>> {
        let host = self.headers.remove("host").map_or_else(|| self.address.to_string().parse(), Ok)?;
        let uri = if self.http2 {
            format!("http://{}{}", host.to_str()?, self.path)
        } else {
            self.headers.insert("host", host);
            self.path
        };
        let body = if self.chunks.is_none() && self.trailers.is_empty() {
            Body::from(self.body)
        } else {
            let data = self.chunks.unwrap_or_else(|| vec![self.body]).into_iter().map(Frame::data);
            let trailers = (!self.trailers.is_empty()).then(|| Frame::trailers(self.trailers));
            Body::new(StreamBody::new(futures_util::stream::iter(
                data.chain(trailers).map(Ok::<_, Infallible>),
            )))
        };
        let mut request = Request::builder().method(self.method.as_str()).uri(uri).body(body)?;
        *request.headers_mut() = self.headers;
        Ok(request)
    }
}

/// A reply whose body is still coming.
pub struct Streaming {
    pub status: u16,
    pub headers: HeaderMap,
    /// The body so far.
    pub received: BytesMut,
    body: Option<Incoming>,
    trailers: HeaderMap,
    broken: bool,
    opened: std::time::Instant,
    _connection: JoinSet<hyper::Result<()>>,
}

impl Streaming {
    /// `None` at the end, clean or not. Safe to put under a timeout.
    pub async fn next_chunk(&mut self) -> Option<Bytes> {
        loop {
            // Keep-alives would keep a stalled stream, and its test, going for good.
            assert!(self.opened.elapsed() < PATIENCE * 5, "the reply does not end");
            let frame = timeout(PATIENCE, self.body.as_mut()?.frame()).await.expect("the reply has stalled");
            match frame.map(|frame| frame.map(Frame::into_data)) {
                Some(Ok(Ok(data))) if data.is_empty() => {}
                Some(Ok(Ok(data))) => {
                    self.received.extend_from_slice(&data);
                    return Some(data);
                }
                Some(Ok(Err(frame))) => self.trailers = frame.into_trailers().unwrap_or_default(),
                end => (self.body, self.broken) = (None, end.is_some()),
            }
        }
    }

    /// Reads until the body so far satisfies `enough`. Panics if it ends first.
    pub async fn read_until(&mut self, enough: impl Fn(&[u8]) -> bool) {
        while !enough(&self.received) {
            let more = self.next_chunk().await.is_some();
            assert!(more, "the reply ended early: {}", String::from_utf8_lossy(&self.received));
        }
    }

    /// Reads the rest. The answer's body is all of it, from the first byte.
    pub async fn finish(mut self) -> Answer {
        while self.next_chunk().await.is_some() {}
        let Self { status, headers, received, trailers, broken, .. } = self;
        Answer { status, headers, body: received.freeze(), trailers, broken }
    }
}

#[derive(Clone)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    /// As it came, still compressed if it was.
    pub body: Bytes,
    pub trailers: HeaderMap,
    /// Whether the body broke off instead of ending.
    pub broken: bool,
}

impl Answer {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// The body, decompressed.
    pub fn text(&self) -> String {
        Encoding::text_of(&self.headers, &self.body)
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        match serde_json::from_str(&self.text()) {
            Ok(json) => json,
            Err(error) => panic!("not JSON ({error}): {self:?}"),
        }
    }

    /// Whether the text is anywhere in the headers, the body or the trailers.
    pub fn contains(&self, text: &str) -> bool {
        let mut values = self.headers.values().chain(self.trailers.values());
        self.text().contains(text)
            || values.any(|value| String::from_utf8_lossy(value.as_bytes()).contains(text))
    }

    /// A 200 that ended cleanly.
    #[track_caller]
    pub fn assert_ok(&self) -> &Self {
        assert!(self.status == 200 && !self.broken, "expected a whole 200: {self:?}");
        self
    }

    /// This status, with this code in a body of any API's shape.
    #[track_caller]
    pub fn assert_refused(&self, status: u16, code: &str) -> &Self {
        assert!(self.status == status && self.text().contains(code), "expected {status} {code}: {self:?}");
        self
    }
}

impl fmt::Debug for Answer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let start = String::from_utf8_lossy(&self.body[..self.body.len().min(2000)]);
        let broken = if self.broken { " (broken off)" } else { "" };
        write!(formatter, "{} {:?} {start}{broken}", self.status, self.headers)
    }
}

pub(crate) fn append(headers: &mut HeaderMap, name: &str, value: impl AsRef<[u8]>) {
    let value = http::HeaderValue::from_bytes(value.as_ref()).expect("a header value");
    headers.append(name.parse::<HeaderName>().expect("a header name"), value);
}
