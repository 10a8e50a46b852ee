//! What an exchange hears and what it answers, in terms that are not Envoy's.

use std::time::Instant;

use crate::guards::{GuardInput, GuardResult};
use crate::refusal::Refusal;

#[derive(Debug)]
pub enum Event {
    RequestHead(Box<RequestHead>),
    /// The whole body.
    RequestBody(Vec<u8>),
    RequestTrailers,
    ReplyHead(ReplyHead),
    ReplyBody {
        bytes: Vec<u8>,
        end: bool,
    },
    ReplyTrailers,
    Judged(Box<(GuardInput, GuardResult)>),
    /// The exchange's deadline has come.
    Tick,
    /// The exchange can't go on, for a cause outside it.
    Fault(Refusal),
    /// The proxy has gone, and nothing more can be sent.
    Hangup,
}

#[derive(Debug)]
pub enum Action {
    /// To be answered with `Event::Judged`.
    Judge(GuardInput),
    /// A streamed answer that was judged in windows, as the client got it.
    Remember(String),
    Send(Output),
}

/// A message to the proxy.
#[derive(Debug, PartialEq)]
pub enum Output {
    RequestHead(HeaderEdits),
    /// `None` leaves the body as it is.
    RequestBody(Option<Vec<u8>>, HeaderEdits),
    RequestTrailers,
    ReplyHead(HeaderEdits),
    /// The answer to a body that the proxy still has. `None` leaves it as it is.
    ReplyBody(Option<Vec<u8>>, HeaderEdits),
    /// Bytes of a full-duplex reply, of which the client gets only what is sent this way.
    ReplyChunk {
        bytes: Vec<u8>,
        end: bool,
    },
    ReplyTrailers,
    Refuse(LocalReply),
    /// Leaves the rest of the exchange to the proxy, unscanned.
    Bypass,
    /// Breaks the exchange off, when it is too late for a proper refusal.
    Abort,
}

/// The circumstances in which an event arrives.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub now: Instant,
    pub quota_is_scarce: bool,
}

/// How the proxy's filter is set up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wiring {
    Processor {
        request: BodyMode,
        reply: BodyMode,
    },
    /// ext_authz: a whole request that can't be changed, and no reply.
    Authorizer,
    /// The proxy does not say how it is set up, or will not heed the answers.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BodyMode {
    NotSent,
    Buffered,
    FullDuplex,
    /// A mode in which the proxy forwards bytes that were not judged.
    Leaky,
}

#[derive(Debug, Default)]
pub struct RequestHead {
    pub headers: Headers,
    pub has_body: bool,
    pub named_policy: Option<String>,
    pub route_name: Option<String>,
    pub client_address: Option<String>,
    pub claims: Option<serde_json::Value>,
}

#[derive(Debug, Default)]
pub struct ReplyHead {
    pub headers: Headers,
    pub has_body: bool,
    /// Whether the proxy made this reply itself, if it says.
    pub is_local: Option<bool>,
}

/// Names are in lower case, and the method, path, authority and status are pseudo-headers.
#[derive(Debug, Default)]
pub struct Headers(pub Vec<(String, String)>);

#[derive(Debug, Default, PartialEq)]
pub struct HeaderEdits {
    pub remove: Vec<String>,
    pub set: Vec<(&'static str, String)>,
}

/// An HTTP reply in place of the upstream's.
#[derive(Debug, PartialEq)]
pub struct LocalReply {
    pub status: u16,
    pub headers: Vec<(&'static str, String)>,
    pub body: String,
    pub code: &'static str,
}

impl Headers {
    pub fn of(pairs: &[(&str, &str)]) -> Self {
        Self(pairs.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())).collect())
    }

    /// The first value, or the empty string.
    pub fn get(&self, name: &str) -> &str {
        self.0.iter().find(|header| header.0 == name).map_or("", |header| &header.1)
    }

    /// Every value, as one list.
    pub fn list(&self, name: &str) -> String {
        let values: Vec<_> =
            self.0.iter().filter(|header| header.0 == name).map(|header| &*header.1).collect();
        values.join(", ")
    }

    pub fn starting_with(&self, prefix: &str) -> impl Iterator<Item = &(String, String)> {
        self.0.iter().filter(move |header| header.0.starts_with(prefix))
    }
}

impl HeaderEdits {
    /// Removes the headers that only this service may set.
    pub fn against_forgery(headers: &Headers) -> Self {
        Self {
            remove: headers.starting_with("x-airs-").map(|header| header.0.clone()).collect(),
            set: Vec::new(),
        }
    }

    /// Describes a body that is now plain UTF-8.
    pub fn describe_rewritten(&mut self, content_type: &str, length: Option<usize>) {
        let stale = ["content-encoding", "content-md5", "content-digest", "repr-digest", "digest", "etag"];
        self.remove.extend(stale.map(String::from));
        self.set.extend(length.map(|length| ("content-length", length.to_string())));
        self.set.extend(crate::framing::charset::relabel(content_type).map(|value| ("content-type", value)));
    }
}
