//! From bytes on the wire to JSON documents, and back.

pub mod array;
pub mod aws;
pub mod charset;
pub mod compression;
pub(crate) mod detect;
pub(crate) mod form;
pub(crate) mod multipart;
pub mod sse;
pub(crate) mod websocket;

use std::borrow::Cow;

use crate::refusal::Refusal;

/// JSON text sequences (RFC 7464) put this before each document, and SignalR after each.
const RECORD_SEPARATOR: u8 = 0x1e;

/// How a reply is cut into documents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// The body is one document.
    Whole,
    Sse,
    Ndjson,
    /// Gemini's stream without `alt=sse`.
    JsonArray,
    AwsEventStream,
}

/// The bytes of one event. A stream is exactly its frames, end to end.
#[derive(Debug)]
pub struct Frame {
    pub bytes: Vec<u8>,
    /// The stream ended before this frame's delimiter.
    pub unterminated: bool,
}

/// What a frame carries.
#[derive(Debug, Default)]
pub struct Contents<'a> {
    pub payload: Option<Cow<'a, str>>,
    /// Text in the framing itself, such as an SSE comment.
    pub stray: String,
}

impl Framing {
    pub fn of(content_type: &str) -> Self {
        match media_type(content_type).as_str() {
            "text/event-stream" => Self::Sse,
            "application/vnd.amazon.eventstream" => Self::AwsEventStream,
            other
                if ["ndjson", "jsonl", "jsonlines", "json-seq", "stream+json"]
                    .iter()
                    .any(|end| other.ends_with(end)) =>
            {
                Self::Ndjson
            }
            _ => Self::Whole,
        }
    }

    pub fn open(self, frame: &[u8]) -> Result<Contents<'_>, Refusal> {
        let payload = match self {
            Self::Sse => return Ok(sse::open(frame)),
            Self::AwsEventStream => return aws::open(frame),
            Self::Whole => charset::decode(frame),
            Self::Ndjson => charset::decode_utf8(frame.strip_prefix(&[RECORD_SEPARATOR]).unwrap_or(frame)),
            Self::JsonArray => charset::decode_utf8(array::element(frame).1),
        };
        Ok(Contents { payload: Some(payload).filter(|text| !text.trim().is_empty()), ..Contents::default() })
    }

    /// The frame with another payload.
    pub fn rewrite(self, frame: &[u8], payload: &str) -> Result<Vec<u8>, Refusal> {
        match self {
            Self::Sse => Ok(sse::rewrite(frame, payload)),
            Self::AwsEventStream => aws::rewrite(frame, payload),
            Self::Ndjson if frame.starts_with(&[RECORD_SEPARATOR]) => {
                Ok([&frame[..1], payload.as_bytes()].concat())
            }
            Self::Whole | Self::Ndjson => Ok(payload.into()),
            Self::JsonArray => Ok([array::element(frame).0, payload.as_bytes()].concat()),
        }
    }
}

/// A content type without its parameters, in lower case.
pub fn media_type(content_type: &str) -> String {
    content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

/// Cuts arriving bytes into frames, looking at each byte once.
#[derive(Debug)]
pub struct Splitter {
    buffer: Vec<u8>,
    /// Where the next frame starts in `buffer`.
    start: usize,
    search: Search,
    ended: bool,
}

#[derive(Debug)]
enum Search {
    Whole,
    Sse(sse::Search),
    Ndjson { searched: usize },
    JsonArray(array::Search),
    AwsEventStream,
}

impl Splitter {
    pub fn new(framing: Framing) -> Self {
        let search = match framing {
            Framing::Whole => Search::Whole,
            Framing::Sse => Search::Sse(sse::Search::default()),
            Framing::Ndjson => Search::Ndjson { searched: 0 },
            Framing::JsonArray => Search::JsonArray(array::Search::default()),
            Framing::AwsEventStream => Search::AwsEventStream,
        };
        Self { buffer: Vec::new(), start: 0, search, ended: false }
    }

    pub fn push(&mut self, bytes: Vec<u8>) {
        if self.buffered() == 0 {
            (self.buffer, self.start) = (bytes, 0);
            return;
        }
        if self.start > self.buffered() {
            self.buffer.drain(..std::mem::take(&mut self.start));
        }
        self.buffer.extend(bytes);
    }

    pub fn end(&mut self) {
        self.ended = true;
    }

    pub fn buffered(&self) -> usize {
        self.buffer.len() - self.start
    }

    /// Whether the stream has ended and every frame was taken.
    pub fn is_spent(&self) -> bool {
        self.ended && self.buffered() == 0
    }

    /// The next frame, if it is complete. `limit` stops the wait for one that says that it is larger.
    pub fn next_frame(&mut self, limit: usize) -> Result<Option<Frame>, Refusal> {
        let rest = &self.buffer[self.start..];
        if rest.is_empty() {
            return Ok(None);
        }
        let length = match &mut self.search {
            Search::Whole => self.ended.then_some(rest.len()),
            Search::Sse(search) => search.frame_length(rest),
            Search::JsonArray(search) => search.frame_length(rest),
            Search::AwsEventStream => aws::frame_length(rest, limit)?,
            Search::Ndjson { searched } => {
                let length = memchr::memchr(b'\n', &rest[*searched..]).map(|at| *searched + at + 1);
                *searched = if length.is_some() { 0 } else { rest.len() };
                length
            }
        };
        let Some(taken) = length.or(self.ended.then_some(rest.len())) else {
            return Ok(None);
        };
        let bytes = if taken == self.buffer.len() {
            std::mem::take(&mut self.buffer)
        } else {
            rest[..taken].to_vec()
        };
        self.start += taken;
        if self.start >= self.buffer.len() {
            (self.buffer, self.start) = (Vec::new(), 0);
        }
        Ok(Some(Frame { bytes, unterminated: length.is_none() }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn payloads(framing: Framing, stream: &[u8], chunk: usize) -> Vec<String> {
        let mut splitter = Splitter::new(framing);
        let mut frames = Vec::new();
        for bytes in stream.chunks(chunk) {
            splitter.push(bytes.to_vec());
            frames.extend(std::iter::from_fn(|| splitter.next_frame(1000).unwrap()));
        }
        splitter.end();
        frames.extend(std::iter::from_fn(|| splitter.next_frame(1000).unwrap()));
        assert_eq!(frames.iter().flat_map(|frame| frame.bytes.clone()).collect::<Vec<_>>(), stream);
        frames
            .iter()
            .filter_map(|frame| framing.open(&frame.bytes).unwrap().payload)
            .map(Cow::into_owned)
            .collect()
    }

    #[test]
    fn chunk_borders_do_not_matter() {
        let aws = [aws::event("a", "\"é\""), aws::event("b", "2")].concat();
        let streams: [(Framing, &[u8], &[&str]); 6] = [
            (
                Framing::Sse,
                b": ping\n\ndata: {}\nevent: a\ndata: {\"a\":1}\n{\"b\":2}\ndata: [DONE]\n",
                &["{}", r#"{"a":1}"#, r#"{"b":2}"#],
            ),
            (Framing::Ndjson, b"\x1e1\n\x1e2\n", &["1\n", "2\n"]),
            (
                Framing::Sse,
                "\u{feff}data: é\r\ndata:b\r\n\r\n: ping\n\ndata: c\r\rdata: d".as_bytes(),
                &["é\nb", "c", "d"],
            ),
            (Framing::Ndjson, "\"é\"\n\n2".as_bytes(), &["\"é\"\n", "2"]),
            (Framing::JsonArray, br#"[{"a":"}\"{"} , {"b":[{}]}] "#, &[r#"{"a":"}\"{"}"#, r#"{"b":[{}]}"#]),
            (Framing::AwsEventStream, &aws, &["\"é\"", "2"]),
        ];
        for (framing, stream, expected) in streams {
            for chunk in 1..=stream.len() {
                assert_eq!(payloads(framing, stream, chunk), expected, "{framing:?} in chunks of {chunk}");
            }
        }
    }

    #[test]
    fn a_huge_frame_length_is_refused_at_once() {
        let mut splitter = Splitter::new(Framing::AwsEventStream);
        splitter.push(vec![0xff; 4]);
        assert_eq!(splitter.next_frame(1000).unwrap_err().code, crate::refusal::Code::TooLarge);
    }
}
