//! A scripted reply: status, headers, and then steps that run in order.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, Response, StatusCode};
use http_body_util::StreamBody;
use hyper::body::Frame;
use serde_json::Value;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::client::append;
use crate::{Encoding, Format};

#[derive(Clone, Debug)]
pub struct Reply {
    status: StatusCode,
    headers: HeaderMap,
    delay: Duration,
    steps: VecDeque<Step>,
    /// Whether `content-length` is sent.
    sized: bool,
}

#[derive(Clone, Debug)]
enum Step {
    Chunk(Bytes),
    Pause(Duration),
    Wait(Gate),
    Trailers(HeaderMap),
    BreakOff,
}

/// Holds a reply at a step until the test opens it.
#[derive(Clone, Debug, Default)]
pub struct Gate(watch::Sender<bool>);

impl Gate {
    pub fn open(&self) {
        self.0.send_replace(true);
    }
}

impl Reply {
    /// No headers and no body yet.
    pub fn new(status: u16) -> Self {
        let (headers, steps) = Default::default();
        Self { status: StatusCode::OK, headers, delay: Duration::ZERO, steps, sized: false }.status(status)
    }

    pub fn json(body: &Value) -> Self {
        Self::typed("application/json").body(body.to_string())
    }

    /// A 200 of this content type.
    pub fn typed(content_type: &str) -> Self {
        Self::new(200).header("content-type", content_type)
    }

    /// A whole stream in this format, one chunk for each event.
    pub fn stream(format: Format, deltas: &[impl AsRef<str>]) -> Self {
        Self::typed(format.stream_content_type()).chunks(format.events(deltas))
    }

    pub fn status(mut self, status: u16) -> Self {
        self.status = StatusCode::from_u16(status).expect("a valid status");
        self
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        append(&mut self.headers, name, value);
        self
    }

    /// Waits before sending the headers.
    pub fn delayed(mut self, delay: Duration) -> Self {
        self.delay = delay;
        self
    }

    /// A body with `content-length`.
    pub fn body(mut self, body: impl Into<Bytes>) -> Self {
        self.sized = true;
        self.chunk(body)
    }

    pub fn chunk(self, chunk: impl Into<Bytes>) -> Self {
        self.then(Step::Chunk(chunk.into()))
    }

    pub fn chunks(self, chunks: impl IntoIterator<Item = impl Into<Bytes>>) -> Self {
        chunks.into_iter().fold(self, Self::chunk)
    }

    pub fn pause(self, pause: Duration) -> Self {
        self.then(Step::Pause(pause))
    }

    pub fn wait_for(self, gate: &Gate) -> Self {
        self.then(Step::Wait(gate.clone()))
    }

    /// Stays open until the peer gives up.
    pub fn hang(self) -> Self {
        self.wait_for(&Gate::default())
    }

    /// Ends with a trailer. Envoy passes trailers on only from an HTTP/2 upstream.
    pub fn trailer(mut self, name: &str, value: &str) -> Self {
        self.sized = false;
        if !matches!(self.steps.back(), Some(Step::Trailers(_))) {
            self.steps.push_back(Step::Trailers(HeaderMap::new()));
        }
        if let Some(Step::Trailers(trailers)) = self.steps.back_mut() {
            append(trailers, name, value);
        }
        self
    }

    /// Drops the connection, or on HTTP/2 resets the stream.
    pub fn break_off(mut self) -> Self {
        self.sized = false;
        // The server would discard what it has not yet written.
        self.pause(Duration::from_millis(50)).then(Step::BreakOff)
    }

    /// Puts this pause between the steps so far.
    pub fn paced(mut self, pace: Duration) -> Self {
        if !pace.is_zero() {
            self.steps = self.steps.into_iter().flat_map(|step| [Step::Pause(pace), step]).skip(1).collect();
        }
        self
    }

    /// Compresses the chunks so far and sets `content-encoding`.
    pub fn encoded(mut self, encoding: Encoding) -> Self {
        let mut encoded = encoding.encode_chunks(&self.data().collect::<Vec<_>>()).into_iter();
        for step in &mut self.steps {
            if let Step::Chunk(chunk) = step {
                *chunk = encoded.next().unwrap_or_default();
            }
        }
        self.header("content-encoding", encoding.name())
    }

    /// The body that a client would get straight from the model.
    pub fn bytes(&self) -> Bytes {
        self.data().map(Bytes::as_ref).collect::<Vec<_>>().concat().into()
    }

    fn data(&self) -> impl Iterator<Item = &Bytes> {
        self.steps.iter().filter_map(|step| if let Step::Chunk(chunk) = step { Some(chunk) } else { None })
    }

    fn then(mut self, step: Step) -> Self {
        self.steps.push_back(step);
        self
    }

    pub(super) async fn send(mut self, cancelled: Arc<AtomicBool>) -> Response<Body> {
        if self.sized {
            let length: usize = self.data().map(Bytes::len).sum();
            self.headers.entry(CONTENT_LENGTH).or_insert(length.into());
        }
        let mut run = Run { steps: self.steps, due: Instant::now() + self.delay, cancelled };
        if !self.delay.is_zero() {
            run.steps.push_front(Step::Pause(self.delay));
            tokio::time::sleep_until(run.due).await;
            run.steps.pop_front();
        }
        let mut response = Response::new(if run.steps.is_empty() {
            Body::empty()
        } else {
            let frames =
                futures_util::stream::unfold(run, async |mut run| Some((run.next_frame().await?, run)));
            Body::new(StreamBody::new(frames))
        });
        *response.status_mut() = self.status;
        *response.headers_mut() = self.headers;
        response
    }
}

/// A reply under way. A step is removed once it is done, so any left on drop mean a cancellation.
struct Run {
    steps: VecDeque<Step>,
    /// Pauses add up on this clock, so that a pace doesn't drift.
    due: Instant,
    cancelled: Arc<AtomicBool>,
}

impl Run {
    async fn next_frame(&mut self) -> Option<io::Result<Frame<Bytes>>> {
        loop {
            match self.steps.front()? {
                Step::Pause(pause) => {
                    self.due = (self.due + *pause).max(Instant::now() + *pause / 2);
                    tokio::time::sleep_until(self.due).await;
                }
                Step::Wait(gate) => {
                    let _ = gate.0.subscribe().wait_for(|open| *open).await;
                    self.due = Instant::now();
                }
                _ => {}
            }
            match self.steps.pop_front()? {
                Step::Chunk(chunk) => return Some(Ok(Frame::data(chunk))),
                Step::Trailers(trailers) => return Some(Ok(Frame::trailers(trailers))),
                Step::BreakOff => return Some(Err(io::ErrorKind::ConnectionAborted.into())),
                Step::Pause(_) | Step::Wait(_) => {}
            }
        }
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        self.cancelled.store(!self.steps.is_empty(), Ordering::SeqCst);
    }
}
