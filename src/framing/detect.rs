//! Tells a reply's framing from its first bytes. The content type only settles what they leave open.

use super::charset::UTF8_MARK;
use super::{Framing, RECORD_SEPARATOR, array};

/// How far into a body that opens like an SSE comment or id its first `data:` line may be.
const FIRST_DATA_LINE_WITHIN: usize = 4096;
/// Room for an array's first key, however it is indented.
const ARRAY_OPENING: usize = 128;
/// An AWS frame opens with two lengths and their checksum.
const AWS_PRELUDE: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detected {
    Framed(Framing),
    /// Text with no framing at all, as a web framework streams a model's tokens.
    RawText,
}

/// Asked again as more bytes arrive, it looks at each byte once.
pub struct Detector {
    labelled: Framing,
    /// Whether the request has asked for a stream.
    pub expects_stream: bool,
    /// How much white space the body is known to open with.
    leading_space: usize,
    first_object: array::Search,
    after_first_object: Option<Gap>,
}

/// The white space behind a body's first JSON object.
struct Gap {
    end: usize,
    /// Whether the object has no line break in it.
    object_is_one_line: bool,
    has_line_break: bool,
}

impl Detector {
    pub fn new(labelled: Framing) -> Self {
        Self {
            labelled,
            expects_stream: false,
            leading_space: 0,
            first_object: array::Search::default(),
            after_first_object: None,
        }
    }

    /// `body` is all that has arrived. `None` asks for more, which never happens once it has ended.
    pub fn detect(&mut self, body: &[u8], has_ended: bool) -> Option<Detected> {
        let detected = self.detect_so_far(body);
        if !has_ended || detected.is_some() {
            return detected;
        }
        // A single JSON object is one document, whatever it was announced as.
        Some(Detected::Framed(if self.after_first_object.is_some() { Framing::Whole } else { self.labelled }))
    }

    fn detect_so_far(&mut self, body: &[u8]) -> Option<Detected> {
        if UTF8_MARK.starts_with(body) {
            return None;
        }
        let body = body.strip_prefix(UTF8_MARK).unwrap_or(body);
        let text = body[self.leading_space..].trim_ascii_start();
        self.leading_space = body.len() - text.len();
        let framing = match (text, self.labelled) {
            ([], _) => return None,
            ([b'{', ..], _) => self.detect_json(text)?,
            ([b'[', ..], _) => self.detect_array(text)?,
            ([RECORD_SEPARATOR, ..], _) => Framing::Ndjson,
            ([0, ..], Framing::AwsEventStream) => Framing::AwsEventStream,
            ([0, ..], _) if is_aws_prelude(body.first_chunk()?) => Framing::AwsEventStream,
            ([0, ..], _) => self.labelled,
            _ => return self.detect_lines(text),
        };
        Some(Detected::Framed(framing))
    }

    /// An array of objects is a stream if one was asked for or announced, or if its first element has the key of a chunk.
    fn detect_array(&self, text: &[u8]) -> Option<Framing> {
        let start = &text[..text.len().min(ARRAY_OPENING)];
        let opening: Vec<u8> = start.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect();
        let streams: &[&[u8]] = if self.labelled == Framing::Whole && !self.expects_stream {
            &[br#"[{"candidates""#, br#"[{"choices""#]
        } else {
            &[b"[{"]
        };
        if streams.iter().any(|stream| opening.starts_with(stream)) {
            return Some(Framing::JsonArray);
        }
        let may_become_one =
            start.len() < ARRAY_OPENING && streams.iter().any(|stream| stream.starts_with(&opening));
        if may_become_one { None } else { Some(self.labelled) }
    }

    /// One document, or the first of several.
    fn detect_json(&mut self, text: &[u8]) -> Option<Framing> {
        if self.after_first_object.is_none() {
            let end = self.first_object.frame_length(text)?;
            let object_is_one_line = memchr::memchr(b'\n', &text[..end]).is_none();
            self.after_first_object = Some(Gap { end, object_is_one_line, has_line_break: false });
        }
        let gap = self.after_first_object.as_mut()?;
        // vLLM's demo server puts a NUL between its objects. In UTF-16 there is one after the opening brace too.
        let is_separator = |byte: &&u8| {
            byte.is_ascii_whitespace() || **byte == RECORD_SEPARATOR || **byte == 0 && text.get(1) != Some(&0)
        };
        let next = &text[gap.end + text[gap.end..].iter().take_while(is_separator).count()..];
        gap.has_line_break |= text[gap.end..text.len() - next.len()].contains(&b'\n');
        gap.end = text.len() - next.len();
        let is_line = gap.object_is_one_line && gap.has_line_break;
        match next {
            _ if is_line && matches!(self.labelled, Framing::Sse | Framing::Ndjson) => Some(Framing::Ndjson),
            [] => None,
            [b'{', ..] if is_line => Some(Framing::Ndjson),
            // No server streams objects with a space between them, so this is a broken document.
            [b'{', ..] if !gap.has_line_break && text[gap.end - 1] == b' ' => Some(Framing::Whole),
            // Objects that simply follow one another are cut like the elements of an array.
            [b'{', ..] => Some(Framing::JsonArray),
            _ if is_line && next.starts_with(b"data:") => Some(Framing::Sse),
            _ if is_line && b"data:".starts_with(next) => None,
            _ => Some(Framing::Whole),
        }
    }

    fn detect_lines(&self, text: &[u8]) -> Option<Detected> {
        let opens_with = |fields: &[&[u8]]| fields.iter().any(|field| text.starts_with(field));
        if opens_with(&[b"data:", b"event:"]) {
            return Some(Detected::Framed(Framing::Sse));
        }
        // The data stream of Vercel's AI SDK has lines such as `0:"Hello"`.
        if matches!(text, [b'0'..=b'9' | b'a'..=b'z', b':', b'"' | b'{' | b'[', ..]) {
            return Some(Detected::Framed(Framing::Ndjson));
        }
        if opens_with(&[b":", b"id:", b"retry:"]) {
            let start = &text[..text.len().min(FIRST_DATA_LINE_WITHIN)];
            if self.labelled == Framing::Sse || memchr::memmem::find(start, b"\ndata:").is_some() {
                return Some(Detected::Framed(Framing::Sse));
            }
            if start.len() < FIRST_DATA_LINE_WITHIN {
                return None;
            }
        }
        let start = &text[..text.len().min(FIRST_DATA_LINE_WITHIN)];
        let is_utf8 = std::str::from_utf8(start).err().is_none_or(|error| error.error_len().is_none());
        match self.labelled {
            _ if text.len() < b"event:".len() => None,
            Framing::Whole | Framing::Sse if is_utf8 && !start.contains(&0) => Some(Detected::RawText),
            Framing::JsonArray => Some(Detected::Framed(Framing::Whole)),
            labelled => Some(Detected::Framed(labelled)),
        }
    }
}

fn is_aws_prelude(prelude: &[u8; AWS_PRELUDE]) -> bool {
    let (lengths, checksum) = prelude.split_at(8);
    let mut crc = flate2::Crc::new();
    crc.update(lengths);
    crc.sum().to_be_bytes() == checksum
}

#[cfg(test)]
mod tests {
    use super::Framing::*;
    use super::*;

    #[test]
    fn the_bytes_decide_wherever_they_are_cut() {
        let aws = crate::framing::aws::event("chunk", "{}");
        let cases: [(Framing, &[u8], Framing); 20] = [
            (Sse, b"event: a\r\ndata: {}\r\nevent: a\r\ndata: {}\r\n", Sse),
            (Whole, b"{\"a\":1}\0{\"a\":2}\0", JsonArray),
            (Sse, b"[ {}]", JsonArray),
            (Whole, b"[{\n  \"candidates\": []}]", JsonArray),
            (Whole, b"data: {}\n\n", Sse),
            (Whole, b"\xef\xbb\xbf\n: ping\n\nid: 1\ndata: {}\n\n", Sse),
            (Whole, b"id: 7 is taken", Whole),
            (Whole, b"{\"a\":\"}\"}\n{\"a\":2}\n", Ndjson),
            (Whole, b"{\"a\":1}\n", Whole),
            (Whole, b"{\"a\":1}{\"a\":2}", JsonArray),
            (Whole, b"[{\"a\":1},\n{\"a\":2}]", Whole),
            (Whole, b"0:\"Hello\"\n", Ndjson),
            (Whole, b"OK", Whole),
            (Whole, &aws, AwsEventStream),
            (Sse, b"{\n \"a\": 1\n}\n", Whole),
            (Sse, b"{\"a\":1}\n", Ndjson),
            (Ndjson, b"event: a\ndata: {}\n\n", Sse),
            (JsonArray, b"[{}]", JsonArray),
            (JsonArray, b"data: {}\n\n", Sse),
            (AwsEventStream, b"{\"message\":\"no\"}", Whole),
        ];
        for (labelled, body, expected) in cases {
            let expected = Detected::Framed(expected);
            let mut detector = Detector::new(labelled);
            let by_byte = (0..=body.len()).find_map(|end| detector.detect(&body[..end], end == body.len()));
            assert_eq!(by_byte, Some(expected), "{}", body.escape_ascii());
            assert_eq!(Detector::new(labelled).detect(body, true), Some(expected), "{}", body.escape_ascii());
        }
    }
}
