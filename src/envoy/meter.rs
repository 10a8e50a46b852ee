//! Charges gRPC messages to the memory budget as they arrive, before tonic has gathered them.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body as HttpBody, Frame};
use tonic::body::Body;
use tonic::server::NamedService;
use tonic::{Code as GrpcCode, Status};

use crate::budget::Lease;
use crate::refusal::{Code, Refusal};
use crate::service::Service;

/// A gRPC message starts with a flag byte and its length.
const PREFIX: usize = 5;
/// Room for what travels with a body: headers, attributes and metadata.
const ENVELOPE_BYTES: usize = 1024 * 1024;
/// A message this small is always read, so that even a refusal can be worded for its API.
const FREE_BYTES: usize = 64 * 1024;

#[derive(Clone)]
pub struct Metered<S> {
    inner: S,
    service: Arc<Service>,
}

struct MeteredBody {
    inner: Body,
    /// tonic keeps its buffer for the life of the stream, so this follows the largest message.
    lease: Lease,
    limit: usize,
    prefix: Vec<u8>,
    /// Bytes of the current message that are still to come.
    remaining: usize,
}

impl<S> Metered<S> {
    pub fn new(inner: S, service: &Arc<Service>) -> Self {
        Self { inner, service: Arc::clone(service) }
    }
}

impl<S: NamedService> NamedService for Metered<S> {
    const NAME: &'static str = S::NAME;
}

impl<S: tower::Service<http::Request<Body>>> tower::Service<http::Request<Body>> for Metered<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: http::Request<Body>) -> S::Future {
        let limits = self.service.snapshot.load().config.limits;
        let lease = self.service.budget.lease(limits.total_held()).for_unknown_client();
        let limit = limits.request().max(limits.held_reply()).saturating_add(ENVELOPE_BYTES);
        self.inner.call(
            request.map(|inner| {
                Body::new(MeteredBody { inner, lease, limit, prefix: Vec::new(), remaining: 0 })
            }),
        )
    }
}

impl HttpBody for MeteredBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let frame = ready!(Pin::new(&mut self.inner).poll_frame(context));
        Poll::Ready(frame.map(|frame| {
            let frame = frame?;
            frame.data_ref().map_or(Ok(()), |data| self.charge(data)).map(|()| frame)
        }))
    }
}

impl MeteredBody {
    fn charge(&mut self, mut data: &[u8]) -> Result<(), Status> {
        loop {
            let skipped = self.remaining.min(data.len());
            self.remaining -= skipped;
            let wanted = (PREFIX - self.prefix.len()).min(data.len() - skipped);
            self.prefix.extend(&data[skipped..skipped + wanted]);
            data = &data[skipped + wanted..];
            let &[_, a, b, c, d] = &self.prefix[..] else { return Ok(()) };
            self.prefix.clear();
            self.remaining = u32::from_be_bytes([a, b, c, d]) as usize;
            if self.remaining > self.limit {
                return Err(Status::out_of_range(Code::TooLarge.as_str()));
            }
            if self.remaining > self.lease.bytes().max(FREE_BYTES) {
                self.lease
                    .resize(self.remaining)
                    .map_err(|full| Status::resource_exhausted(full.code.as_str()))?;
            }
        }
    }
}

/// The refusal behind an error on the incoming stream, if the meter raised it.
pub fn refusal(status: &Status) -> Option<Refusal> {
    let code = match status.code() {
        GrpcCode::OutOfRange => Code::TooLarge,
        GrpcCode::ResourceExhausted => Code::Overloaded,
        _ => return None,
    };
    (status.message() == code.as_str()).then(|| code.into())
}
